"""Which of a sheet's first rows names the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._checks import warn
from ..exceptions import InputWarning
from ._source import HEADER_ROWS, check_width, simplest, tidy_name

_MAX_SEARCHED = 200_000  # cells
_NUMERIC = re.compile(r"[-+]?\d*[.,]?\d+")


@dataclass(frozen=True)
class Header:
    """The ``names``, the position of the first row of data, and how many wanted names are there."""

    names: list[str]
    start: int
    n_wanted: int
    note: str | None = None


def find_header(cells: Sequence[Sequence[Any]], wanted: Sequence[str]) -> Header:
    """Take the first row with the most wanted names and, among those, the most filled cells.

    That passes over any title. A table with no header has the columns V1, V2, ...
    """
    rows = _tidied(cells)
    n_filled = [sum(map(bool, row)) for row in rows]
    if not any(n_filled):
        return Header([], 0, 0)
    keys = list(map(simplest, wanted))
    n_wanted = [_count_wanted(row, keys) for row in rows]
    best = max(range(len(rows)), key=lambda row: (n_wanted[row], n_filled[row]))

    if not n_wanted[best]:
        best = _first_full(rows, n_filled)
        numbered = [f"V{position + 1}" for position in range(len(rows[best]))]
        if keys and all(re.fullmatch(r"v\d+", key) for key in keys):
            return Header(numbered, best, len(keys))
        if _is_data(rows[best]):
            note = "has no header, so its columns are named by position: V1, V2, ..."
            return Header(numbered, best, 0, note)

    if n_extra := _qualtrics_rows(rows[best], rows[best + 1 : best + 3]):
        note = "has Qualtrics' extra header rows, which were passed over."
        return Header(rows[best], best + 1 + n_extra, n_wanted[best], note)
    return Header(rows[best], best + 1, n_wanted[best])


def _tidied(rows: Sequence[Sequence[Any]]) -> list[list[str]]:
    """Return as many of the first rows as are searched, with each cell as a name."""
    tidied = []
    n_cells = 0
    for row in rows[:HEADER_ROWS]:
        check_width(len(row))
        tidied.append([tidy_name(cell) for cell in row])
        n_cells += len(row)
        if n_cells > _MAX_SEARCHED:
            break
    return tidied


def _count_wanted(row: list[str], keys: list[str]) -> int:
    names = set(map(simplest, row))
    return sum(key in names for key in keys)


def _qualtrics_rows(names: list[str], below: list[list[str]]) -> int:
    """Count the rows of questions and import codes that Qualtrics writes under the names."""
    texts = [" ".join(row) for row in below]
    for count, text in enumerate(texts, start=1):
        if '{"ImportId"' in text:
            return count
    return int(names[0] == "StartDate" and "".join(texts).startswith("Start Date"))


def _first_full(rows: list[list[str]], n_filled: list[int]) -> int:
    """Return the first row that is as full as most are.

    The one above is taken instead if it only lacks a name for the row labels.
    """
    frequencies = Counter(filter(None, n_filled))
    usual = max(frequencies, key=lambda count: (frequencies[count], count))
    first = next(row for row, count in enumerate(n_filled) if count >= usual)
    if first == 0 or usual == 1 or n_filled[first - 1] != usual - 1:
        return first
    above, row = rows[first - 1 : first + 1]
    corner_is_empty = len(above) == len(row) and not above[0] and row[0] != ""
    return first - 1 if corner_is_empty or any(map(_NUMERIC.fullmatch, row)) else first


def _is_data(row: list[str]) -> bool:
    """Tell whether a row holds data rather than names, judging by the numbers in it.

    Columns may be named 2023 and 2024, or 0, 1 and 2, but hardly by other numbers.
    """
    numbers = [cell for cell in row if _NUMERIC.fullmatch(cell)]
    are_counted = len(numbers) > 2 and numbers == list(map(str, range(len(numbers))))
    are_years = all(re.fullmatch(r"(19|20)\d\d", number) for number in numbers)
    return not (are_counted or are_years)


def check_header(path: Path, header: Header, wanted: Sequence[str], n_rows: int) -> None:
    """Raise, or warn, about what was found in the first ``n_rows``."""
    if not any(header.names):
        raise ValueError(f"{path} is empty. It needs a row of column names, then the data.")
    lost = bool(wanted) and not header.n_wanted
    if lost and header.note and header.names[0] == "V1":
        raise ValueError(f"{path} {header.note} Use those names, or add a header.")
    if lost and n_rows >= HEADER_ROWS and sum(map(bool, header.names)) < max(len(set(wanted)), 2):
        raise ValueError(
            f"{path} has none of the columns {list(wanted)} in its first {HEADER_ROWS} rows, which "
            "is the limit on rows above the header. Remove the notes above it, or check the names."
        )
    if header.note:
        warn(f"{path} {header.note}", InputWarning)
