"""Maximum regret: the result, and the choice between proof, search and simulation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_number, check_vector, warn
from .._docs import documented
from .._typing import (
    Floats,
)
from ..exceptions import SearchWarning
from ._certificate import Certificate
from ._design import Design, make_design
from ._search import Shrunk, Statistic, WorstCaseSearch
from ._simulation import Simulation


@dataclass(frozen=True, eq=False)
class MaxRegret:
    """The worst regret over all true effects within κ of their location.

    Attributes
    ----------
    lower : float
        The regret at ``theta``: exact, or estimated if ``kind`` is "simulated".
    upper : float
        A proved bound on the regret at any such effects; infinite if there is none.
    kind : {"certified", "searched", "simulated"}
        "certified": the brackets were closed to the tolerance asked. "searched": ``lower`` is
        the worst case found, and ``upper`` may be well above the maximum. "simulated": the
        weights depend on the data, and only a safeguard gives a finite ``upper``.
    theta : ndarray of shape (n_groups,)
        The worst effects found, net of cost.
    std_error : float
        The simulation error of ``lower``; otherwise 0.
    """

    lower: float
    upper: float
    kind: Literal["certified", "searched", "simulated"]
    theta: Floats = field(repr=False)
    std_error: float = 0.0


def certified(design: Design, weights: Floats, kappa: float, rtol: float) -> MaxRegret:
    """Bracket the maximum regret under the plain mean."""
    return from_certificate(design, Certificate(design, weights, kappa, rtol), rtol)


def from_certificate(design: Design, certificate: Certificate, rtol: float) -> MaxRegret:
    """Report a certificate, with a warning if its brackets did not close."""
    closed = certificate.upper <= certificate.lower * (1 + rtol)
    if not closed:
        warn(
            f"The maximum regret lies between {certificate.lower:.6g} and {certificate.upper:.6g}, "
            f"but closing that to rtol={rtol:g} needs too fine a grid. Both brackets hold; raise "
            "rtol, or check that kappa is on the scale of the standard errors.",
            SearchWarning,
        )
    kind: Literal["certified", "searched"] = "certified" if closed else "searched"
    return MaxRegret(certificate.lower, certificate.upper, kind, certificate.worst - design.cost)


def searched(
    design: Design, statistic: Statistic, kappa: float, bound: float, random_state: int | None
) -> MaxRegret:
    """Search for a lower bracket under a closed-form bound."""
    search = WorstCaseSearch(design, statistic, kappa)
    worst = search.worst_case(np.random.default_rng(random_state))
    lower = search.regret(worst)
    return MaxRegret(lower, max(bound, lower), "searched", worst - design.cost)


def simulated(
    design: Design,
    rule: Callable[[Floats], Floats],
    kappa: float,
    random_state: int | None,
    effort: float = 1.0,
) -> MaxRegret:
    """Simulate a rule whose weights depend on the estimates."""
    simulation = Simulation(design, rule, np.random.default_rng(random_state), effort)
    worst = simulation.worst_case(kappa)
    regret, std_error = simulation.measure(worst)
    return MaxRegret(regret, np.inf, "simulated", worst - design.cost, std_error)


def of_fixed_weights(
    design: Design, weights: Floats, kappa: float, rtol: float, random_state: int | None
) -> MaxRegret:
    """Certify where a proof exists, and search elsewhere."""
    if design.location.is_plain_mean:
        return certified(design, weights, kappa, rtol)
    bound = design.bound(weights, kappa)
    return searched(design, Shrunk(design, weights), kappa, bound, random_state)


def check_rtol(rtol: float) -> float:
    """Return a tolerance that the certificate can reach."""
    return check_number("rtol", rtol, 1e-8, 1)


@documented
def max_regret(
    weights: ArrayLike,
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    rtol: float = 1e-3,
    location: str | ArrayLike = "mean",
    regressors: ArrayLike | None = None,
    covariance: ArrayLike | None = None,
    randomization: ArrayLike = 0.0,
    cost: ArrayLike = 0.0,
    random_state: int | None = 0,
) -> MaxRegret:
    """Bracket the true maximum regret of fixed weights.

    Under the plain mean both brackets are proved and within ``rtol`` of each other. Under
    other locations the lower one is searched for and the upper one is :func:`regret_bound`.

    Parameters
    ----------
    $array_weights
    $array_std_error
    $array_kappa
    $array_shares
    rtol : float, default=0.001
        The largest ``upper / lower - 1`` wanted.
    $array_location
    $array_regressors
    $array_covariance
    $array_randomization
    cost : float or array-like of shape (n_groups,), default=0.0
        Costs that differ by group. κ then limits the gross effects, ``theta + cost``.
    random_state : int or None, default=0
        Seed of the search under other locations.

    Returns
    -------
    MaxRegret
        The two ends of the bracket, and the worst effects found.

    See Also
    --------
    regret_bound : The paper's bound on the regret of fixed weights.
    minimax_regret : The least maximum regret of any rule.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import max_regret
    >>> result = max_regret(0.309525, [1] * 5, kappa=0.25)
    >>> result.kind, round(result.lower, 4)
    ('certified', 0.0936)
    """
    design = make_design(
        std_error,
        shares=shares,
        location=location,
        regressors=regressors,
        covariance=covariance,
        randomization=randomization,
        cost=cost,
    )
    weights = check_vector("weights", weights, len(design), 0, 1)
    kappa = check_number("kappa", kappa, 0)
    return of_fixed_weights(design, weights, kappa, check_rtol(rtol), random_state)
