"""Text tables, read a block of whole rows at a time."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..._checks import warn
from ...exceptions import InputWarning
from .._compressed import unpacked
from .._header import check_header
from .._source import CHUNK_CELLS, HEADER_ROWS, ReadOptions, Source
from ._block import parse_block
from ._dialect import QUOTED, Dialect, find_dialect
from ._encoding import BLOCK, count_lines, find_encoding


def open_delimited(path: Path, wanted: Sequence[str], options: ReadOptions) -> Source:
    """Open a text table, which may be compressed."""
    csv.field_size_limit(4 * BLOCK)
    # Once glibc has freed a block this large, it reuses smaller ones and stops asking the system
    # for fresh pages (see mallopt). That saves a third of the reading time.
    bytes(30 * 2**20)

    encoding = find_encoding(path, options.encoding)
    lines = _first_lines(path, encoding)
    dialect = find_dialect(lines, wanted, options.delimiter)
    check_header(path, dialect.header, wanted, len(lines))
    columns = list(dialect.header.names)
    while not columns[-1]:
        columns.pop()
    if dialect.has_row_names:
        columns.insert(0, "")
        warn(
            f"{path} has one cell more in each row than in its header; the first was read "
            "as R's row name.",
            InputWarning,
        )
    read = partial(_read, path, encoding, dialect, len(columns))
    return Source(columns, read, typed=False, delimiter=dialect.delimiter)


def _first_lines(path: Path, encoding: str) -> list[str]:
    with unpacked(path) as (content, _), io.TextIOWrapper(content, encoding) as text:
        lines = [text.readline()]
        size = 0
        while len(lines) < HEADER_ROWS and size < BLOCK // 8 and (line := text.readline()):
            lines.append(line)
            size += len(line)
    return lines


def _read(
    path: Path, encoding: str, dialect: Dialect, n_named: int, positions: list[int]
) -> Iterator[tuple[pd.DataFrame, float]]:
    with unpacked(path) as (content, file), io.TextIOWrapper(content, encoding, newline="") as text:
        for _ in range(dialect.skip):
            text.readline()
        row = line = dialect.skip + 1  # the two counts differ once a quoted cell spans lines
        for block in _blocks(text, dialect.delimiter):
            if block is None:
                raise ValueError(
                    f"{path} has a stray or unclosed quotation mark in line {line:,}. Correct it."
                )
            frame, n_rows = parse_block(block, dialect, n_named, positions, row)
            yield frame, file.tell() / path.stat().st_size
            row += n_rows
            line += count_lines(block.encode()) if '"' in block else n_rows


def _whole_rows(delimiter: str) -> re.Pattern[str]:
    """Return a pattern for any number of rows whose quoted cells all close."""
    stop = " \t" if delimiter == " " else re.escape(delimiter)
    unquoted = f"[^{stop}\r\n]*+"
    padding = "" if delimiter == " " else " *"
    quoted = f"{QUOTED}(?= *[{stop}\r\n]){padding}"
    cell = f' *+(?:{quoted}|"[^"\r\n]*+"{unquoted}|(?!"){unquoted})'
    return re.compile(f"(?:{cell}(?:[{stop}]{cell})*+[\r\n])*+")


def _blocks(text: Any, delimiter: str) -> Iterator[str | None]:
    """Yield whole rows, and None if a quoted cell spans lines and does not close properly."""
    whole_rows = _whole_rows(delimiter)
    rest = ""
    while more := text.read(CHUNK_CELLS * 6) + text.readline():
        block = rest + more
        if more[-1] not in "\r\n":
            block += "\n"
        whole = whole_rows.match(block) if '"' in block else None
        end = whole.end() if whole else len(block)
        if end:
            yield block[:end]
        rest = block[end:]
        if len(rest) > 2 * BLOCK:
            break
    if rest:
        yield None
