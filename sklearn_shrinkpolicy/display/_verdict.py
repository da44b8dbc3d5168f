"""Whether the data support targeting, in plain words."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import ROUND_FLOOR
from typing import Any

import numpy as np

from .._typing import Label
from ..evaluation import Gain, PolicyGain, estimate_gain, refuted_below
from ..moments import TooFewRowsError
from ..policies import RuleFit, fitted
from ._text import level_text, rough_text


@dataclass(frozen=True)
class Findings:
    """The ``verdict`` with its ``detail``, and the least κ allowed if the stated one is refuted."""

    verdict: str
    detail: str
    refuted: float | None


def findings_of(policy: Any) -> Findings:
    """Work out what the report and the command both say."""
    fit, refuted = fitted(policy), refuted_below(policy)
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            gain = estimate_gain(policy)
    except TooFewRowsError:
        verdict = "The data do not show that targeting beats one decision for everyone."
        return Findings(verdict, "No group has people in every arm.", refuted)
    rules = [each.rule for each in fit.by_arm]
    verdict, detail = verdict_of(gain, fit.arms, [_average(rule) for rule in rules], fit.capped)
    if fit.doubt:
        detail += " The data are thin, so these figures are rough."
    return Findings(verdict, detail, refuted)


def _average(rule: RuleFit) -> tuple[float, float]:
    """Return the net effect of treating everyone who has an estimate, and its standard error."""
    shares = np.where(np.isnan(rule.cate), 0, rule.shares)
    shares, covariance = shares / shares.sum(), rule.effects.covariance
    errors = np.nan_to_num(rule.std_error if rule.support is None else rule.support.cautious_error)
    variance = shares**2 @ errors**2
    if covariance is not None:
        variance += shares @ covariance @ shares - shares**2 @ np.diag(covariance)
    return float(shares @ np.nan_to_num(rule.cate)), float(np.sqrt(max(variance, 0)))


def _about(gain: Gain) -> str:
    return rough_text(gain.value, gain.value - gain.lower)


def _at_least(gain: Gain) -> str:
    margin = min(gain.value - gain.lower, 10 * gain.lower)  # never rounded down to 0
    return rough_text(gain.lower, margin or gain.lower / 100, ROUND_FLOOR)


def verdict_of(
    gain: PolicyGain, arms: Sequence[Label], averages: Sequence[tuple[float, float]], capped: bool
) -> tuple[str, str]:
    """Return the verdict and its detail, given each treatment's average net effect and error."""
    best = int(np.argmax([effect for effect, _ in averages]))
    effect, error = averages[best]
    everyone = (
        "treat everyone" if len(arms) == 2 else f"give everyone “{level_text(arms[best + 1])}”"
    )
    sides = gain.over_all, gain.over_none
    least = Gain(min(side.value for side in sides), min(side.lower for side in sides))
    average = (
        f"To {everyone} changes the outcome, net of cost, by {rough_text(effect, 1.96 * error)} ± "
        f"{rough_text(1.96 * error, 1.96 * error)} per person"
    )
    if gain.targeting_helps:
        return (
            f"Targeting beats one decision for everyone by about {_about(least)} per person, and "
            f"by at least {_at_least(least)}.",
            f"The lower figure holds with 95% confidence. {average}.",
        )
    if capped and effect > 0:
        return (
            "The data do not show that targeting beats one decision for everyone, but the budget "
            "may rule that out.",
            f"This policy gains about {_about(gain.over_none)} per person over treating no one, "
            + (
                f"and at least {_at_least(gain.over_none)} with 95% confidence."
                if gain.over_none.lower > 0
                else "which chance could explain."
            ),
        )
    return (
        "The data do not show that targeting beats one decision for everyone. The best single "
        f"decision is to {everyone if effect >= 0 else 'treat no one'}.",
        f"{average}{', so even that is a close call' * (abs(effect) < 1.96 * error)}. The gain "
        f"from targeting is estimated at {_about(least)}, and may be nothing.",
    )
