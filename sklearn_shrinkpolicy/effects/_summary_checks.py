"""Signs that a summary table is not what it is passed as. Each is a heuristic, so each warns."""

import re

import numpy as np

from .._checks import warn
from .._typing import Floats, Vector
from ..groups import Keys, loose

_TOTALS = {"total", "totals", "grand total", "overall", "sum", "pooled", "combined", "all patients"}
_KINDS = {
    "variances": r"var|variance|vi",
    "standard errors": r"se|sei|sem|stderr|std ?err(or)?|standard error",
    "standard deviations": r"sd|stdev|stddev|std(?! ?err)|standard deviation",
    "ratios": r"(?<!log )(?<!ln )(^or$|hr|rr|irr|(hazard|odds|risk|rate) ratio|relative risk)",
    "p-values": r"^p$|pval|p value",
}


def warn_if_misnamed(argument: str, values: Vector, *allowed: str) -> None:
    """Warn when a column's name says that it holds another kind of number."""
    name = getattr(values, "name", None)
    words = " ".join(re.findall(r"[a-z]+", name.casefold())) if isinstance(name, str) else ""
    kinds = [kind for kind, rule in _KINDS.items() if re.search(rf"\b(?:{rule})\b", words)]
    if "log" in words.split() or "ln" in words.split():
        kinds = [kind for kind in kinds if kind != "ratios"]
    if kinds and not set(kinds) & set(allowed):
        remedy = {
            "variances": "sampling_variance= takes the variances of estimates",
            "standard deviations": "std_treated= and std_control= take each arm's deviations",
            "ratios": "from_intervals(ratio=True) takes those",
        }.get(kinds[0], "Convert it first")
        warn(f"Column {name!r} is given as {argument}, but its name suggests {kinds[0]}. {remedy}.")


def warn_if_odd(
    keys: Keys,
    estimate: Floats,
    errors: Floats,
    differences: bool = True,
    sizes: Floats | None = None,
) -> None:
    """Warn about errors of 0, estimates that look like ratios, and a row that sums the others."""
    known = ~np.isnan(estimate)
    keys, estimate, errors = keys[known], estimate[known], errors[known]
    if (errors == 0).any() and errors.any():
        warn(
            f"The standard error is 0 in the group {keys[errors == 0].describe()}, so its estimate "
            "is taken as exact. If it is a reference row or was rounded, correct or remove it."
        )
    near_one = (
        0.25 < estimate.min() < 1 < estimate.max() < 4 and abs(np.log(estimate).mean()) < 0.35
    )
    if differences and near_one and len(estimate) > 2 and (estimate > 3 * errors).all():
        warn(
            "The estimates lie about 1, as ratios do, but are read as differences, for which 0 is "
            "no effect. If they are ratios, from_intervals(ratio=True) takes those."
        )
    total = np.zeros(len(keys), dtype=bool)
    for levels, codes in zip(keys.levels, keys.codes.T, strict=True):
        if levels.dtype.kind == "O":
            total |= np.array([*(loose(level) in _TOTALS for level in levels), False])[codes]
    if len(errors) > 2 and errors.min() > 0:
        best = errors.argmin()
        weights = np.delete(errors[best] / errors, best) ** 2
        if sizes is not None:  # counts show exactly how a total weighs the others
            weights = np.delete(sizes[known], best) / sizes[known][best]
        gap = np.average(np.delete(estimate, best), weights=weights) - estimate[best]
        slack = 0.2 if sizes is None else 1e-3
        total[best] |= abs(np.log(weights.sum())) < slack and abs(gap) < 0.25 * errors[best]
    if total.any():
        warn(
            f"The row {keys[total].describe()} was read as a group. If it sums the "
            "others, remove it."
        )
