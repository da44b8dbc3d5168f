"""Each group's mean outcome in every arm, for comparisons among any number of arms."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import cluster_influences, count_clusters, total_by_arm
from ._inference import PlainArms
from ._strata import variance_of_plain_differences
from ._variances import cautious_variances

_AMPLE = 20  # the degrees of freedom that are needed before strata may lower a variance


class ArmMeans(NamedTuple):
    """Each group's ``mean`` in each arm and its ``variance``, both (n_groups, n_arms).

    ``units`` counts the rows, or the clusters. A cell with none has a NaN mean and variance.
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
        """The standard errors of the effects."""
        return np.sqrt(self.variance[:, 1:] + self.variance[:, :1])

    @property
    def half_widths(self) -> Floats:
        """Half the width of the effects' 95% intervals, by Student's t for the smaller arm."""
        degrees_of_freedom = np.maximum(np.minimum(self.units[:, 1:], self.units[:, :1]) - 1, 1)
        return stdtrit(degrees_of_freedom, 0.975) * self.std_errors


def arm_means(table: ArmTable) -> ArmMeans:
    """Return each group's mean in each arm and its variance, for a table with no covariates.

    Clusters can only raise a variance, and strata can only lower it. A variance that strata have
    lowered is valid for differences between the arms, and not for one mean alone.
    """
    sums = table.sums
    mean = np.where(sums.count > 0, (sums.pivot + sums.offset)[..., 0], np.nan)
    variance = cautious_variances(sums.centred()) * sums.inverse_size
    variance[sums.count == 0] = np.nan
    units = sums.count
    if table.clusters is not None:
        influences = cluster_influences(table, np.ones_like(sums.pivot))
        variance = np.maximum(variance, total_by_arm(table, influences**2))
        units = count_clusters(table)
    if table.strata is not None:
        kept = [_kept_by_strata(table.pair(arm)) for arm in range(1, len(table.arms))]
        variance *= np.max(kept, axis=0)[:, None]
    return ArmMeans(mean, variance, units)


def _kept_by_strata(table: ArmTable) -> Floats:
    """Return each effect's variance with strata over its variance without, shape (n_groups,).

    The ratio is at most 1, and is 1 where it is poorly estimated.
    """
    arms = PlainArms.of(table)
    without_strata = arms.variance.sum(axis=1)
    with_strata, degrees_of_freedom = variance_of_plain_differences(table)
    is_known = (degrees_of_freedom >= _AMPLE) & (with_strata > 1e-10 * without_strata)
    is_lower = is_known & (with_strata < without_strata)
    return np.divide(with_strata, without_strata, out=np.ones(len(is_lower)), where=is_lower)
