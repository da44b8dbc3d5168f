"""Segments as a reader sees them: a row for each, or an indented tree."""

import io
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from .._printable import printable
from .._text import level_text, rough_text
from ..policies import SegmentFit
from ..segments import Words

_WIDTH = 100
_MAX_ACTION = 24  # letters
_MAX_INDENT = 16


class SegmentRow(NamedTuple):
    """The ``action`` is None for the control. The effect is that of the arm given, or the best."""

    words: Words
    action: str | None
    share: float
    effect: float
    lower: float
    upper: float

    @property
    def effect_text(self) -> str:
        return rough_text(self.effect, (self.upper - self.lower) / 2)

    @property
    def interval_text(self) -> str:
        if np.isnan(self.lower):
            return "–"
        margin = (self.upper - self.lower) / 2
        return f"{rough_text(self.lower, margin)} to {rough_text(self.upper, margin)}"


def segment_rows(fit: SegmentFit) -> list[SegmentRow]:
    """Return the segments that hold anyone, in the order of ``summary``."""
    actions = [None, *(f"give “{level_text(arm)}”" for arm in fit.arms[1:])]
    if len(actions) == 2:
        actions = [None, "treat"]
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
        )
        for segment in np.flatnonzero(fit.shares).tolist()
    ]


def segment_tree(rows: Sequence[SegmentRow]) -> str:
    """Return the segments as text of at most 100 columns. Shared conditions stand once."""
    table = Table(box=None, pad_edge=False)
    table.add_column("segment", overflow="fold")
    table.add_column("decision", no_wrap=True, max_width=_MAX_ACTION)
    for name in "net effect", "95% interval", "share":
        table.add_column(name, justify="right", no_wrap=True)

    for depth, condition, row in _branches(rows, 0):
        label = Padding(Text(printable(condition)), (0, 0, 0, min(2 * depth, _MAX_INDENT)))
        if row is None:
            table.add_row(label)
        else:
            action = Text(row.action or "do not treat")
            table.add_row(label, action, row.effect_text, row.interval_text, f"{row.share:.1%}")

    output = io.StringIO()
    Console(file=output, width=_WIDTH, color_system=None, force_jupyter=False).print(table)
    return "\n".join(line.rstrip() for line in output.getvalue().splitlines())


def _branches(
    rows: Sequence[SegmentRow], depth: int
) -> Iterator[tuple[int, str, SegmentRow | None]]:
    """Yield each line's depth and condition, with its segment if one ends there."""
    by_condition: dict[tuple[str, ...], list[SegmentRow]] = {}
    for row in rows:
        by_condition.setdefault(row.words.conditions[depth : depth + 1], []).append(row)

    for condition, members in by_condition.items():
        # two long lists of levels may read alike once they are cut short
        if len(members) == 1 or not condition:
            for row in members:
                yield depth, " and ".join(row.words.conditions[depth:]) or "(part)", row
        else:
            yield depth, condition[0], None
            yield from _branches(members, depth + 1)
