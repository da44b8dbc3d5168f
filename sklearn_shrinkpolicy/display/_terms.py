"""The largest terms of an effect model, one panel each."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from .._checks import check_count
from .._optional import require
from .._printable import printable
from .._text import fit_label
from .._typing import (
    Array,
    Estimator,
    Floats,
    Label,
)
from ..evaluation import unwrap
from ..policies import SegmentFit, SegmentPolicy, fitted_as
from ..segments import Feature, Profile, bin_text, profiles
from ._canvas import BLUE, VERMILION

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LEVELS = 12  # shown of one column
_MAX_TICKS = 6  # on an ordered axis
_PER_ROW = 2  # panels


class EffectTermsDisplay:
    """The effect along each column that matters, and over each pair of columns that interact.

    A panel shows the model's effect, net of cost, averaged over the other columns as if they were
    independent (its partial dependence). Of many levels, the 12 that matter most are shown.

    Parameters
    ----------
    terms : sequence of Series or DataFrame
        A column's effects by bin, or a pair's. The indexes are named for the columns, and are
        ordered categories where the bins have an order.

    Attributes
    ----------
    axes_ : list of matplotlib Axes
        The panels, after ``plot``.
    figure_ : matplotlib Figure
        The figure that holds them.

    See Also
    --------
    SegmentsDisplay : Each segment's effect and decision.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import SegmentPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.display import EffectTermsDisplay
    >>> X, y, treatment, _ = make_experiment(4000, random_state=0)
    >>> display = EffectTermsDisplay.from_estimator(SegmentPolicy().fit(X, y, treatment))
    """

    def __init__(self, terms: Sequence[pd.Series | pd.DataFrame]) -> None:
        self.terms = terms

    @classmethod
    def from_estimator(
        cls,
        estimator: Estimator,
        *,
        n_terms: int = 4,
        arm: Hashable | None = None,
        ax: Sequence[Axes] | None = None,
    ) -> Self:
        """Plot the ``n_terms`` largest terms of a fitted :class:`SegmentPolicy`'s model.

        Terms under a tenth of the largest are left out.

        Parameters
        ----------
        estimator : fitted SegmentPolicy
            The policy to show, which may end a Pipeline.
        n_terms : int, default=4
            The most panels to draw.
        arm : label, default=None
            The treatment to show, if there are several.
        ax : sequence of matplotlib Axes, default=None
            One for each panel. By default a new figure is made.

        Returns
        -------
        display
            The display that was drawn.
        """
        fit = _fit_with_model(estimator)
        largest = profiles(fit.deciding_model, fit.bin_shares, _treatment(fit.arms, arm))
        largest = largest[: check_count("n_terms", n_terms)]
        shown = [profile for profile in largest if profile.size > largest[0].size / 10]
        return cls([_table(profile, fit) for profile in shown]).plot(ax)

    def plot(self, ax: Sequence[Axes] | None = None) -> Self:
        """Draw the panels.

        Parameters
        ----------
        ax : sequence of matplotlib Axes, default=None
            One for each panel. By default a new figure is made.

        Returns
        -------
        self
            This display, with ``ax_`` and ``figure_`` set.
        """
        self.axes_ = _new_axes(max(len(self.terms), 1)) if ax is None else np.ravel(ax)
        if len(self.axes_) < len(self.terms):
            raise ValueError(f"ax must hold {len(self.terms)} axes. Pass more, or lower n_terms.")
        self.figure_ = self.axes_[0].figure
        for axes, term in zip(self.axes_, self.terms, strict=False):
            draw = _draw_column if term.ndim == 1 else _draw_pair
            draw(axes, term)
        for axes in self.axes_[len(self.terms) :]:
            axes.set_axis_off()
        if not self.terms:
            self.axes_[0].text(0.5, 0.5, "The model has one effect for everyone.", ha="center")
        return self


def _fit_with_model(estimator: Any) -> SegmentFit:
    estimator = unwrap(estimator)[0] or estimator
    if not isinstance(estimator, SegmentPolicy):
        raise ValueError(
            f"from_estimator takes a SegmentPolicy; got a {type(estimator).__name__}. For a policy "
            "on given groups, use EffectsDisplay."
        )
    fit = fitted_as(estimator, SegmentFit)
    if fit.model is None and not fit.features:
        raise ValueError("This policy is one decision for everyone. Use SegmentsDisplay.")
    if fit.model is None or set(fit.model.features) - set(fit.bin_shares):
        raise ValueError(
            "This policy's file lacks the model or the sizes of its bins: it was saved with "
            "moments=False, or in format version 2. Fit it again, or use SegmentsDisplay."
        )
    return fit


def _treatment(arms: tuple[Label, ...], arm: Label) -> int:
    if arm is None and len(arms) == 2:
        return 0
    if arm not in arms[1:]:
        raise ValueError(f"Pass arm= with one of the treatments {list(arms[1:])}.")
    return arms.index(arm) - 1


def _table(profile: Profile, fit: SegmentFit) -> pd.Series | pd.DataFrame:
    """Label the effects, in the bins that are shown."""
    kept = []
    indexes = []
    for axis, number in enumerate(profile.features):
        feature = fit.features[number]
        by_bin = np.moveaxis(profile.effects, axis, 0).reshape(feature.size, -1)
        kept.append(_shown_bins(feature, by_bin, fit.bin_shares[number]))
        labels = [bin_text(feature, position) for position in kept[-1]]
        order = pd.Categorical(labels, list(dict.fromkeys(labels)), feature.kind != "level")
        indexes.append(pd.CategoricalIndex(order, name=feature.name))
    effects = profile.effects[np.ix_(*kept)]
    return pd.Series(effects, indexes[0]) if effects.ndim == 1 else pd.DataFrame(effects, *indexes)


def _shown_bins(feature: Feature, effects: Floats, shares: Floats) -> Array:
    """Return the bins that hold anyone; of many levels, those with most of the variance."""
    filled = np.flatnonzero(shares)
    if feature.kind != "level" or len(filled) <= _MAX_LEVELS:
        return filled
    variance = shares * ((effects - shares @ effects) ** 2).sum(axis=1)
    largest = np.argsort(-variance, kind="stable")[:_MAX_LEVELS]
    return largest[np.argsort(effects[largest].mean(axis=1), kind="stable")]


def _new_axes(n_panels: int) -> Any:
    n_columns = min(n_panels, _PER_ROW)
    n_rows = math.ceil(n_panels / n_columns)
    size = (4.6 * n_columns, 3.4 * n_rows)
    pyplot = require("matplotlib.pyplot", "plot")
    return np.ravel(pyplot.subplots(n_rows, n_columns, figsize=size, layout="constrained")[1])


def _is_ordered(index: pd.Index) -> bool:
    return bool(getattr(index, "ordered", False))


def _label(axis: Any, index: pd.Index, **style: Any) -> None:
    positions = np.arange(len(index))
    if _is_ordered(index) and len(index) > _MAX_LEVELS:
        positions = np.linspace(0, len(index) - 1, _MAX_TICKS).round().astype(int)
    labels = [fit_label(printable(label), 22, 1) for label in index[positions]]
    axis.set_ticks(positions, labels, size=8, parse_math=False, **style)
    axis.set_label_text(fit_label(printable(index.name), 40, 1), parse_math=False)


def _draw_column(ax: Any, effects: pd.Series) -> None:
    width = 1.0 if _is_ordered(effects.index) else 0.8
    ax.bar(range(len(effects)), effects, width, color=np.where(effects >= 0, BLUE, VERMILION))
    ax.axhline(0, color="black", linewidth=0.8)
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_ylabel("Effect, net of cost")
    _label(ax.xaxis, effects.index, rotation=35, ha="right")


def _draw_pair(ax: Any, effects: pd.DataFrame) -> None:
    if effects.shape[0] > effects.shape[1]:
        effects = effects.T
    reach = np.abs(effects.to_numpy()).max()
    image = ax.imshow(effects, cmap="RdBu", vmin=-reach, vmax=reach, aspect="auto", origin="lower")
    ax.figure.colorbar(image, ax=ax, label="Effect, net of cost")
    _label(ax.xaxis, effects.columns, rotation=35, ha="right")
    _label(ax.yaxis, effects.index)
