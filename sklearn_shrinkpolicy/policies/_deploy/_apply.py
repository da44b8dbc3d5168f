"""A fitted policy applied to a whole frame, inside the frame's own engine."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._typing import Array, Name, Table
from ...groups import Keys, as_names, check_columns, column_names
from ...moments import Assignment, find_engine, label_array
from .._base import BasePolicy
from .._fitted._fit import fitted
from .._fitted._segment_fit import SegmentFit


def apply_policy(
    policy: BasePolicy,
    data: Table,
    *,
    name: str = "decision",
    by: str | list[str] | None = None,
    segment: str | None = None,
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
    segment : str, optional
        For a :class:`SegmentPolicy`, a further column to add, with each row's segment number.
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
    width, names = fit.column_layout()
    columns = as_names(by) or names or ()
    if len(columns) != width:
        raise ValueError(f"Pass by= with the {width} columns that hold the groups.")
    engine = find_engine(data)
    available = column_names(data) if engine is None else engine.columns
    taken = [str(column).casefold() for column in available]
    for new in filter(None, (name, segment)):
        if new.casefold() in taken:
            raise ValueError(f"The data already has a column {new!r}. Pass another name=.")
        taken.append(new.casefold())
    if isinstance(fit, SegmentFit):
        task = _segment_task(fit, columns, available[0], name, segment)
    elif segment is not None:
        raise ValueError("segment= needs a SegmentPolicy. Leave it out.")
    else:
        task = Assignment(columns, fit.choices_for, {name: label_array(fit.arms)})
    check_columns(task.by, available)
    return task.in_memory(data) if engine is None else engine.assign(task)


def _segment_task(
    fit: SegmentFit, columns: Sequence[Name], any_column: Name, name: str, segment: str | None
) -> Assignment:
    outputs = {} if segment is None else {segment: np.arange(len(fit.decisions))}
    outputs[name] = label_array(fit.arms)[fit.decisions]
    by, cuts = [columns[fit.features[at].position] for at in fit.needed], {}
    for place, at in enumerate(fit.needed):
        if not (feature := fit.features[at]).is_level:
            masks = [each[at][:-1] for each in fit.segments or () if at in each]
            cuts[place] = feature.cuts[np.diff(masks).any(axis=0)] if masks else feature.cuts
    if not by:  # one segment
        by, cuts = [any_column], {0: np.zeros(0)}
    return Assignment(by, partial(_locate, fit), outputs, cuts)


def _locate(fit: SegmentFit, keys: Keys) -> Array:
    columns = {fit.features[at].position: keys.column(place) for place, at in enumerate(fit.needed)}
    return fit.locate(columns, len(keys))[0]
