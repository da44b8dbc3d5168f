"""A fitted policy applied to a whole frame, inside the frame's own engine."""

from __future__ import annotations

from collections.abc import Sequence

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..._checks import warn
from ..._docs import documented
from ..._typing import (
    Array,
    Frame,
    Name,
    Table,
)
from ...exceptions import InputWarning
from ...groups import Surprises, as_names, check_columns, column_names, select, split_table
from ...moments import find_engine, with_columns_at
from ...parsing import FOOTER_ROWS, find_footer
from .._base import BasePolicy
from .._fitted._fit import Fit, fitted
from ._assigned import ASSIGNED, with_assigned
from ._engine_task import engine_task, new_columns, positions
from ._lottery import Lottery


@documented
def apply_policy(
    policy: BasePolicy,
    data: Frame,
    *,
    name: str = "decision",
    by: str | list[str] | None = None,
    segment: str | None = None,
    unit: str | None = None,
    holdout: float = 0.0,
    explore: float = 0.0,
    salt: str = "",
) -> Frame:
    """Return ``data`` with a column of decisions, as the same kind of frame.

    Polars, DuckDB and Spark are scanned once now for their distinct groups, which are decided
    here and joined back lazily; a group that appears only afterwards gets null. DuckDB and
    Spark do not promise to keep the order of rows. Values are read as by ``predict``, and a table
    in memory gets its warnings too.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's.
    data : data frame
        From pandas, Polars (eager or lazy), PyArrow, DuckDB, Dask or PySpark. Other columns
        are kept.
    name : str, default="decision"
        The new column.
    by : str or list of str, default=None
        The columns that hold the groups, in the order of the fit. By default the fit's names.
    segment : str, default=None
        For a :class:`SegmentPolicy`, a further column to add, with each row's segment number.
    $unit
    $holdout
    $explore
    $salt

    Returns
    -------
    data frame
        The same rows, with the new column. With a ``unit``, they also have "propensity_<arm>" for
        each arm, and "assigned": the arm to give. Log all of these.

    See Also
    --------
    to_sql : Write a policy as one SQL expression.
    save_policy : Write a fitted policy as JSON.

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_shrinkpolicy import CESPolicy, GroupEffects, apply_policy
    >>> effects = GroupEffects.from_estimates([2, -1], 1, groups=pd.Series(["a", "b"], name="site"))
    >>> apply_policy(CESPolicy().fit_effects(effects), pd.DataFrame({"site": ["b", "a"]}))
      site  decision
    0    b         0
    1    a         1
    """
    if not isinstance(policy, BasePolicy):
        raise ValueError(
            f"apply_policy takes one of this package's policies; got a {type(policy).__name__}. "
            "For a Pipeline, transform the frame first and pass its last step."
        )
    fit = fitted(policy)
    columns = as_names(by) or fit.plan.names or ()
    if len(columns) != fit.plan.n_columns:
        raise ValueError(f"Pass by= with the {fit.plan.n_columns} columns that hold the groups.")
    engine = find_engine(data)
    available = column_names(data) if engine is None else engine.columns
    lottery = Lottery.of(unit, holdout, explore, salt, fit.arms)
    drawn = [] if lottery is None else [*lottery.propensity_names, ASSIGNED]
    _check_new_names([*filter(None, (name, segment))], drawn, available)

    plan = fit.plan
    outputs = new_columns(plan, name, segment)
    needed = [columns[position] for position in plan.schemas]
    check_columns(needed, available)
    if lottery is not None:
        check_columns([unit], available)
        outputs |= lottery.propensity_columns(lottery.positions(outputs[name]))

    if engine is None:
        decided = with_columns_at(data, outputs, _decide_in_memory(fit, data, needed))
    else:
        decided = engine.assign(engine_task(plan, needed, outputs))
    return decided if lottery is None else with_assigned(decided, lottery, name)


def _check_new_names(chosen: list[str], fixed: list[str], available: Sequence[Name]) -> None:
    """Refuse to write over a column, with a name that the user has chosen or with a fixed one."""
    taken = [str(column).casefold() for column in available]
    for new in [*chosen, *fixed]:
        if new.casefold() in taken:
            remedy = "Pass another name=." if new in chosen else "Rename or drop it."
            raise ValueError(f"The data already has a column {new!r}. {remedy}")
        taken.append(new.casefold())


def _decide_in_memory(fit: Fit, data: Table, names: Sequence[Name]) -> Array:
    """Return each row's position among the new values, with the warnings of ``predict``."""
    if not len(data):
        return np.zeros(0, dtype=np.intp)
    plan = fit.plan
    columns = split_table(select(data, names))[0] if names else []
    log = Surprises()
    index = plan.index_of(dict(zip(plan.schemas, columns, strict=True)), len(data), log)
    choices = plan.choices(index.keys)
    log.warn()
    if names:
        _warn_of_totals(fit, data)
    if fit.limits:
        fit.usage(index, choices).warn_if_past(fit.limits)
    return positions(plan, index, choices)


def _warn_of_totals(fit: Fit, data: Table) -> None:
    if isinstance(data, pd.DataFrame):
        last_rows = data.tail(FOOTER_ROWS).to_numpy(object).tolist()
    elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame):
        last_rows = frame.tail(FOOTER_ROWS).rows()
    else:
        return
    if footer := find_footer(last_rows, fit.plan.known_levels):
        warn(
            f"A row near the end is labelled {footer.word!r}. If it holds totals, remove it.",
            InputWarning,
        )
