"""Columns of any container as small integer codes, without a copy where they already are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from .._typing import Array, Label, Name, Table, Vector
from ._containers import columns_of, one_dimensional, shape_of, split_table
from ._keys import Keys, combine_codes
from ._levels import as_objects, objects, plain, sort_levels

_HEAD = 4096  # rows that usually show all of a column's labels
_SAMPLED = 10_000  # rows that tell whether a column repeats the same few objects
_SLICE = 1 << 16


@dataclass(frozen=True)
class Column:
    """A column as integers: row i holds ``levels[slots[codes[i] - low]]``.

    ``codes`` (n_rows,) are whatever integers the container already had, from ``low`` on, so they
    need no copy. ``slots`` maps them to the sorted ``levels``; the slot ``len(levels)`` is missing.
    """

    codes: Array
    low: int
    slots: Array
    levels: Array
    order: Array | None = None  # the levels of ordered categories, as stated

    def positions(self, rows: Array | slice = slice(None)) -> Array:
        """Return the position among the levels of each of these rows."""
        return self.slots[self.codes[rows].astype(np.intp) - self.low]

    def take(self, rows: Array) -> "Column":
        """Return these rows, with the same levels."""
        return replace(self, codes=self.codes[rows])

    def is_missing(self) -> Array:
        """Tell which rows have no value."""
        return self.positions() == len(self.levels)

    def position_in(self, labels: Sequence[Label]) -> Array:
        """Return the position of each row's value among a few labels, or −1."""
        positions = np.full(len(self.codes), -1, dtype=np.int16)
        for position, label in enumerate(labels):
            positions[self.equals(label)] = position
        return positions

    def equals(self, value: Any) -> Array:
        """Tell which rows hold ``value``."""
        value = plain(value)
        hits = np.array([level == value for level in as_objects(self.levels)] + [False])
        return hits[self.slots][self.codes.astype(np.intp) - self.low]


def factorize(values: Vector) -> tuple[Array, Any]:
    """Return what ``pandas.factorize`` does.

    Arrow finds text among known labels twice as fast as it collects them, and the first rows
    usually show them all.
    """
    text = getattr(values, "array", values)
    if not isinstance(text, pd.arrays.ArrowStringArray):
        return pd.factorize(values)
    cells = pa.array(text)
    labels = cells[:_HEAD].unique().drop_null()
    if len(cells) <= _HEAD or pc.index_in(cells[-100:].drop_null(), labels).null_count > 1:
        return pd.factorize(values)

    positions = pc.index_in(cells, labels)
    if not positions.null_count:
        return positions.to_numpy(), pd.arrays.ArrowStringArray(labels)
    codes = positions.fill_null(-1).to_numpy().copy()
    unmatched = cells.filter(positions.is_null())
    labels = pa.concat_arrays([labels, unmatched.unique().drop_null()])
    codes[codes < 0] = pc.index_in(unmatched, labels).fill_null(-1).to_numpy()
    return codes, pd.arrays.ArrowStringArray(labels)


def _from_codes(codes: Array, uniques: Any, ordered: bool = False) -> Column:
    """Wrap codes that index ``uniques``, with −1 for missing."""
    if not isinstance(uniques, np.ndarray):
        dtype = getattr(uniques, "dtype", None)  # pandas 2 would infer one, and warn
        uniques = pd.Index(uniques, dtype=dtype, tupleize_cols=False).to_numpy()
    levels, slots = sort_levels(uniques)
    codes = codes.astype(np.min_scalar_type(-len(slots) - 1), copy=False)
    order = levels[pd.unique(slots[slots < len(levels)])] if ordered else None
    if codes.min(initial=0) >= 0:
        return Column(codes, 0, slots, levels, order)
    return Column(codes, -1, np.append(len(levels), slots), levels, order)


def _from_array(values: Array) -> Column:
    kind = values.dtype.kind
    if kind == "b":
        return Column(values.view(np.uint8), 0, np.arange(2), np.array([False, True]))
    if kind in "iu" and len(values) and values.dtype != np.uint64:
        low = int(values.min())
        high = int(values.max())
        if high - low < max(256, len(values) // 4):
            slots = np.arange(high - low + 1)
            return Column(values, low, slots, slots + low)
    if kind == "O" and len(values) > _SAMPLED:
        # repeated labels are usually the very same object, and addresses hash far faster
        addresses = np.frombuffer(np.ascontiguousarray(values).data, np.intp)
        if len(pd.unique(addresses[:: len(values) // _SAMPLED])) < _SAMPLED // 2:
            codes, distinct = pd.factorize(addresses, size_hint=1024)
            return _from_codes(codes, values[first_rows(codes, len(distinct))])
    if kind in "UST":
        values = values.astype(object)
    elif values.dtype == np.float16:
        values = values.astype(np.float32)
    return _from_codes(*pd.factorize(values, size_hint=1024))


def first_rows(codes: Array, size: int) -> Array:
    """Return one row for each of the codes 0 to ``size − 1``."""
    rows = np.zeros(size, dtype=np.intp)
    for start in range(0, len(codes), _SLICE):
        part = codes[start : start + _SLICE]
        rows[part] = np.arange(start, start + len(part))
    return rows


def _from_series(series: Any) -> Column:
    """Code a Polars or PyArrow column inside its own library."""
    dtype = series.dtype
    if dtype in (nw.Int128, nw.UInt128) or "view" in str(getattr(series.to_native(), "type", "")):
        return _from_array(objects(series.to_list()))  # few kernels take these types
    if (dtype.is_integer() or dtype == nw.Boolean) and series.null_count() == 0:
        return _from_array(series.to_numpy())
    if dtype.is_float():
        return _from_array(series.cast(nw.Float64).to_numpy())
    if dtype == nw.String or dtype.is_integer():
        uniques = series.drop_nulls().unique().to_list()
        if uniques:
            codes = series.replace_strict(uniques, range(len(uniques)), return_dtype=nw.Int32)
            return _from_codes(codes.fill_null(-1).to_numpy(), objects(uniques))
    # Python's own times stop at microseconds, and take both hours of a clock change for one
    if getattr(dtype, "time_unit", None) == "ns" or getattr(dtype, "time_zone", None):
        return _from_codes(*pd.factorize(_exact_times(series)))
    native = series.to_native()
    if hasattr(native, "to_physical") and dtype in (nw.Categorical, nw.Enum):
        order = objects(dtype.categories) if dtype == nw.Enum else None
        return replace(_from_series(series.cast(nw.String)), order=order)
    if dtype == nw.Categorical:  # a PyArrow dictionary, whose values may be of any type
        ordered = native.type.ordered
        return code_column(native.to_pandas() if ordered else native.cast(native.type.value_type))
    return _from_array(objects(series.to_list()))


def _exact_times(series: Any) -> pd.Index:
    """Return a Polars or PyArrow column of times or durations, with every tick and its zone."""
    dtype = series.dtype
    ticks = series.cast(nw.Int64).fill_null(pd.NaT.value).to_numpy()
    kind = "datetime64" if dtype == nw.Datetime else "timedelta64"
    times = pd.Index(ticks.view(f"{kind}[{dtype.time_unit}]"))
    if getattr(dtype, "time_zone", None):
        return times.tz_localize("UTC").tz_convert(dtype.time_zone)
    return times


def code_column(values: Vector, name: str = "X") -> Column:
    """Code one column."""
    try:
        if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
            if isinstance(values.dtype, pd.CategoricalDtype):
                categorical: Any = getattr(values, "array", values)
                return _from_codes(categorical.codes, categorical.categories, categorical.ordered)
            if (
                isinstance(values.dtype, np.dtype)
                or getattr(values.dtype, "storage", "") == "python"
            ):
                return _from_array(np.asarray(values))
            return _from_codes(*factorize(values))
        if isinstance(values, np.ndarray):
            return _from_array(one_dimensional(values, name))
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            return _from_series(series.alias("x"))  # Polars would take ^a$ for a pattern
        return _from_array(one_dimensional(values, name))
    except (TypeError, OverflowError) as error:
        raise ValueError(
            f"{name} holds values that cannot name a group or an arm ({error}). "
            "Use numbers, text, booleans or dates."
        ) from None


def code_table(X: Table) -> tuple[list[Column], tuple[Any, ...] | None]:
    """Code every column of X, and return them with their names."""
    if sparse.issparse(X):
        columns = _from_sparse(X)
        names = None
    else:
        raw, names = split_table(X)
        columns = [code_column(values) for values in raw]
    if not columns:
        raise ValueError(
            f"X has 0 feature(s) (shape={np.shape(X)}) while a minimum of 1 is required. "
            "Give the columns that define the groups."
        )
    return columns, None if names is None else tuple(names)


def _from_sparse(X: Table) -> list[Column]:
    """Find the distinct rows from the stored entries, and make only those dense."""
    if X.ndim != 2:
        raise ValueError(f"X must be a table; got the shape {X.shape}. Reshape your data.")
    matrix = sparse.csr_array(X, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    codes, distinct = pd.factorize(_row_ids(matrix))
    dense = matrix[first_rows(codes, len(distinct))].toarray()
    return [Column(codes, 0, slots, levels) for levels, slots in map(sort_levels, dense.T)]


def _row_ids(matrix: Any) -> Array:
    """Return one integer per row of a CSR matrix, which only equal rows share."""
    entries = _from_array(matrix.data)
    n_values = len(entries.levels) + 1
    # one number for each pair of a column and a value; the last, 0, pads the shorter rows
    marks = np.append(1 + matrix.indices.astype(np.int64) * n_values + entries.positions(), 0)
    radix = 1 + matrix.shape[1] * n_values
    starts = matrix.indptr[:-1]
    lengths = np.diff(matrix.indptr)
    digits = (
        (marks[np.where(entry < lengths, starts + entry, -1)], radix)
        for entry in range(lengths.max(initial=0))
    )
    return combine_codes(digits, matrix.shape[0])


def keys_of(columns: list[Column], names: tuple[Name, ...] | None) -> Keys:
    """Return one key for each row of a small table."""
    codes = np.column_stack([column.positions() for column in columns])
    return Keys(tuple(column.levels for column in columns), codes, names, orders_of(columns))


def orders_of(columns: list[Column]) -> dict[int, Array]:
    """Return the stated orders, by the columns' positions."""
    orders = enumerate(column.order for column in columns)
    return {position: order for position, order in orders if order is not None}


def code_labels(values: Vector, name: str) -> Column:
    """Code one column of labels, which may come as a table of one column."""
    columns = columns_of(values, name) if shape_of(values) else []
    if len(columns) != 1:
        raise ValueError(f"{name} must have one value per row; got the shape {shape_of(values)}.")
    return code_column(columns[0], name)
