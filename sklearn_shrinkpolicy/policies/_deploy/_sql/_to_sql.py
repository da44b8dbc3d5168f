"""The public function, which puts the tests for unread values before the decision."""

from __future__ import annotations

from ...._checks import check_choice
from ...._choices import DIALECTS, SQL_OUTPUTS
from ..._base import BasePolicy
from ..._fitted._fit import fitted
from ..._fitted._lookup_fit import as_lookup, best_effects, effects_as_lookup
from ..._fitted._segment_fit import SegmentFit
from ._dialects import MAX_BYTES
from ._lookup import lookup_cases
from ._segments import effect_cases, segment_cases
from ._table import SqlTable
from ._writer import Writer


def to_sql(policy: BasePolicy, *, dialect: str = "duckdb", output: str = "decision") -> str:
    """Return one ``CASE`` expression that gives each row the arm that ``predict`` would.

    Missing codes, blanks and unseen values are decided as in ``predict``. Text is matched in any
    letter case and with any surrounding spaces. A row gets NULL if ``predict`` would refuse it, or
    might read one of its values in a way that SQL cannot, such as a date with the day first.
    An expression that is longer than the dialect allows is refused.

    Parameters
    ----------
    policy : fitted policy
        Fitted on named columns. With ``max_segments=None`` the SQL adds up the model's look-ups.
    dialect : str, default="duckdb"
        "duckdb", "postgres", "sqlite", "spark", "databricks", "bigquery", "snowflake", "redshift"
        or "trino".
    output : {"decision", "effect"}, default="decision"
        With "effect" the expression gives the net effect, as ``decision_function`` does, to rank
        people by. With several treatments it is that of the best one. It is NULL for a row that
        ``handle_unknown`` leaves untreated.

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
    CASE
      WHEN REGEXP_MATCHES(CAST("site" AS TEXT), '[^ -~]')
      THEN NULL
      WHEN LOWER(TRIM(CAST("site" AS TEXT))) IN ('a')
      THEN 1
      ELSE 0
    END
    """
    check_choice("dialect", dialect, DIALECTS)
    check_choice("output", output, SQL_OUTPUTS)
    if not isinstance(policy, BasePolicy):
        raise ValueError(
            f"to_sql takes one of this package's policies; got a {type(policy).__name__}, "
            "whose steps SQL cannot express."
        )
    fit = fitted(policy)
    plan = fit.plan
    if not plan.names:
        raise ValueError("SQL needs the columns' names. Fit on a data frame.")
    sql = Writer(dialect)
    table = SqlTable(sql, plan)
    if not isinstance(fit, SegmentFit):
        lookup = as_lookup(fit) if output == "decision" else effects_as_lookup(fit)
        cases, otherwise = lookup_cases(table, lookup)
    elif output == "decision":
        cases, otherwise = segment_cases(table, fit.plan)
    else:
        by_segment = None if fit.decides_by_model else best_effects(fit, fit.groups)
        cases, otherwise = effect_cases(table, fit.plan, by_segment)
    unread = [(test, sql.value(None)) for test in table.unread_tests()]
    text = sql.text(sql.case([*unread, *cases], otherwise))
    _check_length(text, dialect)
    return text


def _check_length(text: str, dialect: str) -> None:
    n_bytes = len(text.encode(errors="replace"))
    if n_bytes > MAX_BYTES.get(dialect, n_bytes):
        raise ValueError(
            f"The SQL has {n_bytes:,} bytes, and {dialect} takes a statement of at most "
            f"{MAX_BYTES[dialect]:,}. Fit a smaller policy, such as a SegmentPolicy with "
            "max_segments=8, or decide the rows with apply_policy and load the result as a table."
        )
