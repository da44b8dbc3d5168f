"""A fitted policy applied to a whole frame, inside the frame's own engine."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from ..._typing import Table
from ...groups import Cells, as_names, check_columns, code_table, column_names, select
from ...moments import find_engine, label_array
from .._base import BasePolicy
from .._fitted._fit import fitted


def apply_policy(
    policy: BasePolicy, data: Table, *, name: str = "decision", by: str | list[str] | None = None
) -> Any:
    """Return ``data`` with a column of decisions, as the same kind of frame.

    Polars, DuckDB and Spark are scanned once now for their distinct groups, which are decided
    here and joined back lazily; a group that appears only afterwards gets null. DuckDB and
    Spark do not promise to keep the order of rows.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's.
    data : data frame
        pandas, Polars (eager or lazy), a PyArrow table, DuckDB, Dask or PySpark. Other columns
        are kept.
    name : str
        The new column.
    by : str or list of str, optional
        The columns that hold the groups, in the order of the fit. By default the fit's names.

    Returns
    -------
    data frame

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
    columns = as_names(by) or fit.groups.names or ()
    if len(columns) != len(fit.groups.levels):
        raise ValueError(
            f"Pass by= with the {len(fit.groups.levels)} columns that hold the groups."
        )
    engine = find_engine(data)
    available = column_names(data) if engine is None else engine.columns
    check_columns(columns, available)
    if name.casefold() in (str(column).casefold() for column in available):
        raise ValueError(f"The data already has a column {name!r}. Pass another name=.")
    labels = label_array(fit.arms)
    if engine is not None:
        return engine.assign(columns, fit.choices, labels, name)
    index = Cells(*code_table(select(data, columns))).index()
    choices = index.spread(fit.choices(index.keys))
    if isinstance(data, pd.DataFrame):
        return data.assign(**{name: labels[choices]})
    frame = nw.from_native(data, eager_only=True)
    arms = nw.new_series(name, labels.tolist(), backend=frame.implementation)
    return frame.with_columns(arms[choices]).to_native()
