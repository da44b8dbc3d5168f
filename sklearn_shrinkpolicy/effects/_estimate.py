"""Group effects straight from a data frame."""

from typing import Any

import narwhals.stable.v2 as nw
import pandas as pd

from .._checks import check_choice
from ._arms import check_labels
from ._cross_fit import check_outcome_model
from ._engines import find_engine
from ._group_effects import VARIANCES, GroupEffects, from_rows
from ._roles import Roles, as_names

MISSING = ("raise", "drop")


def column_names(data: Any) -> list[Any]:
    """Return the column names of a frame that is in memory."""
    if isinstance(data, pd.DataFrame):
        return list(data.columns)
    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame):
        raise ValueError(
            "data must be a pandas, Polars, PyArrow, DuckDB, Dask or PySpark frame; "
            f"got a {type(data).__name__}."
        )
    return frame.columns


def estimate_effects(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    by: str | list[str],
    control: Any = None,
    treated: Any = None,
    variance: str = "group",
    missing: str = "raise",
    sample_weight: str | None = None,
    survey_weight: str | None = None,
    propensity: float | str | dict[Any, float | str] | None = None,
    covariates: str | list[str] | None = None,
    cluster: str | None = None,
    outcome_model: Any = None,
) -> GroupEffects:
    """Estimate each group's effect from a data frame, wherever its rows live.

    Lazy and distributed frames are aggregated by their engine; only one row per group and arm
    is collected.

    Parameters
    ----------
    data : data frame
        pandas, Polars (eager or lazy), PyArrow (table or dataset), DuckDB, Dask or PySpark.
    outcome, treatment : str
        Names of the outcome column and of the assigned arm's.
    by : str or list of str
        The columns that define the groups.
    control, treated, variance, missing, outcome_model
        As in :class:`ShrinkagePolicy`.
    sample_weight, survey_weight, propensity, covariates, cluster : column names, optional
        As in :meth:`ShrinkagePolicy.fit`. ``propensity`` may also be a number, or a dict from
        each arm's label to a number or a column. ``cluster`` and ``outcome_model`` need the
        rows in memory.

    Returns
    -------
    GroupEffects

    Examples
    --------
    >>> import pandas as pd
    >>> from sklearn_shrinkpolicy import estimate_effects
    >>> data = pd.DataFrame({"site": "a", "arm": [0, 0, 1, 1], "y": [1, 3, 5, 9]})
    >>> estimate_effects(data, outcome="y", treatment="arm", by="site").estimate
    array([5.])
    """
    check_choice("variance", variance, VARIANCES)
    check_choice("missing", missing, MISSING)
    check_labels(control, treated)
    check_outcome_model(outcome_model)
    roles = Roles(
        outcome,
        treatment,
        as_names(by),
        control,
        treated,
        sample_weight,
        survey_weight,
        propensity,
        as_names(covariates),
        cluster,
    )
    engine = find_engine(data)
    roles.columns(column_names(data) if engine is None else engine.columns)
    if engine is None:
        moments = roles.summarise(data, outcome_model)
    elif cluster is not None or outcome_model is not None:
        raise ValueError(
            f"{'outcome_model' if cluster is None else 'cluster'} cannot run inside this engine, "
            "and the rows are never collected unasked. Collect the columns needed into a pandas "
            "or Polars frame, and pass that."
        )
    else:
        moments = engine.summarise(roles)
    moments.report(missing)
    return from_rows(moments, control, treated, variance)
