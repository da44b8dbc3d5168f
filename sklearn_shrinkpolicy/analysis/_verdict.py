"""Whether to keep a policy that is in use, and the answers about it in words."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._options import is_command, option
from .._printable import printable
from .._text import fit_label, percent_text, rough_text
from .._typing import Floats, Label
from ..evaluation import Gain, PolicyGain
from ..policies import Fit
from ._answers import are_plain, gain_text, people_per_gain, random_text, total_line, units_text
from ._context import Context, Line, quoted
from ._limits_text import broken_limits
from ._next_step import RESOLVE_FIRST

_NAMED_SEGMENTS = 5  # the rest are left to the table
_CANNOT_TELL = "These rows cannot tell."


class Loss(NamedTuple):
    """A decision of the policy that another arm beats.

    ``decided`` and ``rival`` are positions among the policy's arms. ``lead`` is the mean gain from
    giving the rival arm to the people for whom the policy decides on the arm ``decided``.
    """

    decided: int
    rival: int
    lead: float


@dataclass(frozen=True, eq=False)
class FollowUp:
    """What new rows show about a fitted policy, whose state is ``fit``.

    ``arm_shares`` is the share of these people to whom the policy gives each arm, and ``spend`` is
    its cost per person. ``best_treatment`` is the position of the arm that ``gain.over_all`` is
    measured against. Under limits, ``random_shares`` holds the arms' shares in the random policy
    that ``gain.over_random`` is measured against. ``refit_lead`` is what a refit would gain over
    the policy. ``never_given`` is a sentence on who could not have had which arm, or is empty.
    ``overruns`` has a sentence for a budget or a spending limit that the policy now exceeds.
    """

    fit: Fit
    arm_shares: Floats
    gain: PolicyGain
    best_treatment: int
    random_shares: Floats | None
    spend: float
    overruns: list[str]
    losses: list[Loss]
    by_segment: pd.DataFrame
    refit_lead: Gain
    metrics: pd.DataFrame
    never_given: str

    @property
    def beaten(self) -> pd.DataFrame:
        """The segments in which another arm is shown to beat the decision, the largest first."""
        beaten = self.by_segment[self.by_segment["beaten_by"].notna()]
        return beaten.sort_values("share", ascending=False, kind="stable")

    @property
    def needs_refit(self) -> bool | None:
        """Whether the rows contradict the policy; None if no segment's effect can be measured."""
        is_outdone = bool(self.losses) or len(self.beaten) > 0 or self.refit_lead.lower > 0
        if is_outdone or self.overruns or broken_limits(self.metrics, self.fit):
            return True
        return None if self.by_segment["effect"].isna().all() else False

    @property
    def per(self) -> int:
        """The number of people for whom the gains are given."""
        return people_per_gain(self.gain, self.fit, logs=False)


def _giving(arms: tuple[Label, ...], arm: Label) -> str:
    if are_plain(arms):
        return "treating them" if arm else "not treating them"
    return f"giving them {quoted(arm)}"


def verdict_lines(follow_up: FollowUp, context: Context) -> list[Line]:
    """Return the verdict, the reasons for it, and what has changed since the trial."""
    if follow_up.needs_refit is None:
        return [Line("Recommendation", "None. These rows cannot show whether the policy works.")]
    if follow_up.needs_refit:
        reasons = sorted(_reasons(follow_up), key=lambda line: line.label)  # the segments go last
        lines = [Line("Recommendation", "Refit the policy."), *reasons]
    else:
        lines = [
            Line("Recommendation", "Keep the policy."),
            Line("Evidence", _evidence_for_keeping(follow_up, context)),
        ]
    return lines + _changes(follow_up)


def _evidence_for_keeping(follow_up: FollowUp, context: Context) -> str:
    text = "No other arm is shown to beat any of its decisions."
    if follow_up.fit.limits:
        text = "Allowing for its limits, no other arm is shown to beat any of its decisions."
    if follow_up.gain.over_none.lower > 0:
        text += f" It beats treating no one, with {context.confidence} confidence."
    elif follow_up.gain.over_none.value < 0:
        text += " But it appears to do worse than treating no one, so watch it closely."
    elif follow_up.arm_shares[0] < 1:
        text += " But these rows do not show that it beats treating no one, either."
    unseen = follow_up.by_segment["share"][follow_up.by_segment["effect"].isna()].sum()
    if unseen:
        text += f" For {percent_text(unseen)} of the people, the rows cannot test the decision."
    return text


def _reasons(follow_up: FollowUp) -> list[Line]:
    fit = follow_up.fit
    arms = fit.arms
    lines = [Line("Evidence", fact) for fact in follow_up.overruns]
    for decided, rival, lead in follow_up.losses:
        whom = f"gives {quoted(arms[decided])}"
        if are_plain(arms):
            whom = "treats" if decided else "passes over"
        text = (
            f"For the people whom it {whom}, {_giving(arms, arms[rival])} would now gain about "
            f"{rough_text(lead, lead / 2)} each, on average."
        )
        lines.append(Line("Evidence", text))
    beaten = follow_up.beaten
    for name, segment in beaten.head(_NAMED_SEGMENTS).iterrows():
        better = _giving(arms, segment["beaten_by"])
        lines.append(Line("Wrong now", f"{_who(name, segment)}: {better} is shown to be better."))
    if len(beaten) > _NAMED_SEGMENTS:
        lines.append(Line("Wrong now", f"{len(beaten) - _NAMED_SEGMENTS:,} smaller segments too."))
    if (lead_of_refit := follow_up.refit_lead).lower > 0:
        amount = rough_text(lead_of_refit.value, lead_of_refit.value - lead_of_refit.lower)
        text = (
            "A policy refitted on part of these rows beats it on the rest, by about "
            f"{amount} per person."
        )
        lines.append(Line("Evidence", text))
    for name in broken_limits(follow_up.metrics, fit):
        lines.append(Line("Evidence", f"It is shown to break its limit on {quoted(name)}."))
    return lines


def _who(name: object, segment: pd.Series) -> str:
    return f"{fit_label(printable(name), 120, 1)} ({percent_text(segment['share'])} of people)"


def _changes(follow_up: FollowUp) -> list[Line]:
    """Name the segments whose effect differs from the trial's beyond chance."""
    table = follow_up.by_segment
    if not follow_up.fit.has_estimates:
        return [Line("Since the trial", "The policy was saved without the trial's estimates.")]
    if (table["trial_effect"] + table["effect"]).isna().all():
        return [Line("Since the trial", "No segment has an estimate both then and now.")]
    changed = table[table["change"] != ""].sort_values("share", ascending=False, kind="stable")
    if changed.empty:
        return [Line("Since the trial", "No segment's effect has changed beyond chance.")]

    lines = []
    for name, segment in changed.head(_NAMED_SEGMENTS).iterrows():
        margin = (segment["upper"] - segment["lower"]) / 2
        then, now = (rough_text(segment[column], margin) for column in ("trial_effect", "effect"))
        of_arm = f" of {quoted(segment['arm'])}" if len(follow_up.fit.arms) > 2 else ""
        change = f"{segment['change']} from {then} to {now}"
        text = f"{_who(name, segment)}: the net effect{of_arm} {change}."
        lines.append(Line(f"Effect {segment['change']}", text))
    if len(changed) > _NAMED_SEGMENTS:
        more = len(changed) - _NAMED_SEGMENTS
        lines.append(Line("Since the trial", f"{more:,} smaller segments have changed too."))
    return lines


def gain_lines(follow_up: FollowUp, of_metrics: list[Line], context: Context) -> list[Line]:
    """Return the policy's gains on the new rows, their units, and the lines ``of_metrics``."""
    fit = follow_up.fit
    gain = follow_up.gain

    def text_of(over: Gain, against: str = "") -> str:
        if np.isnan(over.value):
            return _CANNOT_TELL
        if over.value == over.lower == 0:
            return "Nothing, since the policy makes that same decision for everyone."
        text = gain_text(over, follow_up.per, False, context)
        return f"Against {against}: {text[0].lower()}{text[1:]}" if against else text

    best = "" if are_plain(fit.arms) else f"{quoted(fit.arms[follow_up.best_treatment])} for all"
    treated = 1 - follow_up.arm_shares[0]
    lines = [
        Line(
            "Treated", f"The policy, as it stands, treats {percent_text(treated)} of these people."
        ),
        Line("Over no one", text_of(gain.over_none)),
        Line("Over everyone", text_of(gain.over_all, best)),
    ]
    if follow_up.random_shares is not None and follow_up.random_shares.max() < 1 - 1e-9:
        at_random = random_text(fit.arms, follow_up.random_shares)
        lines.append(Line("Over random", text_of(gain.over_random, at_random)))
    if follow_up.never_given:
        lines.append(Line("Never given", follow_up.never_given))
    lines.append(Line("Units", units_text(fit, False, follow_up.per, context)))

    paid = fit.outcome_settings.cost_metric
    spend = follow_up.spend if paid is None else follow_up.metrics["change"][paid]
    return [*lines, *of_metrics, *total_line(gain.over_none, treated, spend, context)]


def next_step_lines(follow_up: FollowUp, checks: pd.DataFrame) -> list[Line]:
    """Say what to do next: resolve a failed check, refit the policy, or keep it running."""
    if not checks["passed"].all():
        return [RESOLVE_FIRST]
    lines = [Line("Go on", "Keep the holdout running, and judge the policy again on later rows.")]
    if follow_up.needs_refit:
        command = "segment" if follow_up.fit.words else "fit"
        how = f"Run `shrinkpolicy {command}`" if is_command() else "Call analyze"
        rows = "on these rows, with their propensities"
        if follow_up.never_given:
            rows = "on a new trial, or on logs with exploration"
        text = (
            f"{how} {rows}. Add the trial's rows, with the period as strata, only if you believe "
            "that the effects have not changed."
        )
        lines = [Line("Refit", text)]
    if follow_up.never_given:
        text = f"Launch with {option('explore')}, to learn about the arms that were never given."
        lines.append(Line("Explore", text))
    return lines
