"""Add a cut to a feature where the effect jumps inside one of its bins.

The first cuts lie near quantiles, so a true threshold usually falls inside a bin. Where a pilot
model shows a steep step, the change point is located among the raw values of the two adjacent bins
by maximum likelihood. A round number near the change point becomes a new cut.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..._typing import Array, Floats
from .._model import EffectModel
from .._sample import Sample
from .._sizes import DIGITS, GLANCE
from .._terms import Lookup
from .._thresholds import roundest
from .._what_if import WhatIf, importances
from ._baseline import Baseline
from ._effects import Effects

# A feature is examined only if its effect's standard deviation exceeds this many standard errors. A
# weaker effect cannot locate a jump within a bin, so a new cut would follow noise.
_CLEAR = 5.0
# The share of the effect's range that one step must cover to count as a jump. A lower value finds
# jumps that smoothing has spread over several bins, and also examines mere slopes.
_JUMP = 0.2
# The log-likelihood that a threshold may lose against the best one. A higher value gives rounder
# thresholds and fewer new cuts, at the cost of precision.
_PLAUSIBLE = 4.5
# The rows whose effects are traced across a feature's bins. More are steadier, and slower.
_MOVED_ROWS = 200


def _received_effects(model: EffectModel, sample: Sample, arm_shares: Floats) -> Floats:
    """Return the effect of each row's arm less the mean over the arms, shape (n_rows,)."""
    effects = np.insert(model.predict(sample.bins, len(sample)), 0, 0, axis=1)
    return effects[np.arange(len(sample)), sample.arm] - effects @ arm_shares


def refine_cuts(baseline: Baseline, effects: Effects) -> Baseline:
    """Return the baseline with a new cut at each jump of the effects that lies inside a bin.

    If no cut is added, the result is the same ``baseline`` object.
    """
    added: dict[int, list[float]] = {}
    for feature, edge in _jumps(baseline, effects):
        threshold = _better_threshold(baseline, effects.model, feature, edge)
        if threshold is not None:
            added.setdefault(feature, []).append(threshold)
    for feature, thresholds in added.items():
        baseline = _with_cuts(baseline, feature, thresholds)
    return baseline


def _jumps(baseline: Baseline, effects: Effects) -> Iterator[tuple[int, int]]:
    """Yield (feature, cut number) for each locally steepest step that counts as a jump."""
    binned = baseline.binned
    people = binned.sample.bins[:, :GLANCE]
    is_clear = importances(effects.model, people) > (_CLEAR * effects.std_error) ** 2
    few = people[:, :_MOVED_ROWS]
    moved = WhatIf(effects.model, few, few.shape[1])
    for feature in np.flatnonzero(is_clear).tolist():
        if binned.features[feature].is_level:
            continue
        n_bins = binned.features[feature].size - 1
        by_bin = moved.effects_with({feature: np.arange(n_bins)[:, None]}).reshape(n_bins, -1)
        reach = np.linalg.norm(np.ptp(by_bin, axis=0)) or 1
        steps = (np.linalg.norm(np.diff(by_bin, axis=0), axis=1) / reach).round(DIGITS)
        is_peak = (steps >= np.append(steps[1:], 0)) & (steps > np.append(0, steps[:-1]))
        yield from ((feature, int(edge)) for edge in np.flatnonzero(is_peak & (steps > _JUMP)))


def _better_threshold(
    baseline: Baseline, model: EffectModel, feature: int, edge: int
) -> float | None:
    """Return a round threshold for the jump near the cut numbered ``edge``.

    Return None if that cut is already plausible, or if the two adjacent bins hold fewer than three
    distinct values or an infinite one.
    """
    binned = baseline.binned
    bins = binned.sample.bins[feature]
    near = binned.sample[np.flatnonzero((bins == edge) | (bins == edge + 1))]
    values, position = np.unique(binned.columns[feature].numbers(near.row), return_inverse=True)
    if len(values) < 3 or not np.isfinite(values).all():
        return None

    # The model's values below and above the jump are read one bin further out, since the two
    # adjacent bins may mix rows from both sides.
    last_bin = binned.features[feature].size - 2
    as_low = _log_likelihood(baseline, model, near, feature, max(edge - 1, 0))
    as_high = _log_likelihood(baseline, model, near, feature, min(edge + 2, last_bin))
    # The log-likelihood, up to a constant, of a jump just after each distinct value.
    by_gap = np.cumsum(np.bincount(position, as_low - as_high))[:-1].round(DIGITS)
    plausible = np.flatnonzero(by_gap > by_gap.max() - _PLAUSIBLE)
    existing = position[near.bins[feature] == edge].max(initial=-1)
    if existing in plausible:
        return None

    best = int(by_gap.argmax())
    first, last = _run_around(plausible, best)
    is_date = binned.features[feature].kind == "date"
    return roundest(is_date, values[first], values[best], values[last + 1])


def _run_around(positions: Array, middle: int) -> tuple[int, int]:
    """Return the ends of the unbroken run of sorted ``positions`` that holds ``middle``."""
    run_of = positions - np.arange(len(positions))
    run = positions[run_of == run_of[np.searchsorted(positions, middle)]]
    return int(run[0]), int(run[-1])


def _log_likelihood(
    baseline: Baseline, model: EffectModel, rows: Sample, feature: int, as_bin: int
) -> Floats:
    """Return each row's normal log-likelihood, up to a constant, with its feature in ``as_bin``."""
    sample = baseline.binned.sample
    arm_shares = np.bincount(sample.arm, sample.count) / sample.count.sum()
    moved = replace(rows, bins=rows.bins.copy())
    moved.bins[feature] = as_bin
    moved = replace(moved, predicted=baseline.predict(moved))
    level = np.average(baseline.residuals(sample), weights=sample.count)
    received = _received_effects(model, moved, arm_shares) / baseline.cap.ratio
    residual = baseline.residuals(moved) - level - received
    return -rows.count * rows.design * residual**2 / (2 * baseline.variance)


def _with_cuts(baseline: Baseline, number: int, thresholds: list[float]) -> Baseline:
    """Add thresholds to one feature. Both parts of a divided bin keep the bin's predictions."""
    binned = baseline.binned
    sample = binned.sample
    old = binned.features[number]
    column = binned.columns[number]
    new = old.with_cuts(np.union1d(old.cuts, thresholds), column.numbers(sample.row), sample.count)
    old_bin = np.append(np.searchsorted(old.cuts, new.cuts), [old.size - 2, old.size - 1])

    def rebinned(lookup: Lookup) -> Lookup:
        return Lookup(number, lookup.values[old_bin]) if lookup.feature == number else lookup

    bins = sample.bins.astype(np.promote_types(sample.bins.dtype, np.min_scalar_type(new.size)))
    bins[number] = new.bins(column, sample.row)
    features = [new if feature is old else feature for feature in binned.features]
    return replace(
        baseline,
        binned=replace(binned, features=features, sample=replace(sample, bins=bins)),
        models={fold: model.mapped(rebinned) for fold, model in baseline.models.items()},
    )
