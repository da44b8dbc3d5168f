"""Opening a file by what it holds, whatever its name says."""

import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._optional import require
from ..groups import loose
from ._delimited import open_delimited
from ._source import (
    CHUNK_CELLS,
    HEADER_ROWS,
    MAX_LOADED_BYTES,
    MAX_STREAMED_BYTES,
    Source,
    check_bytes,
    check_width,
    find_header,
    tidy_name,
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a reader's own failure into a message. Each library raises its own kinds."""
    try:
        yield
    except Exception as error:
        if type(error) in (ValueError, ImportError) or isinstance(error, BrokenPipeError):
            raise
        raise ValueError(
            f"{path} could not be read: it may be cut off, damaged or protected ({error}). "
            "Save it again."
        ) from None


def open_source(
    path: Path,
    wanted: Sequence[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    sheet: str | None = None,
) -> Source:
    """Open a table. The ``wanted`` names identify its header, and its sheet in a workbook."""
    if not path.is_file():
        cause = "is a folder or a pipe" if path.exists() else "does not exist"
        raise ValueError(f"{path} {cause}. Give the path of a data file.")
    with reading(path):
        with path.open("rb") as file:
            start = file.read(16)
        size = path.stat().st_size
        check_bytes(size, MAX_STREAMED_BYTES)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            return _workbook(path, wanted, sheet, zipped=start.startswith(b"PK"))
        if sheet is not None:
            raise ValueError(f"--sheet is for Excel workbooks, and {path} is not one.")
        if start.startswith(b"PAR1"):
            return _parquet(path)
        old_stata = start[:1] in map(bytes, zip(range(104, 116))) and start[1:3] in (
            b"\1\1",
            b"\2\1",
        )
        if old_stata or start.startswith((b"<stata_dta>", b"$FL2", b"$FL3")):
            check_bytes(size, MAX_LOADED_BYTES)
            return _labelled(path, "read_sav" if start.startswith(b"$") else "read_dta", encoding)
        return open_delimited(path, wanted, encoding, delimiter)


def _parquet(path: Path) -> Source:
    parquet = require("pyarrow.parquet", "files")
    names = parquet.read_schema(path).names
    check_width(len(names))

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        with parquet.ParquetFile(path) as file:
            done, chosen = 0, [names[at] for at in positions]
            for batch in file.iter_batches(max(CHUNK_CELLS // len(chosen), 1), columns=chosen):
                frame = batch.select(chosen).to_pandas(
                    integer_object_nulls=True, ignore_metadata=True
                )
                frame.index, frame.columns = (
                    pd.RangeIndex(done + 1, done + 1 + len(frame)),
                    positions,
                )
                done += len(frame)
                yield frame, done / file.metadata.num_rows

    return Source([tidy_name(name) for name in names], read, typed=True)


def _labelled(path: Path, reader: str, encoding: str | None) -> Source:
    """Open a Stata or SPSS file, with its value labels."""
    load = getattr(require("pyreadstat", "files"), reader)
    _, meta = load(str(path), metadataonly=True, encoding=encoding)
    names = meta.column_names
    check_width(len(names))

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        chosen = [names[at] for at in positions]
        frame = load(str(path), usecols=chosen, encoding=encoding)[0][chosen]
        yield frame.set_axis(positions, axis=1).set_axis(range(1, len(frame) + 1)), 1.0

    labels = {names.index(name): found for name, found in meta.variable_value_labels.items()}
    return Source(list(names), read, typed=True, value_labels=labels)


def _workbook(path: Path, wanted: Sequence[str], sheet: str | None, zipped: bool) -> Source:
    engine = "openpyxl" if zipped else "xlrd"
    require(engine, "files")
    check_bytes(path.stat().st_size, MAX_LOADED_BYTES)
    if zipped:
        with zipfile.ZipFile(path) as archive:
            check_bytes(sum(item.file_size for item in archive.infolist()), MAX_LOADED_BYTES)
            if "xl/workbook.xml" not in archive.namelist():
                raise ValueError(
                    f"{path} is a zip archive but no xlsx workbook. Unpack it, or save it as xlsx."
                )
    options: dict[str, Any] = {"header": None, "dtype": object, "na_filter": False}
    with (
        warnings.catch_warnings(action="ignore"),
        path.open("rb") as file,
        pd.ExcelFile(file, engine) as book,
    ):
        names = [name for name in book.sheet_names if sheet is None or loose(name) == loose(sheet)]
        if not names:
            raise ValueError(f"{path} has no sheet {sheet!r}; its sheets are {book.sheet_names}.")
        tops = {
            name: book.parse(name, nrows=HEADER_ROWS, **options).to_numpy().tolist()
            for name in names
        }
        headers = {name: find_header(top, wanted) for name, top in tops.items()}
        complete = [name for name in names if headers[name][1] == len(wanted)]
        if len(complete) > 1:
            raise ValueError(
                f"The sheets {complete} all have these columns. Pick one with --sheet."
            )
        name = max(names, key=lambda name: (headers[name][1], np.size(tops[name])))
        cells = book.parse(name, **options)
    if cells.empty:
        raise ValueError(f"{path} is empty. It needs a row of column names, then the data.")
    at = headers[name][0]
    body = cells.iloc[at + 1 :].set_axis(cells.index[at + 1 :] + 1)
    body = body[~body.isin(["", " "]).all(axis=1)]
    columns = [tidy_name(cell) for cell in cells.iloc[at]]
    return Source(columns, lambda positions: iter([(body[positions], 1.0)]), typed=False)
