"""Whether a column of text holds numbers, and which: one reading for files, fits and new rows."""

from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Floats, Label, Name
from ..exceptions import InputWarning
from ._amounts import amounts, is_amount, mark_in_range, shown_mark, units_of
from ._facts import ColumnFacts
from ._spelling import MISSING_WORDS, TRUTH, loose, stray_words, unreadable, warn_of_strays

_FEWEST_NUMBERS = 10  # in a fit, fewer distinct amounts in text serve just as well as levels


def words_among_numbers(
    column: pd.Series, missing_codes: Sequence[str] = (), counts: Array | None = None
) -> list[str] | None:
    """Return the stray words in text that is nearly all numbers, or None if it is not.

    007 is a code, and no number. If ``column`` holds distinct values, numbered from 0, then
    ``counts`` gives the rows of each.
    """
    absent = MISSING_WORDS | {code.strip().casefold() for code in missing_codes}
    texts = column.astype(str) if column.dtype == object else column
    texts = texts.astype("string[pyarrow]").str.strip().dropna()
    texts = texts[~texts.str.lower().isin(absent)]
    if not len(texts) or _look_like_codes(texts):
        return None
    # before pandas 2.3.3, fullmatch ties only the last alternative to the end
    odd = texts[~texts.str.fullmatch(r"(?:[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|[-+]?[iI]nf)")]
    if odd.empty:
        return []
    first = pd.Series(texts[:: len(texts) // 500 + 1].unique(), dtype=object)
    if is_amount(first).mean() < 0.4:  # parsing every distinct word would take long
        return None

    n_rows = texts.value_counts() if counts is None else pd.Series(counts[texts.index], texts)
    is_number = ~n_rows.index.isin(odd.unique())
    is_number[~is_number] = is_amount(pd.Series(n_rows.index[~is_number], dtype=object))
    return stray_words(n_rows.index.tolist(), n_rows.to_numpy(int), is_number)


def _look_like_codes(texts: pd.Series) -> bool:
    if texts.str.contains(r"^0\d|^\d{19,}$|^\d+[eE]\d+$|^\d+-$").any():
        return True
    first = texts[:5000].drop_duplicates()
    fractions = first[first.str.fullmatch(r"\d+\.\d*[1-9]0*")].str.rstrip("0")
    return len(first) <= 50 and bool(fractions.duplicated().any())  # versions: 1.1 is not 1.10


def spelled_numbers(texts: pd.Series, decimal: str, facts: ColumnFacts) -> tuple[Floats, Array]:
    """Return the number that each text stands for, and whether it can be read at all.

    Words for a blank and the missing codes give NaN. Words for yes and no give 1 and 0, unless
    the trial's numbers were larger.
    """
    by_word: dict[str, float] = dict(TRUTH) if facts.may_be_yes_no else {}
    if facts.extent is None:  # with no trial to go by, F may be a grade or a sex
        del by_word["f"], by_word["t"]
    by_word |= dict.fromkeys([*MISSING_WORDS, "none", *map(loose, facts.absent)], np.nan)

    words = texts.str.strip().str.casefold()
    is_word = words.isin(by_word).to_numpy()
    values = np.where(is_word, words.map(by_word), amounts(texts, decimal))
    is_readable = is_word | ~np.isnan(values)
    return np.where(np.isin(values, facts.absent_numbers), np.nan, values), is_readable


def mostly_numbers(
    levels: Sequence[Label], counts: Array, name: Name
) -> tuple[Floats, ColumnFacts] | None:
    """Read a trial's column of text as numbers, or return None unless nearly all of it is amounts.

    ``levels`` are the distinct values, and ``counts`` the rows of each. Return each level's number,
    and how the column was written. A column of whole numbers with no marks is taken for labels that
    were stored as text on purpose, and so is a column of amounts in more than one unit.
    """
    texts = _texts_of(levels)
    strays = words_among_numbers(pd.Series(levels, dtype=object), counts=counts)
    if strays is None or texts.str.fullmatch(r"\s*[-+]?\d+\s*").all():
        return None
    mark = shown_mark(texts)
    values, is_readable = _read(levels, mark or ".", ColumnFacts(stray_words=tuple(strays)))
    units = units_of(texts, values)
    if not is_readable.all() or len(units) > 1 or np.isfinite(values).sum() < _FEWEST_NUMBERS:
        return None

    if strays:
        warn_of_strays(name, "numbers", strays, counts[texts.str.strip().isin(strays)].sum())
    if mark is None and len(in_doubt := texts[texts.str.contains(r"\d,\d")]):
        warn(
            f"In column {name!r}, the comma in {in_doubt.iloc[0]} is read as thousands. If it "
            "marks decimals, convert the column to numbers first.",
            InputWarning,
        )
    return values, ColumnFacts(stray_words=tuple(strays), decimal=mark, percent="%" in units)


def read_numbers(levels: Sequence[Label], name: Name, facts: ColumnFacts) -> Floats:
    """Return the number of each distinct value in new rows, or raise if one has none.

    One decimal mark holds for all the values. It is the one that they show, or else the one that
    puts them in the trial's range, or else the trial's own.
    """
    values, is_readable = _read(levels, _mark_of(levels, facts), facts)
    if not is_readable.all():
        raise unreadable(name, "numbers", levels[int(is_readable.argmin())])
    return values


def numbers_among(levels: Sequence[Label], facts: ColumnFacts) -> Floats:
    """Do as :func:`read_numbers` does, but give NaN for each value that is no number."""
    return _read(levels, _mark_of(levels, facts), facts)[0]


def _mark_of(levels: Sequence[Label], facts: ColumnFacts) -> str:
    texts = _texts_of(levels)
    return shown_mark(texts) or mark_in_range(texts, facts.extent) or facts.decimal or "."


def clues_to_mark(levels: Sequence[Label], facts: ColumnFacts) -> Array:
    """Give each value a class, so that values of one class say the same about the decimal mark.

    The class records with which marks the value is a number, and with which it is in the trial's
    range.
    """
    texts = _texts_of(levels)
    clues = []
    for mark in ".,":
        values = pd.Series(amounts(texts, mark))
        clues += [values.notna(), values.between(*facts.extent or (-np.inf, np.inf))]
    return np.packbits(clues, axis=0)[0]


def as_float(number: Any) -> float:
    """Convert any real number. An integer of hundreds of digits becomes infinite."""
    try:
        return float(number)
    except OverflowError:
        return np.inf if number > 0 else -np.inf


def _texts_of(levels: Sequence[Label]) -> pd.Series:
    """Return the values that are text, with words that spell nothing in place of the others."""
    texts = [level if isinstance(level, str) else "(not text)" for level in levels]
    return pd.Series(texts, dtype=object)


def _read(levels: Sequence[Label], decimal: str, facts: ColumnFacts) -> tuple[Floats, Array]:
    """Do as :func:`spelled_numbers` does, for values of which some may be numbers already."""
    values, is_readable = spelled_numbers(_texts_of(levels), decimal, facts)
    stored = [place for place, level in enumerate(levels) if isinstance(level, Real | Decimal)]
    values[stored] = [as_float(levels[place]) for place in stored]
    is_readable[stored] = True
    return values, is_readable
