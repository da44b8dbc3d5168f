"""Columns of any container as small integer codes, without a copy where they already are."""

from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from scipy import sparse

from .._typing import Array, Name, Table, Vector
from ._containers import columns_of, one_dimensional, shape_of, split_table
from ._keys import Keys, fold
from ._levels import as_objects, objects, plain, sort_levels

_HEAD = 4096


@dataclass(frozen=True)
class Column:
    """Row i holds ``levels[slots[codes[i] - low]]``; the slot ``len(levels)`` is missing."""

    codes: Array
    low: int
    slots: Array
    levels: Array
    order: Array | None = None  # the levels of ordered categories, as stated

    def positions(self, rows: Array | slice = slice(None)) -> Array:
        """Return the position among the levels of each of these rows."""
        return self.slots[self.codes[rows].astype(np.intp) - self.low]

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
    if not isinstance(text := getattr(values, "array", values), pd.arrays.ArrowStringArray):
        return pd.factorize(values)
    cells = pa.array(text)
    known = cells[:_HEAD].unique().drop_null()
    if len(cells) <= _HEAD or pc.index_in(cells[-100:].drop_null(), known).null_count > 1:
        return pd.factorize(values)
    found = pc.index_in(cells, known)
    if not found.null_count:
        return found.to_numpy(), pd.arrays.ArrowStringArray(known)
    codes, rest = found.fill_null(-1).to_numpy().copy(), cells.filter(found.is_null())
    known = pa.concat_arrays([known, rest.unique().drop_null()])
    codes[codes < 0] = pc.index_in(rest, known).fill_null(-1).to_numpy()
    return codes, pd.arrays.ArrowStringArray(known)


def _from_codes(codes: Array, uniques: Any, ordered: bool = False) -> Column:
    """Wrap codes that index ``uniques``, with −1 for missing."""
    index = pd.Index(uniques, tupleize_cols=False) if not isinstance(uniques, np.ndarray) else None
    levels, slots = sort_levels(uniques if index is None else index.to_numpy())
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
        low, high = int(values.min()), int(values.max())
        if high - low < max(256, len(values) // 4):
            slots = np.arange(high - low + 1)
            return Column(values, low, slots, slots + low)
    if kind == "O" and len(values) > 10_000:
        # repeated labels are usually the very same object, and addresses hash far faster
        addresses = np.frombuffer(np.ascontiguousarray(values).data, np.intp)
        if len(pd.unique(addresses[:: len(values) // 10_000])) < 5000:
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
    for start in range(0, len(codes), 1 << 16):
        part = codes[start : start + (1 << 16)]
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
    if (unit := getattr(dtype, "time_unit", None)) == "ns" or getattr(dtype, "time_zone", None):
        ticks = series.cast(nw.Int64).fill_null(pd.NaT.value).to_numpy()
        times = pd.Index(ticks.view(f"{'M' if dtype == nw.Datetime else 'm'}8[{unit}]"))
        if getattr(dtype, "time_zone", None):
            times = times.tz_localize("UTC").tz_convert(dtype.time_zone)
        return _from_codes(*pd.factorize(times))
    native = series.to_native()
    if hasattr(native, "to_physical") and dtype in (nw.Categorical, nw.Enum):
        order = objects(dtype.categories) if dtype == nw.Enum else None
        return replace(_from_series(series.cast(nw.String)), order=order)
    if dtype == nw.Categorical:  # a PyArrow dictionary, whose values may be of any type
        ordered = native.type.ordered
        return code_column(native.to_pandas() if ordered else native.cast(native.type.value_type))
    return _from_array(objects(series.to_list()))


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
        columns, names = _from_sparse(X), None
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
    entries = _from_array(matrix.data)
    width = len(entries.levels) + 1
    marks = np.append(1 + matrix.indices.astype(np.int64) * width + entries.positions(), 0)
    starts, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
    parts = (
        (marks[np.where(at < lengths, starts + at, -1)], 1 + matrix.shape[1] * width)
        for at in range(lengths.max(initial=0))
    )
    codes, distinct = pd.factorize(fold(parts, matrix.shape[0]))
    dense = matrix[first_rows(codes, len(distinct))].toarray()
    found = [sort_levels(values) for values in dense.T]
    return [Column(codes, 0, slots, levels) for levels, slots in found]


def keys_of(columns: list[Column], names: tuple[Name, ...] | None) -> Keys:
    """Return one key for each row of a small table."""
    codes = np.column_stack([column.positions() for column in columns])
    return Keys(tuple(column.levels for column in columns), codes, names, orders_of(columns))


def orders_of(columns: list[Column]) -> dict[int, Array]:
    """Return the stated orders, by the columns' positions."""
    return {at: column.order for at, column in enumerate(columns) if column.order is not None}


def code_labels(values: Vector, name: str) -> Column:
    """Code one column of labels, which may come as a table of one column."""
    if len(shape_of(values)) == 0 or len(columns := columns_of(values, name)) != 1:
        raise ValueError(f"{name} must have one value per row; got the shape {shape_of(values)}.")
    return code_column(columns[0], name)
