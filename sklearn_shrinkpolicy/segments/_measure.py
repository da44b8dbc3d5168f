"""What each segment's own rows say about its effect, and how far that moves the model's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, stdtrit

from .._typing import Array, Floats
from ..effects import moderate
from ..posterior import single_effects
from ._features import Feature
from ._sample import Sample, group_means, sums_by
from ._segment import Segment

_CONTRADICTED = 3.5  # standard errors by which another arm may lead in a segment's own rows
_PER_THRESHOLD = 2.0  # the squared z-score that choosing one threshold may add by chance
_MISFIT_ODDS = 0.25  # that the model is wrong about a segment
_FEW = 4.0  # rows that carry an arm's variance


class ArmMeans(NamedTuple):
    """Each group's ``mean`` in each arm and its ``variance``, both (n_groups, n_arms).

    ``units`` counts the rows, or the clusters. A cell with none has NaN.
    """

    mean: Floats
    variance: Floats
    units: Floats

    @property
    def effects(self) -> Floats:
        """Each treatment's difference from the control, shape (n_groups, n_treatments)."""
        return self.mean[:, 1:] - self.mean[:, :1]

    @property
    def std_errors(self) -> Floats:
        """Those of the effects."""
        return np.sqrt(self.variance[:, 1:] + self.variance[:, :1])

    @property
    def half_widths(self) -> Floats:
        """Those of the effects' 95% intervals, by Student's t with the smaller arm's units."""
        degrees_of_freedom = np.maximum(np.minimum(self.units[:, 1:], self.units[:, :1]) - 1, 1)
        return stdtrit(degrees_of_freedom, 0.975) * self.std_errors

    def beat(self, decisions: Array, costs: Floats) -> Array:
        """Mark the arms that clearly beat each group's decided one, shape (n_groups, n_arms)."""
        net = self.mean - costs
        decided = np.arange(len(net)), decisions
        lead = net - net[decided][:, None]
        std_error = np.sqrt(self.variance + self.variance[decided][:, None])
        return lead > _CONTRADICTED * std_error + 1e-9 * np.abs(net)


def arm_means(sample: Sample, outcome: Floats, cell: Array, shape: tuple[int, int]) -> ArmMeans:
    """Average an outcome by cell, which is group · n_arms + arm."""
    n_cells = shape[0] * shape[1]
    weight = sample.count * sample.design
    mean = group_means(cell, outcome, weight, n_cells)
    total = sums_by(cell, weight, n_cells).reshape(shape)
    count = sums_by(cell, sample.count, n_cells).reshape(shape)
    moves = weight * (outcome - mean[cell])
    of_one_person = moves / sample.count

    squared_total = np.where(total > 0, total**2, np.nan)
    variance = count * _cautious_variance(of_one_person, sample.count, cell, count) / squared_total
    if sample.cluster is None:
        return ArmMeans(mean.reshape(shape), variance, count)

    by_cluster = sparse.csr_array(
        (moves, (cell, sample.cluster)), (n_cells, sample.cluster.max() + 1)
    )
    clusters = np.diff(by_cluster.indptr).reshape(shape)
    robust = by_cluster.power(2).sum(axis=1).reshape(shape) / squared_total
    robust *= clusters / np.maximum(clusters - 1, 1)
    return ArmMeans(mean.reshape(shape), np.maximum(variance, robust), clusters)


def _cautious_variance(residual: Floats, people: Floats, cell: Array, count: Floats) -> Floats:
    """Return the variance of one person's residual in each cell, shape (n_groups, n_arms).

    A cell with few events has too low a variance just when its mean is too low. So none is taken
    below its moderated variance, which borrows from the other cells. ``count`` holds each cell's
    people.
    """
    scaled = (residual / (np.abs(residual).max() or 1)) ** 2
    nominal = np.maximum(count - 1, 0)
    squares = sums_by(cell, people * residual**2, count.size).reshape(count.shape)
    own = squares / np.where(nominal > 0, nominal, 1)
    if not (own * nominal).any():
        return own
    kurtosis = np.average(scaled**2, weights=people) / np.average(scaled, weights=people) ** 2
    return np.maximum(own, moderate(own, 2 * nominal / max(kurtosis - 1, 2)))


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Each group's ``plain`` means, those ``adjusted`` for the predicted outcome, and its size."""

    plain: ArmMeans
    adjusted: ArmMeans
    counts: Floats  # (n_groups, n_arms)
    shares: Floats
    warning: str | None


def measure(sample: Sample, group: Array, n_groups: int) -> OwnRows:
    """Tabulate the rows of each group."""
    shape = (n_groups, int(sample.arm.max()) + 1)
    cell = group * shape[1] + sample.arm
    plain = arm_means(sample, sample.outcome, cell, shape)
    counts = sums_by(cell, sample.count, plain.mean.size).reshape(shape)
    shares = sums_by(group, sample.mass, n_groups) / sample.mass.sum()
    carrying = _carrying_rows(sample, sample.outcome - plain.mean.ravel()[cell], cell, shape)
    return OwnRows(
        plain=plain,
        adjusted=arm_means(sample, sample.outcome - sample.predicted, cell, shape),
        counts=counts,
        shares=shares,
        warning=_few_rows(carrying, counts, shares * np.nan_to_num(plain.std_errors).max(axis=1)),
    )


def _carrying_rows(sample: Sample, residual: Floats, cell: Array, shape: tuple[int, int]) -> Floats:
    """Return (Σe²)² / Σe⁴ by cell: about the number of rare events, or 1 with one huge outcome."""
    squares = (sample.design * residual / (np.abs(residual).max() or 1)) ** 2
    second = sums_by(cell, sample.count * squares, shape[0] * shape[1])
    fourth = sums_by(cell, sample.count * squares**2, len(second))
    return (second**2 / np.maximum(fourth, 1e-300)).reshape(shape)


def _few_rows(carrying: Floats, counts: Floats, weight: Floats) -> str | None:
    """Explain it if a few rows decide the groups that hold much of the ``weight``."""
    is_weak = carrying.min(axis=1) <= _FEW
    if weight @ is_weak <= weight.sum() / 3:
        return None
    group = (weight * is_weak).argmax()
    arm = carrying[group].argmin()
    return (
        f"In one segment, about {carrying[group, arm]:.0f} of an arm's {counts[group, arm]:,.0f} "
        "rows carry its variance (rare events, or very large outcomes). Collect more data, raise "
        "min_share, or cap the outcome at a limit fixed in advance."
    )


def chance_z(features: Sequence[Feature], segments: Sequence[Segment]) -> Floats:
    """Return about how large a z-score each segment could show merely by having been chosen."""
    per_feature = [
        len(feature.cuts) if feature.kind == "level" else _PER_THRESHOLD for feature in features
    ]
    return np.sqrt([sum(per_feature[feature] for feature in segment) for segment in segments])


def corrections(modelled: Floats, own: ArmMeans, shares: Floats, by_chance: Floats) -> Floats:
    """Return how far to move the gross effects (n_segments, n_treatments) toward the own rows'.

    A segment was chosen because its rows stand out, so up to ``by_chance`` standard errors of
    their standing out further count for nothing. The rest is shrunk, as a term that may be 0.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        z = np.nan_to_num((own.effects - modelled) / own.std_errors, posinf=0, neginf=0)
    is_outward = z * (modelled - shares @ modelled) > 0
    unexplained = np.sign(z) * np.maximum(np.abs(z) - is_outward * by_chance[:, None], 0)
    log_factor, mean = single_effects(unexplained.ravel(), np.ones(z.size))
    moves = expit(log_factor + np.log(_MISFIT_ODDS)) * mean
    return moves.reshape(z.shape) * np.nan_to_num(own.std_errors)
