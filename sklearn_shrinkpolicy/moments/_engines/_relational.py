"""Polars, DuckDB and Spark. narwhals writes the queries; joins on null keys are their own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import narwhals.stable.v2 as nw

from ..._optional import require
from ..._typing import Array, Table
from ...groups import Keys, code_table, keys_of
from .._moments import Moments
from .._roles import Roles
from ._limits import MAX_CELLS, check_size
from ._query import key_column, query_moments


class _Relational(ABC):
    def __init__(self, data: Table) -> None:
        self._data = data
        self.columns = nw.from_native(data).collect_schema().names()

    @abstractmethod
    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        """Add the other columns of ``small`` to ``frame``, matching null keys too."""

    @abstractmethod
    def _collect(self, frame: Table) -> Any:
        """Bring a small result here, as a Polars or PyArrow table."""

    @abstractmethod
    def _send(self, table: Table) -> Any:
        """Turn a collected table back into a frame of this engine."""

    def summarise(self, roles: Roles) -> Moments:
        return query_moments(self._data, roles, self._attach, self._collect)

    def assign(
        self, by: Sequence[str], decide: Callable[[Keys], Array], labels: Array, name: str
    ) -> Any:
        frame = nw.from_native(self._data)
        schema, stem = frame.collect_schema(), nw.generate_temporary_column_name(8, self.columns)
        keys = [f"{stem}_{at}" for at in range(len(by))]
        frame = frame.with_columns(
            key_column(column, schema).alias(key) for column, key in zip(by, keys, strict=True)
        )
        distinct = self._collect(frame.select(keys).unique().head(MAX_CELLS + 1).to_native())
        table = nw.from_native(distinct)
        check_size(len(table))
        chosen = decide(keys_of(code_table(distinct)[0], tuple(by)))
        arms = nw.new_series(name, labels.tolist(), backend=table.implementation)
        small = self._send(table.with_columns(arms[chosen]).to_native())
        joined = nw.from_native(self._attach(frame.to_native(), small, keys))
        return joined.drop(keys).to_native()


class PolarsFrame(_Relational):
    """A ``polars.LazyFrame``."""

    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        # collected first: one plan that scans the source twice may cache all of its rows
        table = self._collect(small.head(MAX_CELLS + 1))
        check_size(len(table))
        return frame.join(table.lazy(), keys, "left", nulls_equal=True, maintain_order="left")

    def _collect(self, frame: Table) -> Any:
        return frame.collect(engine="streaming")

    def _send(self, table: Table) -> Any:
        return table.lazy()


_DUCKDB_KEY = (
    "Groups cannot be matched on {} in DuckDB. Cast that group column to a number or text."
)


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class DuckDBRelation(_Relational):
    """A ``duckdb.DuckDBPyRelation``."""

    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        same = " AND ".join(f"l.{key} IS NOT DISTINCT FROM r.{key}" for key in map(_quoted, keys))
        added = ", ".join(f"r.{_quoted(name)}" for name in small.columns if name not in keys)
        return (
            frame.set_alias("l").join(small.set_alias("r"), same, "left").project(f"l.*, {added}")
        )

    def _collect(self, frame: Table) -> Any:
        require("pyarrow", "duckdb")
        if "INTERVAL" in map(str, frame.types):
            raise ValueError(_DUCKDB_KEY.format("intervals"))
        return frame.to_arrow_table()

    def _send(self, table: Table) -> Any:
        # a relation does not give away its connection, so the table goes in as constants
        duckdb = require("duckdb", "duckdb")
        for column in table.columns:
            if getattr(column.type, "unit", "") == "ns" and any(
                getattr(value, "nanosecond", 0) for value in column.to_pylist()
            ):
                raise ValueError(_DUCKDB_KEY.format("times with nanoseconds"))
        columns = [
            duckdb.FunctionExpression(
                "unnest", duckdb.ConstantExpression(table[name].to_pylist())
            ).alias(name)
            for name in table.column_names
        ]
        return self._data.limit(0).aggregate("count(*)").project(*columns)


class SparkFrame(_Relational):
    """A ``pyspark.sql.DataFrame``."""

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
