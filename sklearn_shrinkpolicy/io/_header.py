"""Which of a sheet's first rows names the columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._checks import warn
from ._source import HEADER_ROWS, check_width, simplest, tidy_name

_MAX_SEARCHED = 200_000  # cells
_NUMERIC = re.compile(r"[-+]?\d*[.,]?\d+")


@dataclass(frozen=True)
class Header:
    """The ``names``, the position of the first row of data, and how many wanted names are there."""

    names: list[str]
    start: int
    found: int
    note: str | None = None


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> Header:
    """Take the first row with the most wanted names and, among those, the most filled cells.

    That passes over any title. A table with no header has the columns V1, V2, ...
    """
    tidied, searched, keys = [], 0, list(map(simplest, wanted))
    for row in rows[:HEADER_ROWS]:
        check_width(len(row))
        tidied.append([tidy_name(cell) for cell in row])
        if (searched := searched + len(row)) > _MAX_SEARCHED:
            break
    filled = [sum(map(bool, row)) for row in tidied]
    if not any(filled):
        return Header([], 0, 0)
    found = [sum(map(set(map(simplest, row)).__contains__, keys)) for row in tidied]
    at = max(range(len(tidied)), key=lambda at: (found[at], filled[at]))
    if not found[at]:
        at = _first_full(tidied, filled)
        by_position = bool(keys) and all(re.fullmatch(r"v\d+", key) for key in keys)
        if by_position or _is_data(tidied[at]):
            names = [f"V{place + 1}" for place in range(len(tidied[at]))]
            note: str | None = "has no header, so its columns are named by position: V1, V2, ..."
            return Header(names, at, len(keys) * by_position, None if by_position else note)
    below = [" ".join(row) for row in tidied[at + 1 : at + 3]]
    extra = next((n for n, text in enumerate(below, 1) if '{"ImportId"' in text), 0)
    extra = extra or int(tidied[at][0] == "StartDate" and "".join(below).startswith("Start Date"))
    note = "has Qualtrics' extra header rows, which were passed over." if extra else None
    return Header(tidied[at], at + 1 + extra, found[at], note)


def _first_full(rows: list[list[str]], filled: list[int]) -> int:
    """Return the first row that is as full as most are, or the one above if it only lacks a name
    for the row labels."""
    usual = max(Counter(filter(None, filled)).items(), key=lambda item: item[::-1])[0]
    at = next(at for at, count in enumerate(filled) if count >= usual)
    unnamed = len(above := rows[at - 1]) == len(rows[at]) and not above[0] and rows[at][0] != ""
    numeric = any(map(_NUMERIC.fullmatch, rows[at]))
    return at - (at > 0 and (numeric or unnamed) and filled[at - 1] == usual - 1 > 0)


def _is_data(row: list[str]) -> bool:
    """Columns may be named 2023 and 2024, or 0, 1 and 2, but hardly by other numbers."""
    numbers = [cell for cell in row if _NUMERIC.fullmatch(cell)]
    counted = numbers == [str(at) for at in range(len(numbers))] and len(numbers) > 2
    return (
        bool(numbers) and not counted and not all(re.fullmatch(r"(19|20)\d\d", n) for n in numbers)
    )


def check_header(path: Path, header: Header, wanted: Sequence[str], n_rows: int) -> None:
    """Raise, or warn, about what was found in the first ``n_rows``."""
    if not any(header.names):
        raise ValueError(f"{path} is empty. It needs a row of column names, then the data.")
    lost = bool(wanted) and not header.found
    if lost and header.note and header.names[0] == "V1":
        raise ValueError(f"{path} {header.note} Use those names, or add a header.")
    if lost and n_rows >= HEADER_ROWS and sum(map(bool, header.names)) < max(len(set(wanted)), 2):
        raise ValueError(
            f"{path} has none of the columns {list(wanted)} in its first {HEADER_ROWS} rows, which "
            "is the limit on rows above the header. Remove the notes above it, or check the names."
        )
    if header.note:
        warn(f"{path} {header.note}")
