"""The values that options may take. Nothing heavy is imported, so the command's help is quick."""

TARGETS = ("restricted_mean", "survival")
VARIANCES = ("group", "pooled", "moderated")
MISSING = ("raise", "drop")
HANDLE_UNKNOWN = ("pool", "control", "error")
LOCATIONS = ("mean", "share_mean", "regression", "share_regression")
RULES = ("shrinkage", "hierarchical", "ces", "pooling", "james-stein")
DIALECTS = (
    "duckdb",
    "postgres",
    "sqlite",
    "spark",
    "databricks",
    "bigquery",
    "snowflake",
    "redshift",
    "trino",
)
SQL_OUTPUTS = ("decision", "effect")
