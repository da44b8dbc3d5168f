"""The least maximum regret that any rule at all can have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from .._checks import check_number
from .._docs import documented
from .._typing import (
    Floats,
)
from ._certificate import Certificate
from ._design import make_design
from ._linear import LinearRule
from ._priors import balanced_signs_regrets, independent_signs_regret, two_point_regret
from ._weights import optimal_weights

_CONFIDENCE = 0.999
_SIMULATED_ESTIMATES = 50_000  # in all the trials together
_TRIALS = (200, 2000)  # the fewest and the most

Kind = Literal["exact", "simulated"]


@dataclass(frozen=True)
class MinimaxRegret:
    """The result of :func:`minimax_regret`.

    Attributes
    ----------
    lower : float
        No rule, of any form, has a maximum regret below this.
    upper : float
        A proved bound on the maximum regret of one of this package's rules.
    kind : {"exact", "simulated"}
        Whether ``lower`` was calculated, or is a 99.9% confidence bound from a simulation. It says
        nothing of the gap between the two ends.
    """

    lower: float
    upper: float
    kind: Kind


def least_regret(
    std_error: Floats, shares: Floats, kappa: float, seed: int | None
) -> tuple[float, Kind]:
    """Return the highest Bayes regret under the three priors, and whether it was simulated."""
    if not std_error.any():
        return 0.0, "exact"
    exact = max(
        two_point_regret(std_error, shares, kappa),
        independent_signs_regret(std_error, shares, kappa),
    )
    if kappa / 2 <= exact:  # guessing signs of size κ loses no more than that
        return exact, "exact"
    n_trials = int(np.clip(_SIMULATED_ESTIMATES // len(std_error), *_TRIALS))
    rng = np.random.default_rng(seed)
    regrets = balanced_signs_regrets(std_error, shares, kappa, n_trials, rng)
    margin = stdtrit(n_trials - 1, _CONFIDENCE) * regrets.std(ddof=1) / np.sqrt(n_trials)
    simulated = float(regrets.mean() - margin)
    return (simulated, "simulated") if simulated > exact else (exact, "exact")


@documented
def minimax_regret(
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    random_state: int | None = 0,
) -> MinimaxRegret:
    """Bracket the least maximum regret that any rule can have.

    The best rule is not known for a moderate κ. But under any prior on the effects, the regret of
    the Bayes rule is at most every rule's maximum regret. The lower end is the highest such regret
    under three priors: two opposite vectors of effects, independent signs, and balanced signs. The
    estimates are taken as independent, and κ is measured from the plain mean.

    Parameters
    ----------
    $array_std_error
    $array_kappa
    $array_shares
    random_state : int or None, default=0
        Seed of the simulation under balanced signs.

    Returns
    -------
    MinimaxRegret
        Its two ends meet at κ = 0, and again once κ is 1.5 times the largest standard error.

    See Also
    --------
    max_regret : The maximum regret of given weights.
    regret_lower_bound : The paper's lower bound for shrinkage rules.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.regret import minimax_regret
    >>> jtpa = load_jtpa()
    >>> bracket = minimax_regret(jtpa.std_error, kappa=25, shares=jtpa.shares)
    >>> round(bracket.lower, 1), round(bracket.upper, 1), bracket.kind
    (50.2, 57.8, 'exact')
    """
    design = make_design(std_error, shares=shares)
    kappa = check_number("kappa", kappa, 0)
    lower, kind = least_regret(design.std_error, design.shares, kappa, random_state)
    weights = optimal_weights(design.shrunk_variance, kappa)
    upper = min(
        design.bound(weights, kappa),
        Certificate(design, weights, kappa, 1e-3).upper,
        float(design.shares @ LinearRule(design.std_error, kappa).bounds(kappa)),
    )
    return MinimaxRegret(min(lower, upper), upper, kind)  # where the ends meet, rounding may cross
