"""Rows of totals at the foot of a table, which must not be read as people."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from .._typing import Label
from ._spelling import loose

FOOTER_ROWS = 5  # at the end of a table, among which totals are looked for

_TOTALS = re.compile(
    r"(grand |sub-?)?(totals?|sum|summe|gesamt(summe|ergebnis)?|totaal|totale|total général)"
    r":?( \(.*\))?"
)


class Footer(NamedTuple):
    """The last ``n_rows`` of a table, the first of which has a ``word`` in some ``column``."""

    n_rows: int
    column: int
    word: str


def is_totals_word(cell: Label) -> bool:
    """Tell whether a cell holds a word such as Total, with which people label a row of sums."""
    return isinstance(cell, str) and bool(_TOTALS.fullmatch(loose(cell)))


def find_footer(last_rows: Sequence[Sequence[Any]], levels: Collection[Label]) -> Footer | None:
    """Return the footer that starts at the first of these rows to be labelled as totals, if any.

    A word that is one of the trial's ``levels`` does not count as such a label.
    """
    for row, cells in enumerate(last_rows):
        for column, cell in enumerate(cells):
            if is_totals_word(cell) and cell not in levels:
                return Footer(len(last_rows) - row, column, cell)
    return None
