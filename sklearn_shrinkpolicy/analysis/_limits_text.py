"""What the analysis says of a policy's limits, and of the metrics beside the outcome."""

from functools import partial

import numpy as np
import pandas as pd

from .._text import number_text, rough_text
from ..allocation import Limit
from ..policies import Fit
from ._context import Context, Line, quoted


def spending_text(fit: Fit) -> str:
    """Say what is used and left of each limit, and what more would buy."""
    table = fit.attributes()["spending_"]
    marginal = partial(_marginal_text, splits_groups=not fit.decides_by_model)
    sentences = []
    for limit in fit.limits.each:
        *amounts, gain = table.loc[limit.name]
        stated, used, left = map(number_text, amounts)
        if limit.quantity == "budget":
            stated, used, left = (f"{amount:.1%}" for amount in amounts)
            sentences.append(
                f"At most {stated} of the population may be treated; {used} is, and {left} is left."
            )
            sentences.append(marginal("One more percentage point", gain / 100))
        elif limit.quantity == "max_spend":
            sentences.append(
                f"At most {stated} per person may be spent; {used} is, and {left} is left."
            )
            sentences.append(marginal("One more unit per person", gain))
        else:
            sentences.append(
                f"The mean of {quoted(limit.quantity)} may change by {_end(limit)} {stated}; by "
                f"the fitted effects it changes by {used}."
            )
            step = (abs(limit.value) or abs(amounts[1])) / 10
            sentences.append(marginal(f"Loosening that by {number_text(step)}", gain * step))
    return " ".join(filter(None, sentences))


def _end(limit: Limit) -> str:
    return "at most" if limit.sign > 0 else "at least"


def _marginal_text(change: str, gain: float, splits_groups: bool) -> str:
    if not gain >= 0:
        return ""
    if gain == 0:
        return f"{change} would gain nothing."
    condition = ", if groups could be treated in part" if splits_groups else ""
    return f"{change} would gain about {rough_text(gain, gain)} per person{condition}."


def metric_lines(metrics: pd.DataFrame, fit: Fit, context: Context) -> list[Line]:
    """Return each metric's change, and whether the fit's limits on it are shown to hold."""
    lines = []
    paid = fit.outcome_settings.cost_metric
    for name, (control_mean, change, lower, upper) in metrics.iterrows():
        if np.isnan(change):
            text = f"The change of {quoted(name)} cannot be measured without enough of the rows."
            lines.append(Line("Metric", text))
            continue
        margin = (upper - lower) / 2
        value, low, high, before = (
            rough_text(number, margin) for number in (change, lower, upper, control_mean)
        )
        sentences = [
            f"The mean of {quoted(name)} over everyone changes by {value} ({context.confidence} "
            f"interval: {low} to {high}), from {before} with no treatment."
        ]
        for limit in fit.limits.each:
            if name == (paid if limit.quantity == "max_spend" else limit.quantity):
                sentences.append(_verdict(limit, lower, upper))
        lines.append(Line("Metric", " ".join(sentences)))
    return lines


def _verdict(limit: Limit, lower: float, upper: float) -> str:
    """Set a limit against the interval of the change that it limits."""
    best, worst = sorted(limit.sign * (end - limit.value) for end in (lower, upper))
    stated = f"The limit of {_end(limit)} {number_text(limit.value)}"
    if worst <= 0:
        return f"{stated} is shown to hold."
    if best > 0:
        return f"{stated} is BROKEN in held-out rows. Tighten it, and fit again."
    return f"{stated} may hold, but that is not shown. To be surer, tighten it."
