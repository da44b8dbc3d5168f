"""What a workbook's XML says of its sheets, before calamine reads them.

calamine fills the whole rectangle about a sheet's cells, and shows a broken cell as empty.
"""

import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

from ._compressed import check_expansion
from ._source import MAX_LOADED_BYTES, check_bytes, check_cells

MAX_SHEET_CELLS = 25_000_000

Span = tuple[tuple[int, int], tuple[int, int]]

_CELL = re.compile(rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"[^>]*(?<!/)>')

_BROKEN = re.compile(
    rb'<(?:\w+:)?c\b[^>]*?\br="([A-Z]+)(\d+)"([^>]*)(?<!/)>'
    rb"(<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</[\w:]+>))?(?:<(?:\w+:)?v>([^<]*))?"
)

_ROW_OR_CELL = re.compile(rb"(<(?:\w+:)?(row|c))(?=[\s/>])([^>]*)>")
_UNADDRESSED = re.compile(rb'<(?:\w+:)?c(?=[\s/>])(?![^>]*?\br=")')
_ADDRESS = re.compile(rb'\br="([A-Z]*)(\d+)"')

_ODS_TAG = re.compile(rb"<table:(table|table-row|table-cell|covered-table-cell)\b(?!-)([^>]*)>")


class BrokenCell(NamedTuple):
    """A cell's place, counted from 0, and what is wrong with it."""

    row: int
    column: int
    cause: str


@dataclass
class Scan:
    """A sheet's extent, its broken cells, and its merged cells."""

    height: int = 0
    width: int = 0
    broken: list[BrokenCell] = field(default_factory=list)
    merged: list[Span] = field(default_factory=list)

    @property
    def n_cells(self) -> int:
        """The size of the rectangle about the cells."""
        return self.height * self.width


def scan_sheets(path: Path) -> list[Scan]:
    """Scan the sheets, in the workbook's order."""
    with path.open("rb") as file:
        if file.read(2) != b"PK":  # an xls file may hold a zip, but no sheet that passes the limit
            return []
    with zipfile.ZipFile(path) as archive:
        size = sum(item.file_size for item in archive.infolist())
        check_bytes(size, MAX_LOADED_BYTES)
        check_expansion(size, path.stat().st_size)
        members = archive.namelist()
        if "xl/workbook.xml" in members:
            is_stale = bool(
                re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
            )
            return [_scan_xlsx(archive, member, is_stale) for member in _sheet_members(archive)]
        if "mimetype" not in members or b"spreadsheet" not in archive.read("mimetype"):
            kind = (
                "an xlsb workbook" if "xl/workbook.bin" in members else "a document, not a workbook"
            )
            raise ValueError(f"{path} is {kind}, which is not read. Save the table as xlsx or CSV.")
        scans = _scan_ods(archive)
    for scan in scans:  # calamine loads all of such a file's sheets at once
        check_cells(scan.n_cells, MAX_SHEET_CELLS, "A sheet")
    return scans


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


def _column_letters(number: int) -> bytes:
    before, last = divmod(number - 1, 26)
    return (_column_letters(before) if before else b"") + bytes([65 + last])


def _addressed(pieces: Iterator[bytes]) -> Iterator[bytes]:
    """Give every cell its address. A row or a cell that has none follows the one before it."""
    row = column = 0

    def with_address(tag: re.Match[bytes]) -> bytes:
        nonlocal row, column
        start, kind, attributes = tag.groups()
        address = _ADDRESS.search(attributes)
        if kind == b"row":
            row = int(address[2]) if address else row + 1
            column = 0
            return tag[0]
        column = _column_number(address[1]) if address else column + 1
        if address:
            return tag[0]
        return b'%s r="%s%d"%s>' % (start, _column_letters(column), row, attributes)

    for piece in pieces:
        yield _ROW_OR_CELL.sub(with_address, piece) if _UNADDRESSED.search(piece) else piece


def _sheet_members(archive: zipfile.ZipFile) -> Iterator[str]:
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {link.get("Id"): link.get("Target", "") for link in links}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
        yield posixpath.join("xl", targets[link]).lstrip("/")


def _scan_xlsx(archive: zipfile.ZipFile, member: str, is_stale: bool) -> Scan:
    """Find the extent and the broken cells of one sheet.

    ``is_stale`` says that the workbook asks to be recalculated when it is opened. A column whose
    formulas all give 0 is then taken as never calculated.
    """
    scan = Scan()
    zeros: dict[int, BrokenCell | None] = {}
    for piece in _addressed(_pieces(archive, member)):
        if cells := _CELL.findall(piece):
            columns, rows = map(set, zip(*cells, strict=True))
            scan.height = max(scan.height, *map(int, rows))
            scan.width = max(scan.width, *map(_column_number, columns))
        if scan.n_cells > MAX_SHEET_CELLS:
            break
        if b't="e"' in piece or re.search(rb"<(?:\w+:)?f\b", piece):
            scan.broken += _broken_cells(piece)
            _note_zero_formulas(piece if is_stale else b"", zeros)
    scan.broken += filter(None, zeros.values())
    return scan


def _note_zero_formulas(piece: bytes, zeros: dict[int, BrokenCell | None]) -> None:
    """Keep each column's last formula that gives 0, or None once one gives something else."""
    for letters, row, _, formula, value in _BROKEN.findall(piece):
        column = _column_number(letters) - 1
        if formula and zeros.get(column, True):
            cause = f"Cell {(letters + row).decode()} holds a formula that was never calculated"
            zeros[column] = BrokenCell(int(row) - 1, column, cause) if value == b"0" else None


def _broken_cells(piece: bytes) -> Iterator[BrokenCell]:
    for letters, row, attributes, formula, value in _BROKEN.findall(piece):
        if formula and not value and b't="str"' not in attributes:
            cause = "a formula that was never calculated"
        elif b't="e"' in attributes and value != b"#N/A":
            cause = f"the error {value.decode()}"
        else:
            continue
        description = f"Cell {(letters + row).decode()} holds {cause}"
        yield BrokenCell(int(row) - 1, _column_number(letters) - 1, description)


def _ods_count(attributes: bytes, name: bytes) -> int:
    match = re.search(name + rb'="(\d+)"', attributes) if name in attributes else None
    return max(int(match[1]), 1) if match else 1


def _scan_ods(archive: zipfile.ZipFile) -> list[Scan]:
    scans: list[Scan] = []
    rows = range(0)  # those that the present row element stands for
    column = 0
    for piece in _pieces(archive, "content.xml"):
        for tag, attributes in _ODS_TAG.findall(piece):
            if tag == b"table":
                scans.append(Scan())
                rows = range(0)
            elif tag == b"table-row":
                rows = range(rows.stop, rows.stop + _ods_count(attributes, b"rows-repeated"))
                column = 0
            else:
                column = _scan_ods_cell(scans[-1], attributes, rows, column)
    return scans


def _scan_ods_cell(scan: Scan, attributes: bytes, rows: range, column: int) -> int:
    """Note one cell element, and return the column after it."""
    row = rows.start
    end = column + _ods_count(attributes, b"columns-repeated")
    if b"value" in attributes or not attributes.endswith(b"/"):
        scan.height = rows.stop
        scan.width = max(scan.width, end)
    if b"-spanned" in attributes:
        last_row = row + _ods_count(attributes, b"rows-spanned") - 1
        last_column = column + _ods_count(attributes, b"columns-spanned") - 1
        scan.merged.append(((row, column), (last_row, last_column)))
    if b'value-type="error"' in attributes:
        cause = f"Row {row + 1} of column {column + 1} holds an error"
        scan.broken.append(BrokenCell(row, column, cause))
    return end
