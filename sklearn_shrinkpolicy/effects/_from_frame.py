"""Group effects straight from a data frame."""

from __future__ import annotations

from collections.abc import Hashable

from .._checks import check_choice
from .._choices import MISSING, VARIANCES
from .._docs import documented
from .._typing import (
    Estimator,
    Frame,
)
from ..groups import as_names, column_names
from ..moments import Roles, check_labels, check_outcome_model, find_engine
from ._group_effects import GroupEffects, from_rows


@documented
def estimate_effects(
    data: Frame,
    *,
    outcome: str,
    treatment: str,
    by: str | list[str],
    control: Hashable | None = None,
    treated: Hashable | None = None,
    variance: str = "group",
    missing: str = "raise",
    sample_weight: str | None = None,
    survey_weight: str | None = None,
    propensity: float | str | dict[Hashable, float | str] | None = None,
    covariates: str | list[str] | None = None,
    cluster: str | None = None,
    strata: str | list[str] | None = None,
    outcome_model: Estimator | None = None,
    denominator: str | None = None,
    metrics: str | list[str] | None = None,
) -> GroupEffects:
    """Estimate each group's effect from a data frame, wherever its rows live.

    Lazy and distributed frames are aggregated by their engine; only one row per group and arm
    is collected.

    Parameters
    ----------
    data : data frame
        From pandas, Polars (eager or lazy), PyArrow (table or dataset), DuckDB, Dask or PySpark.
    outcome, treatment : str
        Names of the outcome column and of the assigned arm's.
    by : str or list of str
        The columns that define the groups.
    $control
    $treated
    $variance
    $missing
    sample_weight : str, default=None
        The column of frequencies: a weight of 2 is the row twice.
    survey_weight : str, default=None
        The column of sampling weights, of any scale.
    propensity : float, str or dict, default=None
        Each row's probability of being treated: a number, a column, or a dict from each arm's label
        to a number or a column.
    covariates : str or list of str, default=None
        Columns from before the experiment, which reduce variance by regression adjustment.
    cluster : str, default=None
        The column that labels rows which were assigned together. Like ``outcome_model``, it needs
        the rows in memory.
    strata : str or list of str, default=None
        The columns that label the blocks, pairs or periods within which arms were assigned. A
        column of times gives one stratum a day.
    $outcome_model
    denominator : str, default=None
        For a ratio metric, such as clicks per session: each arm's value is then the sum of
        ``outcome`` over the sum of this column, with standard errors by the delta method.
    metrics : str or list of str, default=None
        Columns of further outcomes, such as what was paid or who took the treatment up. A policy's
        ``cost`` and ``guardrails`` can name them, as can :meth:`GroupEffects.complier_effects`.

    Returns
    -------
    GroupEffects
        Each group's estimate, standard error and share.

    See Also
    --------
    GroupEffects : A table of the groups' estimates.
    apply_policy : Add decisions to a frame, inside its engine.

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
        denominator,
        as_names(strata),
        as_names(metrics),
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
