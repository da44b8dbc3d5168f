"""A policy as one SQL expression. sqlglot builds it, so that names and labels stay text."""

from __future__ import annotations

from ..._checks import check_choice
from ..._choices import DIALECTS
from .._base import BasePolicy
from .._fitted._fit import fitted
from .._fitted._lookup_fit import as_lookup
from .._fitted._segment_fit import SegmentFit
from ._sql_lookup import lookup_expression
from ._sql_segments import segment_expression
from ._sql_writer import Writer


def to_sql(policy: BasePolicy, *, dialect: str = "duckdb") -> str:
    """Return one ``CASE`` expression that gives each row the arm that ``predict`` would.

    Missing and unseen values are decided as in ``predict``, and a row that it would refuse gets
    NULL. The trial's missing codes count as NULL. Levels must be spelled and typed as in the trial:
    text is compared under the column's own collation.

    Parameters
    ----------
    policy : fitted policy
        Fitted on named columns. With ``max_segments=None`` the SQL adds up the model's look-ups.
    dialect : str, default="duckdb"
        "duckdb", "postgres", "sqlite", "spark", "databricks", "bigquery", "snowflake", "redshift"
        or "trino".

    Returns
    -------
    str
        The expression, to be put in a ``SELECT``.

    See Also
    --------
    apply_policy : Add decisions to a frame, inside its engine.
    save_policy : Write a fitted policy as JSON.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_shrinkpolicy import CESPolicy, GroupEffects, to_sql
    >>> effects = GroupEffects.from_estimates([2, -3], 1, groups=pd.Series(["a", "b"], name="site"))
    >>> print(to_sql(CESPolicy().fit_effects(effects)))
    CASE WHEN "site" IN ('a') THEN 1 ELSE 0 END
    """
    check_choice("dialect", dialect, DIALECTS)
    if not isinstance(policy, BasePolicy):
        raise ValueError(
            f"to_sql takes one of this package's policies; got a {type(policy).__name__}, "
            "whose steps SQL cannot express."
        )
    fit = fitted(policy)
    if not fit.grouping.names:
        raise ValueError("SQL needs the columns' names. Fit on a data frame.")
    sql = Writer(dialect, fit.schemas.values())
    if isinstance(fit, SegmentFit):
        return sql.text(sql.unless_undated(segment_expression(sql, fit)))
    return sql.text(lookup_expression(sql, as_lookup(fit)))
