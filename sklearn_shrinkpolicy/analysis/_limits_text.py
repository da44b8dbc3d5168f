"""What the analysis says of a policy's limits, and of the metrics beside the outcome."""

import numpy as np
import pandas as pd

from .._text import number_text, rough_text
from ..allocation import Limit
from ..policies import Fit
from ._context import Context, Line, quoted


def limit_lines(fit: Fit) -> list[Line]:
    """Say for each limit what is used of it, and what more would buy."""
    table = fit.attributes()["spending_"]
    lines = []
    for limit in fit.limits.each:
        _, used, left, gain = table.loc[limit.name]
        if limit.quantity == "budget":
            label, step, change = "Budget", 0.01, "One more percentage point"
            text = (
                f"At most {limit.value:.1%} of the population may be treated; {used:.1%} is, and "
                f"{left:.1%} is left."
            )
        elif limit.quantity == "max_spend":
            left = 0.0 if abs(left) < limit.value / 10_000 else left  # not worth an exponent
            label, step = "Spend", (limit.value or 10) / 10
            change = f"Spending {number_text(step)} more per person"
            text = (
                f"At most {number_text(limit.value)} per person may be spent; {number_text(used)} "
                f"is, and {number_text(left)} is left."
            )
        else:
            label, step = "Guardrail", (abs(limit.value) or abs(used)) / 10
            change = f"Loosening that by {number_text(step)}"
            text = (
                f"The mean of {quoted(limit.quantity)} {_demand(limit)}; by the fitted effects it "
                f"changes by {number_text(used)}."
            )
        marginal = _marginal_text(change, gain * step, splits_groups=not fit.decides_by_model)
        lines.append(Line(label, f"{text} {marginal}".rstrip()))
    return lines


def _demand(limit: Limit) -> str:
    """Put a limit on a metric's change in words that leave no doubt about its direction."""
    size = number_text(abs(limit.value))
    barred, wanted = ("rise", "fall") if limit.sign > 0 else ("fall", "rise")
    if limit.sign * limit.value < 0:
        return f"must {wanted} by at least {size}"
    return f"may {barred} by at most {size}"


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
    for name, (control_mean, change, lower, upper) in metrics.iterrows():
        if np.isnan(change):
            text = f"The change of {quoted(name)} cannot be measured from these rows."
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
        sentences += [_verdict(limit, lower, upper) for limit in _limits_on(name, fit)]
        lines.append(Line("Metric", " ".join(sentences)))
    return lines


def _limits_on(metric: str, fit: Fit) -> list[Limit]:
    """Return a metric's guardrails, and the spending cap if the metric is what was paid."""
    is_paid = metric == fit.outcome_settings.cost_metric
    quantities = (metric, "max_spend") if is_paid else (metric,)
    return [limit for limit in fit.limits.each if limit.quantity in quantities]


def broken_limits(metrics: pd.DataFrame, fit: Fit) -> list[str]:
    """Name the metrics whose whole interval lies beyond one of their limits."""
    return [
        name
        for name, (lower, upper) in metrics[["lower", "upper"]].iterrows()
        if any(_excess(limit, lower, upper)[0] > 0 for limit in _limits_on(name, fit))
    ]


def _excess(limit: Limit, lower: float, upper: float) -> list[float]:
    """Return how far an interval's two ends pass a limit, the smaller amount first."""
    return sorted(limit.sign * (end - limit.value) for end in (lower, upper))


def _verdict(limit: Limit, lower: float, upper: float) -> str:
    """Set a limit against the interval of the change that it limits."""
    best, worst = _excess(limit, lower, upper)
    stated = f"The limit, that it {_demand(limit)},"
    if worst <= 0:
        return f"{stated} is shown to hold."
    if best > 0:
        return f"{stated} is shown to be BROKEN. Tighten it, and fit again."
    return f"{stated} is neither shown to hold nor shown to be broken. To be surer, tighten it."
