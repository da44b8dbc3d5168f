"""Which of the paper's theorems apply to a design."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_number
from .._docs import documented
from ._design import Design, make_design
from ._eta import ETA_0, T_STAR_0, eta
from ._theory import eta_inverse
from ._weights import optimal_weights


@dataclass(frozen=True)
class Statement:
    """One of the paper's results: its source, whether it applies, its claim and condition."""

    source: str
    applies: bool
    claim: str
    condition: str


@dataclass(frozen=True)
class Guarantees:
    """What the paper proves about shrinkage against CES and pooling. Print it to read it.

    The conditions are sufficient, not necessary: False means "not proved". Compare the rules
    with :func:`max_regret` to settle such a case.

    Attributes
    ----------
    statements : tuple of Statement
        Each has ``source``, ``applies``, ``claim`` and ``condition``.
    no_worse_than_ces, beats_ces, no_worse_than_pooling, beats_pooling : bool
        Whether that is proved of the maximum regret.
    ces_ratio, pooling_ratio : float
        The appendix's upper bounds on shrinkage's maximum regret divided by the rival's.
        The second needs an even number of groups, and is infinite otherwise.
    kappa_range : tuple of two floats, or None
        Between these, a correct κ is proved to beat both rivals (Theorems 1 and 2).
    """

    statements: tuple[Statement, ...]
    no_worse_than_ces: bool
    beats_ces: bool
    no_worse_than_pooling: bool
    beats_pooling: bool
    ces_ratio: float
    pooling_ratio: float
    kappa_range: tuple[float, float] | None

    def __str__(self) -> str:
        lines = [
            f"{item.source} applies: {item.claim}."
            if item.applies
            else f"{item.source} does not show that {item.claim}: it needs {item.condition}."
            for item in self.statements
        ]
        lines += [
            f"The maximum regret is at most {ratio:.4g} times that of {rival}."
            for rival, ratio in (("CES", self.ces_ratio), ("pooling", self.pooling_ratio))
            if np.isfinite(ratio)
        ]
        if self.kappa_range:
            low, high = self.kappa_range
            lines.append(f"A correct kappa between {low:.4g} and {high:.4g} beats both.")
        return "\n".join(textwrap.fill(line, 88, subsequent_indent="    ") for line in lines)


_TIES_CES = "shrinkage is no worse than CES"
_BEATS_CES = "shrinkage is strictly better than CES"
_TIES_POOLING = "shrinkage is no worse than pooling"
_BEATS_POOLING = "shrinkage is strictly better than pooling"
_EVEN = "an even number of groups"


class _Thresholds:
    """The values of κ at which the theorems' conditions switch."""

    def __init__(self, design: Design) -> None:
        sigma = design.std_error
        n_groups = len(design)
        self.even = n_groups % 2 == 0
        self.least = float(sigma.min())
        self.average = float(design.shares @ sigma)
        self.pooled = float(np.linalg.norm(sigma)) / n_groups  # the paper's s₀

        self.small = ETA_0 * (self.least - self.pooled)
        self.similar = T_STAR_0 * float(np.ptp(sigma))
        # a group with no share adds nothing, so shrinking it cannot make the gain strict
        self.ces = T_STAR_0 * (1 - 1 / n_groups) * float(sigma[design.shares > 0].max())

    def pooling(self, factor: float = 1.0) -> float:
        """Return the κ above which s₀·η(κ/s₀) exceeds ``factor`` times 2η(0)·Σp_kσ_k."""
        return self.pooled * eta_inverse(2 * ETA_0 * factor * self.average / self.pooled)


def _against_ces(source: str, thresholds: _Thresholds, kappa: float, assumed: float) -> Statement:
    """State whether shrinkage with the ``assumed`` κ is proved to beat CES."""
    holds = (thresholds.similar <= kappa and assumed < thresholds.ces) or assumed < thresholds.small
    name = "kappa" if assumed == kappa else "assumed_kappa"
    needs = (
        f"kappa >= {thresholds.similar:.4g} with {name} < {thresholds.ces:.4g}, "
        f"or {name} < {thresholds.small:.4g}"
    )
    return Statement(source, holds, _BEATS_CES, needs)


def _against_pooling(
    source: str, thresholds: _Thresholds, kappa: float, factor: float
) -> Statement:
    start = thresholds.pooling(factor)
    return Statement(
        source,
        thresholds.even and kappa > start,
        _BEATS_POOLING,
        f"{_EVEN} and kappa > {start:.4g}",
    )


def _correct(thresholds: _Thresholds, kappa: float) -> list[Statement]:
    """Return the statements for weights that are computed with the true κ."""
    low = max(4 * ETA_0 * thresholds.average, thresholds.similar)
    return [
        Statement(
            "Theorem 1",
            kappa >= thresholds.similar or kappa <= thresholds.small,
            _TIES_CES,
            f"kappa >= {thresholds.similar:.4g} or kappa <= {thresholds.small:.4g}",
        ),
        _against_ces("Theorem 1", thresholds, kappa, kappa),
        Statement(
            "Theorem 2", thresholds.even, "shrinkage has at most twice pooling's regret", _EVEN
        ),
        Statement(
            "Theorem 2", thresholds.even and kappa == 0, _TIES_POOLING, f"{_EVEN} and kappa = 0"
        ),
        _against_pooling("Theorem 2", thresholds, kappa, 1.0),
        Statement(
            "Corollary 1",
            thresholds.even and low < kappa < thresholds.ces,
            "shrinkage is strictly better than both",
            f"{_EVEN} and {low:.4g} < kappa < {thresholds.ces:.4g}",
        ),
    ]


def _misspecified(thresholds: _Thresholds, kappa: float, assumed: float) -> list[Statement]:
    """Return the statements for weights that are computed with a κ other than the true one."""
    if min(kappa, assumed) == 0:
        needs = "kappa and assumed_kappa both above 0"
        return [
            Statement("Theorem 3", False, _BEATS_CES, needs),
            Statement("Theorem 4", False, _BEATS_POOLING, needs),
        ]
    ratio = max(kappa, assumed) / min(kappa, assumed)  # the paper's 1 + c
    factor = 2 * ratio - 1
    if assumed > kappa:
        first = _against_ces("Theorem 3", thresholds, kappa, assumed)
    else:
        end = ETA_0 * ratio * (thresholds.least / factor - thresholds.pooled)
        first = Statement("Theorem 3", kappa < end, _BEATS_CES, f"kappa < {end:.4g}")
    claim = f"shrinkage has at most {2 * factor:.4g} times pooling's regret"
    return [
        first,
        _against_pooling("Theorem 4", thresholds, kappa, 1.0 if assumed > kappa else factor),
        Statement("Theorem 4", thresholds.even, claim, _EVEN),
    ]


def _ratios(
    design: Design, thresholds: _Thresholds, kappa: float, assumed: float
) -> tuple[float, float]:
    """Return the bounds of the appendix's two lemmas on misspecification."""
    weights = optimal_weights(design.shrunk_variance, assumed)
    shrinkage_at_most = design.bound(weights, assumed)
    if kappa > assumed:
        # H(a)/κ' with a = (1 − w)κ'/s, written so that κ' = 0 is its limit
        per_kappa = (1 - weights) / design.shrunk_variance.std(weights)
        steepest = float((per_kappa / eta(per_kappa * assumed)).max())
        shrinkage_at_most *= 1 + steepest * (kappa - assumed)

    sigma = design.std_error
    reachable = np.where(sigma <= thresholds.least + kappa / T_STAR_0, sigma, thresholds.least)
    ces_at_least = ETA_0 * float(design.shares @ reachable)
    pooling_bound = thresholds.pooled * float(eta(kappa / thresholds.pooled))
    pooling_at_least = max(pooling_bound / 2, pooling_bound - kappa)
    pooling_ratio = shrinkage_at_most / pooling_at_least if thresholds.even else np.inf
    return shrinkage_at_most / ces_at_least, pooling_ratio


@documented
def guarantees(
    std_error: ArrayLike,
    kappa: float,
    *,
    shares: ArrayLike | None = None,
    assumed_kappa: float | None = None,
) -> Guarantees:
    """Say which of Theorems 1 to 4 and the corollary apply to a design.

    They concern the paper's weights, independent estimates, the plain mean and one cost.

    Parameters
    ----------
    std_error : array-like of shape (n_groups,)
        Positive standard errors.
    kappa : float
        The true limit on the effects' distance from their mean.
    shares : array-like of shape (n_groups,), default=None
        Population shares. Equal by default.
    assumed_kappa : float, default=None
        The κ' that the weights are computed with, if it is not the true one.

    Returns
    -------
    Guarantees
        Which statements are proved for this design.

    See Also
    --------
    dominance_range : Where shrinkage is proved to beat both rivals.
    max_regret : The true maximum regret of fixed weights.

    References
    ----------
    $paper

    Examples
    --------
    >>> from sklearn_shrinkpolicy.regret import guarantees
    >>> result = guarantees([1] * 20, kappa=0.65)
    >>> result.beats_ces, result.beats_pooling
    (True, True)
    """
    design = make_design(std_error, shares=shares)
    if not design.std_error.all():
        raise ValueError("The theorems need every std_error above 0; max_regret accepts zeros.")
    kappa = check_number("kappa", kappa, 0)
    assumed = kappa if assumed_kappa is None else check_number("assumed_kappa", assumed_kappa, 0)
    thresholds = _Thresholds(design)
    statements = (
        _correct(thresholds, kappa)
        if assumed == kappa
        else _misspecified(thresholds, kappa, assumed)
    )
    proved = {item.claim for item in statements if item.applies}
    low = max(thresholds.pooling(), thresholds.similar)
    return Guarantees(
        tuple(statements),
        bool(proved & {_TIES_CES, _BEATS_CES}),
        _BEATS_CES in proved,
        bool(proved & {_TIES_POOLING, _BEATS_POOLING}),
        _BEATS_POOLING in proved,
        *_ratios(design, thresholds, kappa, assumed),
        kappa_range=(low, thresholds.ces) if thresholds.even and low < thresholds.ces else None,
    )
