"""Text tables: their encoding, delimiter and header are detected, and rows are streamed.

The standard ``csv`` module parses them because it reports each row's length. pandas pads short
rows and, when asked for some columns only, cuts long ones, and both hide shifted values.
"""

import codecs
import csv
import gc
import gzip
import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from ._source import (
    CHUNK_CELLS,
    HEADER_ROWS,
    MAX_STREAMED_BYTES,
    Source,
    check_bytes,
    find_header,
    tidy_name,
)

_DELIMITERS = (",", ";", "\t", "|", " ")
_BLOCK = 2**22  # also the longest line
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def _bytes(path: Path) -> Iterator[tuple[Any, Any]]:
    """Yield the file's content, unzipped if need be, and the file itself."""
    with path.open("rb") as file:
        yield (gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file), file


def _decodes(path: Path, encoding: str) -> bool:
    decoder, size = codecs.getincrementaldecoder(encoding)(), 0
    with _bytes(path) as (content, _):
        try:
            while block := content.read(_BLOCK):
                size += len(block)
                check_bytes(size, MAX_STREAMED_BYTES)
                text = decoder.decode(block)
                if "\0" in text or (len(block) == _BLOCK and "\n" not in text and "\r" not in text):
                    raise ValueError(
                        f"{path} is not a table in a known format: it holds binary data or a line "
                        "of over 4 MB. Save it as CSV, Parquet, Excel, Stata or SPSS."
                    )
            decoder.decode(b"", final=True)
        except UnicodeError:
            return False
    return True


def _encoding(path: Path, given: str | None) -> str:
    with _bytes(path) as (content, _):
        start = content.read(1000)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    for half, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if marked is None and 0.3 * len(half) < half.count(0) > 0.8 * start.count(0):
            marked = name
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise ValueError(
            f"--encoding {given} is not a known encoding. Try utf-8 or cp1252."
        ) from None
    encoding = given or marked or "utf-8"
    if _decodes(path, encoding):
        return encoding
    if not (given or marked) and _decodes(path, "cp1252"):
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252 (Western European). If labels "
            "look wrong, name its code page with --encoding."
        )
        return "cp1252"
    raise ValueError(
        f"{path} is not valid {encoding} text. Name its code page with --encoding or, if it holds "
        "binary data, save it as CSV, Parquet, Excel, Stata or SPSS."
    )


def _records(lines: Iterable[str], delimiter: str, strict: bool = True) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = map(str.strip, map(str.expandtabs, lines))
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _layout(
    lines: list[str], wanted: Sequence[str], given: str | None
) -> tuple[str, int, list[str]]:
    """Return the delimiter, the header's line and its cells: those that show the wanted names."""
    options = []
    for delimiter in [given] if given else _DELIMITERS:
        rows = [next(_records([line], delimiter, strict=False), []) for line in lines]
        at, found = find_header(rows, wanted)
        below = [len(row) for row in rows[at + 1 :] if any(row)]
        regular = len(rows[at]) > 1 and 2 * below.count(len(rows[at])) > len(below)
        options.append(((found, regular), delimiter, at, rows[at]))
    return max(options, key=lambda option: option[0])[1:]


def open_delimited(
    path: Path, wanted: Sequence[str], encoding: str | None, delimiter: str | None
) -> Source:
    """Open a text table, which may be gzipped."""
    csv.field_size_limit(2 * _BLOCK)
    codec = _encoding(path, encoding)
    with _bytes(path) as (content, _), io.TextIOWrapper(content, codec, newline="") as text:
        lines = list(islice(text, HEADER_ROWS))
    if not "".join(lines).strip():
        raise ValueError(f"{path} is empty. It needs a row of column names, then the data.")
    separator, skip, header = _layout(lines, wanted, delimiter)
    columns = [tidy_name(cell) for cell in header]
    while columns and not columns[-1]:
        columns.pop()

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        with _bytes(path) as (content, file), io.TextIOWrapper(content, codec, newline="") as text:
            records: Any = _records(islice(text, skip + 1, None), separator)
            first = skip + 2
            while True:
                try:
                    chunk = _chunk(records, first, len(columns), positions)
                except csv.Error as error:
                    raise ValueError(
                        f"{path} has a stray or unclosed quotation mark at or before line "
                        f"{records.line_num + skip + 1:,} ({error}). Correct it."
                    ) from None
                if chunk is None:
                    return
                yield chunk[0], file.tell() / path.stat().st_size
                first += chunk[1]

    return Source(columns, read, typed=False, delimiter=separator)


def _chunk(
    records: Iterator[list[str]], first: int, width: int, positions: list[int]
) -> tuple[pd.DataFrame, int] | None:
    """Return the next rows and how many were read, or None at the end."""
    # rows hold no cycles, and the collector's scans of them would take most of the time
    collecting = gc.isenabled()
    gc.disable()
    try:
        rows = list(islice(records, max(CHUNK_CELLS // width, 1)))
        chunk = (_frame(rows, first, width, positions), len(rows)) if rows else None
        del rows
        return chunk
    finally:
        if collecting:
            gc.enable()


def _frame(rows: list[list[str]], first: int, width: int, positions: list[int]) -> pd.DataFrame:
    """Drop the empty rows, and refuse any other whose cells do not match the header's."""
    lengths = np.fromiter(map(len, rows), np.intp, len(rows))
    filled = np.fromiter(map(bool, map(str.strip, map("".join, rows))), bool, len(rows))
    cells = np.fromiter(chain.from_iterable(rows), object, lengths.sum())
    starts = np.cumsum(lengths) - lengths
    wrong = filled & (lengths < width)
    if lengths.max() > width:
        owner = np.repeat(np.arange(len(rows)), lengths)
        extra = np.flatnonzero(np.arange(len(cells)) - starts[owner] >= width)
        wrong[owner[extra[cells[extra] != ""]]] = True
    if wrong.any():
        at = int(np.argmax(wrong))
        raise ValueError(
            f"Row {first + at:,} has {lengths[at]} cells but the header has {width}: "
            f"{rows[at]!r:.100}. Remove notes below the table, fill in every cell, and put quotes "
            "round values that hold the delimiter."
        )
    table = cells[starts[filled, None] + positions]
    return pd.DataFrame(table, first + np.flatnonzero(filled), positions, dtype=object)
