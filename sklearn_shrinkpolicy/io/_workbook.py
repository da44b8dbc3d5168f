"""Excel and OpenDocument workbooks, read by calamine."""

import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._optional import require
from .._options import option
from ..parsing import loose
from ._header import check_header, find_header
from ._sheet_scan import MAX_SHEET_CELLS, Scan, scan_sheets
from ._source import HEADER_ROWS, MAX_LOADED_BYTES, ColumnNotes, Source, check_bytes, check_cells


class _Sheet:
    """One of calamine's sheets, with its scan and the header found in its first rows."""

    def __init__(self, cells: Any, scan: Scan, wanted: Sequence[str]) -> None:
        self._cells = cells
        self._scan = scan
        self.top = cells.to_python(skip_empty_area=False, nrows=HEADER_ROWS)
        self.header = find_header([list(map(_plain, row)) for row in self.top], wanted)
        self.is_complete = self.header.n_wanted == len(wanted) and any(self.header.names)

    def source(self) -> Source:
        body = self._body()

        def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
            cells = np.frompyfunc(_plain, 1, 1)(body[positions].to_numpy())
            yield pd.DataFrame(cells, body.index, positions, dtype=object), 1.0

        notes: dict[int, ColumnNotes] = {}
        for cell in self._scan.broken:
            if cell.row >= self.header.start:
                notes.setdefault(cell.column, ColumnNotes(broken=cell.cause))
        return Source(self.header.names, read, typed=False, notes=notes)

    def _body(self) -> pd.DataFrame:
        """Return the rows that are not empty. A merged range gives each cell its value."""
        start = self.header.start
        cells = np.array(self._cells.to_python(skip_empty_area=False), dtype=object)
        n_named = sum(map(bool, self.header.names))
        for (top, first), (bottom, last) in reversed(
            self._cells.merged_cell_ranges or self._scan.merged
        ):
            is_note = top == bottom and last - first + 1 >= n_named
            if start <= top < len(cells) and first < cells.shape[1] and not is_note:
                covered = cells[top : bottom + 1, first : last + 1]
                covered[covered == ""] = cells[top, first]  # pandas writes ods ranges that overlap
        body = pd.DataFrame(cells[start:], np.arange(start, len(cells)) + 1, dtype=object)
        return body[~body.isin(["", " "]).all(axis=1)]


def open_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> Source:
    """Open the sheet that is named, or else the one that has the wanted columns."""
    calamine = require("python_calamine", "files")
    check_bytes(path.stat().st_size, MAX_LOADED_BYTES)
    in_order = itertools.chain(scan_sheets(path), itertools.repeat(Scan()))
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    scans = {
        name: scan
        for name, scan in zip(book.sheet_names, in_order, strict=False)
        if sheet is None or loose(name) == loose(sheet)
    }
    if not scans:
        raise ValueError(f"{path} has no sheet {sheet!r}; its sheets are {book.sheet_names}.")

    sheets = {
        name: _Sheet(book.get_sheet_by_name(name), scan, wanted)
        for name, scan in scans.items()
        if scan.n_cells <= MAX_SHEET_CELLS
    }
    complete = [name for name in sheets if sheets[name].is_complete]
    if len(complete) > 1:
        fitting = "all have these columns" if wanted else "all hold data"
        raise ValueError(f"The sheets {complete} {fitting}. Pick one with {option('sheet')}.")
    if not complete:  # the wanted sheet may be one that is too large
        largest = max(scans, key=lambda name: scans[name].n_cells)
        check_cells(scans[largest].n_cells, MAX_SHEET_CELLS, f"The sheet {largest!r}")

    best = max(sheets.values(), key=_merit)
    check_header(path, best.header, wanted, len(best.top))
    return best.source()


def _merit(sheet: _Sheet) -> tuple[bool, int, int]:
    return sheet.is_complete, sheet.header.n_wanted, np.size(sheet.top)


def _plain(cell: Any) -> Any:
    """Return a whole number as an integer, since a workbook stores every number as a float."""
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
    )
