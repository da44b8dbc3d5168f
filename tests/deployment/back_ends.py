"""Each place where a policy can decide, as a function from a PyArrow table to a list of arms."""

import json
import sqlite3

import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest

from sklearn_shrinkpolicy import apply_policy, save_policy, to_sql

ZONE = "America/New_York"  # of every database, so that a use of its own zone shows

_POSTGRES_TYPES = {
    "string": "text",
    "int64": "bigint",
    "double": "float8",
    "float": "real",
    "bool": "boolean",
    "date32[day]": "date",
}


class DatabaseError(Exception):
    """The database refused the query."""


def _arms(decided):
    return decided.sort_values("row")["decision"].tolist()


def in_pandas(policy, table, request):
    return _arms(apply_policy(policy, table.to_pandas()))


def in_polars(policy, table, request):
    return _arms(apply_policy(policy, pl.from_arrow(table))[["row", "decision"]].to_pandas())


def in_lazy_polars(policy, table, request):
    decided = apply_policy(policy, pl.from_arrow(table).lazy())
    return _arms(decided.select("row", "decision").collect().to_pandas())


def in_the_command(policy, table, request):
    """The file is Parquet, whose columns keep their types."""
    folder = request.getfixturevalue("tmp_path")
    save_policy(policy, folder / "policy.json")
    pyarrow.parquet.write_table(table, folder / "new.parquet")
    result = request.getfixturevalue("run")("predict policy.json new.parquet --format json")
    if result.status:
        raise ValueError(result.refusal())
    return [row["decision"] for row in json.loads(result.out)]


def in_dask(policy, table, request):
    dask = pytest.importorskip("dask")
    with dask.config.set({"dataframe.convert-string": False}):  # which would turn dates into text
        frame = pytest.importorskip("dask.dataframe").from_pandas(table.to_pandas(), npartitions=15)
        return _arms(apply_policy(policy, frame).compute(scheduler="sync"))


def _duckdb(table):
    link = pytest.importorskip("duckdb").connect()
    link.execute(f"SET TIME ZONE '{ZONE}'")
    link.from_arrow(table).create("t")
    return link


def in_duckdb(policy, table, request):
    return _arms(apply_policy(policy, _duckdb(table).table("t")).project('"row", decision').df())


def _spark_frame(table, request):
    from pyspark.sql.pandas.types import from_arrow_schema

    session = request.getfixturevalue("spark")
    session.conf.set("spark.sql.session.timeZone", ZONE)
    request.addfinalizer(lambda: session.conf.unset("spark.sql.session.timeZone"))
    plain = table.rename_columns([f"c{position}" for position in range(table.num_columns)])
    schema = from_arrow_schema(plain.schema, prefer_timestamp_ntz=True)
    return session.createDataFrame(plain, schema).toDF(*table.column_names).coalesce(1)


def in_spark(policy, table, request):
    decided = apply_policy(policy, _spark_frame(table, request))
    return _arms(decided.select("row", "decision").toArrow().to_pandas())


def _query(run, policy, dialect, error):
    query = f"SELECT {to_sql(policy, dialect=dialect)} FROM t ORDER BY t.row"
    try:
        return [row[0] for row in run(query)]
    except error as refusal:
        raise DatabaseError(str(refusal)) from None


def _create(link, table, types, mark, rows):
    names = ['"' + name.replace('"', '""') + '"' for name in table.column_names]
    link.execute("DROP TABLE IF EXISTS t")
    link.execute(f"CREATE TABLE t ({', '.join(map('{} {}'.format, names, types))})")
    link.cursor().executemany(f"INSERT INTO t VALUES ({', '.join([mark] * len(names))})", rows)


def in_sqlite(policy, table, request):
    """Times are kept as text, and a column has no type, as in a table that a program filled."""
    link = sqlite3.connect(":memory:")
    rows = [
        [value.isoformat() if hasattr(value, "isoformat") else value for value in row.values()]
        for row in table.to_pylist()
    ]
    _create(link, table, [""] * table.num_columns, "?", rows)
    try:
        return _query(lambda query: link.execute(query).fetchall(), policy, "sqlite", sqlite3.Error)
    finally:
        link.close()


def in_duckdb_sql(policy, table, request):
    link = _duckdb(table)
    error = pytest.importorskip("duckdb").Error
    return _query(lambda query: link.execute(query).fetchall(), policy, "duckdb", error)


def _postgres_type(kind):
    if pa.types.is_timestamp(kind):
        return "timestamptz" if kind.tz else "timestamp"
    return _POSTGRES_TYPES[str(kind)]


def in_postgres(policy, table, request):
    link = request.getfixturevalue("postgres")
    link.execute(f"SET TIME ZONE '{ZONE}'")
    rows = [list(row.values()) for row in table.to_pylist()]
    _create(link, table, map(_postgres_type, table.schema.types), "%s", rows)
    error = pytest.importorskip("psycopg").Error
    return _query(lambda query: link.execute(query).fetchall(), policy, "postgres", error)


def in_spark_sql(policy, table, request):
    _spark_frame(table, request).createOrReplaceTempView("t")
    session = request.getfixturevalue("spark")
    error = pytest.importorskip("pyspark.errors").PySparkException
    return _query(lambda query: session.sql(query).collect(), policy, "spark", error)
