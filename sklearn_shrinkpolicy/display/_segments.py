"""Found segments."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from .._docs import documented
from .._printable import printable
from .._text import fit_label
from .._typing import Estimator, TableLike, VectorLike
from ..analysis import SegmentRow, segment_rows
from ..evaluation import unwrap
from ..policies import SegmentFit, SegmentPolicy, fitted_as
from ._canvas import BLUE, VERMILION, Display
from ._page import svg

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented
class SegmentsDisplay(Display):
    """Each segment's rule, its share of the population, its shrunk effect and its decision.

    Parameters
    ----------
    rules, decisions : sequence of str
        Each segment in words, and the arm that it gets; None for the control.
    shares, effects : array-like of shape (n_segments,)
        With several treatments, the effect is that of the one given, or else of the best.
    intervals : array-like of shape (n_segments, 2), default=None
        The ends of each effect's interval.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    EffectTermsDisplay : The model's effect along each column.
    EffectsDisplay : Each group's estimate and decision.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import SegmentPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.display import SegmentsDisplay
    >>> X, y, treatment, _ = make_experiment(4000, random_state=0)
    >>> display = SegmentsDisplay.from_estimator(SegmentPolicy().fit(X, y, treatment))
    """

    def __init__(
        self,
        rules: Sequence[str],
        decisions: Sequence[str | None],
        shares: VectorLike,
        effects: VectorLike,
        intervals: TableLike | None = None,
    ) -> None:
        self.rules = rules
        self.decisions = decisions
        self.shares = shares
        self.effects = effects
        self.intervals = intervals

    @classmethod
    def _of(cls, rows: Sequence[SegmentRow]) -> Self:
        return cls(
            rules=list(map(_heading, rows)),
            decisions=[row.action for row in rows],
            shares=np.array([row.share for row in rows]),
            effects=np.array([row.effect for row in rows]),
            intervals=np.array([(row.lower, row.upper) for row in rows]),
        )

    @classmethod
    @documented
    def from_estimator(cls, estimator: Estimator, *, ax: Axes | None = None) -> Self:
        """Plot a fitted :class:`SegmentPolicy`.

        Parameters
        ----------
        estimator : fitted SegmentPolicy
            The policy to show, which may end a Pipeline.
        $ax

        Returns
        -------
        display
            The display that was drawn.
        """
        estimator = unwrap(estimator)[0] or estimator
        if not isinstance(estimator, SegmentPolicy):
            raise ValueError(
                f"from_estimator takes a SegmentPolicy; got a {type(estimator).__name__}. For a "
                "policy on given groups, use EffectsDisplay."
            )
        return cls._of(segment_rows(fitted_as(estimator, SegmentFit))).plot(ax)

    @documented
    def plot(self, ax: Axes | None = None, *, width: int = 80) -> Self:
        """Draw a bar for each segment, under its rule, which is wrapped at ``width`` letters.

        Parameters
        ----------
        $ax
        width : int, default=80
            The letters at which a rule is wrapped.

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        ax = self._axes(ax, (7, _height(self.rules, width)))
        top = 0.0  # in lines of text
        middles = []
        shares = np.asarray(self.shares)
        for rule, decision, share in zip(self.rules, self.decisions, shares, strict=True):
            label = fit_label(printable(rule), width, 4)
            _write(ax, top, label, "bold")
            top += label.count("\n") + 1.05
            action = fit_label(printable(decision or "do not treat"), width - 18, 1)
            _write(ax, top, f"{share:.0%} of people: {action}", "normal")
            middles.append(top + 1.5)
            top += 2.5

        colours = [BLUE if decision else VERMILION for decision in self.decisions]
        ax.barh(middles, self.effects, 0.8, color=colours)
        label = "Shrunk effect, net of cost"
        if self.intervals is not None and not np.isnan(self.intervals).all():
            ax.hlines(middles, *np.transpose(self.intervals), color="black", linewidth=1.2)
            label += ", and 95% interval"
        ax.axvline(0, color="black", linewidth=0.8, zorder=1)
        ax.set(ylim=(top - 0.3, -0.2), yticks=[], xlabel=label)
        ax.locator_params(axis="x", nbins=5)
        ax.spines["left"].set_visible(False)
        return self


def _heading(row: SegmentRow) -> str:
    """Return the rule. A bar under no action of several would not say whose effect it is."""
    rule = " and ".join(row.words.conditions)
    return rule if row.action or row.arm is None else f"{rule} (the effect of {row.arm})"


def _write(ax: Any, top: float, text: str, weight: str) -> None:
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    style = {"size": 9, "va": "top", "weight": weight, "bbox": backing, "parse_math": False}
    ax.text(0, top, text, transform=ax.get_yaxis_transform(), in_layout=False, **style)


def _height(rules: Sequence[str], width: int) -> float:
    """Return the height in inches that these rules need."""
    n_breaks = sum(fit_label(printable(rule), width, 4).count("\n") for rule in rules)
    return 0.7 + 0.17 * (n_breaks + 3.55 * len(rules))


def segments_svg(rows: Sequence[SegmentRow]) -> str:
    """Return the plot, narrow enough for a phone."""
    display = SegmentsDisplay._of(rows)  # noqa: SLF001
    return svg(partial(display.plot, width=48), _height(display.rules, 48))
