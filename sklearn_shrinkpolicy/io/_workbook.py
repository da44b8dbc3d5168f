"""Excel and OpenDocument workbooks, read by calamine.

calamine fills the whole rectangle about a sheet's cells, and shows a broken cell as empty. So the
sheets' XML is first scanned for its extent and for such cells.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import pandas as pd

from .._optional import require
from ..groups import loose
from ._compressed import check_expansion
from ._header import check_header, find_header
from ._source import HEADER_ROWS, MAX_LOADED_BYTES, ColumnNotes, Source, check_bytes, check_cells

MAX_SHEET_CELLS = 25_000_000
Span = tuple[tuple[int, int], tuple[int, int]]
_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')
_BROKEN = re.compile(
    rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"([^>]*)(?<!/)>'
    rb"(<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>))?(?:<(?:\w+:)?v>([^<]*))?"
)
_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)\b(?!-)([^>]*)>")


@dataclass
class _Scan:
    """A sheet's extent, its broken cells by row and column, and its merged cells."""

    height: int = 0
    width: int = 0
    broken: list[tuple[int, int, str]] = field(default_factory=list)
    merged: list[Span] = field(default_factory=list)


def _column_number(letters: bytes) -> int:
    return reduce(lambda number, letter: 26 * number + letter - 64, letters, 0)


def _pieces(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """Yield the XML in pieces that end with a row."""
    with archive.open(member) as file:
        rest = b""
        while block := file.read(2**22):
            whole, end, rest = (rest + block).rpartition(b"row>")
            yield whole + end
        yield rest


def _scan_xlsx(archive: zipfile.ZipFile) -> dict[str, _Scan]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets, scans = {link.get("Id"): link.get("Target", "") for link in links}, {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
        scans[sheet.attrib["name"]] = scan = _Scan()
        for piece in _pieces(archive, posixpath.join("xl", targets[link]).lstrip("/")):
            if cells := _CELL.findall(piece):
                columns, rows = (set(each) for each in zip(*cells, strict=True))
                scan.height = max(scan.height, *map(int, rows))
                scan.width = max(scan.width, *map(_column_number, columns))
            if scan.height * scan.width > MAX_SHEET_CELLS:
                break
            suspect = b't="e"' in piece or re.search(rb"<(?:\w+:)?f\b", piece)
            for letters, row, rest, formula, value in _BROKEN.findall(piece) if suspect else ():
                cause = (
                    f"the error {value.decode()}" if b't="e"' in rest and value != b"#N/A" else None
                )
                if formula and not value and b't="str"' not in rest:
                    cause = "a formula that was never calculated"
                if cause:
                    scan.broken.append(
                        (
                            int(row) - 1,
                            _column_number(letters) - 1,
                            f"Cell {(letters + row).decode()} holds {cause}",
                        )
                    )
    return scans


def _scan_ods(archive: zipfile.ZipFile) -> list[_Scan]:
    def count(attributes: bytes, name: bytes) -> int:
        found = re.search(name + rb'="(\d+)"', attributes) if name in attributes else None
        return max(int(found[1]), 1) if found else 1

    scans: list[_Scan] = []
    row = below = column = 0
    for piece in _pieces(archive, "content.xml"):
        for tag, attributes in _ODS_TAG.findall(piece):
            if tag == b"table":
                scans.append(_Scan())
                below = 0
            elif tag == b"table-row":
                row, below, column = below, below + count(attributes, b"rows-repeated"), 0
            else:
                scan, start, column = (
                    scans[-1],
                    column,
                    column + count(attributes, b"columns-repeated"),
                )
                if b"value" in attributes or not attributes.endswith(b"/"):
                    scan.height, scan.width = below, max(scan.width, column)
                if b"-spanned" in attributes:
                    down, across = (
                        count(attributes, n + b"-spanned") for n in (b"rows", b"columns")
                    )
                    scan.merged.append(((row, start), (row + down - 1, start + across - 1)))
                if b'value-type="error"' in attributes:
                    scan.broken.append(
                        (row, start, f"Row {row + 1} of column {start + 1} holds an error")
                    )
    return scans


def _scan(path: Path) -> dict[str, _Scan]:
    if not zipfile.is_zipfile(path):
        return {}  # an xls sheet cannot pass the limit
    with zipfile.ZipFile(path) as archive:
        size, members = sum(item.file_size for item in archive.infolist()), archive.namelist()
        check_bytes(size, MAX_LOADED_BYTES)
        check_expansion(size, path.stat().st_size)
        if "xl/workbook.xml" in members:
            return _scan_xlsx(archive)
        if "mimetype" not in members or b"spreadsheet" not in archive.read("mimetype"):
            kind = (
                "an xlsb workbook" if "xl/workbook.bin" in members else "a document, not a workbook"
            )
            raise ValueError(f"{path} is {kind}, which is not read. Save the table as xlsx or CSV.")
        scans = _scan_ods(archive)
        for scan in scans:  # calamine loads all of such a file's sheets at once
            check_cells(scan.height * scan.width, MAX_SHEET_CELLS, "A sheet")
        return dict(zip(map(str, range(len(scans))), scans, strict=True))


def open_workbook(path: Path, wanted: Sequence[str], sheet: str | None) -> Source:
    """Open the sheet that has the wanted columns. A merged range gives each cell its value."""
    calamine = require("python_calamine", "files")
    check_bytes(path.stat().st_size, MAX_LOADED_BYTES)
    found = _scan(path)
    with path.open("rb") as file:
        book = calamine.CalamineWorkbook.from_filelike(file)
    scans = dict(
        zip(book.sheet_names, [*found.values(), *[_Scan()] * len(book.sheet_names)], strict=False)
    )
    names = [name for name in scans if sheet is None or loose(name) == loose(sheet)]
    if not names:
        raise ValueError(f"{path} has no sheet {sheet!r}; its sheets are {book.sheet_names}.")
    sizes = {name: scans[name].height * scans[name].width for name in names}
    sheets = {n: book.get_sheet_by_name(n) for n in names if sizes[n] <= MAX_SHEET_CELLS}
    tops = {
        name: each.to_python(skip_empty_area=False, nrows=HEADER_ROWS)
        for name, each in sheets.items()
    }
    headers = {
        name: find_header([list(map(_plain, row)) for row in top], wanted)
        for name, top in tops.items()
    }
    complete = [
        name for name in sheets if headers[name].found == len(wanted) and any(headers[name].names)
    ]
    if len(complete) > 1:
        fitting = "all have these columns" if wanted else "all hold data"
        raise ValueError(f"The sheets {complete} {fitting}. Pick one with --sheet.")
    if not complete:
        check_cells(
            max(sizes.values()), MAX_SHEET_CELLS, f"The sheet {max(sizes, key=sizes.__getitem__)!r}"
        )
    name = max(
        sheets, key=lambda name: (name in complete, headers[name].found, np.size(tops[name]))
    )
    header = headers[name]
    check_header(path, header, wanted, len(tops[name]))
    cells = np.array(sheets[name].to_python(skip_empty_area=False), dtype=object)
    for (top, left), (bottom, right) in reversed(
        sheets[name].merged_cell_ranges or scans[name].merged
    ):
        is_note = top == bottom and right - left + 1 >= sum(map(bool, header.names))
        if header.start <= top < len(cells) and left < cells.shape[1] and not is_note:
            covered = cells[top : bottom + 1, left : right + 1]
            covered[covered == ""] = cells[top, left]  # pandas writes ods ranges that overlap
    body = pd.DataFrame(
        cells[header.start :], np.arange(header.start, len(cells)) + 1, dtype=object
    )
    body = body[~body.isin(["", " "]).all(axis=1)]

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        yield (
            pd.DataFrame(
                np.frompyfunc(_plain, 1, 1)(body[positions].to_numpy()),
                body.index,
                positions,
                dtype=object,
            ),
            1.0,
        )

    notes = {
        at: ColumnNotes(broken=cause)
        for row, at, cause in scans[name].broken[::-1]
        if row >= header.start
    }
    return Source(header.names, read, typed=False, notes=notes)


def _plain(cell: Any) -> Any:
    """A workbook stores every number as a float."""
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
    )
