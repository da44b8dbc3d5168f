"""Signs that a summary table is not what it is passed as. Each is a heuristic, so each warns."""

import re

import numpy as np

from .._checks import warn
from .._typing import Array, Floats, Label, Vector
from ..exceptions import InputWarning
from ..groups import Keys
from ..parsing import loose

_TOTALS = {"total", "totals", "grand total", "overall", "sum", "pooled", "combined", "all patients"}
_KINDS = {
    "variances": r"var|variance|vi",
    "standard errors": r"se|sei|sem|stderr|std ?err(or)?|standard error",
    "standard deviations": r"sd|stdev|stddev|std(?! ?err)|standard deviation",
    "ratios": r"(?<!log )(?<!ln )(^or$|hr|rr|irr|(hazard|odds|risk|rate) ratio|relative risk)",
    "p-values": r"^p$|pval|p value",
}
# An arm's summary may also be confused with these. An estimate is often named as a mean or a total.
_KINDS_OF_ARM = {
    "sums of squares": r"ss|ssq|sum ?(of )?sq(uares?|uared)?|sq(uared)?(?! (ft|m|km)\b)",
    "sums": r"sums?|totals?",
    "means": r"mean|avg|average",
    **_KINDS,
}
_REMEDIES = {
    "variances": "sampling_variance= takes the variances of estimates",
    "standard deviations": "std_treated= and std_control= take each arm's own",
    "ratios": "from_intervals(ratio=True) takes those",
    "sums": "The mean is sum / n",
    "sums of squares": "The variance is (sum of squares − sum² / n) / (n − 1)",
}


def words_of_name(values: Vector) -> str:
    """Return a column's name as lower-case words, or nothing if it has no name."""
    name = getattr(values, "name", None)
    if not isinstance(name, str):
        return ""
    return " ".join(re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).casefold()))


def warn_if_misnamed(
    argument: str, values: Vector, expected: str | None = None, of_arm: bool = False
) -> None:
    """Warn when a column's name says that it holds another kind of number."""
    words = words_of_name(values)
    rules = _KINDS_OF_ARM if of_arm else _KINDS
    kinds = [kind for kind, rule in rules.items() if re.search(rf"\b(?:{rule})\b", words)]
    if "log" in words.split() or "ln" in words.split() or of_arm:  # "hr" may be a heart rate
        kinds = [kind for kind in kinds if kind != "ratios"]
    if kinds and expected not in kinds:
        remedy = _REMEDIES.get(kinds[0], "Convert it first")
        warn(
            f"Column {values.name!r} is given as {argument}, but its name suggests {kinds[0]}. "
            f"{remedy}.",
            InputWarning,
        )


def warn_if_odd(
    keys: Keys,
    estimate: Floats,
    std_error: Floats,
    *,
    may_be_ratios: bool = False,
    sizes: Floats | None = None,
) -> None:
    """Warn about standard errors of 0, estimates that look like ratios, and a totals row."""
    known = ~np.isnan(estimate)
    if not known.any():
        return
    keys = keys[known]
    estimate = estimate[known]
    std_error = std_error[known]

    if (std_error == 0).any() and std_error.any():
        warn(
            f"The standard error is 0 in the group {keys[std_error == 0].describe()}, so its "
            "estimate is taken as exact. If it is a reference row or was rounded, correct or "
            "remove it.",
            InputWarning,
        )
    if may_be_ratios and _look_like_ratios(estimate, std_error):
        warn(
            "The estimates lie about 1, as ratios do, but are read as differences, for which 0 is "
            "no effect. If they are ratios, from_intervals(ratio=True) takes those.",
            InputWarning,
        )
    is_total = _named_as_total(keys)
    is_total |= _sums_the_others(estimate, std_error, None if sizes is None else sizes[known])
    if is_total.any():
        warn(
            f"The row {keys[is_total].describe()} was read as a group. If it sums the "
            "others, remove it.",
            InputWarning,
        )


def _look_like_ratios(estimate: Floats, std_error: Floats) -> bool:
    straddle_one = 0.25 < estimate.min() < 1 < estimate.max() < 4
    if not straddle_one or len(estimate) <= 2:
        return False
    return bool(abs(np.log(estimate).mean()) < 0.35 and (estimate > 3 * std_error).all())


def _is_word_for_totals(level: Label) -> bool:
    """Tell whether a label is how tables name a row that sums the others."""
    return loose(level).rstrip(":") in _TOTALS


def _named_as_total(keys: Keys) -> Array:
    is_total = np.zeros(len(keys), dtype=bool)
    for levels, codes in zip(keys.levels, keys.codes.T, strict=True):
        if levels.dtype.kind == "O":
            is_total |= np.array([*(_is_word_for_totals(level) for level in levels), False])[codes]
    return is_total


def _sums_the_others(estimate: Floats, std_error: Floats, sizes: Floats | None) -> Array:
    """Mark the most precise row, if pooling the other rows gives about its estimate and weight."""
    is_total = np.zeros(len(estimate), dtype=bool)
    if len(estimate) <= 2 or std_error.min() == 0:
        return is_total
    best = std_error.argmin()
    if sizes is None:
        weights = np.delete(std_error[best] / std_error, best) ** 2
        slack = 0.2
        if weights.max() > 0.8 * weights.sum():  # any row that is like that one would pass
            return is_total
    else:  # counts show exactly how a total weighs the others
        weights = np.delete(sizes, best) / sizes[best]
        slack = 1e-3
    gap = np.average(np.delete(estimate, best), weights=weights) - estimate[best]
    is_total[best] = abs(np.log(weights.sum())) < slack and abs(gap) < 0.25 * std_error[best]
    return is_total
