"""What differs from one SQL dialect to the next: the words for some operations, and the limits."""

# The longest statement, in bytes, that each of these services documents. BigQuery's is its "maximum
# unresolved query length", and Trino's is the default of query.max-length.
MAX_BYTES = {"bigquery": 2**20, "trino": 1_000_000, "redshift": 16 * 2**20}

# In these templates, t stands for a value and p for a pattern or a zone's name. A dialect that is
# not listed for an operation has the template under "", if there is one.
_TEMPLATES = {
    # whether a text has a piece that matches some character classes, such as [^0-9]
    "contains": {
        "": "REGEXP_LIKE(t, p)",
        "duckdb": "REGEXP_MATCHES(t, p)",
        "postgres": "t ~ p",
        "redshift": "t ~ p",
        "sqlite": "t GLOB ('*' || p || '*')",
        "bigquery": "REGEXP_CONTAINS(t, p)",
        "snowflake": "REGEXP_INSTR(t, p) > 0",
    },
    # SQLite and Spark compare text with numbers and times as best they can, where the others raise.
    # So their values are converted, and tested for whether that went well. SQLite takes NUM for
    # NUMERIC, which keeps long integers whole, and which sqlglot would rewrite as REAL.
    "number": {"": "t", "sqlite": "CAST(t AS NUM)", "spark": "TRY_CAST(t AS DOUBLE)"},
    "no number": {
        "sqlite": "NOT COALESCE(CAST(t AS NUM) = t, 0)",
        "spark": "TRY_CAST(t AS DOUBLE) IS NULL",
    },
    "is text": {"sqlite": "TYPEOF(t) = 'text'", "spark": "TYPEOF(t) LIKE 'string%'"},
    "is nan": {
        "": "CAST(t AS DOUBLE PRECISION) = CAST('NaN' AS DOUBLE PRECISION)",
        "sqlite": "",
        "duckdb": "ISNAN(CAST(t AS DOUBLE))",
        "spark": "ISNAN(t)",
        "bigquery": "IS_NAN(CAST(t AS FLOAT64))",
        "trino": "IS_NAN(CAST(t AS DOUBLE))",
    },
    "time": {"": "t", "sqlite": "JULIANDAY(t)"},
    "no time": {
        # JULIANDAY also takes a number, "now" and 30 February, and rounds to milliseconds.
        "sqlite": (
            "JULIANDAY(t) IS NULL OR COALESCE(DATE(SUBSTR(t, 1, 10), '+0 days'), '') "
            "<> SUBSTR(t, 1, 10) OR t GLOB '*.999[5-9]*' "
            "OR (t GLOB '*.000[0-9]*' AND NOT t GLOB '*.000000*')"
        ),
        "spark": (
            "TRY_CAST(t AS TIMESTAMP) IS NULL "
            "OR NOT CAST(t AS STRING) RLIKE '^[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9:.]+)?$'"
        ),
    },
    # whether the database would bring its own zone to a comparison, where predict takes UTC
    "has gained a zone": {
        "duckdb": (
            "TYPEOF(t) = 'TIMESTAMP WITH TIME ZONE' "
            "AND EXTRACT(TIMEZONE FROM CAST(t AS TIMESTAMPTZ)) <> 0"
        ),
        "postgres": "EXTRACT(EPOCH FROM t) <> EXTRACT(EPOCH FROM CAST(t AS TIMESTAMP))",
    },
    "has lost its zone": {
        "duckdb": (
            "TYPEOF(t) <> 'TIMESTAMP WITH TIME ZONE' "
            "AND EXTRACT(TIMEZONE FROM CAST(t AS TIMESTAMPTZ)) <> 0"
        ),
        "postgres": "EXTRACT(EPOCH FROM t) <> EXTRACT(EPOCH FROM CAST(t AS TIMESTAMPTZ))",
        "spark": (
            "TYPEOF(t) <> 'timestamp' "
            "AND TO_UTC_TIMESTAMP(t, CURRENT_TIMEZONE()) <> CAST(t AS TIMESTAMP)"
        ),
    },
    # a text's digest in small hexadecimal digits, which compare in the order of their values
    "md5": {
        "": "MD5(t)",
        "sqlite": "",
        "postgres": 'MD5(t) COLLATE "C"',
        "bigquery": "TO_HEX(MD5(t))",
        "trino": "LOWER(TO_HEX(MD5(TO_UTF8(t))))",
    },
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
    # a date, or a time in any unit, as the type that has every part and every year
    "clock": {"": "t", "duckdb": "CAST(t AS TIMESTAMP)", "postgres": "CAST(t AS TIMESTAMP)"},
    # the time on a zone's clocks
    "local": {
        "": "CAST(t AS TIMESTAMPTZ) AT TIME ZONE p",
        "trino": "t AT TIME ZONE p",
        "sqlite": "t",
        "spark": (
            "CONVERT_TIMEZONE('UTC', p, "
            "CAST('1970-01-01' AS TIMESTAMP_NTZ) + MAKE_DT_INTERVAL(0, 0, 0, "
            "UNIX_SECONDS(CAST(t AS TIMESTAMP))))"
        ),
        "bigquery": "DATETIME(t, p)",
        "snowflake": "CONVERT_TIMEZONE(p, t)",
    },
    # the seconds since 1970, of a time with no zone and of one with a zone
    "seconds": {
        "duckdb": "EXTRACT(EPOCH FROM CAST(t AS TIMESTAMP))",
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
        "spark": "UNIX_MICROS(CAST(t AS TIMESTAMP)) / 1000000",
        "bigquery": "UNIX_MICROS(t) / 1000000",
        "snowflake": "DATE_PART(EPOCH_MICROSECOND, t) / 1000000",
        "trino": "TO_UNIXTIME(t)",
    },
}


def template_of(operation: str, dialect: str) -> str:
    """Return a dialect's SQL for an operation, or "" if it has no need of it."""
    templates = _TEMPLATES[operation]
    return templates.get("spark" if dialect == "databricks" else dialect, templates.get("", ""))
