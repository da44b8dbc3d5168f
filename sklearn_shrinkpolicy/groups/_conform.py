"""One value is one group, however a later table spells it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._checks import is_number, warn
from .._typing import Array, Label, Name
from ._coding import Column, keys_of
from ._keys import Keys
from ._levels import Coded, as_objects, objects, sort_levels

_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)? ?(Z|[+-]\d\d(:?\d\d)?)?)?")
_SLASHED = re.compile(r"(\d{1,4})([/.-])(\d\d?)\2(\d{1,4})( \d\d?:\d\d(:\d\d)?)?")


def read_dates(
    texts: Sequence[Any], name: Name, *, strict: bool = True, order: str = ""
) -> list[Any] | None:
    """Return the times that these texts all spell, or None.

    If day and month could be either way round, raise or, unless ``strict``, return None. A known
    ``order``, "day first" or "month first", settles it.
    """
    if not len(texts) or not all(isinstance(text, str) for text in texts):
        return None
    if all(map(_ISO.fullmatch, texts)):
        return _parsed(texts)
    parts = [found.groups("") for text in texts if (found := _SLASHED.fullmatch(text))]
    if len(parts) < len(texts) or not all(4 in (len(p[0]), len(p[3])) for p in parts):
        return None
    if all(len(p[0]) == 4 for p in parts):
        return _parsed([f"{a}-{b:0>2}-{c:0>2}{time}" for a, _, b, c, time, _ in parts])
    day_first = _parsed([f"{c}-{b:0>2}-{a:0>2}{time}" for a, _, b, c, time, _ in parts])
    month_first = _parsed([f"{c}-{a:0>2}-{b:0>2}{time}" for a, _, b, c, time, _ in parts])
    if order:
        return day_first if order == "day first" else month_first
    if not (day_first and month_first and day_first != month_first):
        return day_first or month_first
    if not strict:
        return None
    raise ValueError(
        f"Column {name!r} has dates such as {texts[0]!r}, in which day and month could be either "
        "way round. Write them as year-month-day."
    )


def _parsed(texts: Sequence[str]) -> list[Any] | None:
    try:
        return [pd.Timestamp(text) for text in texts]
    except ValueError:
        return None


def conform(column: Column, known: Array, name: Name) -> Column:
    """Spell a column's values as the ``known`` levels do, where they mean the same."""
    levels = column.levels
    if (
        not len(levels)
        or not len(known)
        or (levels.dtype.kind in "biuf" and known.dtype.kind in "biuf")
    ):
        return column
    first = as_objects(known[:1])[0]
    if isinstance(first, pd.Interval):
        found = _into_intervals(column, known, name)
    elif known.dtype.kind == "O" and (codes := {k.code: k for k in known if isinstance(k, Coded)}):
        found = objects([codes.get(level, level) for level in as_objects(levels)])
    else:
        found = _into_times(levels, known, name)
    if found is None:
        return column
    levels, positions = sort_levels(found)
    return replace(
        column, levels=levels, slots=np.append(positions, len(levels))[column.slots], order=None
    )


def _into_intervals(column: Column, known: Array, name: Name) -> Array | None:
    levels = column.levels
    try:
        bins = pd.IntervalIndex(known)
    except (TypeError, ValueError):
        return None
    if levels.dtype.kind == "O" and isinstance(levels[0], str):
        by_text = {str(level): level for level in known}
        return objects([by_text.get(level, level) for level in levels])
    if levels.dtype.kind == "O" and all(
        is_number(level) or isinstance(level, Decimal) for level in levels
    ):
        levels = levels.astype(float)
    if bins.is_overlapping or levels.dtype.kind not in "iufM":
        return None
    found = bins.get_indexer(levels)
    outside = found < 0
    if (
        outside.any()
        and (
            outside := outside
            & (np.bincount(column.positions(), minlength=len(levels) + 1)[:-1] > 0)
        ).any()
    ):
        warn(
            f"Column {name!r} has values such as {levels[outside][0]} outside the "
            "fitted bins, from "
            f"{bins.left.min()} to {bins.right.max()}. They count as missing, as in pandas.cut."
        )
    return np.append(known, np.array([None]))[found]


def _into_times(levels: Array, known: Array, name: Name) -> Array | None:
    if levels.dtype.kind not in "OM" or known.dtype.kind not in "OM":
        return None
    # text that starts with a digit sorts early, so the first few levels tell
    if not all(any(map(_is_dated, as_objects(each[:20]))) for each in (levels, known)):
        return None
    new, old = ([v for v in as_objects(each) if _is_dated(v)] for each in (levels, known))
    texts = isinstance(new[0], str) and isinstance(old[0], str)
    if texts and not set(new).isdisjoint(old):
        return None  # one spelling
    strict = not texts or bool(_ISO.fullmatch(new[0])) != bool(_ISO.fullmatch(old[0]))
    times, fitted = (
        each
        if all(isinstance(v, pd.Timestamp) for v in each)
        else read_dates(each, name, strict=strict)
        for each in (new, old)
    )
    if times is None or fitted is None:
        return None
    if (times[0].tz is None) != (fitted[0].tz is None):
        has, had = ("has a", "had none") if times[0].tz else ("has no", "had one")
        raise ValueError(
            f"Column {name!r} {has} time zone here, and {had} in fit, so its times cannot be "
            "matched. Add or remove the zone first."
        )
    by_time = dict(zip(fitted, old, strict=True))
    matches = {level: by_time.get(time, level) for time, level in zip(times, new, strict=True)}
    return objects([matches.get(level, level) for level in as_objects(levels)])


def _is_dated(level: Label) -> bool:
    if not isinstance(level, str):
        return isinstance(level, pd.Timestamp)
    return bool(_ISO.fullmatch(level) or _SLASHED.fullmatch(level))


def conform_columns(columns: Sequence[Column], known: Keys) -> list[Column]:
    """Conform each of a table's columns."""
    return [conform(*each) for each in zip(columns, known.levels, known.labels, strict=False)]


def conform_keys(keys: Keys, known: Keys) -> Keys:
    """Conform keys, which may then repeat."""
    columns = [
        Column(codes, 0, np.arange(len(own) + 1), own)
        for own, codes in zip(keys.levels, keys.codes.T, strict=True)
    ]
    return keys_of(conform_columns(columns, known), keys.names)
