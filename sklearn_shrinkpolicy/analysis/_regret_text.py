"""What is proved about a policy's loss, and what it uses of its limits, in words."""

from typing import Any

import numpy as np
import pandas as pd

from .._options import is_command, option
from .._text import limit_text, number_text, rough_text
from ..policies import HierarchicalPolicy, RuleFit, ShrinkagePolicy, fitted, fitted_as
from ._context import Context


def guarantee_text(policy: Any, context: Context) -> str:
    """Say what is proved or expected of the loss against the best decisions, if anything."""
    if isinstance(policy, HierarchicalPolicy) and np.isfinite(policy.expected_regret_):
        expected = rough_text(policy.expected_regret_, policy.expected_regret_)
        text = (
            f"Under the model, the expected loss against the best decisions is {expected} per "
            "person."
        )
        return f"{text} {_bound(policy, 'Whatever the true effects')}".strip()
    if not isinstance(policy, ShrinkagePolicy) or not np.isfinite(policy.kappa_):
        return ""
    kappa = number_text(policy.kappa_)
    if policy.kappa == "auto":
        other = "--rule hierarchical" if is_command() else "HierarchicalPolicy"
        return (
            f"Kappa was set to {kappa} by a heuristic; state {option('kappa')} to get a bound "
            f"on the regret. With no kappa, `{other}` did better in our benchmarks."
        )

    condition = f"If no true effect is further than {kappa} from its location"
    if np.isnan(fitted_as(policy, RuleFit).cate).any():
        condition += " (taken over the groups that have an estimate)"
    return _bound(policy, condition)


def _bound(policy: Any, condition: str) -> str:
    if np.isnan(policy.regret_bound_):
        return ""
    text = (
        f"{condition}, the expected loss against the best decisions is at most "
        f"{limit_text(policy.regret_bound_)} per person"
    )
    if np.isnan(policy.cate_).any():
        text += f", among the {policy.covered_share_:.1%} with an estimate"
    if fitted(policy).warning:
        text += ", but that bound is not reliable with so few events or rows"
    return f"{text}."


def spending_text(table: pd.DataFrame) -> str:
    """Say what is used and left of each limit, and what more would buy."""
    sentences = []
    for name, (*amounts, gain) in table.dropna(subset="limit").iterrows():
        if name == "budget":
            limit, used, left = (f"{amount:.1%}" for amount in amounts)
            sentences.append(
                f"At most {limit} of the population may be treated; {used} is, and {left} is left."
            )
            sentences.append(_marginal_text("percentage point", gain / 100))
        else:
            limit, used, left = map(number_text, amounts)
            sentences.append(
                f"At most {limit} per person may be spent; {used} is, and {left} is left."
            )
            sentences.append(_marginal_text("unit per person", gain))
    return " ".join(filter(None, sentences))


def _marginal_text(unit: str, gain: float) -> str:
    if not gain >= 0:
        return ""
    return (
        f"One more {unit} would gain about {rough_text(gain, gain)} per person, if groups could be "
        "treated in part."
    )
