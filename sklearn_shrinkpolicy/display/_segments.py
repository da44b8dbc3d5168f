"""Found segments, and the gain of treating the best people first."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from .._printable import printable
from .._typing import Floats, Table, Vector
from ..evaluation import GainCurve, gain_curve
from ..policies import SegmentPolicy, fitted
from ._canvas import BLUE, GREY, VERMILION, Display, legend_above
from ._text import fit_label, level_text


class SegmentsDisplay(Display):
    """Each segment's rule, its share of the population, its shrunk effect and its decision.

    Parameters
    ----------
    rules, decisions : sequence of str
        Each segment in words, and the arm that it gets; None for the control.
    shares, effects : array-like of shape (n_segments,)
        With several treatments, the effect is that of the one given, or else of the best.

    Attributes
    ----------
    ax_, figure_
        The matplotlib objects, after ``plot``.
    """

    def __init__(
        self, rules: Sequence[str], decisions: Sequence[str | None], shares: Vector, effects: Vector
    ) -> None:
        self.rules = rules
        self.decisions = decisions
        self.shares = shares
        self.effects = effects

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted :class:`SegmentPolicy`, on ``ax`` or in a new figure."""
        if not isinstance(estimator, SegmentPolicy):
            raise ValueError(
                f"from_estimator takes a SegmentPolicy; got a {type(estimator).__name__}."
            )
        return cls(*segment_rows(fitted(estimator))).plot(ax)

    def plot(self, ax: Any = None, *, width: int = 80) -> Self:
        """Draw a bar for each segment, under its rule, which is wrapped at ``width`` letters."""
        ax, top = self._axes(ax, (7, segments_height(self.rules, width))), 0.0
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        text = {"transform": ax.get_yaxis_transform(), "size": 9, "va": "top", "parse_math": False}
        for rule, decision, share, effect in zip(
            self.rules, self.decisions, self.shares, self.effects, strict=True
        ):
            label = fit_label(printable(rule), width, 4)
            ax.text(0, top, label, weight="bold", bbox=backing, in_layout=False, **text)
            top += label.count("\n") + 1.05
            action = fit_label(printable(decision or "do not treat"), width - 18, 1)
            ax.text(
                0, top, f"{share:.0%} of people: {action}", bbox=backing, in_layout=False, **text
            )
            ax.barh(top + 1.5, effect, 0.8, color=BLUE if decision else VERMILION)
            top += 2.5
        ax.axvline(0, color="black", linewidth=0.8, zorder=1)
        ax.set(ylim=(top - 0.3, -0.2), yticks=[], xlabel="Shrunk effect, net of cost")
        ax.locator_params(axis="x", nbins=5)
        ax.spines["left"].set_visible(False)
        return self


def segments_height(rules: Sequence[str], width: int) -> float:
    """Return the height in inches that these rules need."""
    return 0.7 + 0.17 * sum(
        fit_label(printable(rule), width, 4).count("\n") + 3.55 for rule in rules
    )


def segment_rows(fit: Any) -> tuple[list[str], list[str | None], Floats, Floats]:
    """Return the arguments of :class:`SegmentsDisplay`."""
    actions = [None, *(f"give “{level_text(arm)}”" for arm in fit.arms[1:])]
    actions = [None, "treat"] if len(actions) == 2 else actions
    given = fit.net[np.arange(len(fit.net)), fit.decisions - 1]
    effects = np.where(fit.decisions > 0, given, fit.net.max(axis=1))
    return (
        [rule for rule, _ in fit.words],
        [actions[at] for at in fit.decisions],
        fit.shares,
        effects,
    )


class GainCurveDisplay(Display):
    """The held-out gain against the share treated or the spend, beside treating at random.

    Parameters
    ----------
    curve : GainCurve
        The result of :func:`~sklearn_shrinkpolicy.evaluation.gain_curve`.

    Attributes
    ----------
    ax_, figure_
        The matplotlib objects, after ``plot``.
    """

    def __init__(self, curve: GainCurve) -> None:
        self.curve = curve

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Table,
        y: Table,
        treatment: Vector = None,
        *,
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Cross-validate and plot. The ``options`` are those of ``gain_curve``."""
        return cls(gain_curve(estimator, X, y, treatment, **options)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curve and its band, on ``ax`` or in a new figure."""
        ax, table, along = self._axes(ax, (6, 4)), self.curve.table, self.curve.along
        x, level = table[along].to_numpy(), f"{100 * self.curve.confidence:g}% band"
        ax.plot(x, table["gain"], color=BLUE, label="best first")
        ax.fill_between(
            x, table["lower"], table["upper"], color=BLUE, alpha=0.15, linewidth=0, label=level
        )
        ax.plot(x[[0, -1]], table["gain"].to_numpy()[[0, -1]], "--", color=GREY, label="at random")
        ax.axhline(0, color="black", linewidth=0.8)
        ax.set_xlabel("Share treated" if along == "share" else "Spend per head")
        ax.set_ylabel("Held-out gain per head, net of cost")
        if along == "share":
            ax.xaxis.set_major_formatter("{x:.0%}")
        legend_above(ax, 3)
        return self
