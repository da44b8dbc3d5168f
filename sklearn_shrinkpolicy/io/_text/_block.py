"""One block of a text table's rows, parsed by PyArrow."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._checks import warn
from ..._typing import Array
from ...exceptions import InputWarning
from ._dialect import QUOTED, Dialect, records
from ._encoding import count_lines


def parse_block(
    block: str, dialect: Dialect, n_named: int, positions: list[int], first_row: int
) -> tuple[pd.DataFrame, int]:
    """Return these columns of the rows that are not empty, and how many rows there were in all.

    The header names the first ``n_named`` columns, and any others must be empty.
    """
    parser = _BlockParser(block, dialect)
    columns = parser.columns([*positions, *range(n_named, dialect.width)])
    n_rows = len(columns[0]) + len(parser.odd_rows)
    if '"' in block and count_lines(parser.content) > n_rows:
        _warn_if_rows_are_quoted(parser.text, dialect, first_row)

    row_numbers = np.arange(n_rows)
    if parser.odd_rows:
        row_numbers = np.delete(row_numbers, list(parser.odd_rows))
    _check_lengths(parser, columns[len(positions) :], row_numbers, n_named, first_row)

    arrays = map(pd.arrays.ArrowStringArray, columns)
    frame = pd.DataFrame(dict(zip(positions, arrays, strict=False)), first_row + row_numbers)
    if _blank(columns[0]).any() and _all_blank(columns).any():
        frame = frame[~_all_blank(parser.columns(range(dialect.width)))]
    return _with_odd_rows(frame, parser.odd_rows, first_row), n_rows


class _BlockParser:
    """Parses a block of rows into columns of text.

    Rows that do not have the usual number of cells are set aside in ``odd_rows``, by their position
    in the block.
    """

    def __init__(self, block: str, dialect: Dialect) -> None:
        self._dialect = dialect
        self.text = _without_padding(block, dialect.delimiter)
        self.content = self.text.encode()
        self.odd_rows: dict[int, list[str]] = {}

    def _set_aside(self, row: Any) -> str:
        self.odd_rows[row.number - 1] = next(records([row.text], self._dialect.delimiter), [])
        return "skip"

    def columns(self, positions: Iterable[int]) -> Any:
        """Return these columns of the rows that have the usual length, as text."""
        names = list(map(str, positions))
        table = pa.csv.read_csv(
            pa.py_buffer(self.content),
            pa.csv.ReadOptions(
                column_names=list(map(str, range(self._dialect.width))),
                use_threads=False,
                block_size=len(self.content) + 1,
            ),
            pa.csv.ParseOptions(
                delimiter=self._dialect.delimiter,
                newlines_in_values='"' in self.text,
                ignore_empty_lines=False,
                invalid_row_handler=self._set_aside,
            ),
            pa.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=names,
                check_utf8=False,
            ),
        )
        if " " not in self.text:
            return table.columns
        return [pc.utf8_ltrim(column, " ") for column in table.columns]

    def cells(self, row: int) -> list[str]:
        """Return all the cells of one of the rows that have the usual length."""
        return [column[row].as_py() for column in self.columns(range(self._dialect.width))]


def _without_padding(block: str, delimiter: str) -> str:
    """Remove the spaces that PyArrow would take for cells, or that would hide an opening quote."""
    if delimiter == " ":
        return re.sub(f"({QUOTED})|(?<![^\r\n]) +| +(?=[ \r\n])", r"\1", block.replace("\t", " "))
    if '"' in block and ' "' in block:  # one character is found much faster
        return re.sub(f"(?<![^{re.escape(delimiter)}\r\n]) *({QUOTED})", r"\1", block)
    return block


def _check_lengths(
    parser: _BlockParser, unnamed: list[Any], row_numbers: Array, n_named: int, first_row: int
) -> None:
    """Refuse a row that is too short, or that has something in a column with no name."""
    wrong = {}
    for number, cells in parser.odd_rows.items():
        suspect = cells if len(cells) < n_named else cells[n_named:]
        if any(map(str.strip, suspect)):
            wrong[number] = cells
    for column in unnamed:
        for row in np.flatnonzero(~_blank(column))[:1]:
            wrong[row_numbers[row]] = parser.cells(row)
    if wrong:
        number = min(wrong)
        raise ValueError(
            f"Row {first_row + number:,} has {len(wrong[number])} cells but the header has "
            f"{n_named}: {wrong[number]!r:.100}. Remove notes below the table, fill in every cell, "
            "and put quotes round values that hold the delimiter."
        )


def _with_odd_rows(
    frame: pd.DataFrame, odd_rows: dict[int, list[str]], first_row: int
) -> pd.DataFrame:
    """Put back the rows that differ only in their number of trailing empty cells."""
    rows = {
        first_row + number: [cells[position] for position in frame.columns]
        for number, cells in odd_rows.items()
        if any(map(str.strip, cells))
    }
    if not rows:
        return frame
    odd = pd.DataFrame(rows.values(), list(rows), frame.columns, dtype="string[pyarrow]")
    return pd.concat([frame, odd]).sort_index()


def _warn_if_rows_are_quoted(block: str, dialect: Dialect, first: int) -> None:
    """Warn of a quoted cell that seems to hold whole rows, as two stray quotation marks cause."""
    for cell in re.finditer(f"(?<![^{re.escape(dialect.delimiter)}\n]){QUOTED}", block):
        lines = cell[0].count("\n")
        if 0 < lines * (dialect.width - 1) == cell[0].count(dialect.delimiter):
            line = first + block.count("\n", 0, cell.start())
            warn(
                f"A quoted cell in line {line:,} holds what looks like {lines:,} more rows, which "
                "are not read. If its quotation mark is a stray one, remove it.",
                InputWarning,
            )
            return


def _blank(column: Any) -> Array:
    return pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)).to_numpy()


def _all_blank(columns: list[Any]) -> Array:
    return np.all(list(map(_blank, columns)), axis=0)
