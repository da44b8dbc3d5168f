"""Matching the values in new rows with the fitted levels, however the new table spells them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Label, Name
from ..exceptions import NewRowsWarning
from ..parsing import (
    ColumnFacts,
    Dates,
    find_dates,
    is_missing_word,
    is_valid_date,
    looks_like_date,
    numbers_among,
    serial_dates,
    spelled_times,
    time_index,
)
from ._coding import Column
from ._keys import Keys
from ._levels import Coded, as_objects, objects, sort_levels


def conform(column: Column, known: Array, name: Name, order: str = "") -> Column:
    """Spell a column's bins, codes and dates as the ``known`` levels do, given any date order."""
    levels = column.levels
    both_numeric = levels.dtype.kind in "biuf" and known.dtype.kind in "biuf"
    if not len(levels) or not len(known) or both_numeric:
        return column

    if isinstance(as_objects(known[:1])[0], pd.Interval):
        respelled = _into_intervals(column, known, name, order)
    elif by_code := _value_labels(known):
        respelled = objects([by_code.get(level, level) for level in as_objects(levels)])
    else:
        respelled = _into_times(levels, known, name, order)
    return column if respelled is None else with_levels(column, respelled)


def with_levels(column: Column, respelled: Array) -> Column:
    """Replace a column's levels by ``respelled``, in which None marks a level as missing."""
    levels, positions = sort_levels(respelled)
    slots = np.append(positions, len(levels))[column.slots]
    return replace(column, levels=levels, slots=slots, order=None)


def _value_labels(known: Array) -> dict[Any, Coded]:
    """Map each code of a statistics package to its label."""
    if known.dtype.kind != "O":
        return {}
    return {level.code: level for level in known if isinstance(level, Coded)}


def _into_intervals(column: Column, known: Array, name: Name, order: str) -> Array | None:
    """Return the known bin of each level, which is a number, a time, or a bin written as text."""
    levels = column.levels
    try:
        bins = pd.IntervalIndex(known)
    except (TypeError, ValueError):
        return None
    if levels.dtype.kind in "iufM":
        is_point = np.ones(len(levels), dtype=bool)
        respelled = np.empty(len(levels), dtype=object)
        points = levels
    elif levels.dtype.kind == "O":
        by_text = {str(level): level for level in known}
        respelled = objects([by_text.get(level, level) for level in levels])
        is_point, points = _points(list(levels), bins, name, order)
    else:
        return None
    if bins.is_overlapping:
        return respelled if levels.dtype.kind == "O" else None

    positions = bins.get_indexer(points)
    if (positions < 0).any():
        _warn_if_outside(column, np.flatnonzero(is_point)[positions < 0], bins, name)
    respelled[is_point] = np.append(known, np.array([None]))[positions]
    return respelled


def _points(
    levels: list[Label], bins: pd.IntervalIndex, name: Name, order: str
) -> tuple[Array, Any]:
    """Mark the levels that are, or spell, a number or time that can be binned, and return those."""
    if not isinstance(bins.left, pd.DatetimeIndex):
        values = numbers_among(levels, ColumnFacts(extent=(bins.left.min(), bins.right.max())))
        return ~np.isnan(values), values[~np.isnan(values)]
    times = spelled_times(levels, name, ColumnFacts(date_order=order))
    times |= {level: level for level in levels if isinstance(level, pd.Timestamp)}
    is_time = np.array([level in times for level in levels], dtype=bool)
    in_utc = time_index([times[level] for level in compress(levels, is_time)], has_zone=True)
    return is_time, in_utc.tz_convert(bins.left.tz)


def _warn_if_outside(column: Column, outside: Array, bins: pd.IntervalIndex, name: Name) -> None:
    """Warn of the levels at these positions, which are in no bin, if any row holds one."""
    n_rows = np.bincount(column.positions(), minlength=len(column.levels) + 1)
    held = outside[n_rows[outside] > 0]
    if len(held):
        warn(
            f"Column {name!r} has values such as {column.levels[held[0]]} outside the fitted bins, "
            f"from {bins.left.min()} to {bins.right.max()}. They count as missing, as in "
            "pandas.cut.",
            NewRowsWarning,
        )


def _into_times(levels: Array, known: Array, name: Name, order: str) -> Array | None:
    """Return the known level that stands for the same time as each level, if both are dates."""
    old = dated_levels(known)
    if not old:
        return None
    new = dated_levels(levels)
    if new and isinstance(new[0], str) and set(new) <= set(old):
        return None
    # two spellings that could each be read in two ways can only be compared as text
    is_text = bool(new) and isinstance(new[0], str) and isinstance(old[0], str)
    strict = bool(new) and (not is_text or new[0][:4].isdigit() != old[0][:4].isdigit())
    old_dates = _as_dates(old, name, strict, order)
    if old_dates is None:
        return None

    if new:
        new_dates = _as_dates(new, name, strict, order or old_dates.spelling)
        new_times = None if new_dates is None else new_dates.times
    else:
        new = [level for level in as_objects(levels) if not is_missing_word(level)]
        new_times = serial_dates(new)
    if not new_times:
        return None
    _check_zones(next(filter(None, new_times)), next(filter(None, old_dates.times)), name)

    by_time = {time: level for time, level in zip(old_dates.times, old, strict=True) if time}
    matches = {level: by_time.get(time, level) for time, level in zip(new_times, new, strict=True)}
    return objects([matches.get(level, level) for level in as_objects(levels)])


def dated_levels(levels: Array) -> list[Label]:
    """Return the levels that are times, or that are written as dates."""
    # dates sort among the first levels, unless very many others start with a digit
    if levels.dtype.kind not in "OM" or not any(map(_is_dated, as_objects(levels[:20]))):
        return []
    return list(filter(_is_dated, as_objects(levels)))


def _as_dates(levels: list[Label], name: Name, strict: bool, order: str) -> Dates | None:
    """Return each level's time, or None for one that is no date of the calendar."""
    texts = [level for level in levels if isinstance(level, str)]
    dates = find_dates(texts, name, strict=strict, order=order) if texts else Dates([], "")
    if dates is None:
        texts = list(filter(is_valid_date, texts))
        dates = find_dates(texts, name, strict=strict, order=order)
    if dates is None:
        return None
    times = {level: level for level in levels if isinstance(level, pd.Timestamp)}
    times |= dict(zip(texts, dates.times, strict=True))
    return Dates(list(map(times.get, levels)), dates.spelling)


def _is_dated(level: Label) -> bool:
    return looks_like_date(level) if isinstance(level, str) else isinstance(level, pd.Timestamp)


def _check_zones(new: pd.Timestamp, old: pd.Timestamp, name: Name) -> None:
    if (new.tz is None) != (old.tz is None):
        has, had = ("has a", "had none") if new.tz else ("has no", "had one")
        raise ValueError(
            f"Column {name!r} {has} time zone here, and {had} in fit, so its times cannot be "
            "matched. Add or remove the zone first."
        )


def conform_columns(columns: Sequence[Column], known: Keys) -> list[Column]:
    """Conform each of a table's columns."""
    return list(map(conform, columns, known.levels, known.labels))
