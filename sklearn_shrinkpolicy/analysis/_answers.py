"""The four answers, in words."""

from decimal import ROUND_FLOOR

import numpy as np
import pandas as pd

from .._printable import printable
from .._text import percent_text, rough_text
from .._typing import Floats, Label
from ..evaluation import Gain, GainCurve, PolicyGain
from ..policies import (
    PRIOR_DECIDES,
    ROUGH_SENSITIVITY,
    Fit,
    deciding_rule,
)
from ._context import Context, Line, quoted
from ._evidence import Evidence
from ._findings import Findings, has_tuned_kappa
from ._limits_text import limit_lines
from ._regret_text import guarantee_text
from ._split_check import split_advice

_MAX_WHOM = 200  # letters; a longer list of the treated is left to the table
_SMALL = 0.1  # gains below this are given per 1,000 people
_PART_OF_A_GROUP = (
    "Treating pays on average, but no whole group that is worth treating fits within the limits. "
    "Treat a part of the best one, which allocate can pick from a list."
)
_LEFT_OUT = {
    "missing": "lack an outcome or a treatment",
    "other_arms": "are in other arms",
    "zero_weight": "have a weight of 0",
    "not_randomised": "could not have had every arm",
    "one_arm_strata": "are in strata that hold only one arm",
}


def are_plain(arms: tuple[Label, ...]) -> bool:
    """Tell whether the arms are 0 and 1, which the report calls untreated and treated."""
    return arms == (0, 1)


def single_text(arms: tuple[Label, ...], arm: int, as_noun: bool = False) -> str:
    """Name the decision of giving one arm to everyone."""
    if are_plain(arms):
        return f"{'treating' if as_noun else 'treat'} {'everyone' if arm else 'no one'}"
    to_everyone = f"{'giving' if as_noun else 'give'} everyone {quoted(arms[arm])}"
    return (
        to_everyone if arm else f"{'treating' if as_noun else 'treat'} no one ({quoted(arms[0])})"
    )


def random_text(arms: tuple[Label, ...], shares: Floats) -> str:
    """Name the policy that gives the arms to these shares of the people at random."""
    if are_plain(arms):
        return f"treating a random {percent_text(shares[1])}"
    treatments = np.flatnonzero(shares[1:]) + 1
    parts = [f"{quoted(arms[arm])} to a random {percent_text(shares[arm])}" for arm in treatments]
    return f"giving {' and '.join(parts)}"


def what_to_do(findings: Findings, context: Context) -> list[Line]:
    """Return the recommendation, and how far the data support it."""
    lines = [
        Line("Recommendation", _recommendation(findings)),
        Line("Whom", _whom(findings)),
        Line("Evidence", _evidence(findings, context)),
    ]
    fit = findings.fit
    lines += [Line("Exception", group.describe(fit.arms)) for group in fit.overlooked]
    if fit.limits:
        if findings.single == 0 and findings.evidence.average_effects.max() > 0:
            lines.insert(1, Line("Better", _PART_OF_A_GROUP))
        lines += limit_lines(fit)
    elif has_tuned_kappa(findings.policy):
        lines.append(Line("Regret", "Kappa was tuned on these data, so no bound on it holds."))
    elif (rule := deciding_rule(fit)) is not None:
        lines.append(Line("Regret", guarantee_text(rule)))
    return [line for line in lines if line.text]


def _recommendation(findings: Findings) -> str:
    fit = findings.fit
    if findings.single is not None:
        text = single_text(fit.arms, findings.single)
        return f"{text[0].upper()}{text[1:]}."
    shares = fit.arm_shares
    noun = "segments" if fit.words else "groups"
    counted = f"{np.count_nonzero(fit.decisions):,} of {len(fit.groups):,} {noun}"
    if fit.decides_by_model:
        counted = "whom the model picks"
    if are_plain(fit.arms):
        return f"Treat {counted}: {percent_text(shares[1])} of people."
    by_arm = [
        f"{quoted(fit.arms[arm])} to {percent_text(shares[arm])}"
        for arm in [*range(1, len(shares)), 0]
        if shares[arm] > 0
    ]
    return f"Treat {counted}. Give {', '.join(by_arm[:-1])} and {by_arm[-1]} of people."


def _whom(findings: Findings) -> str:
    """Name the treated segments, if they all get one arm and are quickly read."""
    fit = findings.fit
    if findings.single is not None or not fit.words or fit.decides_by_model:
        return ""
    rules = [
        " and ".join(fit.words[segment].conditions)
        for segment in np.flatnonzero(fit.decisions).tolist()
    ]
    text = printable("; or ".join(rules))
    return text if len(fit.arms) == 2 and len(text) <= _MAX_WHOM else ""


def _evidence(findings: Findings, context: Context) -> str:
    if findings.single is not None:
        return _evidence_for_single(findings, context)
    confidence = f"with {context.confidence} confidence"
    shares = findings.random_shares
    if shares is not None and findings.is_shown:
        at_random = random_text(findings.fit.arms, shares)
        return f"Targeting beats {at_random}, which keeps the limits too, {confidence}."
    if not findings.may_be_replaced and shares is not None:
        reason = "Treating pays on average" if findings.is_allowed[0] else "Some must be treated"
        return (
            f"The data do not show that targeting beats {random_text(findings.fit.arms, shares)}, "
            f"which keeps the limits too. {reason}, so the fitted policy stays, but "
            "any such share of people might do as well."
        )
    if not findings.may_be_replaced:
        return "No decision for everyone, and no random choice of people, keeps the limits."
    if findings.is_shown and findings.may_treat_all:
        return f"Targeting beats one decision for everyone, {confidence}."
    if findings.is_shown:
        return f"The policy beats treating no one, {confidence}. The limits rule out treating all."
    return (
        "The data do not show that targeting beats one decision for everyone. The best such "
        f"decision{' within the limits' if not findings.may_treat_all else ''} would be to "
        f"{single_text(findings.fit.arms, findings.best_single)}. The fitted policy targets all "
        "the same."
    )


def _evidence_for_single(findings: Findings, context: Context) -> str:
    arms = findings.fit.arms
    text = "The fitted policy gives everyone the same."
    if context.is_plain_test:
        text = "With no groups, the overall effect decides."
    if findings.is_replaced:
        text = (
            "The data do not show that targeting beats one decision for everyone, so the best such "
            "decision takes the fitted policy's place."
        )
    if findings.single != findings.best_single:
        other = single_text(arms, findings.best_single, as_noun=True)
        return f"{text} On average over the people, though, {other} did better in this experiment."
    for arm, gain in findings.rivals.items():
        other = single_text(arms, arm, as_noun=True)
        if findings.evidence.is_two_sided(gain, findings.alpha):
            text += f" It beats {other}, with {context.confidence} confidence."
        elif gain.lower > 0:
            text += (
                f" It is a close call against {other}: the one-sided bound is above 0, but the "
                "data picked the direction, and a two-sided interval includes 0."
            )
        else:
            text += f" It is a close call against {other}."
    return text


def people_per_gain(gain: PolicyGain, fit: Fit, logs: bool) -> int:
    """Return 1 if gains are to be given per person, or 1,000 if they would then be tiny."""
    known = [over for over in (gain.over_none, gain.over_all) if not np.isnan(over.value)]
    largest = max((max(abs(over.value), over.value - over.lower) for over in known), default=1)
    return 1000 if largest < _SMALL and not logs and not _is_ratio(fit) else 1


def what_it_gains(findings: Findings, logs: bool, context: Context) -> list[Line]:
    """Return the gains over no one and over everyone, and their units."""
    gains = {0: findings.gain.over_none, findings.best_treatment: findings.gain.over_all}
    per = people_per_gain(findings.gain, findings.fit, logs)
    lines = []
    for arm, gain in gains.items():
        text = gain_text(gain, per, _is_ratio(findings.fit), context)
        if arm == findings.single:
            text = "Nothing, since that is the recommendation."
        elif arm and not are_plain(findings.fit.arms):
            text = f"Against {quoted(findings.fit.arms[arm])} for all: {text[0].lower()}{text[1:]}"
        if not (findings.may_treat_all if arm else findings.is_allowed[0]):
            text += " The limits rule that decision out."
        lines.append(Line("Over no one" if arm == 0 else "Over everyone", text))
    if findings.random_shares is not None:
        text = gain_text(findings.gain.over_random, per, _is_ratio(findings.fit), context)
        at_random = random_text(findings.fit.arms, findings.random_shares)
        lines.append(Line("Over random", f"Against {at_random}: {text[0].lower()}{text[1:]}"))
    lines += _whole_model(findings, per, context)
    lines += _ranking(findings.evidence.curve, per, context)
    lines.append(Line("Units", units_text(findings.fit, logs, per, context)))
    return lines + _coverage(findings.evidence)


def totals(findings: Findings, metrics: pd.DataFrame, context: Context) -> list[Line]:
    """Return the gain over treating no one, and the spend, for the whole ``population``."""
    fit = findings.fit
    if context.population is None or _is_ratio(fit):
        return []
    spend = fit.shares @ (fit.costs(fit.groups) * fit.probabilities(fit.groups)).sum(axis=1)
    if (paid := fit.outcome_settings.cost_metric) is not None:
        spend = metrics["change"][paid]
    return total_line(findings.gain.over_none, 1 - fit.arm_shares[0], spend, context)


def total_line(gain: Gain, treated_share: float, spend: float, context: Context) -> list[Line]:
    """Multiply a gain, the share treated and the spend per person by any ``population``."""
    size = context.population
    if size is None or np.isnan(gain.value):
        return []
    margin = size * (gain.value - gain.lower)
    value = rough_text(size * gain.value, margin)
    lower = rough_text(size * gain.lower, margin, ROUND_FLOOR)
    n_treated = round(size * treated_share)
    treated = rough_text(n_treated, max(n_treated / 100, 10))
    text = (
        f"Of {size:,.0f} people, about {treated} are treated. The "
        f"gain over treating no one is about {value}, with a lower bound of {lower}."
    )
    if abs(spend) > 0:
        total = rough_text(size * spend, size * abs(spend) / 100)
        text += f" That is after spending about {total}."
    return [Line("In total", text)]


def _is_ratio(fit: Fit) -> bool:
    return fit.moments is not None and fit.moments.design.has_denominator


def gain_text(gain: Gain, per: int, is_ratio: bool, context: Context) -> str:
    """Give a gain for ``per`` people, with its lower bound."""
    if np.isnan(gain.value):
        return "There are too few rows to tell."
    value = per * gain.value
    lower = per * gain.lower
    margin = value - lower
    text = f"About {rough_text(value, margin)}"
    if not is_ratio:
        text += " per person" if per == 1 else " per 1,000 people"
    level = f"one-sided {context.confidence} confidence bound"
    if lower > 0:
        digits = min(margin, 10 * lower) or lower / 100  # never rounded down to 0
        return f"{text}, and at least {rough_text(lower, digits, ROUND_FLOOR)} ({level})."
    return f"{text}, but possibly {rough_text(lower, margin, ROUND_FLOOR)} ({level})."


def _whole_model(findings: Findings, per: int, context: Context) -> list[Line]:
    """Say so if the held-out rows show that the model decides better than its segments."""
    lead = findings.model_lead
    if lead is None:
        return []
    amount = gain_text(lead, per, False, context)
    text = (
        "The effect model decides better than these segments. Its further gain, on top of theirs, "
        f"is {amount[0].lower()}{amount[1:]}"
    )
    return [Line("Whole model", text)]


def _ranking(curve: GainCurve | None, per: int, context: Context) -> list[Line]:
    if curve is None or curve.area is None or not curve.area.std_error:
        return []
    area = curve.area
    value, lower, upper = (
        rough_text(per * number, 2 * per * area.std_error)
        for number in (area.value, *area.confidence_interval)
    )
    text = (
        f"The fitted ranking's Qini coefficient is {value} ({context.confidence} interval: {lower} "
        f"to {upper}), in the same units. A random order has 0."
    )
    return [Line("Ranking", text)]


def units_text(fit: Fit, logs: bool, per: int, context: Context) -> str:
    """Say what a gain is measured in, and for how many people."""
    is_rise = fit.outcome_settings.greater_is_better
    outcome = "the outcome" if context.outcome is None else quoted(context.outcome)
    text = f"A gain, or a positive effect, is a {'rise' if is_rise else 'reduction'} in {outcome}"
    if fit.spend(fit.groups).any():
        text += ", net of cost"
    if not is_rise:
        text += "; a lift is a plain difference, and good if negative"
    if logs:
        ratio = "1.1" if is_rise else "0.9"
        return (
            f"{text}. Effects, kappa and costs are in log units: 0.1 is a ratio of about {ratio}."
        )
    if per > 1:
        return f"{text}. Gains are totals of its units over 1,000 people, treated or not."
    return f"{text}. Gains are averaged over everyone, treated or not."


def _coverage(evidence: Evidence) -> list[Line]:
    facts = []
    if evidence.pooled:
        share = percent_text(evidence.pooled * (1 - evidence.unscored))
        facts.append(
            f"{share} of people are in groups that lack an arm. Their rows are scored together."
        )
    if evidence.unscored:
        share = percent_text(evidence.unscored)
        facts.append(f"These figures leave out {share} of people, whose groups have no estimate.")
    return [Line("Coverage", " ".join(facts))] if facts else []


def failed_lines(checks: pd.DataFrame) -> list[Line]:
    """Return the message of each failed check, under its name."""
    failed = checks["message"][~checks["passed"]]
    return [Line(name.replace("_", " ").capitalize(), text) for name, text in failed.items()]


def whether_to_trust(checks: pd.DataFrame, rows: dict[str, int] | None) -> list[Line]:
    """Return the rows' counts, and the checks' result."""
    lines = []
    if rows is not None:
        left_out = [
            f"{rows[name]:,} {reason}" for name, reason in _LEFT_OUT.items() if rows.get(name)
        ]
        text = "; ".join([f"Read {rows['read']:,} rows, and used {rows['used']:,}", *left_out])
        lines.append(Line("Rows", f"{text}."))

    lines.append(Line("Checks", _results_of_checks(checks)))
    if not checks["tested"].get("sample_ratio", True):
        lines.append(Line("Split", checks["message"]["sample_ratio"].removesuffix(split_advice())))
    if "assignment" in checks.index and checks["passed"]["assignment"]:
        lines.append(Line("Assignment", checks["message"]["assignment"]))
    return lines


def cautions(fit: Fit) -> list[Line]:
    """Return what the fit warned of."""
    lines = []
    if fit.warning:
        lines.append(Line("Caution", f"Some groups' own intervals are rough. {fit.warning}"))
    if fit.prior_sensitivity > ROUGH_SENSITIVITY:
        lines.append(Line("Caution", PRIOR_DECIDES))
    return lines


def _results_of_checks(checks: pd.DataFrame) -> str:
    """List the checks that failed, those that passed, and those that could not be tested."""
    if checks.empty:
        return "None can be run on estimates alone."
    names = checks.index.str.replace("_", " ")
    by_result = {
        "FAILED: {} (see the top).": names[~checks["passed"]],
        "Passed: {}.": names[checks["passed"] & checks["tested"]],
        "Not tested: {}.": names[~checks["tested"]],
    }
    return " ".join(text.format(", ".join(of)) for text, of in by_result.items() if len(of))
