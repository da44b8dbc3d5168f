"""Each group's mean outcome in every arm, for comparisons among any number of arms."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._typing import Floats
from ..moments import ArmTable
from ._clusters import cluster_influences, count_clusters, total_by_arm
from ._variances import cautious_variances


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
    """Return the means of a table with no covariates. Clusters can only raise a variance."""
    sums = table.sums
    mean = np.where(sums.count > 0, (sums.pivot + sums.offset)[..., 0], np.nan)
    variance = cautious_variances(sums.centred()) * sums.inverse_size
    variance[sums.count == 0] = np.nan
    if table.clusters is None:
        return ArmMeans(mean, variance, sums.count)
    influences = cluster_influences(table, np.ones_like(sums.pivot))
    robust = total_by_arm(table, influences**2)
    return ArmMeans(mean, np.maximum(variance, robust), count_clusters(table))
