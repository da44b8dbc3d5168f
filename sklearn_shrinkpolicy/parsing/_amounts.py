"""Numbers as people write them, with currencies, percent signs and either decimal mark."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from .._typing import Array, Floats

_CURRENCY = (
    r"[A-Z]{0,2}\$|[€£¥₹₩₽₺₪₫₦₱฿]|kr\.?|zł|Kč|Fr\.|"
    r"USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|ZAR|KES"
)
# with a decimal point; a decimal comma is swapped to this form first
_NUMBER = (
    r"[-+]?(?:(?:\d+|[1-9]\d{0,2}(?:(?:,\d\d)*,\d{3}|(?:,\d{3})+|(?:[ '’]\d{3})+))(?:\.\d*)?|\.\d+)"
    r"(?:[eE][-+]?\d+)?"
)
_SWAP = str.maketrans(",.", ".,")


def amounts(texts: pd.Series, decimal: str) -> Floats:
    """Return the number that each text spells with this ``decimal`` mark, or NaN. 25% is 0.25."""
    bare = _bare(texts)
    if decimal == ",":
        bare = bare.str.translate(_SWAP)
    digits = bare.str.replace("[, '’]", "", regex=True).where(bare.str.fullmatch(_NUMBER), "nan")
    values = digits.to_numpy(object).astype(float)
    return np.where(texts.str.contains("%"), values / 100, values)


def _bare(texts: pd.Series) -> pd.Series:
    """Remove currency and percent signs, and write every kind of negative with a leading minus."""
    texts = texts.str.replace(_CURRENCY + "|%", "", regex=True).str.replace(r"\s+", " ", regex=True)
    texts = texts.str.strip().str.replace(r"^[−–-] ?", "-", regex=True)
    return texts.str.replace(r"^\( ?([^-+]+?) ?\)$|^([^-+]+)-$", r"-\1\2", regex=True)


def shown_mark(texts: pd.Series) -> str | None:
    """Return the decimal mark of the texts that can be read in one way only, if there are any."""
    with_point = ~np.isnan(amounts(texts, "."))
    with_comma = ~np.isnan(amounts(texts, ","))
    if (with_point == with_comma).all():
        return None
    return "." if with_point.sum() >= with_comma.sum() else ","


def mark_in_range(texts: pd.Series, extent: tuple[float, float] | None) -> str | None:
    """Return the decimal mark that alone puts some of these texts' numbers within a range."""
    if extent is None:
        return None
    marks = [mark for mark in ".," if pd.Series(amounts(texts, mark)).between(*extent).any()]
    return marks[0] if len(marks) == 1 else None


def is_amount(texts: pd.Series) -> Array:
    """Tell which texts spell a number with one decimal mark or the other."""
    return ~(np.isnan(amounts(texts, ".")) & np.isnan(amounts(texts, ",")))


def units_of(texts: pd.Series, values: Floats, earlier: Collection[str] = ()) -> set[str]:
    """Return the currencies and the percent sign in some texts, and any ``earlier`` ones.

    Beside percentages, a plain number other than 0 counts as a further unit, since 45 could mean
    45% or 4,500%. ``values`` holds the number that each text spells.
    """
    units = {*earlier, *texts.str.extract(f"({_CURRENCY}|%)")[0].dropna()}
    plain_values = np.nan_to_num(values[~texts.str.contains("%")])
    return units | {"no sign"} if "%" in units and plain_values.any() else units
