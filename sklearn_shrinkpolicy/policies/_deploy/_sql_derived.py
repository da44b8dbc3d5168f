"""A derived column as SQL. Each dialect has its own words for the parts of a date."""

from typing import Any

import pandas as pd

from ...segments import DatePart, Feature
from ._sql_writer import Writer

# In these templates, t stands for a time and z for a zone's name. A dialect that is not listed for
# an operation has the template under "".
_TEMPLATES = {
    "weekday": {
        "": "EXTRACT(ISODOW FROM t)",
        "sqlite": "(CAST(STRFTIME('%w', t) AS INTEGER) + 6) % 7 + 1",
        "spark": "WEEKDAY(t) + 1",
        "bigquery": "MOD(EXTRACT(DAYOFWEEK FROM t) + 5, 7) + 1",
        "snowflake": "DAYOFWEEKISO(t)",
        "redshift": "(EXTRACT(DOW FROM t) + 6) % 7 + 1",
        "trino": "DAY_OF_WEEK(t)",
    },
    "hour": {"": "EXTRACT(HOUR FROM t)", "sqlite": "CAST(STRFTIME('%H', t) AS INTEGER)"},
    "month": {"": "EXTRACT(MONTH FROM t)", "sqlite": "CAST(STRFTIME('%m', t) AS INTEGER)"},
    # the time on a zone's clocks
    "local": {
        "": "t AT TIME ZONE z",
        "sqlite": "t",
        "spark": (
            "CONVERT_TIMEZONE('UTC', z, "
            "CAST('1970-01-01' AS TIMESTAMP_NTZ) + MAKE_DT_INTERVAL(0, 0, 0, UNIX_SECONDS(t)))"
        ),
        "bigquery": "DATETIME(t, z)",
        "snowflake": "CONVERT_TIMEZONE(z, t)",
    },
    # the seconds since 1970, of a time with no zone and of one with a zone
    "seconds": {
        "": "EXTRACT(EPOCH FROM t)",
        "sqlite": "ROUND((t - 2440587.5) * 86400, 3)",
        "spark": (
            "UNIX_DATE(CAST(t AS DATE)) * 86400.0 + HOUR(CAST(t AS TIMESTAMP_NTZ)) * 3600 "
            "+ MINUTE(CAST(t AS TIMESTAMP_NTZ)) * 60 "
            "+ EXTRACT(SECOND FROM CAST(t AS TIMESTAMP_NTZ))"
        ),
        "bigquery": "UNIX_MICROS(TIMESTAMP(t)) / 1000000",
        "snowflake": "DATE_PART(EPOCH_MICROSECOND, t) / 1000000",
        "trino": "TO_UNIXTIME(WITH_TIMEZONE(CAST(t AS TIMESTAMP(6)), 'UTC'))",
    },
    "zoned seconds": {
        "": "EXTRACT(EPOCH FROM t)",
        "sqlite": "ROUND((t - 2440587.5) * 86400, 3)",
        "spark": "UNIX_MICROS(t) / 1000000",
        "bigquery": "UNIX_MICROS(t) / 1000000",
        "snowflake": "DATE_PART(EPOCH_MICROSECOND, t) / 1000000",
        "trino": "TO_UNIXTIME(t)",
    },
}


def derived_expression(sql: Writer, feature: Feature) -> Any:
    """Return the number that a derived feature bins, which is NULL or NaN where it is missing."""
    derivation = feature.derivation
    assert derivation is not None
    if isinstance(derivation, DatePart):
        return _date_part(sql, feature.sources[0], derivation)
    first, second = (_number(sql, source) for source in feature.sources)
    if derivation.is_ratio:
        second = sql.exp.Nullif(this=second, expression=sql.value(0))
    return derivation.arithmetic(first, second)


def _date_part(sql: Writer, source: Feature, part: DatePart) -> Any:
    if sql.dialect == "sqlite" and part.zone not in ("", "UTC"):
        raise ValueError(
            f"The policy reads the {part.operation} of {source.name!r} in {part.zone}, and SQLite "
            "has no time zones. Store local times without a zone, and fit on those."
        )
    time = _time(sql, source)
    if part.zone:
        time = _applied(sql, "local", t=time, z=sql.value(part.zone))
    return _applied(sql, part.operation, t=time)


def _number(sql: Writer, source: Feature) -> Any:
    if source.kind != "date":
        return sql.as_double(sql.column(source.name))
    operation = "zoned seconds" if source.unit == "UTC" else "seconds"
    return sql.as_double(_applied(sql, operation, t=_time(sql, source)))


def _time(sql: Writer, source: Feature) -> Any:
    return sql.column(source.name, like=pd.Timestamp(0))


def _applied(sql: Writer, operation: str, **parts: Any) -> Any:
    templates = _TEMPLATES[operation]
    dialect = "spark" if sql.dialect == "databricks" else sql.dialect
    return sql.filled(templates.get(dialect, templates[""]), **parts)
