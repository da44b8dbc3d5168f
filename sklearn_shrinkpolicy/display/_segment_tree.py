"""Segments as an indented tree, for a terminal."""

import io
from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from .._printable import printable
from ..analysis import SegmentRow

_WIDTH = 100
_MAX_ACTION = 24  # letters
_MAX_INDENT = 16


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
            table.add_row(
                label, action, Text(row.effect_text), row.interval_text, f"{row.share:.1%}"
            )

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
