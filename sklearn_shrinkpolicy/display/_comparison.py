"""Paired differences in held-out welfare."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

from .._docs import documented
from .._printable import printable
from .._text import fit_label
from ..evaluation import PolicyComparison
from ._canvas import BLUE, Display, label_rows, rows_height

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
class ComparisonDisplay(Display):
    """Each policy's held-out welfare less the baseline's, with its interval.

    Parameters
    ----------
    comparison : PolicyComparison
        The result of ``compare_policies``.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    sklearn_shrinkpolicy.evaluation.compare_policies :
        Cross-validate several policies on the same rows.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy, PoolingPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.display import ComparisonDisplay
    >>> from sklearn_shrinkpolicy.evaluation import compare_policies
    >>> X, y, treatment, _ = make_experiment(4000, random_state=0)
    >>> comparison = compare_policies([PoolingPolicy(), CESPolicy()], X, y, treatment)
    >>> display = ComparisonDisplay(comparison).plot()
    """

    def __init__(self, comparison: PolicyComparison) -> None:
        self.comparison = comparison

    @documented
    def plot(self, ax: Axes | None = None) -> Self:
        """Draw one row per policy, the best first.

        Parameters
        ----------
        $ax

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        table = self.comparison.table.sort_values("difference", ascending=False, kind="stable")
        ax = self._axes(ax, (7, rows_height(len(table))))
        rows = range(len(table))
        ax.axvline(0, color="black", linewidth=0.8)
        ax.hlines(rows, table["lower"], table["upper"], BLUE)
        ax.scatter(table["difference"], rows, color=BLUE, zorder=3)
        label_rows(ax, [printable(name) for name in table.index], "best first")
        baseline = fit_label(printable(self.comparison.baseline), 40, 1)
        level = 100 * self.comparison.confidence
        ax.set_xlabel(
            f"Held-out welfare less that of {baseline}\n({level:g}% intervals)", parse_math=False
        )
        return self
