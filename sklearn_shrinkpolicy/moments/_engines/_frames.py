"""What Polars, DuckDB and Spark each do in their own way, such as joins on null keys."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

from ..._optional import require
from ..._typing import Table
from ._limits import MAX_CELLS, check_size
from ._relational import Relational


class PolarsFrame(Relational):
    """A ``polars.LazyFrame``."""

    library = "polars"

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


class DuckDBRelation(Relational):
    """A ``duckdb.DuckDBPyRelation``."""

    library = "duckdb"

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
        # epoch_us would take the coarser types through nanoseconds, which end in the year 2262
        is_coarse = str(frame.types[frame.columns.index(key)]) in ("TIMESTAMP_S", "TIMESTAMP_MS")
        time = f"CAST({key} AS TIMESTAMP)" if is_coarse else key
        # an infinite time counts as Python's last or first one, which is how DuckDB fetches it
        ends = f"IF({time} > 'epoch', TIMESTAMP '{datetime.max}', TIMESTAMP '{datetime.min}')"
        microseconds = f"IF(isinf({time}), epoch_us({ends}), epoch_us({time}))"
        return frame.project(f"* REPLACE ({microseconds} AS {key})")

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


class SparkFrame(Relational):
    """A ``pyspark.sql.DataFrame``."""

    library = "spark"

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
