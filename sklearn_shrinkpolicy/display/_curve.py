"""The gain of treating the best people first."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

from .._docs import documented
from .._printable import printable
from .._text import fit_label, rough_text
from .._typing import (
    ColumnLike,
    Estimator,
    TableLike,
)
from ..evaluation import GainCurve, gain_curve
from ._canvas import GREY, SERIES, Display, legend_above, plain_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
class GainCurveDisplay(Display):
    """The Qini curve: the held-out gain against the share treated, beside treating at random.

    Parameters
    ----------
    curve : GainCurve, or dict from names to GainCurves
        From :func:`~sklearn_shrinkpolicy.evaluation.gain_curve`. The legend gives each named
        curve's Qini coefficient.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    sklearn_shrinkpolicy.evaluation.gain_curve :
        The gain of treating the highest-ranked people first.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.display import GainCurveDisplay
    >>> X, y, treatment, _ = make_experiment(4000, random_state=0)
    >>> display = GainCurveDisplay.from_estimator(CESPolicy(), X, y, treatment)
    """

    def __init__(self, curve: GainCurve | Mapping[str, GainCurve]) -> None:
        self.curve = curve

    @classmethod
    @documented
    def from_estimator(
        cls,
        estimator: Estimator,
        X: TableLike,
        y: TableLike,
        treatment: ColumnLike | None = None,
        *,
        ax: Axes | None = None,
        **options: Any,
    ) -> Self:
        """Plot one ranking's curve, or a dict of them.

        Parameters
        ----------
        estimator : estimator, fitted model, array-like, or dict of those by name
            What ranks the people: anything that ``gain_curve`` takes.
        $X
        $y
        $treatment
        $ax
        **options : dict
            Further arguments of :func:`~sklearn_shrinkpolicy.evaluation.gain_curve`.

        Returns
        -------
        display
            The display that was drawn.
        """

        def curve_of(ranking: Any) -> GainCurve:
            return gain_curve(ranking, X, y, treatment, **options)

        if isinstance(estimator, Mapping):
            return cls({name: curve_of(ranking) for name, ranking in estimator.items()}).plot(ax)
        return cls(curve_of(estimator)).plot(ax)

    @documented
    def plot(self, ax: Axes | None = None) -> Self:
        """Draw the curves and their bands.

        Parameters
        ----------
        $ax

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        named = self.curve if isinstance(self.curve, Mapping) else {"best first": self.curve}
        if len({curve.along for curve in named.values()}) != 1:
            raise ValueError("Pass one or more curves, all along the share or all along the spend.")
        ax = self._axes(ax, (6, 4))
        lines = [_draw(ax, curve) for curve in named.values()]
        first = next(iter(named.values()))
        ends = first.table.iloc[[0, -1]]
        lines += ax.plot(ends[first.along], ends["gain"], "--", color=GREY, label="at random")

        if not ax.get_xlabel():
            ax.axhline(0, color="black", linewidth=0.8)
        ax.set_xlabel("Share treated" if first.along == "share" else "Spend per person")
        ax.set_ylabel("Held-out gain per person, net of cost")
        if first.along == "share":
            ax.xaxis.set_major_formatter("{x:.0%}")
        if isinstance(self.curve, Mapping):
            plain_legend(ax, lines, [*map(_name, named, named.values()), "at random"])
        else:
            lines[0].set_label("best first")
            ax.collections[-1].set_label(f"{100 * first.confidence:g}% band")
            legend_above(ax, 3)
        return self


def _draw(ax: Any, curve: GainCurve) -> Any:
    """Draw one curve in the next colour, and return its line."""
    colour, marker = SERIES[len(ax.collections) % len(SERIES)]
    table = curve.table
    steps = table[curve.along].to_numpy()
    (line,) = ax.plot(steps, table["gain"], color=colour, marker=marker, markersize=4, markevery=4)
    ax.fill_between(steps, table["lower"], table["upper"], color=colour, alpha=0.15, linewidth=0)
    return line


def _name(name: str, curve: GainCurve) -> str:
    label = fit_label(printable(name), 30, 1)
    if curve.area is None:
        return label
    return f"{label} (Qini {rough_text(curve.area.value, curve.area.std_error)})"
