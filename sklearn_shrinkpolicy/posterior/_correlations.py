"""Shrink the correlations of an estimated covariance matrix toward their mean.

With many groups and few clusters, most of the differences among the estimated correlations are
noise. A model that takes the correlations as known treats some combinations of the estimates as
nearly exact, and follows the noise in those combinations. The policy's gain is then overstated.
"""

import numpy as np

from .._typing import Floats

# A correlation below this fraction of its standard error is taken to be 0 by design, as it is
# between groups that share no cluster, and adds little to the estimated noise. A higher value also
# discounts correlations that are small by chance, and so shrinks less.
_ZERO_BY_DESIGN = 0.1


def shrink_correlations(covariance: Floats, degrees_of_freedom: Floats) -> Floats:
    """Move the correlations toward their mean, by the share of their spread that noise explains.

    This is the constant-correlation target of Ledoit and Wolf (2004). The variances and the mean
    correlation stay as they are. Each variance has so many ``degrees_of_freedom``, shape
    (n_groups,), and a group with a variance of 0 is left alone.

    A correlation r has a variance of about (1 − r²)²/ν if the two groups share all their clusters,
    and less if they share only some. Using that for every pair is a heuristic, which errs toward
    the common correlation.
    """
    used = np.flatnonzero(np.diag(covariance) > 0)
    if len(used) < 3:  # one correlation is its own mean
        return covariance
    block = np.ix_(used, used)
    std_error = np.sqrt(np.diag(covariance)[used])
    scale = np.outer(std_error, std_error)
    correlation = covariance[block] / scale
    is_pair = ~np.eye(len(used), dtype=bool)
    departure = is_pair * (correlation - correlation[is_pair].mean())

    root_freedom = np.sqrt(np.maximum(degrees_of_freedom[used], 1))
    noise = (1 - correlation**2) ** 2 / np.outer(root_freedom, root_freedom)
    noise = np.minimum(noise, (correlation / _ZERO_BY_DESIGN) ** 2)
    total_noise = noise[is_pair].sum()
    spread = (departure**2).sum()
    intensity = total_noise / spread if spread > total_noise else 1.0

    shrunk = covariance.copy()
    shrunk[block] -= intensity * departure * scale
    return shrunk
