"""The spellings that one value may have, and words that stray among numbers or dates."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from itertools import compress

import numpy as np

from .._checks import warn
from .._typing import Array, Label, Name
from ..exceptions import InputWarning

MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "<na>", "null", "."})
YES_NO = (
    ("no", "yes"), ("n", "y"), ("false", "true"), ("f", "t"), ("nein", "ja"), ("falsch", "wahr"),
    ("non", "oui"), ("faux", "vrai"), ("no", "sí"), ("no", "si"), ("falso", "verdadero"),
)  # fmt: skip
TRUTH = {word: value for pair in YES_NO for value, word in enumerate(pair)}
_DIGITS = re.compile(r"[-+]?(\d{1,40}(\.\d{0,40})?|\.\d{1,40})(e[-+]?\d\d?)?")

_DECIMAL_COMMA = re.compile(r"-?\d+,(\d{1,2}|\d{4,})")  # three digits could be thousands
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}([., ]\d{3})+")
_MOST_ANSWERS = 6  # levels of a question that is answered with yes, no and a few other words

# Words among numbers or dates are read as missing if they are rare: at most the first fraction
# relative to the rows with values, or at most the second relative to the distinct values.
_STRAY_ROWS = 0.05
_STRAY_VALUES = 0.15


def loose(text: Label) -> str:
    """Return text without the differences of case and spacing that people overlook."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().split())


def is_missing_word(level: Label) -> bool:
    """Tell whether a text is how some program writes a blank."""
    return isinstance(level, str) and level.strip().casefold() in MISSING_WORDS


def meaning(level: Label, is_yes_no: bool = False) -> Hashable:
    """Return what is left of a level without its case, spaces, leading zeros and type."""
    if isinstance(level, bool):
        return int(level)
    text = loose(level)
    if is_yes_no and text in TRUTH:
        return TRUTH[text]
    if _DECIMAL_COMMA.fullmatch(text):
        text = text.replace(",", ".")
    return Decimal(text) if _DIGITS.fullmatch(text) else text


def sole_matches(levels: Iterable[Label], known: Sequence[Label]) -> dict[Label, Label]:
    """Map each of some unknown levels that can mean only one ``known`` level to it."""
    answers = [level for level in known[: _MOST_ANSWERS + 1] if not is_missing_word(level)]
    is_yes_no = len(known) <= 3 and {meaning(level, True) for level in answers} == {0, 1}
    by_meaning: dict[Hashable, list[Label]] = {}
    for level in known:
        for reading in _readings(level, is_yes_no):
            by_meaning.setdefault(reading, []).append(level)
    by_answer = _by_answer(answers) if len(known) <= _MOST_ANSWERS else {}

    matches = {}
    for level in levels:
        readings = _readings(level, is_yes_no)
        candidates = {match for reading in readings for match in by_meaning.get(reading, ())}
        candidates = candidates or by_answer.get(TRUTH.get(loose(level)), set())
        if len(candidates) == 1 and not _are_versions(level, *candidates):
            matches[level] = candidates.pop()
    return matches


def numbers_meant(text: str) -> list[Decimal]:
    """Return each number that a text may stand for, when it is matched with known levels."""
    return [reading for reading in _readings(text, False) if isinstance(reading, Decimal)]


def _readings(level: Label, is_yes_no: bool) -> set[Hashable]:
    """Return all that a level may mean: 45% may be written 45 or 0.45, and 1.250 may be 1250."""
    readings = {meaning(level, is_yes_no)}
    if not isinstance(level, str):
        return readings
    text = loose(level)
    if _THOUSANDS.fullmatch(text):
        readings |= {meaning(re.sub("[., ]", "", text)), meaning(text.replace(",", "."))}
    if text.endswith("%") and isinstance(percentage := meaning(text[:-1]), Decimal):
        readings |= {percentage, percentage / 100}
    return readings


def _by_answer(levels: Sequence[Label]) -> dict[int | None, set[Label]]:
    """Return the words for no, and those for yes, if there are both."""
    words: dict[int | None, set[Label]] = {
        answer: {level for level in levels if TRUTH.get(loose(level)) == answer}
        for answer in (0, 1)
    }
    return words if all(words.values()) else {}


def _are_versions(first: Label, second: Label) -> bool:
    """Tell whether two texts of equal value are different labels: 1.1 and 1.10, or 1E3 and 1000."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    has_code = any(re.fullmatch(r"\d+e\d+", loose(text)) for text in (first, second))
    if has_code:
        return loose(first) != loose(second)
    return all(re.fullmatch(r"\d+\.\d*[1-9]0*", text) for text in (first, second))


def stray_words(levels: Sequence[Label], counts: Array, is_value: Array) -> list[str] | None:
    """Return the words in a column that is nearly all values, or None if it is not.

    Words for a blank are not listed. ``counts`` holds each level's rows.
    """
    others = zip(compress(levels, ~is_value), counts[~is_value], strict=True)
    strays = {level: count for level, count in others if not is_missing_word(level)}
    n_values = np.count_nonzero(is_value)
    if not n_values or not all(isinstance(word, str) for word in strays):
        return None
    are_rare = n_values > 1 and sum(strays.values()) <= _STRAY_ROWS * counts[is_value].sum()
    are_few = len(strays) <= _STRAY_VALUES * n_values and not re.search(r"\d", "".join(strays))
    return list(strays) if are_rare or are_few else None


def warn_of_strays(name: Name, kind: str, words: Sequence[str], n_rows: int) -> None:
    """Say that some cells were read as missing."""
    listed = ", ".join(f"{word!r:.40}" for word in words[:5]) + (
        " and others" if len(words) > 5 else ""
    )
    warn(
        f"Column {name!r} is read as {kind}, and its {n_rows:,} cell(s) with {listed} as missing. "
        "If that is wrong, correct them, or name the column in categorical_features.",
        InputWarning,
    )


def unreadable(name: Name, kind: str, example: Label) -> ValueError:
    """Return the error for a value in new rows that is not of the trial's ``kind``."""
    return ValueError(
        f"Column {name!r} held {kind} in fit, and now has {example!r:.60}. Convert such values, or "
        "leave them blank."
    )
