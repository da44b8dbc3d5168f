"""Segments as a reader sees them, with a row for each."""

from typing import NamedTuple

import numpy as np

from .._text import fit_label, level_text, rough_text
from ..policies import SegmentFit
from ..segments import Words
from ._context import quoted

_MAX_ARM = 16  # letters of an arm's name, beside its effect


class SegmentRow(NamedTuple):
    """One segment. Its ``action`` is None for the control.

    The effect is that of the arm given, or else of the best treatment. With several treatments,
    ``arm`` names the one that is meant.
    """

    words: Words
    action: str | None
    share: float
    effect: float
    lower: float
    upper: float
    arm: str | None = None

    @property
    def effect_text(self) -> str:
        figure = rough_text(self.effect, (self.upper - self.lower) / 2)
        return figure if self.arm is None else f"{self.arm}: {figure}"

    @property
    def interval_text(self) -> str:
        if np.isnan(self.lower):
            return "–"
        margin = (self.upper - self.lower) / 2
        return f"{rough_text(self.lower, margin)} to {rough_text(self.upper, margin)}"


def segment_rows(fit: SegmentFit) -> list[SegmentRow]:
    """Return the segments that hold anyone, in the order of ``summary``."""
    has_several = len(fit.arms) > 2
    actions = [None, *(f"give {quoted(arm)}" if has_several else "treat" for arm in fit.arms[1:])]
    names = [f"“{fit_label(level_text(arm), _MAX_ARM, 1)}”" for arm in fit.arms[1:]]
    estimates = fit.estimates
    shown = np.where(fit.decisions > 0, fit.decisions - 1, estimates.net.argmax(axis=1))
    return [
        SegmentRow(
            fit.shown_words[segment],
            actions[fit.decisions[segment]],
            fit.shares[segment],
            estimates.net[segment, shown[segment]],
            estimates.lower[segment, shown[segment]],
            estimates.upper[segment, shown[segment]],
            names[shown[segment]] if has_several else None,
        )
        for segment in np.flatnonzero(fit.shares).tolist()
    ]
