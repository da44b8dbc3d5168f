"""A heavy-tailed prior that lets a few outlying groups "stand apart" and escape shrinkage.

Each group's own part is a mixture of normals, whose components are called "kinds". The ordinary
kind adds no variance, and each other kind adds a large one. With the other groups' variances held
fixed, changing one group's kind is a rank-one update of the normal model. So the work is linear in
the number of groups, K.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from .._typing import Floats

# The standard deviations that the outlying kinds add, and their prior probabilities. The unit is
# the standard deviation of a typical group's estimate about its prediction. A wider kind shrinks a
# far outlier less, and is less likely to recognise a moderate one.
WIDTHS = np.array([3.5, 15.0])
WIDTH_PRIOR = np.array([0.9, 0.1])
# The possible shares of outlying groups, and their prior probabilities. More weight on large shares
# protects true outliers from shrinkage, and follows more noise when there are none.
SHARES = np.array([0.0, 0.001, 0.01, 0.04, 0.12])
SHARE_PRIOR = np.array([0.05, 0.05, 0.15, 0.4, 0.35])


class Moved(NamedTuple):
    """The changes in a group's posterior mean and variance, and in the log likelihood."""

    mean: Floats
    variance: Floats
    log_likelihood: Floats


def moved(score: Floats, precision: Floats, rest: Floats, added: Floats | float) -> Moved:
    """Return the changes from adding a variance to one group's own part, for each group in turn.

    ``score``, ``precision`` and ``rest`` are as in ``Conditional``. By the Sherman-Morrison
    formula, with g = added / (1 + added·precision), the changes are

        mean:            rest · g · score
        variance:        rest² · g
        log likelihood:  (g · score² − log(1 + added·precision)) / 2
    """
    inflation = np.maximum(1 + added * precision, 1e-12)
    gain = added / inflation
    return Moved(rest * gain * score, rest**2 * gain, (gain * score**2 - np.log(inflation)) / 2)


def kind_probabilities(evidence: Floats, trust: Floats | float = 1.0) -> Floats:
    """Return each group's posterior probability of each kind, shape (1 + n_widths, ..., K).

    ``evidence`` has that shape too, and holds each kind's likelihood, with the ordinary kind first.
    With B as a group's Bayes factor for being an outlier, a share s of outliers has the likelihood
    Π (1 − s + s·B) over the groups. The group's probability of being an outlier is s·B / (1 − s +
    s·B), averaged over the posterior of s.

    A Bayes factor above 1 is first raised to the power ``trust``, which lies between 0 and 1.
    """
    by_width = np.moveaxis(np.moveaxis(evidence[1:], 0, -1) * WIDTH_PRIOR, -1, 0)
    apart = by_width.sum(axis=0)
    log_factor = np.clip(np.log(apart) - np.log(evidence[0]), -200, 200)
    factor = np.exp(np.minimum(log_factor, trust * log_factor))[..., None]

    by_share = 1 - SHARES + SHARES * factor  # (..., K, n_shares)
    of_share = softmax(np.log(by_share).sum(axis=-2) + np.log(SHARE_PRIOR), axis=-1)
    is_apart = np.minimum((SHARES * factor / by_share * of_share[..., None, :]).sum(axis=-1), 1)
    return np.concatenate([[1 - is_apart], is_apart * by_width / apart])
