"""What each segment's own rows say about its effect, and how far that moves the model's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from .._typing import Array, Floats
from ..effects import ArmMeans, arm_means
from ..moments import numbered_table
from ..posterior import single_effects
from ._features import Feature
from ._sample import Sample, sums_by
from ._segment import Segment

_CONTRADICTED = 3.5  # standard errors by which another arm may lead in a segment's own rows
_PER_THRESHOLD = 2.0  # the squared z-score that choosing one threshold may add by chance
_MISFIT_ODDS = 0.25  # that the model is wrong about a segment
_FEW = 4.0  # rows that carry an arm's variance


@dataclass(frozen=True, eq=False)
class OwnRows:
    """Each group's ``plain`` means, those ``adjusted`` for the predicted outcome, and its size."""

    plain: ArmMeans
    adjusted: ArmMeans
    counts: Floats  # (n_groups, n_arms)
    shares: Floats
    warning: str | None

    def beaten(self, decisions: Array, costs: Floats) -> Array:
        """Mark the arms that clearly beat each group's decided one, shape (n_groups, n_arms)."""
        net = self.adjusted.mean - costs
        variance = self.adjusted.variance
        decided = np.arange(len(net)), decisions
        lead = net - net[decided][:, None]
        std_error = np.sqrt(variance + variance[decided][:, None])
        return lead > _CONTRADICTED * std_error + 1e-9 * np.abs(net)


def measure(sample: Sample, group: Array, n_groups: int) -> OwnRows:
    """Tabulate the rows of each group."""
    shape = (n_groups, int(sample.arm.max()) + 1)
    assigned = sample.assigned
    plain = numbered_table(
        sample.outcome, group, assigned._replace(stratum=None), sample.design, shape
    )
    unpredicted = sample.outcome - sample.predicted
    adjusted = numbered_table(unpredicted, group, assigned, sample.design, shape)
    means = arm_means(plain)
    counts = plain.sums.count
    shares = sums_by(group, sample.mass, n_groups) / sample.mass.sum()
    importance = shares * np.nan_to_num(means.std_errors).max(axis=1)
    warning = _few_rows(np.nan_to_num(plain.sums.carrying_rows()), counts, importance)
    return OwnRows(means, arm_means(adjusted), counts, shares, warning)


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
