"""How the decisions change with κ."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._docs import documented
from .._typing import (
    Array,
    Floats,
)
from ..effects import GroupEffects
from ..policies import Problem, RuleFit, ShrinkagePolicy, fitted_as, round_ties
from ..regret import T_STAR_0, LinearRule, ShrunkVariance, bisect, optimal_weights

_GRID = 128


@dataclass(frozen=True, eq=False)
class KappaPath:
    """Each group's decision at every κ from 0 on. Arrays follow the policy's ``groups_``.

    Attributes
    ----------
    groups : Index
        The groups' keys.
    flips : tuple of ndarray
        For each group, the values of κ at which its decision changes, in rising order.
    initial, final : ndarray
        The decisions at κ = 0, and past the last flip. The latter are those of CES.
    stable : ndarray of bool
        Whether the decision is the same for every κ.
    """

    groups: pd.Index
    flips: tuple[Floats, ...] = field(repr=False)
    initial: Array
    final: Array
    stable: Array

    def __repr__(self) -> str:
        header = (
            f"KappaPath: {self.stable.sum()} of {len(self.stable)} decisions hold for every kappa"
        )
        return header if self.stable.all() else f"{header}\n{self.to_frame()[~self.stable]!r}"

    @documented
    def decisions(self, kappa: float) -> Array:
        """Return every group's decision at this κ; 1 treats.

        Parameters
        ----------
        $array_kappa

        Returns
        -------
        ndarray of shape (n_groups,)
            1 for a group that is treated, and 0 for one that is not.
        """
        owner = np.repeat(np.arange(len(self.flips)), list(map(len, self.flips)))
        passed = np.bincount(owner[np.concatenate(self.flips) < kappa], minlength=len(self.flips))
        return (self.initial + passed) % 2

    def to_frame(self) -> pd.DataFrame:
        """Return a table by group: ``initial``, ``final``, ``n_flips`` and the ``first_flip``.

        Returns
        -------
        DataFrame
            One row for each group.
        """
        columns = {
            "initial": self.initial,
            "final": self.final,
            "n_flips": list(map(len, self.flips)),
            "first_flip": [flips[0] if len(flips) else np.nan for flips in self.flips],
        }
        return pd.DataFrame(columns, index=self.groups)


def kappa_path(policy: ShrinkagePolicy | GroupEffects, **parameters: Any) -> KappaPath:
    """Find, for each group, the values of κ at which its decision flips.

    With the paper's weights and a mean of independent estimates, a weight only rises with κ,
    so a group flips at most once and every flip is found. Otherwise flips are bracketed on a
    grid of 128 values, and two within one step of it could be missed.

    Parameters
    ----------
    policy : fitted ShrinkagePolicy, or GroupEffects
        Its own κ is ignored. ``method`` must be "bound" or "linear".
    **parameters : dict
        With effects, the parameters of :class:`ShrinkagePolicy`, such as ``cost``.

    Returns
    -------
    KappaPath
        Each group's decision at κ = 0, and the values of κ at which it changes.

    See Also
    --------
    kappa_test : Test whether the data allow a κ.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.evaluation import kappa_path
    >>> int(kappa_path(load_jtpa(), cost=774).stable.sum())
    15
    """
    if isinstance(policy, GroupEffects):
        policy = ShrinkagePolicy(**parameters).fit_effects(policy)
    elif parameters or not isinstance(policy, ShrinkagePolicy):
        raise ValueError(
            "kappa_path takes a fitted ShrinkagePolicy alone, or GroupEffects with that policy's "
            "parameters, as in kappa_path(effects, cost=10)."
        )
    fit = fitted_as(policy, RuleFit)
    method = fit.settings.method
    if method == "refined":
        raise ValueError(
            "Refined weights come from a search, and need not move smoothly with kappa. Take the "
            "path of method='bound', or refit at each kappa of interest."
        )

    initial = fit.decisions
    counts = np.zeros(len(initial), dtype=np.intp)
    kappas: Floats = np.empty(0)
    if not np.isnan(fit.cate).all():
        problem = fit.problem()
        initial[problem.known], counts[problem.known], kappas = _find_flips(method, problem)
    by_group = tuple(np.split(kappas, np.cumsum(counts)[:-1]))
    return KappaPath(fit.groups.to_index(), by_group, initial, (initial + counts) % 2, counts == 0)


def _treats(method: str, problem: Problem, groups: Array, kappa: Floats) -> Array:
    """Tell whether each of some groups is treated, each at its own κ."""
    design = problem.design
    if method == "linear":
        shrunk = LinearRule(design.std_error, kappa, groups).apply(problem.gross)
    else:
        weights = optimal_weights(design.shrunk_variance[groups], kappa)
        location = design.location.apply(problem.gross)[groups]
        shrunk = weights * problem.gross[groups] + (1 - weights) * location
    cost = design.cost[groups]
    return round_ties(shrunk - cost, cost, design.std_error[groups], design.std_error) >= 0


def _find_flips(method: str, problem: Problem) -> tuple[Array, Array, Floats]:
    """Return each group's decision at κ = 0, its number of flips, and all their κ by group."""
    grid = _grid(method, problem.design.shrunk_variance)  # (n_groups, n_steps)
    groups = np.repeat(np.arange(len(grid)), grid.shape[1])
    treated = _treats(method, problem, groups, grid.ravel()).reshape(grid.shape)
    flips = np.diff(treated, axis=1)
    group, step = np.nonzero(flips)

    def has_flipped(kappa: Floats) -> Floats:
        return np.where(_treats(method, problem, group, kappa) == treated[group, step], -1.0, 1.0)

    kappas = bisect(has_flipped, grid[group, step], grid[group, step + 1], steps=40)
    return treated[:, 0], flips.sum(axis=1), kappas


def _grid(method: str, variance: ShrunkVariance) -> Floats:
    """Return values of κ for each group, between which it flips at most once, or is taken to."""
    # s'(1) is at most the residual's standard deviation, so from here on each weight is 1
    ends = 1.001 * T_STAR_0 * np.sqrt(np.maximum(variance.residual, variance.of_estimate))
    if method == "bound" and (variance.covariance >= 0).all():
        return np.outer(ends, [0.0, 1.0])
    return np.outer(ends, np.append(0, np.geomspace(1e-4, 1, _GRID - 1)))
