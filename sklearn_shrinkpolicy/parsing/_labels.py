"""Labels in a file. They become numbers only if that keeps every two of them apart."""

import re
import unicodedata
from typing import Any

from .._typing import Label

# no leading zero and no exponent: 007 and 1e5 are codes more often than numbers
_PLAIN_NUMBER = re.compile(r"-?(?:(?:0|[1-9][0-9]{0,40})(?:\.[0-9]+)?|\.[0-9]+)")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}(?:\.[0-9]{3})+(?:,[0-9]+)?")
_TRUTH = {"true": True, "false": False}


def trimmed(text: str) -> str:
    """Remove the spaces around a label, and write each accented letter as one character."""
    return unicodedata.normalize("NFC", text.strip())


def as_value(cell: Label, decimal: str = ".") -> Any:
    """Return the number or truth value that text spells plainly, or else the cell."""
    if not isinstance(cell, str):
        return cell
    text = cell
    if decimal == "," and ("." not in cell or _THOUSANDS.fullmatch(cell)):
        text = cell.replace(".", "").replace(",", ".")
    if not _PLAIN_NUMBER.fullmatch(text):
        return _TRUTH.get(cell.casefold(), cell)
    whole, _, fraction = text.partition(".")
    return float(text) if fraction.strip("0") else int(whole.rstrip("-") or 0)


def as_text(value: Label) -> str:
    """Return a label as text, in which 1.0 is written 1."""
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def as_one_type(levels: list[Label], decimal: str) -> dict[Label, Label]:
    """Map every level to a number or truth value if all plainly are those, or else to text."""
    values = {level: as_value(level, decimal) for level in levels}
    fractions = [value for value in values.values() if isinstance(value, float) and value % 1]
    has_text = any(isinstance(value, str) for value in values.values())
    # 1.1 and 1.10 are two labels, though 1 and 1.0 are one number
    if has_text or len(set(fractions)) < len(fractions) or _merges_thousands(values):
        return {level: as_text(level) for level in levels}
    return values


def _merges_thousands(values: dict[Label, Label]) -> bool:
    """Tell whether a label such as 1.000 would be read as another, such as 1."""
    return any(
        _THOUSANDS.fullmatch(level) and str(value) == level[:-4] and str(value) in values
        for level, value in values.items()
        if isinstance(level, str)
    )
