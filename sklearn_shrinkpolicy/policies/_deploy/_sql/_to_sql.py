"""The public function, which puts the tests for unread values before the decision."""

from __future__ import annotations

from typing import Any

from ...._checks import check_choice, warn
from ...._choices import DIALECTS, SQL_OUTPUTS
from ...._docs import documented
from ...._options import option
from ....exceptions import SettingWarning
from ..._base import BasePolicy
from ..._fitted._fit import Fit, fitted
from ..._fitted._lookup_fit import as_lookup, best_effects, effects_as_lookup
from ..._fitted._segment_fit import SegmentFit
from .._lottery import Lottery
from ._dialects import MAX_BYTES
from ._lookup import lookup_cases
from ._lottery import SqlLottery
from ._segments import effect_cases, segment_cases
from ._table import SqlTable
from ._writer import Writer


@documented
def to_sql(
    policy: BasePolicy,
    *,
    dialect: str = "duckdb",
    output: str = "decision",
    unit: str | None = None,
    holdout: float = 0.0,
    explore: float = 0.0,
    salt: str = "",
) -> str:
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
    output : {"decision", "effect", "assigned", "propensity_<arm>"}, default="decision"
        With "effect" the expression gives the net effect, as ``decision_function`` does, to rank
        people by. With several treatments it is that of the best one. It is NULL for a row that
        ``handle_unknown`` leaves untreated. The last two need a ``unit``. They give the columns of
        those names that :func:`apply_policy` adds, and NULL for a row with no identifier.
    $unit
    $holdout
    $explore
    $salt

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
    if not isinstance(policy, BasePolicy):
        raise ValueError(
            f"to_sql takes one of this package's policies; got a {type(policy).__name__}, "
            "whose steps SQL cannot express."
        )
    fit = fitted(policy)
    if not fit.plan.names:
        raise ValueError("SQL needs the columns' names. Fit on a data frame.")
    sql = Writer(dialect)
    lottery = Lottery.of(unit, holdout, explore, salt, fit.arms)
    if lottery is None:
        if output not in SQL_OUTPUTS:
            raise ValueError(
                f'output must be one of {SQL_OUTPUTS}; got {output!r}. "assigned" and the '
                f"propensities need {option('unit')}."
            )
        expression = _of_policy(sql, fit, output)
    else:
        expression = _of_lottery(sql, fit, lottery, output)
    text = sql.text(expression)
    _check_length(text, dialect)
    return text


def _of_lottery(sql: Writer, fit: Fit, lottery: Lottery, output: str) -> Any:
    names = lottery.propensity_names
    if output not in ("assigned", *names):
        raise ValueError(
            f"With a unit, set {option('output')} to one of {['assigned', *names]}. The output "
            f"{output!r} ignores the holdout, so it would hold nobody out."
        )
    drawn = SqlLottery(sql, lottery, sql.column(lottery.unit))
    decision = _of_policy(sql, fit, "decision")
    if output == "assigned":
        return drawn.assigned(decision)
    return drawn.propensity(decision, names.index(output))


def _of_policy(sql: Writer, fit: Fit, output: str) -> Any:
    if output == "effect" and fit.limits.guardrails:
        warn(
            "The effect leaves out the policy's guardrails, so treating those with the highest may "
            "break them. Use the decision, or allocate.",
            SettingWarning,
        )
    table = SqlTable(sql, fit.plan)
    if not isinstance(fit, SegmentFit):
        lookup = as_lookup(fit) if output == "decision" else effects_as_lookup(fit)
        cases, otherwise = lookup_cases(table, lookup)
    elif output == "decision":
        cases, otherwise = segment_cases(table, fit.plan)
    else:
        by_segment = None if fit.decides_by_model else best_effects(fit, fit.groups)
        cases, otherwise = effect_cases(table, fit.plan, by_segment)
    unread = [(test, sql.value(None)) for test in table.unread_tests()]
    return sql.case([*unread, *cases], otherwise)


def _check_length(text: str, dialect: str) -> None:
    n_bytes = len(text.encode(errors="replace"))
    if n_bytes > MAX_BYTES.get(dialect, n_bytes):
        raise ValueError(
            f"The SQL has {n_bytes:,} bytes, and {dialect} takes a statement of at most "
            f"{MAX_BYTES[dialect]:,}. Fit a smaller policy, such as a SegmentPolicy with "
            "max_segments=8, or decide the rows with apply_policy and load the result as a table."
        )
