"""A text file's encoding."""

import codecs
from pathlib import Path

import numpy as np

from ..._checks import warn
from ..._options import option
from ...exceptions import InputWarning
from .._compressed import unpacked

BLOCK = 2**22  # also the longest line
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def count_lines(block: bytes) -> int:
    """Count line feeds, several times faster than ``bytes.count``."""
    return int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))


def _first_error(path: Path, encoding: str) -> tuple[int, bool] | None:
    """Return the first line that does not decode, and whether the text about it is mostly UTF-8."""
    decoder = codecs.getincrementaldecoder(encoding)()
    line = 1
    accents = 0  # a low count of the characters beyond ASCII that did decode
    with unpacked(path) as (content, _):
        while True:
            block = content.read(BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                loose_text = block.decode("utf-8", "replace")
                bad = loose_text.count("\ufffd")
                accents += len(loose_text) - len(loose_text.encode("ascii", "ignore")) - bad
                return line + block[: getattr(error, "start", 0)].count(b"\n"), accents >= 2 * bad
            if "\0" in text or (len(block) == BLOCK and "\n" not in text and "\r" not in text):
                raise ValueError(
                    f"{path} is not a table in a known format: it holds binary data, or a line "
                    "past the limit of 4 MB. Save it as CSV or Parquet."
                )
            if not block:
                return None
            line += count_lines(block)
            accents += max(len(block) - len(text) - 3, 0) // 3


def _evident_encoding(start: bytes) -> str | None:
    """Return the encoding that a byte order mark shows, or zeros in every second byte."""
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    for half, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if half.count(0) > max(0.3 * len(half), 0.8 * start.count(0)):
            return name
    return None


def find_encoding(path: Path, given: str | None) -> str:
    """Return an encoding in which the whole file decodes."""
    with unpacked(path) as (content, _):
        marked = _evident_encoding(content.read(1000))
    try:
        "".encode(given or "utf-8")
    except LookupError:
        raise ValueError(
            f"{option('encoding', given)} is not a known encoding. Try utf-8 or cp1252."
        ) from None
    encoding = given or marked or "utf-8"
    if (error := _first_error(path, encoding)) is None:
        return encoding
    line, stray = error
    if not (given or marked or stray) and _first_error(path, "cp1252") is None:
        warn(
            f"{path} is not UTF-8, so it was read as Windows-1252 (Western European). If labels "
            f"look wrong, name its code page with {option('encoding')}.",
            InputWarning,
        )
        return "cp1252"
    raise ValueError(
        f"{path} is not valid {encoding} text, at line {line:,}. Correct that line, name the code "
        f"page with {option('encoding')} or, if it holds binary data, save it as CSV or Parquet."
    )
