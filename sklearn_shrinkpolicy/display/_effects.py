"""Raw and shrunk effects, and the weights between them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._checks import check_number
from .._docs import documented
from .._text import group_labels, probability_text
from .._typing import (
    Estimator,
    VectorLike,
)
from ..evaluation import unwrap
from ..groups import read_keys
from ..policies import SegmentPolicy, TableFit, fitted_as
from ._canvas import (
    BLUE,
    GREEN,
    GREY,
    MAX_LABELLED,
    VERMILION,
    Display,
    label_rows,
    legend_above,
    rows_height,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_VECTOR_ROWS = 2000  # more would make an SVG file slow to open


def _summary(estimator: Any) -> pd.DataFrame:
    """Return the table of a policy on given groups, which may end a Pipeline."""
    policy = unwrap(estimator)[0]
    if isinstance(policy, SegmentPolicy):
        raise ValueError(
            "A SegmentPolicy has no table of given groups. Use SegmentsDisplay or "
            "EffectTermsDisplay."
        )
    if policy is None:
        raise ValueError(
            f"from_estimator takes a fitted policy; got a {type(estimator).__name__}. For another "
            "library's, use GainCurveDisplay."
        )
    fitted_as(policy, TableFit)
    return policy.summary()


@documented
class EffectsDisplay(Display):
    """Each group's own estimate with its interval, its shrunk effect and its decision.

    Parameters
    ----------
    summary : DataFrame
        A policy's ``summary()``.
    confidence : float, default=0.95
        Level of the intervals, which belong to the unshrunk estimates. A hierarchical policy
        adds its posterior's, which hold under its model.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    WeightsDisplay : The weight on each group's estimate.
    SegmentsDisplay : Each segment's effect and decision.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.display import EffectsDisplay
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> display = EffectsDisplay.from_estimator(policy)
    """

    def __init__(self, summary: pd.DataFrame, *, confidence: float = 0.95) -> None:
        self.summary = summary
        self.confidence = confidence

    @classmethod
    @documented
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        confidence: float = 0.95,
        ax: Axes | None = None,
        sort: bool = True,
    ) -> Self:
        """Plot a fitted policy.

        Parameters
        ----------
        estimator : fitted policy
            The policy to show, which may end a Pipeline.
        $confidence
        $ax
        sort : bool, default=True
            Order the groups by shrunk effect, in place of their keys.

        Returns
        -------
        display
            The display that was drawn.
        """
        return cls(_summary(estimator), confidence=confidence).plot(ax, sort=sort)

    @documented
    def plot(self, ax: Axes | None = None, *, sort: bool = True, narrow: bool = False) -> Self:
        """Draw one row per group. Above 60 groups the labels give way to a count.

        Parameters
        ----------
        $ax
        sort : bool, default=True
            Order the groups by shrunk effect, in place of their keys.
        narrow : bool, default=False
            Put each label above its row, for narrow pages.

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        level = check_number("confidence", self.confidence, 0, 1, strict=True)
        if sort:
            table = self.summary.sort_values("shrunk_cate", ascending=False, kind="stable")
        else:
            table = self.summary.iloc[read_keys(self.summary.index).in_order()]
        ax = self._axes(ax, (8, rows_height(len(table))))

        ax.axvline(0, color="black", linewidth=0.8, zorder=1)
        _draw_estimates(ax, table, level)
        if "posterior_std" in table:
            _draw_posterior(ax, table, level)
        _draw_decisions(ax, table)

        labels = [""] * len(table) if _is_dense(table) else group_labels(table.index)
        label_rows(ax, labels, "by shrunk effect" if sort else "by key", above=narrow)
        ax.set_xlabel("Effect, net of cost")
        legend_above(ax, 2)
        return self


def _is_dense(table: pd.DataFrame) -> bool:
    return len(table) > MAX_LABELLED


def _draw_intervals(ax: Any, centre: pd.Series, std: pd.Series, level: float, **style: Any) -> None:
    reach = ndtri((1 + level) / 2) * std
    rasterized = len(centre) > _MAX_VECTOR_ROWS
    ax.hlines(
        np.arange(len(centre)), centre - reach, centre + reach, rasterized=rasterized, **style
    )


def _draw_estimates(ax: Any, table: pd.DataFrame, level: float) -> None:
    dense = _is_dense(table)
    _draw_intervals(
        ax,
        table["cate"],
        table["std_error"],
        level,
        colors="#cccccc" if dense else "#999999",
        linewidth=0.4 if dense else 1.2,
        label=f"{100 * level:g}% interval",
        zorder=0,
    )
    ax.scatter(
        table["cate"],
        np.arange(len(table)),
        s=3 if dense else 22,
        c="white",
        edgecolors=GREY,
        label="own estimate",
        rasterized=len(table) > _MAX_VECTOR_ROWS,
    )


def _draw_decisions(ax: Any, table: pd.DataFrame) -> None:
    for decision, color, marker, name in (
        (1, BLUE, "^", "treat"),
        (0, VERMILION, "v", "do not treat"),
    ):
        rows = np.flatnonzero(table["decision"] == decision)
        ax.scatter(
            table["shrunk_cate"].iloc[rows],
            rows,
            s=10 if _is_dense(table) else 42,
            c=color,
            marker=marker,
            label=f"shrunk: {name}",
            zorder=3,
            rasterized=len(table) > _MAX_VECTOR_ROWS,
        )


def _draw_posterior(ax: Any, table: pd.DataFrame, level: float) -> None:
    # under a safeguard the weight is 1, and the shrunk effect is not the posterior's centre
    _draw_intervals(
        ax,
        table["shrunk_cate"].where(table["weight"] < 1),
        table["posterior_std"],
        level,
        colors=GREEN,
        linewidth=0.6 if _is_dense(table) else 5,
        alpha=0.4,
        label=f"{100 * level:g}% under the model",
        zorder=2,
    )
    if _is_dense(table):
        return
    style = {"size": 8, "va": "center", "color": GREY}
    for row, probability in enumerate(table["probability"]):
        ax.text(
            1.01, row, probability_text(probability), transform=ax.get_yaxis_transform(), **style
        )
    ax.annotate(
        "Probability that treating is right, under the model",
        xy=(1, 0.5),
        xytext=(34, 0),
        xycoords="axes fraction",
        textcoords="offset points",
        rotation=270,
        **style,
    )


@documented
class WeightsDisplay(Display):
    """The weight on each group's own estimate, against its standard error.

    Parameters
    ----------
    std_error, weights : array-like of shape (n_groups,)
        A policy's ``std_error_`` and ``weights_``.

    Attributes
    ----------
    $plot_attributes

    See Also
    --------
    EffectsDisplay : Each group's estimate and decision.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.display import WeightsDisplay
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> display = WeightsDisplay.from_estimator(policy)
    """

    def __init__(self, std_error: VectorLike, weights: VectorLike) -> None:
        self.std_error = std_error
        self.weights = weights

    @classmethod
    @documented
    def from_estimator(cls, estimator: Estimator, *, ax: Axes | None = None) -> Self:
        """Plot a fitted policy.

        Parameters
        ----------
        estimator : fitted policy
            The policy to show, which may end a Pipeline.
        $ax

        Returns
        -------
        display
            The display that was drawn.
        """
        table = _summary(estimator)
        return cls(table["std_error"].to_numpy(), table["weight"].to_numpy()).plot(ax)

    @documented
    def plot(self, ax: Axes | None = None) -> Self:
        """Draw one point per group that has an estimate.

        Parameters
        ----------
        $ax

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        ax = self._axes(ax, (5.5, 4))
        ax.scatter(
            self.std_error,
            self.weights,
            8 if len(np.asarray(self.weights)) > MAX_LABELLED else 28,
            BLUE,
        )
        ax.set(xlabel="Standard error", ylabel="Weight on the group's own estimate")
        ax.set_ylim(min(np.min(self.weights), 0) - 0.04, 1.04)
        return self
