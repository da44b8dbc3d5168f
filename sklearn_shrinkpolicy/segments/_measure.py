"""Estimate each segment's effect from its rows alone, and correct the model's effect by it."""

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

# A segment's rows contradict its arm if another arm leads by this many standard errors. A lower
# value catches more of the model's errors, and more often overrules the model by chance.
_CONTRADICTED = 3.5
# The squared z-score that the choice of one threshold is assumed to add by chance. A higher value
# guards more against the winner's curse, and corrects the model less.
_PER_THRESHOLD = 2.0
# The prior odds that the model is wrong about a segment. Higher odds follow the rows more closely,
# and with them their noise.
_MISFIT_ODDS = 0.25
# An arm's variance is unreliable if at most this many rows account for it. A higher value warns
# more often.
_FEW = 4.0


@dataclass(frozen=True, eq=False)
class OwnRows:
    """The estimates of each group from the rows in that group, without the effect model.

    ``plain`` holds the arms' mean outcomes. ``adjusted`` holds their means after the predicted
    outcome is subtracted, allowing for any strata. ``shares``, shape (n_groups,), holds the groups'
    shares of the population. ``warning`` is set if a few rows dominate the variances.
    """

    plain: ArmMeans
    adjusted: ArmMeans
    counts: Floats  # (n_groups, n_arms)
    shares: Floats
    warning: str | None

    def beaten(self, decisions: Array, costs: Floats) -> Array:
        """Mark the arms that clearly beat the arm chosen for each group, (n_groups, n_arms)."""
        net = self.adjusted.mean - costs
        variance = self.adjusted.variance
        decided = np.arange(len(net)), decisions
        lead = net - net[decided][:, None]
        std_error = np.sqrt(variance + variance[decided][:, None])
        return lead > _CONTRADICTED * std_error + 1e-9 * np.abs(net)


def measure(sample: Sample, group: Array, n_groups: int) -> OwnRows:
    """Estimate the arms' means in each group. ``group`` holds each entry's group number."""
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
    """Return a warning if groups with over a third of the ``weight`` rest on very few rows.

    ``carrying``, shape (n_groups, n_arms), is the effective number of rows behind each variance.
    """
    is_weak = carrying.min(axis=1) <= _FEW
    if weight @ is_weak <= weight.sum() / 3:
        return None
    group = (weight * is_weak).argmax()
    arm = carrying[group].argmin()
    return (
        f"In one segment, about {carrying[group, arm]:.0f} of an arm's {counts[group, arm]:,.0f} "
        "rows account for nearly all its variance, as with rare events or very large outcomes. "
        "Collect more data, raise min_share, or cap the outcome at a limit fixed in advance."
    )


def chance_z(features: Sequence[Feature], segments: Sequence[Segment]) -> Floats:
    """Return the z-score that each segment could show merely by its selection, (n_segments,).

    This is a heuristic. Each feature in the segment's rule adds to the squared z-score: its number
    of levels if it is unordered, and otherwise ``_PER_THRESHOLD``.
    """
    per_feature = [
        len(feature.cuts) if feature.kind == "level" else _PER_THRESHOLD for feature in features
    ]
    return np.sqrt([sum(per_feature[feature] for feature in segment) for segment in segments])


def corrections(modelled: Floats, own: ArmMeans, shares: Floats, by_chance: Floats) -> Floats:
    """Return what to add to the ``modelled`` gross effects, shape (n_segments, n_treatments).

    Let z be the difference between a segment's estimate from its rows and its modelled effect, in
    standard errors. The segment was chosen because its rows stand out (the winner's curse). So if z
    points further away from the average effect, it is first moved toward 0 by up to ``by_chance``.
    The correction is the posterior mean of what remains, under a spike-and-slab prior.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        z = np.nan_to_num((own.effects - modelled) / own.std_errors, posinf=0, neginf=0)
    is_outward = z * (modelled - shares @ modelled) > 0
    unexplained = np.sign(z) * np.maximum(np.abs(z) - is_outward * by_chance[:, None], 0)
    log_factor, mean = single_effects(unexplained.ravel(), np.ones(z.size))
    moves = expit(log_factor + np.log(_MISFIT_ODDS)) * mean
    return moves.reshape(z.shape) * np.nan_to_num(own.std_errors)
