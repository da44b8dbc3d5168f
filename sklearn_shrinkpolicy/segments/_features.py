"""Raw columns of any kind, as a few bins each."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._typing import Array, Floats, Name, Table, Vector
from ..groups import (
    Column,
    Keys,
    as_objects,
    code_column,
    conform,
    keys_of,
    numbers,
    read_dates,
    shape_of,
    split_table,
    widen,
)
from ._thresholds import thresholds

MAX_COLUMNS, MAX_TEXT_LEVELS, MAX_TOTAL_BINS = 100, 1000, 2500
_KEPT_LEVELS = 100
_FEW = 5  # people, below which a level joins the other rare ones


@dataclass(frozen=True, eq=False)
class Feature:
    """How the column at ``position`` is binned.

    A "number", "binary" or "date" has ``cuts`` as thresholds. A "level" or "rank" (an ordered
    level) has them as its values, and one more bin for rare and unseen ones. The last bin is
    always for missing values.
    """

    position: int
    name: Name
    kind: str
    cuts: Array
    unit: str = ""  # "UTC"; "days" for durations; for dates as text "ISO", "day first" and so on

    @property
    def size(self) -> int:
        """The number of bins."""
        return len(self.cuts) + 2

    @property
    def is_level(self) -> bool:
        """Whether the bins are values, and not ranges."""
        return self.kind in ("level", "rank")

    def bins(self, column: Vector) -> Array:
        """Return each row's bin."""
        if self.is_level:
            given = conform(code_column(column, f"Column {self.name!r}"), self.cuts, self.name)
            found = level_keys(self.cuts).locate(level_keys(given.levels))
            found = np.append(np.where(found < 0, self.size - 2, found), self.size - 1)
            return found.astype(np.uint8)[given.positions()]
        kind, values = _read(column, self.name, True, self.unit)
        kind = kind.partition(" ")[0]
        if kind != (wanted := "date" if self.kind == "date" else "number"):
            if (
                (values.positions() == len(values.levels)).all()
                if kind == "level"
                else np.isnan(values).all()
            ):
                return np.full(len(column), self.size - 1, dtype=np.uint8)
            raise ValueError(
                f"Column {self.name!r} held {wanted}s in fit, and now does not. Convert it."
            )
        found = np.searchsorted(self.cuts, values, "right" if kind == "date" else "left")
        return np.where(np.isnan(values), self.size - 1, found).astype(np.uint8)


def level_keys(levels: Array, name: Name = None) -> Keys:
    """Return one column's values as keys."""
    return keys_of([code_column(levels)], None if name is None else (name,))


def raw_columns(X: Table) -> tuple[list[Any], tuple[Name, ...] | None]:
    """Return X's columns as they are, and their names."""
    shape = shape_of(X)
    if len(shape) == 2 and not 0 < shape[1] <= MAX_COLUMNS:
        raise ValueError(
            f"X has {shape[1]:,} feature(s) (shape={shape}) while a minimum of 1 is required, and "
            f"at most {MAX_COLUMNS} are searched. Pass raw columns, with no encoder."
        )
    columns, names = split_table(X.toarray() if sparse.issparse(X) else X)
    return columns, None if names is None else tuple(names)


def _read(column: Vector, name: Name, as_number: bool = False, unit: str = "") -> tuple[str, Any]:
    """Return "number" or "date" (in seconds, UTC) with floats, or "level" with a coded column.

    Any unit follows the kind, after a space.
    """
    series = nw.from_native(column, series_only=True, pass_through=True)
    typed = isinstance(series, nw.Series)
    if (
        (series.dtype.is_integer() or series.dtype.is_float())
        if typed
        else column.dtype.kind in "iuf"
    ):
        return "number", widen(numbers(column, f"Column {name!r}"))
    found = code_column(column, f"Column {name!r}")
    levels = found.levels
    kinds = set(map(type, as_objects(levels[:1] if levels.dtype.kind != "O" else levels)))
    if (typed and series.dtype in (nw.Categorical, nw.Enum) and not as_number) or not kinds:
        return "level", found
    if kinds == {str} and (spelled := _read_text_dates(levels, name, as_number, unit)):
        return f"date {spelled[0]}", np.append(spelled[1], np.nan)[found.positions()]
    if kinds == {pd.Timestamp}:
        kind, values = (
            "date" + " UTC" * (as_objects(levels[:1])[0].tz is not None),
            _seconds(levels),
        )
    elif kinds == {pd.Timedelta}:
        kind, values = "number days", pd.to_timedelta(levels).to_numpy() / np.timedelta64(1, "D")
    elif all(issubclass(k, Real | Decimal) for k in kinds) and (kinds != {bool} or as_number):
        kind, values = "number", levels.astype(float)
    else:
        return "level", found
    return kind, np.append(values, np.nan)[found.positions()]


def _seconds(times: Any) -> Floats:
    plain_times = pd.to_datetime(times, utc=True).tz_localize(None).to_numpy()
    return (plain_times - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def _read_text_dates(
    levels: Array, name: Name, strict: bool, unit: str
) -> tuple[str, Floats] | None:
    """Return how these texts spell dates, and their seconds. An empty text is missing."""
    texts, seconds = levels[levels != ""].tolist(), np.full(len(levels), np.nan)
    order = unit if unit in ("day first", "month first") else ""
    if not (dates := read_dates(texts, name, strict=strict, order=order)):
        return None
    seconds[levels != ""] = _seconds(dates)
    if texts[0][:4].isdigit():
        return "UTC" if dates[0].tz else "ISO" if texts[0][4] == "-" else "year first", seconds
    day_first = dates == read_dates(texts, name, order="day first")
    return "day first" if day_first else "month first", seconds


def find_feature(
    position: int, name: Name, column: Vector, used: Array | slice, count: Floats | None
) -> tuple[Feature, Floats] | str:
    """Bin a column, and give a value for each bin in order; or say why it is left out."""
    kind, values = _read(column, name)
    if kind == "level":
        return _find_levels(position, name, values, used, count)
    (kind, _, unit), values = kind.partition(" "), values[used]
    finite = np.isfinite(values)
    if (infinite := np.isinf(values)).any():  # just beyond the rest, so that a cut can part them
        reach = 2 * np.abs(values[finite]).max(initial=0) + 1
        values, finite = np.clip(values, -reach, reach), finite | infinite
    if count is None:
        distinct, weights = np.unique(values[finite], return_counts=True)
    else:
        distinct, inverse = np.unique(values[finite], return_inverse=True)
        weights = np.bincount(inverse, count[finite])
    if len(distinct) + np.isnan(values).any() < 2:
        return "is constant"
    whole = (
        kind == "number" and not (distinct % 1).any() and len(distinct) > 50 and weights.max() <= 1
    )
    if whole and (np.ptp(distinct) < 10 * len(distinct) or re.search(r"(?i)(\b|_)id$", str(name))):
        return "looks like an identifier"
    cuts = thresholds(distinct, 1.0 * weights, kind == "date") if len(distinct) > 1 else np.zeros(0)
    bins = np.searchsorted(cuts, distinct, "right" if kind == "date" else "left")
    starts = np.searchsorted(bins, np.arange(len(cuts) + 1))
    cumulative = np.append(0, np.cumsum(weights))
    middles = (cumulative[starts] + cumulative[np.append(starts[1:], -1)]) / 2
    medians = distinct[np.searchsorted(cumulative[1:], middles)]
    return Feature(
        position, name, "binary" if distinct.tolist() == [0, 1] else kind, cuts, unit
    ), medians


def _find_levels(
    position: int, name: Name, column: Column, used: Array | slice, count: Floats | None
) -> tuple[Feature, Floats] | str:
    weights = np.bincount(column.positions(used), count, len(column.levels) + 1)
    if (n_levels := np.count_nonzero(weights)) < 2:
        return "is constant"
    if n_levels > max(weights[:-1].sum() / 2, 20):
        return "looks like an identifier"
    if n_levels > MAX_TEXT_LEVELS:
        raise ValueError(
            f"Column {name!r} has {n_levels:,} levels, and the limit is {MAX_TEXT_LEVELS:,}. Merge "
            "them, convert the column to numbers or dates, or leave it out."
        )
    common = np.sort(np.argsort(-weights[:-1], kind="stable")[:_KEPT_LEVELS])
    levels = column.levels[common[weights[common] >= (_FEW if n_levels > 20 else 1e-300)]]
    if not len(levels):
        return "has only rare values"
    stated = {} if column.order is None else {0: column.order}
    ranks = replace(level_keys(levels), orders=stated).ranks(0)
    if ranks is None or not (stated or isinstance(levels[0], pd.Interval | pd.Period)):
        return Feature(position, name, "level", levels), np.zeros(0)
    return Feature(position, name, "rank", levels[np.argsort(ranks)]), np.arange(
        len(levels), dtype=float
    )
