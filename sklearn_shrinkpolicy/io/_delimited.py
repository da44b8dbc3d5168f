"""Text tables. PyArrow parses them a block at a time; only their layout is detected here."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._checks import warn
from .._typing import Array
from ._compressed import unpacked
from ._encoding import BLOCK, count_lines, find_encoding
from ._header import Header, check_header, find_header
from ._source import CHUNK_CELLS, HEADER_ROWS, MAX_COLUMNS, ReadOptions, Source

_DELIMITERS = (",", ";", "\t", "|", " ")
_QUOTED = r'"(?:[^"]++|"")*+"'


@dataclass(frozen=True)
class _Dialect:
    """``skip`` lines come before the data. ``width`` counts any trailing empty cells."""

    delimiter: str
    header: Header
    skip: int
    width: int
    row_names: bool


def _records(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.expandtabs().strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _try_dialect(
    lines: list[str], wanted: Sequence[str], delimiter: str, joined: bool
) -> tuple[tuple[Any, ...], _Dialect]:
    """Read the first lines as one text, or one by one in case a title has a stray quote."""
    reader = _records(lines, delimiter)
    found: list[tuple[list[str], int]] = (
        [(row, reader.line_num) for row in reader]
        if joined
        else [(next(_records([line], delimiter), []), at) for at, line in enumerate(lines, 1)]
    )
    rows, ends = [row for row, _ in found], [0, *(end for _, end in found)]
    if max(map(len, rows)) > MAX_COLUMNS and delimiter == " ":
        rows = [row[:1] for row in rows]  # prose, more likely than so many columns
    header = find_header(rows, wanted)
    below, width = [row for row in rows[header.start :] if any(row)], len(header.names)
    lengths = [len(row) for row in below]
    usual = max(set(lengths), key=lengths.count, default=width)
    # R's write.table names the rows, and gives that column no name
    quoted = lines[ends[header.start] - 1].startswith('"') or delimiter in " \t"
    row_names = (
        quoted
        and set(lengths) == {width + 1}
        and len({row[0] for row in below}) == len(below)
        and any(row[-1] for row in below)
    )
    regular = width > 1 and (row_names or 2 * lengths.count(width) > len(below))
    regular &= delimiter != " " or bool(header.found) or header.start <= 1
    return (header.found, regular, delimiter != " ", -header.start), _Dialect(
        delimiter, header, ends[header.start], max(usual, width), row_names
    )


def open_delimited(path: Path, wanted: Sequence[str], options: ReadOptions) -> Source:
    """Open a text table, which may be compressed."""
    csv.field_size_limit(4 * BLOCK)
    # Once glibc has freed a block this large, it reuses smaller ones and stops asking the system
    # for fresh pages (see mallopt). That saves a third of the reading time.
    bytes(30 * 2**20)
    codec = find_encoding(path, options.encoding)
    with unpacked(path) as (content, _), io.TextIOWrapper(content, codec) as text:
        lines, size = [text.readline()], 0
        while len(lines) < HEADER_ROWS and size < BLOCK // 8 and (line := text.readline()):
            lines.append(line)
            size += len(line)
    delimiters = [options.delimiter] if options.delimiter else _DELIMITERS
    ways = (True, False) if any(line.count('"') % 2 for line in lines) else (True,)
    tries = (_try_dialect(lines, wanted, *way) for way in itertools.product(delimiters, ways))
    dialect = max(tries, key=lambda each: each[0])[1]
    check_header(path, dialect.header, wanted, len(lines))
    columns = [""] * dialect.row_names + dialect.header.names
    if dialect.row_names:
        warn(
            f"{path} has one cell more in each row than in its header; the first was read "
            "as R's row name."
        )
    while not columns[-1]:
        columns.pop()

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        with (
            unpacked(path) as (content, file),
            io.TextIOWrapper(content, codec, newline="") as text,
        ):
            for _ in range(dialect.skip):
                text.readline()
            first = line = dialect.skip + 1
            for block in _blocks(text, dialect.delimiter):
                if block is None:
                    raise ValueError(
                        f"{path} has a stray or unclosed quotation mark in line {line:,}. "
                        "Correct it."
                    )
                frame, count = _parse(block, dialect, len(columns), positions, first)
                yield frame, file.tell() / path.stat().st_size
                first += count
                line += count_lines(block.encode()) if '"' in block else count

    return Source(columns, read, typed=False, delimiter=dialect.delimiter)


def _blocks(text: Any, delimiter: str) -> Iterator[str | None]:
    """Yield whole rows, and None if a quoted cell spans lines and does not close properly."""
    stop = re.escape(delimiter) + ("\t" if delimiter == " " else "")
    other = f"[^{stop}\r\n]*+"
    cell = f' *+(?:{_QUOTED}(?= *[{stop}\r\n]) *|"[^"\r\n]*+"{other}|(?!"){other})'
    if delimiter == " ":
        cell = cell.replace(" *|", "|")
    rows, rest = re.compile(f"(?:{cell}(?:[{stop}]{cell})*+[\r\n])*+"), ""
    while more := text.read(CHUNK_CELLS * 6) + text.readline():
        block = rest + more + "\n" * (more[-1] not in "\r\n")
        whole = rows.match(block) if '"' in block else None
        end = whole.end() if whole else len(block)
        if end:
            yield block[:end]
        if len(rest := block[end:]) > 2 * BLOCK:
            break
    if rest:
        yield None


def _parse(
    block: str, dialect: _Dialect, n_named: int, positions: list[int], first: int
) -> tuple[pd.DataFrame, int]:
    """Return the rows that are not empty, and how many there were in all."""
    delimiter, width = dialect.delimiter, dialect.width
    if delimiter == " ":
        block = re.sub(f"({_QUOTED})|(?<![^\r\n]) +| +(?=[ \r\n])", r"\1", block.replace("\t", " "))
    elif '"' in block and ' "' in block:  # one character is found much faster
        mark = re.escape(delimiter)
        block = re.sub(f"(?<![^{mark}\r\n]) *({_QUOTED})", r"\1", block)
    odd: dict[int, list[str]] = {}

    def set_aside(row: Any) -> str:
        odd[row.number - 1] = next(_records([row.text], delimiter), [])
        return "skip"

    def columns(chosen: Iterable[int]) -> Any:
        names = [str(at) for at in chosen]
        table = pa.csv.read_csv(
            pa.py_buffer(content),
            pa.csv.ReadOptions(
                column_names=list(map(str, range(width))),
                use_threads=False,
                block_size=len(content) + 1,
            ),
            pa.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values='"' in block,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pa.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.large_string()),
                include_columns=names,
                check_utf8=False,
            ),
        )
        return [pc.utf8_ltrim(c, " ") for c in table.columns] if " " in block else table.columns

    content, spare = block.encode(), list(range(n_named, width))
    found = columns([*positions, *spare])
    count = len(found[0]) + len(odd)
    if '"' in block and count_lines(content) > count:
        _warn_if_rows_are_quoted(block, dialect, first)
    numbers = np.delete(np.arange(count), list(odd)) if odd else np.arange(count)
    wrong = {
        at: row
        for at, row in odd.items()
        if any(map(str.strip, row[n_named if len(row) >= n_named else 0 :]))
    }
    for column in found[len(positions) :]:
        for at in np.flatnonzero(~_blank(column))[:1]:
            wrong[numbers[at]] = [each[at].as_py() for each in columns(range(width))]
    if wrong:
        at = min(wrong)
        raise ValueError(
            f"Row {first + at:,} has {len(wrong[at])} cells but the header has {n_named}: "
            f"{wrong[at]!r:.100}. Remove notes below the table, fill in every cell, and put quotes "
            "round values that hold the delimiter."
        )
    frame = pd.DataFrame(
        {at: pd.arrays.ArrowStringArray(c) for at, c in zip(positions, found, strict=False)},
        first + numbers,
    )
    if _blank(found[0]).any() and np.all([_blank(c) for c in found], axis=0).any():
        frame = frame[~np.all([_blank(column) for column in columns(range(width))], axis=0)]
    if mended := {
        first + at: [row[p] for p in positions]
        for at, row in odd.items()
        if any(map(str.strip, row))
    }:
        frame = pd.concat(
            [frame, pd.DataFrame(mended.values(), list(mended), positions, dtype="string[pyarrow]")]
        ).sort_index()
    return frame, count


def _warn_if_rows_are_quoted(block: str, dialect: _Dialect, first: int) -> None:
    """Two stray quotation marks in one column make one cell of all the rows between them."""
    for cell in re.finditer(f"(?<![^{re.escape(dialect.delimiter)}\n]){_QUOTED}", block):
        lines = cell[0].count("\n")
        if 0 < lines * (dialect.width - 1) == cell[0].count(dialect.delimiter):
            line = first + block.count("\n", 0, cell.start())
            warn(
                f"A quoted cell in line {line:,} holds what looks like {lines:,} more rows, which "
                "are not read. If its quotation mark is a stray one, remove it."
            )
            return


def _blank(column: Any) -> Array:
    return pc.or_(pc.equal(pc.binary_length(column), 0), pc.utf8_is_space(column)).to_numpy()
