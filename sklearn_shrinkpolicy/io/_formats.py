"""Opening a file by what it holds, whatever its name says."""

import re
import shutil
import tempfile
import traceback
import weakref
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._options import option
from ._arrow import open_arrow
from ._compressed import member_of, unpacked
from ._json import open_json
from ._r import open_r
from ._source import (
    MAX_LOADED_BYTES,
    MAX_STREAMED_BYTES,
    ReadOptions,
    Source,
    check_bytes,
)
from ._statistical import open_labelled
from ._text._delimited import open_delimited
from ._workbook import open_workbook

_PACKAGE = str(Path(__file__).parents[1])
_LABELLED = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "read_dta",
    rb"\$FL[23]": "read_sav",
    rb"\0{12}\xc2\xea\x81\x60": "read_sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "read_xport",
}
_WORKBOOK = rb"PK\x03\x04|\xd0\xcf\x11\xe0"
_TAR = rb"(?s:.{257})ustar(\x0000|  \0)"
_ARROW = rb"PAR1|ARROW1|FEA1|\xff{4}"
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
        if _speaks_for_itself(error, path):
            raise
        if re.search(r"(?i)allocate memory|out of memory", str(error)):
            raise MemoryError(str(error)) from None
        raise ValueError(
            f"{path} could not be read: it may be cut off, damaged or protected ({error}). "
            "Save it again."
        ) from None


def _speaks_for_itself(error: BaseException, path: Path) -> bool:
    """Tell whether an error is no sign of damage, or already names its cause."""
    if type(error) is ValueError:  # pandas and numpy raise these too, and name no remedy
        return traceback.extract_tb(error.__traceback__)[-1].filename.startswith(_PACKAGE)
    if isinstance(error, ImportError | Warning | BrokenPipeError | MemoryError):
        asked = re.search(r"alloc of size (\d+)", str(error))
        # no sound file needs one buffer that is huge, and also a thousand times its own size
        return not asked or int(asked[1]) <= max(MAX_LOADED_BYTES, 1000 * path.stat().st_size)
    # a reader written in Rust panics with a BaseException
    return not isinstance(error, Exception) and type(error).__name__ != "PanicException"


def open_source(path: Path, wanted: Sequence[str], options: ReadOptions) -> Source:
    """Open a table. The ``wanted`` names identify its header, and its sheet in a workbook."""
    if not path.is_file():
        cause = "is a folder or a pipe" if path.exists() else "does not exist"
        raise ValueError(f"{path} {cause}. Give the path of a data file.")
    with reading(path):
        check_bytes(path.stat().st_size, MAX_STREAMED_BYTES)
        if options.member is not None and _is_zip(path):
            return _from_copy(path, member_of(path, options.member), wanted, options)
        with unpacked(path) as (content, file):
            start = content.read(512)
            packed = content is not file
        if re.match(_TAR, start):
            return _from_copy(path, member_of(path, options.member), wanted, options)
        if options.member is not None:
            raise ValueError(
                f"{option('member')} is for zip and tar archives, and {path} is neither."
            )

        def starts(pattern: bytes) -> Any:
            return re.match(pattern, start, re.DOTALL)

        if kind := next(filter(lambda kind: starts(_NOT_READ[kind]), _NOT_READ), None):
            raise ValueError(
                f"{path} is {kind}, which is not read. Save the table as CSV or Parquet."
            )
        if options.sheet is not None and not (starts(_WORKBOOK) or starts(_R)):
            raise ValueError(
                f"{option('sheet')} is for workbooks and R files, and {path} is neither."
            )
        if starts(_JSON):
            return open_json(path, options.encoding)
        if not any(map(starts, (_WORKBOOK, _ARROW, _R, *_LABELLED))):
            return open_delimited(path, wanted, options)
        if packed:
            return _from_copy(path, _content(path), wanted, options)
        if starts(_ARROW):
            return open_arrow(path, start)
        check_bytes(path.stat().st_size, MAX_LOADED_BYTES)
        if starts(_WORKBOOK):
            return open_workbook(path, wanted, options.sheet)
        if starts(_R):
            return open_r(path, not starts(_R)[1], wanted, options)
        return open_labelled(path, _LABELLED[next(filter(starts, _LABELLED))], options.encoding)


def _is_zip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


@contextmanager
def _content(path: Path) -> Iterator[Any]:
    with unpacked(path, MAX_LOADED_BYTES) as (content, _):
        yield content


def _from_copy(
    path: Path, packed: AbstractContextManager[Any], wanted: Sequence[str], options: ReadOptions
) -> Source:
    """Unpack what cannot be streamed. The copy lasts as long as its source."""
    folder = tempfile.mkdtemp()
    copy = Path(folder, path.name)
    try:
        with packed as content, copy.open("wb") as file:
            shutil.copyfileobj(content, file)
        with unpacked(copy) as (content, file):
            if content is not file or re.match(_TAR, content.read(512)):
                raise ValueError(f"{path} is packed twice. Unpack it first.")
        source = open_source(copy, wanted, replace(options, member=None))
    except BaseException:
        shutil.rmtree(folder)
        raise
    weakref.finalize(source.read, shutil.rmtree, folder)
    return source
