"""Polars, DuckDB and Spark. narwhals writes the queries; joins on null keys are their own.

Users' column names never reach a query, where dots, letter case or patterns could change their
meaning: the columns are renamed by position first.
"""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..._optional import require
from ..._typing import Array, Floats, Name, Table
from ...groups import Keys, code_table, keys_of
from ...parsing import widen
from .._moments import Moments
from .._roles import Roles
from ._assignment import Assignment, DerivedKey, Formula, KeySource, balanced
from ._limits import MAX_CELLS, check_size
from ._query import MomentsQuery, key_column

_Inputs = Callable[[Array], Mapping[str, Floats]]  # named numbers for a column's distinct values


class _KeyColumn(NamedTuple):
    """A user's column ``name``, its copy ``key``, and the ``token`` that joins match on.

    If the key holds bins, ``stand_ins`` has a value within each.
    """

    name: Name
    key: str
    token: str
    stand_ins: Array | None


class _Relational(ABC):
    def __init__(self, data: Table) -> None:
        self._data = data
        self.columns = self._names(data)
        self._aliases = [f"c{position}" for position in range(len(self.columns))]

    def _names(self, data: Table) -> list[str]:
        return list(data.columns)

    @abstractmethod
    def _rename(self, frame: Table, names: list[str]) -> Any:
        """Rename all the columns, by position."""

    def _with_keys(self, frame: Table, keys: Mapping[str, str]) -> Any:
        """Add a copy of some columns, under new names, in which text is compared byte by byte."""
        return (
            nw.from_native(frame)
            .with_columns(**{new: nw.col(old) for new, old in keys.items()})
            .to_native()
        )

    def _with_tokens(self, frame: Table, keys: list[str]) -> tuple[Any, list[str]]:
        """Add columns that identify the keys, and survive the trip here and back."""
        return frame, keys

    def _as_microseconds(self, frame: Table, key: str) -> Any:
        """Replace dates or times by the microseconds since 1970, in UTC if they have a zone."""
        return nw.from_native(frame).with_columns(nw.col(key).dt.timestamp("us")).to_native()

    @abstractmethod
    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        """Add the other columns of ``small`` to ``frame``, matching null keys too."""

    @abstractmethod
    def _collect(self, frame: Table) -> Any:
        """Bring a small result here, as a Polars or PyArrow table."""

    @abstractmethod
    def _send(self, table: Table) -> Any:
        """Turn a collected table back into a frame of this engine."""

    def _keyed(self, by: Sequence[str]) -> tuple[Any, list[str]]:
        keys = {
            f"k{position}": self._aliases[self.columns.index(name)]
            for position, name in enumerate(by)
        }
        return self._with_keys(self._rename(self._data, self._aliases), keys), list(keys)

    def summarise(self, roles: Roles) -> Moments:
        labels = list(dict.fromkeys([*roles.by, roles.treatment, *roles.strata]))
        frame, keys = self._keyed(labels)
        aliases = dict(zip([*self.columns, *labels], [*self._aliases, *keys], strict=True))
        needed = nw.from_native(frame).select(aliases[name] for name in roles.columns(self.columns))
        return MomentsQuery(roles, aliases).run(needed.to_native(), self._attach, self._collect)

    def assign(self, task: Assignment) -> Any:
        """Collect the distinct keys, decide them here, and join the decisions back."""
        frame, columns = self._with_key_columns(task)
        if task.formula is None:
            table = self._distinct(frame, columns)
            chosen = task.decide(_keys_of(table, columns)) if len(table) else np.zeros(0, np.intp)
            small = table.select(column.token for column in columns)
        else:
            frame, backend = self._with_choice(frame, columns, task.formula)
            chosen = np.arange(1 + len(task.formula.scores()))
            small = nw.from_dict({"choice": chosen}, backend=backend)

        outputs = {f"new{number}": values for number, values in enumerate(task.outputs.values())}
        decided = replace(task, outputs=outputs).added(small.to_native(), chosen)
        joined = nw.from_native(self._attach(frame, self._send(decided), small.columns))
        result = joined.select(*self._aliases, *outputs).to_native()
        return self._rename(result, [*self.columns, *task.outputs])

    def _with_key_columns(self, task: Assignment) -> tuple[Any, list[_KeyColumn]]:
        frame, copies = self._keyed(task.by)
        names = []
        keys = []
        for position, key in enumerate(task.keys or range(len(copies))):
            if isinstance(key, DerivedKey):
                names.append(key.name)
                keys.append(f"d{position}")
                frame = self._with_derived(frame, key, copies, keys[-1])
            else:
                names.append(task.by[key])
                keys.append(copies[key])
        frame, stand_ins = self._with_bins(frame, keys, task.cuts)
        frame, tokens = self._with_tokens(frame, keys)
        stand_in_values = map(stand_ins.get, range(len(keys)))
        return frame, list(map(_KeyColumn, names, keys, tokens, stand_in_values))

    def _with_derived(self, frame: Table, key: DerivedKey, copies: list[str], name: str) -> Any:
        """Add a derived key under this ``name``, from the ``copies`` of the columns in ``by``."""
        numbers = []
        for side, source in zip("ab", key.sources, strict=False):
            frame = self._with_numbers(frame, source, copies[source.place], name + side)
            numbers.append(_unless_absent(nw.col(name + side), source.absent))
        if key.period is None:
            return _with_column(frame, name, key.function(*numbers))

        def of_periods(periods: Array) -> dict[str, Floats]:
            return {name: key.function(np.array(periods, dtype=float) * key.period)}

        frame = _with_column(frame, f"{name}p", (numbers[0] / key.period).floor().cast(nw.Int64))
        return self._with_function_of(frame, f"{name}p", of_periods)

    def _with_numbers(self, frame: Table, source: KeySource, copy: str, name: str) -> Any:
        """Add a source's numbers or seconds. Text is read here, as ``predict`` reads it."""
        dtype = nw.from_native(frame).collect_schema()[copy]
        if dtype.is_numeric() and not source.is_date:
            return _with_column(frame, name, nw.col(copy).cast(nw.Float64))
        if dtype in (nw.Date, nw.Datetime) and source.is_date:
            source.check(bool(getattr(dtype, "time_zone", None)), dtype != nw.Date)
            frame = self._as_microseconds(_with_column(frame, name, nw.col(copy)), name)
            return _with_column(frame, name, nw.col(name).cast(nw.Float64) / 1e6)
        frame = _with_column(frame, f"{name}v", nw.col(copy))
        return self._with_function_of(frame, f"{name}v", lambda text: {name: source.read(text)})

    def _with_function_of(self, frame: Table, key: str, function: _Inputs) -> Any:
        frame, tokens = self._with_tokens(frame, [key])
        column = _KeyColumn(key, key, tokens[0], None)
        return self._attach(frame, self._send(self._inputs(frame, column, function)), tokens)

    def _inputs(self, frame: Table, column: _KeyColumn, function: _Inputs) -> Any:
        """Return a small table of a column's distinct tokens, and a function's numbers for each."""
        table = self._distinct(frame, [column])
        values = _keys_of(table, [column]).column(0) if len(table) else np.zeros(0)
        inputs = [
            nw.new_series(name, numbers, nw.Float64, backend=table.implementation)
            for name, numbers in function(values).items()
        ]
        return table.select(column.token).with_columns(*inputs).to_native()

    def _distinct(self, frame: Table, columns: Sequence[_KeyColumn]) -> Any:
        names = dict.fromkeys(name for column in columns for name in (column.key, column.token))
        distinct = nw.from_native(frame).select(*names).unique()
        table = nw.from_native(self._collect(distinct.head(MAX_CELLS + 1).to_native()))
        check_size(len(table))
        return table

    def _with_choice(
        self, frame: Table, columns: Sequence[_KeyColumn], formula: Formula
    ) -> tuple[Any, Any]:
        """Join each column's inputs, and add the "choice". Also return small tables' library."""
        joined = frame
        for position, column in enumerate(columns):
            small = self._inputs(frame, column, partial(formula.inputs, position))
            joined = self._attach(joined, self._send(small), [column.token])

        scores = {f"score{number}": score for number, score in enumerate(formula.scores(), 1)}
        scored = nw.from_native(joined).with_columns(**scores)
        backend = nw.from_native(small).implementation
        return scored.with_columns(choice=_highest(list(scores))).to_native(), backend

    def _with_bins(
        self, native: Table, keys: list[str], cuts_of: Mapping[int, Floats]
    ) -> tuple[Any, dict[int, Array]]:
        """Replace the keys that have cuts by their bins, and return a value within each bin."""
        frame = nw.from_native(native)
        schema = frame.collect_schema()
        frame = frame.with_columns(key_column(key, schema).alias(key) for key in keys)
        stand_ins = {}
        for position, cuts in cuts_of.items():
            key = keys[position]
            values = np.append(cuts, np.inf)
            if schema[key] in (nw.Date, nw.Datetime) and len(cuts):
                # a date belongs above a threshold that it equals, and is counted in microseconds
                frame = nw.from_native(self._as_microseconds(frame.to_native(), key))
                cuts = np.ceil(cuts * 1e6) - 1
                values = np.append(cuts[0], cuts + 1).astype(np.int64).astype("M8[us]")
            elif len(cuts) and not schema[key].is_numeric():
                continue
            frame = frame.with_columns(_binned(key, cuts).alias(key))
            stand_ins[position] = values
        return frame.to_native(), stand_ins


def _with_column(frame: Table, name: str, values: nw.Expr) -> Any:
    return nw.from_native(frame).with_columns(values.alias(name)).to_native()


def _float32_twins(numbers: Floats) -> Floats:
    """Return what a 4-byte column holds for each number, or the number if that reads as another."""
    twins = numbers.astype(np.float32).astype(float)
    return np.where(widen(twins) == numbers, twins, numbers)


def _unless_absent(number: nw.Expr, absent: Sequence[float]) -> nw.Expr:
    """Return null for NaN, and for these codes as a column of 8 or of 4 bytes holds them."""
    codes = np.array(absent, dtype=float)
    listed = np.union1d(codes, _float32_twins(codes)).tolist()
    tests = [~number.is_nan(), *(number != code for code in listed)]
    return nw.when(balanced(operator.and_, tests)).then(number)


def _keys_of(distinct: Any, key_columns: Sequence[_KeyColumn]) -> Keys:
    """Return the collected keys, with a stand-in value for each bin."""
    columns = code_table(distinct.select(column.key for column in key_columns).to_native())[0]
    for position, column in enumerate(key_columns):
        if column.stand_ins is not None:
            bins = columns[position].levels.astype(np.intp)
            columns[position] = replace(columns[position], levels=column.stand_ins[bins])
    return keys_of(columns, tuple(column.name for column in key_columns))


def _highest(names: list[str]) -> nw.Expr:
    """Return the number, from 1, of the first highest of these columns; 0 if all are negative."""
    best = nw.max_horizontal(*names) if len(names) > 1 else nw.col(*names)  # Spark needs two
    choice: nw.Expr = nw.when(best < 0).then(nw.lit(0, nw.Int64))
    for number, name in reversed(list(enumerate(names, 1))):
        is_chosen = (nw.col(name) == best) & (best >= 0)
        choice = nw.when(is_chosen).then(nw.lit(number, nw.Int64)).otherwise(choice)
    return choice


def _binned(key: str, cuts: Floats) -> nw.Expr:
    """Return how many thresholds a number is above; float32's 0.1 is not above 0.1."""
    if not len(cuts):
        return nw.when(~nw.col(key).is_null()).then(nw.lit(0, nw.Int32))
    number = nw.col(key).cast(nw.Float64)
    pairs = zip(cuts.tolist(), _float32_twins(cuts).tolist(), strict=True)
    tests = [
        (number > cut) & (number != twin) if twin > cut else number > cut for cut, twin in pairs
    ]
    return balanced(operator.add, [test.cast(nw.Int32) for test in tests])


class PolarsFrame(_Relational):
    """A ``polars.LazyFrame``."""

    def _names(self, data: Table) -> list[str]:
        return data.collect_schema().names()

    def _rename(self, frame: Table, names: list[str]) -> Any:
        return frame.rename(dict(zip(self._names(frame), names, strict=True)))

    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        # collected first: one plan that scans the source twice may cache all of its rows
        table = self._collect(small.head(MAX_CELLS + 1))
        check_size(len(table))
        return frame.join(table.lazy(), keys, "left", nulls_equal=True, maintain_order="left")

    def _collect(self, frame: Table) -> Any:
        return frame.collect(engine="streaming")

    def _send(self, table: Table) -> Any:
        return table.lazy()


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class DuckDBRelation(_Relational):
    """A ``duckdb.DuckDBPyRelation``."""

    def _rename(self, frame: Table, names: list[str]) -> Any:
        return frame.project(
            ", ".join(f"#{position} AS {_quoted(name)}" for position, name in enumerate(names, 1))
        )

    def _with_keys(self, frame: Table, keys: Mapping[str, str]) -> Any:
        types = dict(zip(frame.columns, map(str, frame.types), strict=True))
        added = []
        for new, old in keys.items():
            if types[old] in ("INTERVAL", "TIME WITH TIME ZONE"):
                raise ValueError(
                    "Groups cannot be matched on intervals, or on times of day with a zone, in "
                    "DuckDB. Cast that group column to a number or text."
                )
            collation = " COLLATE C" if types[old].startswith("VARCHAR") else ""
            added.append(f"{old}{collation} AS {new}")
        return frame.project(", ".join(["*", *added]))

    def _as_microseconds(self, frame: Table, key: str) -> Any:
        return frame.project(f"* REPLACE (epoch_us({key}) AS {key})")

    def _with_tokens(self, frame: Table, keys: list[str]) -> tuple[Any, list[str]]:
        added = [f"CAST({key} AS VARCHAR) COLLATE C AS t{key}" for key in keys]
        return frame.project(", ".join(["*", *added])), [f"t{key}" for key in keys]

    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        same = " AND ".join(f"l.{key} IS NOT DISTINCT FROM r.{key}" for key in keys)
        added = ", ".join(f"r.{name}" for name in small.columns if name not in keys)
        return (
            frame.set_alias("l").join(small.set_alias("r"), same, "left").project(f"l.*, {added}")
        )

    def _collect(self, frame: Table) -> Any:
        return frame.to_arrow_table()

    def _send(self, table: Table) -> Any:
        # a relation does not give away its connection, so the table goes in as constants
        duckdb = require("duckdb", "duckdb")
        columns = [
            duckdb.FunctionExpression(
                "unnest", duckdb.ConstantExpression(table[name].to_pylist())
            ).alias(name)
            for name in table.column_names
        ]
        return self._data.limit(0).aggregate("count(*)").project(*columns)


class SparkFrame(_Relational):
    """A ``pyspark.sql.DataFrame``."""

    def _rename(self, frame: Table, names: list[str]) -> Any:
        return frame.toDF(*names)

    def _with_keys(self, frame: Table, keys: Mapping[str, str]) -> Any:
        types = dict(frame.dtypes)
        added = []
        for new, old in keys.items():
            collation = " COLLATE UTF8_BINARY" if types[old].startswith("string") else ""
            added.append(f"{old}{collation} AS {new}")
        return frame.selectExpr("*", *added)

    def _as_microseconds(self, frame: Table, key: str) -> Any:
        # whole days and the time of day, so that the session's zone plays no part
        clock = f"CAST({key} AS TIMESTAMP_NTZ)"
        seconds = f"hour({clock}) * 3600 + minute({clock}) * 60 + extract(SECOND FROM {clock})"
        text = f"CAST((unix_date(CAST({key} AS DATE)) * 86400L + {seconds}) * 1000000 AS BIGINT)"
        text = f"unix_micros({key})" if dict(frame.dtypes)[key] == "timestamp" else text
        return frame.withColumn(key, require("pyspark.sql.functions", "spark").expr(text))

    def _with_tokens(self, frame: Table, keys: list[str]) -> tuple[Any, list[str]]:
        # as text, the two hours of a clock change would be one
        forms = {"timestamp": "unix_micros({})", "binary": "hex({})"}
        types = dict(frame.dtypes)
        added = (
            f"CAST({forms.get(types[key], '{}').format(key)} AS STRING) AS t{key}" for key in keys
        )
        return frame.selectExpr("*", *added), [f"t{key}" for key in keys]

    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        functions = require("pyspark.sql.functions", "spark")
        others = [f"{key}_other" for key in keys]
        small = small.withColumnsRenamed(dict(zip(keys, others, strict=True)))
        pairs = zip(keys, others, strict=True)
        same = [functions.col(key).eqNullSafe(functions.col(other)) for key, other in pairs]
        return frame.join(functions.broadcast(small), same, "left").drop(*others)

    def _collect(self, frame: Table) -> Any:
        return frame.toArrow()

    def _send(self, table: Table) -> Any:
        return self._data.sparkSession.createDataFrame(table)
