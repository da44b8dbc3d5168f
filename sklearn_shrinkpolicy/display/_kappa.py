"""Worst-case regret and decisions as κ varies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle, pairwise
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import clone

from .._checks import check_vector, quietly
from .._docs import documented
from .._printable import printable
from .._text import fit_label, group_labels
from .._typing import Array
from ..evaluation import KappaPath, kappa_path
from ..policies import (
    CESPolicy,
    PoolingPolicy,
    Rule,
    ShrinkagePolicy,
    as_policy,
    fitted,
)
from ..regret import MaxRegret
from ._canvas import (
    BLUE,
    MAX_LABELLED,
    OTHER_DISPLAYS,
    SERIES,
    VERMILION,
    Display,
    label_rows,
    legend_above,
    plain_legend,
    rows_height,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SUFFIX = {"certified": "", "searched": " (worst found, and bound)", "simulated": " (simulated)"}


def _rivals(policy: Rule) -> dict[str, Rule]:
    """Return CES and pooling with the policy's costs, shares and location."""
    parameters = policy.get_params(deep=False)
    rivals = {"CES": CESPolicy(), "pooling": PoolingPolicy()}
    for rival in rivals.values():
        rival.set_params(
            **{name: parameters[name] for name in rival.get_params() if name in parameters}
        )
    return rivals


@documented
class MaxRegretDisplay(Display):
    """The maximum regret of several rules, against κ.

    Parameters
    ----------
    kappas : array-like
        The true limits on heterogeneity.
    regrets : dict from names to sequences of MaxRegret
        One result for each κ.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    KappaPathDisplay : The ranges of κ in which each group is treated.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.display import MaxRegretDisplay
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> display = MaxRegretDisplay.from_estimator(policy, kappas=[0, 500])
    """

    def __init__(self, kappas: ArrayLike, regrets: Mapping[str, Sequence[MaxRegret]]) -> None:
        self.kappas = kappas
        self.regrets = regrets

    @classmethod
    @documented
    def from_estimator(
        cls,
        estimator: Rule | Mapping[str, Rule],
        kappas: ArrayLike | None = None,
        *,
        refit: bool = True,
        ax: Axes | None = None,
    ) -> Self:
        """Compute and plot the maximum regrets.

        Parameters
        ----------
        estimator : fitted policy, or dict from names to fitted policies
            A single policy is shown beside CES and pooling.
        kappas : array-like, default=None
            By default 11 values, from 0 to the share-weighted standard error.
        refit : bool, default=True
            Give a policy with a stated κ each true κ in turn. False keeps its own, which shows
            the price of a wrong κ.
        $ax

        Returns
        -------
        display
            The display that was drawn.
        """
        named = (
            dict(estimator)
            if isinstance(estimator, Mapping)
            else {type(estimator).__name__: estimator}
        )
        if not named or not all(isinstance(policy, Rule) for policy in named.values()):
            raise ValueError(
                "from_estimator takes fitted two-arm rules, which have max_regret, alone or in a "
                f"dict. {OTHER_DISPLAYS}"
            )
        named = {name: as_policy(fitted(policy)) for name, policy in named.items()}
        first = next(iter(named.values()))
        if not isinstance(estimator, Mapping):
            named |= {
                name: rival.fit_effects(first.effects_) for name, rival in _rivals(first).items()
            }
        if kappas is None:
            kappas = np.linspace(0, np.nansum(first.shares_ * first.std_error_), 11)
        values = check_vector("kappas", kappas, low=0)

        def worst(policy: Rule, kappa: float) -> MaxRegret:
            if refit and fitted(policy).settings.kappa is not None:
                with quietly():  # the plot supposes each κ, whatever the estimates say
                    policy = clone(policy).set_params(kappa=kappa).fit_effects(policy.effects_)
            return policy.max_regret(kappa)

        regrets = {
            name: [worst(policy, kappa) for kappa in values] for name, policy in named.items()
        }
        return cls(values, regrets).plot(ax)

    @documented
    def plot(self, ax: Axes | None = None) -> Self:
        """Draw one line per rule. A band reaches up to each bound.

        Parameters
        ----------
        $ax

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        ax = self._axes(ax, (6.4, 4.4))
        lines = []
        names = []
        for (name, results), (color, marker) in zip(self.regrets.items(), cycle(SERIES)):
            kind = max(result.kind for result in results)  # the kinds sort by falling rigour
            lower = [result.lower for result in results]
            style = "-" if kind == "certified" else "--"
            lines += ax.plot(
                self.kappas, lower, style, color=color, marker=marker, markerfacecolor="none"
            )
            names.append(fit_label(printable(name), 36, 2) + _SUFFIX[kind])
            if kind == "searched":
                upper = [result.upper for result in results]
                ax.fill_between(self.kappas, lower, upper, color=color, alpha=0.15)

        ax.set_xlabel("κ, the largest distance of a true effect from its location")
        ax.set_ylabel("Maximum regret")
        ax.set_ylim(bottom=0)
        plain_legend(ax, lines, names)
        return self


@documented
class KappaPathDisplay(Display):
    """The ranges of κ in which each group is treated.

    Parameters
    ----------
    path : KappaPath
        The result of ``kappa_path``.
    kappa : float, default=None
        A value to mark.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    MaxRegretDisplay : The maximum regret against κ.
    sklearn_shrinkpolicy.evaluation.kappa_path : The values of κ at which each decision flips.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.display import KappaPathDisplay
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> display = KappaPathDisplay.from_estimator(policy)
    """

    def __init__(self, path: KappaPath, *, kappa: float | None = None) -> None:
        self.path = path
        self.kappa = kappa

    @classmethod
    @documented
    def from_estimator(
        cls, estimator: ShrinkagePolicy, *, ax: Axes | None = None, show_stable: bool = False
    ) -> Self:
        """Plot a fitted policy's path and mark its κ.

        Parameters
        ----------
        estimator : fitted ShrinkagePolicy
            The policy whose decisions are followed along κ.
        $ax
        show_stable : bool, default=False
            Also draw the groups whose decision never changes.

        Returns
        -------
        display
            The display that was drawn.
        """
        if not isinstance(estimator, ShrinkagePolicy):
            raise ValueError(
                f"from_estimator takes a ShrinkagePolicy; got a {type(estimator).__name__}, which "
                f"has no kappa. {OTHER_DISPLAYS}"
            )
        return cls(kappa_path(estimator), kappa=estimator.kappa_).plot(ax, show_stable=show_stable)

    @documented
    def plot(self, ax: Axes | None = None, *, show_stable: bool = False) -> Self:
        """Draw one row per group, ordered by its first flip.

        Parameters
        ----------
        $ax
        show_stable : bool, default=False
            Also draw the groups whose decision never changes. They are drawn if no other is.

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        path = self.path
        shown = np.lexsort((path.initial, path.to_frame()["first_flip"].to_numpy()))
        if not (show_stable or path.stable.all()):
            shown = shown[~path.stable[shown]]
        marked = [self.kappa] if self.kappa is not None and np.isfinite(self.kappa) else []
        end = 1.15 * np.concatenate([*path.flips, marked, [0]]).max() or 1.0

        ax = self._axes(ax, (8, rows_height(len(shown))))
        spans = _spans(path, shown, end)
        for decision, style in _span_styles(len(shown)).items():
            ax.hlines(*np.reshape(spans[decision], (-1, 3)).T, **style)
        for kappa in marked:
            ax.axvline(kappa, color="black", linewidth=1, label=f"κ = {kappa:.4g}")

        label_rows(ax, group_labels(path.groups[shown]), "by first flip")
        ax.set_xlim(0, end)
        ax.set_xlabel(f"κ ({path.stable.sum():,} of {len(path.stable):,} decisions never change)")
        legend_above(ax, 3)
        return self


def _spans(path: KappaPath, groups: Array, end: float) -> dict[int, list[tuple[int, float, float]]]:
    """Return, for each decision, the row and the two ends of each range of κ that has it."""
    spans: dict[int, list[tuple[int, float, float]]] = {0: [], 1: []}
    for row, group in enumerate(groups):
        for n_flips, (start, stop) in enumerate(pairwise([0.0, *path.flips[group], end])):
            spans[(path.initial[group] + n_flips) % 2].append((row, start, stop))
    return spans


def _span_styles(n_rows: int) -> dict[int, dict[str, Any]]:
    treat = {"color": BLUE, "label": "treat", "lw": 7}
    leave = {"color": VERMILION, "label": "do not treat", "lw": 1.5, "ls": ":"}
    if n_rows > MAX_LABELLED:
        width = max(300 / n_rows, 0.3)
        treat |= {"lw": width}
        leave |= {"lw": width, "ls": "-", "alpha": 0.45}
    return {1: treat, 0: leave}
