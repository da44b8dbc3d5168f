"""Opening a file by what it holds, whatever its name says."""

import importlib
import re
import shutil
import tempfile
import traceback
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ._compressed import unpacked
from ._delimited import open_delimited
from ._json import open_json
from ._source import (
    CHUNK_CELLS,
    MAX_LOADED_BYTES,
    MAX_STREAMED_BYTES,
    ReadOptions,
    Source,
    category_notes,
    check_bytes,
    check_width,
    tidy_name,
)
from ._statistical import open_labelled, open_r
from ._workbook import open_workbook

_PACKAGE = str(Path(__file__).parents[1])
_LABELLED = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "read_dta",
    rb"\$FL[23]": "read_sav",
    rb"\0{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "read_xport",
}
_WORKBOOK, _ARROW = rb"PK\x03\x04|\xd0\xcf\x11\xe0", rb"PAR1|ARROW1|FEA1|\xff{4}"
_R = rb"(RD[XA][23]\n)|X\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n"
_JSON = rb"(\xef\xbb\xbf)?\s*(\[\s*[\[{\]]|\{\s*[\x22}])"
_NOT_READ = {
    "a PDF document": rb"%PDF-",
    "an SQLite database": rb"SQLite format 3",
    "a DuckDB database": rb".{8}DUCK.\0",
    "an Access database": rb".{4}Standard (Jet|ACE)",
    "an HDF5 file": rb"\x89HDF",
    "an ORC file": rb"ORC[\0-\x08\n\x11]",
    "an Avro file": rb"Obj\x01",
    "a MATLAB file": rb"MATLAB \d",
    "a NumPy array": rb"\x93NUMPY",
    "a Python pickle": rb"\x80[\x02-\x05]",
    "a 7z or RAR archive": rb"7z\xbc\xaf|Rar!\x1a",
    "a tar archive": rb".{257}ustar",
    "an SPSS portable file": rb".{0,80}SPSS PORT FILE",
    "a picture": rb"\x89PNG|\xff\xd8\xff",
    "an HTML or XML page": rb"(?i:(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table))",
}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn a reader's own failure into a message. Each library raises its own kinds."""
    try:
        yield
    except BaseException as error:
        # pandas and numpy raise plain ValueErrors too, which name no remedy
        worded = type(error) is ValueError and traceback.extract_tb(error.__traceback__)[
            -1
        ].filename.startswith(_PACKAGE)
        asked = re.search(r"alloc of size (\d+)", str(error))
        # no sound file needs one buffer that is huge, and also a thousand times its own size
        false_size = asked and int(asked[1]) > max(MAX_LOADED_BYTES, 1000 * path.stat().st_size)
        foreseen = isinstance(error, ImportError | Warning | BrokenPipeError | MemoryError)
        if (
            worded
            or (foreseen and not false_size)
            or not (isinstance(error, Exception) or type(error).__name__ == "PanicException")
        ):
            raise
        if re.search(r"(?i)allocate memory|out of memory", str(error)):
            raise MemoryError(str(error)) from None
        raise ValueError(
            f"{path} could not be read: it may be cut off, damaged or protected ({error}). "
            "Save it again."
        ) from None


def open_source(path: Path, wanted: Sequence[str], options: ReadOptions) -> Source:
    """Open a table. The ``wanted`` names identify its header, and its sheet in a workbook."""
    if not path.is_file():
        cause = "is a folder or a pipe" if path.exists() else "does not exist"
        raise ValueError(f"{path} {cause}. Give the path of a data file.")
    with reading(path):
        check_bytes(path.stat().st_size, MAX_STREAMED_BYTES)
        with unpacked(path) as (content, file):
            start, packed = content.read(512), content is not file

        def starts(pattern: bytes) -> Any:
            return re.match(pattern, start, re.DOTALL)

        if kind := next(filter(lambda kind: starts(_NOT_READ[kind]), _NOT_READ), None):
            raise ValueError(
                f"{path} is {kind}, which is not read. Save the table as CSV or Parquet."
            )
        if options.sheet is not None and not (starts(_WORKBOOK) or starts(_R)):
            raise ValueError(f"--sheet is for workbooks and R files, and {path} is neither.")
        if starts(_JSON):
            return open_json(path, options.encoding)
        if not any(map(starts, (_WORKBOOK, _ARROW, _R, *_LABELLED))):
            return open_delimited(path, wanted, options)
        if packed:
            return _from_copy(path, wanted, options)
        if starts(_ARROW):
            return _arrow(path, start)
        check_bytes(path.stat().st_size, MAX_LOADED_BYTES)
        if starts(_WORKBOOK):
            return open_workbook(path, wanted, options.sheet)
        if starts(_R):
            return open_r(path, not starts(_R)[1], wanted, options)
        return open_labelled(path, _LABELLED[next(filter(starts, _LABELLED))], options.encoding)


def _from_copy(path: Path, wanted: Sequence[str], options: ReadOptions) -> Source:
    """Unpack a format that cannot be streamed. The copy lasts as long as its source."""
    folder = tempfile.mkdtemp()
    try:
        with (
            unpacked(path, MAX_LOADED_BYTES) as (content, _),
            (copy := Path(folder, path.name)).open("wb") as file,
        ):
            shutil.copyfileobj(content, file)
        with unpacked(copy) as (content, file):
            if content is not file:
                raise ValueError(f"{path} is packed twice. Unpack it first.")
        source = open_source(copy, wanted, options)
    except BaseException:
        shutil.rmtree(folder)
        raise
    weakref.finalize(source.read, shutil.rmtree, folder)
    return source


def _arrow(path: Path, start: bytes) -> Source:
    """Open a Parquet, Feather or Arrow stream file."""
    if start.startswith(b"PAR1"):
        parquet = importlib.import_module("pyarrow.parquet")
        # nanoseconds, the default, wrap round outside the years 1677 to 2262
        opened = partial(parquet.ParquetFile, path, coerce_int96_timestamp_unit="us")
        with opened() as file:
            schema, n_rows = file.schema_arrow, file.metadata.num_rows

        def batches(names: list[str]) -> Iterator[Any]:
            with opened() as file:
                yield from file.iter_batches(max(CHUNK_CELLS // len(names), 1), columns=names)

    else:
        check_bytes(path.stat().st_size, MAX_LOADED_BYTES)
        if start.startswith(b"\xff"):
            table = pa.ipc.open_stream(path.read_bytes()).read_all()
        else:
            table = importlib.import_module("pyarrow.feather").read_table(path)
        schema, n_rows = table.schema, len(table)

        def batches(names: list[str]) -> Iterator[Any]:
            return table.to_batches(max(CHUNK_CELLS // len(names), 1))

    check_width(len(schema))

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        done, chosen = 0, [schema.names[at] for at in positions]
        for batch in batches(chosen):
            columns = {
                at: _as_pandas(batch[name]) for at, name in zip(positions, chosen, strict=True)
            }
            yield (
                pd.DataFrame(columns).set_axis(pd.RangeIndex(done + 1, done + 1 + len(batch))),
                (done := done + len(batch)) / max(n_rows, 1),
            )

    factors = [at for at, kind in enumerate(schema.types) if pa.types.is_dictionary(kind)]
    first = next(read(factors), (pd.DataFrame(),))[0] if factors else pd.DataFrame()
    notes = {factors[at]: each for at, each in category_notes(first).items()}
    return Source([tidy_name(name) for name in schema.names], read, typed=True, notes=notes)


def _as_pandas(column: Any) -> pd.Series:
    """Keep integers beside nulls, and lists and records as Python's own."""
    column.validate(full=True)  # the readers take text and category codes on trust
    if pa.types.is_nested(column.type):
        return pd.Series(column.to_pylist(), dtype=object)
    return column.to_pandas(integer_object_nulls=True)
