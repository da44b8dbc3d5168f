"""A file's content, unpacked as it is read."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pyarrow as pa

from .._options import option
from ._source import MAX_LOADED_BYTES, MAX_STREAMED_BYTES, check_bytes

MAX_EXPANSION = 300  # the largest ratio of unpacked to packed size, for content above _FREE_BYTES
_FREE_BYTES = 2**28
_DOCUMENTS = ("[Content_Types].xml", "mimetype")  # zip files that are workbooks and the like


class _Guarded(io.RawIOBase):
    """Unpacked ``content``, refused once it is too large in itself or for its ``file``."""

    def __init__(self, content: Any, file: Any, largest: int) -> None:
        self._content = content
        self._file = file
        self._largest = largest
        self._size = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        count = self._content.readinto(buffer)
        self._size += count
        check_bytes(self._size, self._largest)
        check_expansion(self._size, self._file.tell())
        return count


def check_expansion(size: int, packed: int) -> None:
    """Refuse content that is far larger than any real table's would be for its packed size."""
    if size > max(_FREE_BYTES, MAX_EXPANSION * packed):
        raise ValueError(
            f"The file expands more than {MAX_EXPANSION} times, which is the limit. If you trust "
            "it, unpack it first."
        )


def _member(path: Path, archive: zipfile.ZipFile) -> str | None:
    names = archive.namelist()
    return None if set(names) & {*_DOCUMENTS, "xl/workbook.xml"} else _pick(path, names, None)


def _pick(path: Path, names: list[str], wanted: str | None) -> str:
    """Return the archive's one file, or the one that has this name or ends with it."""
    names = [name for name in names if not re.search(r"/$|(^|/)(__MACOSX/|\.DS_Store$|\._)", name)]
    matches = [name for name in names if wanted in (None, name)]
    matches = matches or [name for name in names if name.endswith(f"/{wanted}")]
    if len(matches) != 1:
        listed = f"{names[:20]!r:.1000}" + (" and more" if len(names) > 20 else "")
        raise ValueError(
            f"{path} is an archive of {len(names)} files: {listed}. Name one with "
            f"{option('member')}."
        )
    return matches[0]


@contextmanager
def member_of(path: Path, wanted: str | None) -> Iterator[Any]:
    """Yield the content of one file in a zip or tar archive."""
    with path.open("rb") as file:
        if file.peek(4).startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(file)
            content = archive.open(_pick(path, archive.namelist(), wanted))
            yield _Guarded(content, file, MAX_LOADED_BYTES)
            return
    with _tar(path) as tar:
        name = _pick(path, [entry.name for entry in tar if entry.isfile()], wanted)
    with _tar(path) as tar:
        entry = next(entry for entry in tar if entry.isfile() and entry.name == name)
        check_expansion(
            entry.size, path.stat().st_size
        )  # a sparse entry is larger than the archive
        check_bytes(entry.size, MAX_LOADED_BYTES)
        yield tar.extractfile(entry)


@contextmanager
def _tar(path: Path) -> Iterator[tarfile.TarFile]:
    with (
        unpacked(path, MAX_LOADED_BYTES) as (content, _),
        tarfile.open(fileobj=content, mode="r|") as tar,
    ):
        yield tar


@contextmanager
def unpacked(path: Path, largest: int | None = None) -> Iterator[tuple[Any, Any]]:
    """Yield the content, and the file itself, which is the same object if it is not packed."""
    with path.open("rb") as file:
        content = _decompressor(path, file)
        if content is None:
            file.seek(0)
            yield file, file
        else:
            guarded = _Guarded(content, file, largest or MAX_STREAMED_BYTES)
            yield io.BufferedReader(guarded, 2**20), file


def _decompressor(path: Path, file: Any) -> Any:
    """Return a reader of the content, by the file's first bytes; None if it is not packed."""
    start = file.peek(10)[:10]
    if start.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    if re.match(rb"BZh\d(1AY&SY|\x17rE8P\x90)", start):
        return bz2.BZ2File(file)
    if start.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(file)
    if start.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(file, "zstd")
    if start.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(file)
        name = _member(path, archive)
        return None if name is None else archive.open(name)
    return None
