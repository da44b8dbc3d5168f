"""What is proved about a policy's loss, and what it uses of its limits, in words."""

import math
from decimal import ROUND_FLOOR

import numpy as np

from .._options import is_command, option
from .._text import limit_text, number_text, rough_text
from ..policies import RuleFit
from ..regret import least_regret

_MAX_BRACKETED = 2000  # groups; more would slow the analysis


def guarantee_text(rule: RuleFit) -> str:
    """Say what is proved or expected of the loss against the best decisions, if anything."""
    if rule.beliefs is not None and np.isfinite(expected := rule.beliefs.expected_regret):
        text = (
            "Under the model, the expected loss against the best decisions is "
            f"{rough_text(expected, expected)} per person."
        )
        return f"{text} {_bound(rule, 'Whatever the true effects')}".strip()
    if rule.kappa is None or np.isnan(rule.kappa):
        return ""
    kappa = number_text(rule.kappa)
    if rule.settings.kappa is None:
        other = "--rule hierarchical" if is_command() else "HierarchicalPolicy"
        return (
            f"Kappa was set to {kappa} by a heuristic; state {option('kappa')} to get a bound "
            f"on the regret. With no kappa, `{other}` did better in our benchmarks."
        )

    condition = f"If no true effect is further than {kappa} from its location"
    if rule.lacking.any():
        condition += " (taken over the groups that have an estimate)"
    text = _bound(rule, condition)
    if text and (least := rule.least_kappa()) is not None:
        text += (
            " The data contradict that kappa at the 5% level, so do not rely on the bound. Use "
            f"{limit_text(least)} or more."
        )
    elif text and not rule.warning:
        text += _beside_any_rule(rule, rule.kappa)
    return text


def _beside_any_rule(rule: RuleFit, kappa: float) -> str:
    """Say how near the rule's bound is to the least that any rule could have, if that is known."""
    design = rule.problem().design
    is_plain = design.location.is_plain_mean and design.covariance is None
    if not is_plain or np.ptp(design.cost) or len(design) > _MAX_BRACKETED:
        return ""
    least, kind = least_regret(design.std_error, design.shares, kappa, seed=0)
    if not least > 0 or rule.regret_bound is None:
        return ""
    excess = math.ceil(100 * max(rule.regret_bound / least - 1, 0) - 1e-4)
    level = " (a 99.9% confidence bound)" if kind == "simulated" else ""
    nearness = f"at most {excess:,}% above the best possible" if excess else "the best possible"
    return (
        f" No rule of any kind can promise less than {rough_text(least, least / 10, ROUND_FLOOR)}"
        f"{level}, so this bound is {nearness}."
    )


def _bound(rule: RuleFit, condition: str) -> str:
    if rule.regret_bound is None or np.isnan(rule.regret_bound):
        return ""
    text = (
        f"{condition}, the expected loss against the best decisions is at most "
        f"{limit_text(rule.regret_bound)} per person"
    )
    if rule.lacking.any():
        text += f", among the {rule.covered_share:.1%} with an estimate"
    if rule.warning:
        text += ", but that bound is not reliable with so few events or rows"
    return f"{text}."
