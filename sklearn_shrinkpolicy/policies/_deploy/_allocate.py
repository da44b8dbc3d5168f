"""A fitted policy's arms for one given list of people, within a hard cap."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from ..._checks import warn
from ..._docs import documented
from ..._typing import Array, Floats, Table, TableLike
from ...allocation import Candidates, CappedList, Caps, Limit, chosen, guarded_arms
from ...exceptions import NewRowsWarning
from ...groups import Surprises, shape_of, split_table, take_rows
from ...moments import label_array
from .._base import BasePolicy, columns_for
from .._fitted._fit import Fit, fitted
from .._fitted._segment_fit import SegmentFit

_SLACK = 0.02  # the fraction by which a list may exceed a guardrail without a warning


@documented
def allocate(
    policy: BasePolicy,
    X: TableLike,
    *,
    n_treated: int | None = None,
    total_spend: float | None = None,
) -> Array:
    """Return the arms for this list of people that gain most within a hard cap.

    A policy's own ``budget`` and ``max_spend`` are averages over a population, which a given list
    may exceed. These caps take their place, and are never exceeded. Any ``guardrails`` are applied
    to the mean over this list, by the fitted effects.

    A cap need not be reached, because people whose net effect is negative are normally left
    untreated. They can be treated if that helps to keep a guardrail, or if their cost is negative
    and so makes room under ``total_spend``.

    People who are equally deserving are served in an arbitrary order that follows from their values
    in X, and then from any pandas index. So the order of the rows plays no part, except among
    rows that are equal in all of those.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's, with its estimates, and without ``ignore`` or ``monotone``.
    $new_X
    n_treated : int, default=None
        The most people to give any treatment.
    total_spend : float, default=None
        The most that their costs may add up to. If ``cost`` names a metric, this caps the expected
        spend, since what each person will be paid is not yet known.

    Returns
    -------
    ndarray of shape (n_rows,)
        Each row's arm, in the labels of ``treatment``.

    See Also
    --------
    apply_policy : Add decisions to a frame, inside its engine.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy, allocate
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> X, y, treatment, _ = make_experiment(4000, random_state=0)
    >>> policy = ShrinkagePolicy().fit(X, y, treatment)
    >>> int(allocate(policy, X[:1000], n_treated=150).sum())
    150
    """
    if not isinstance(policy, BasePolicy):
        raise ValueError(
            f"allocate takes one of this package's policies; got a {type(policy).__name__}. For a "
            "Pipeline, transform X first and pass its last step."
        )
    fit = fitted(policy)
    log = Surprises()
    in_order = partial(in_order_of_content, X)
    table = columns_for(policy, X)
    columns = split_table(table.toarray() if sparse.issparse(table) else table)[0]
    caps = Caps(n_treated, total_spend)
    choices = capped_choices(fit, columns, shape_of(table)[0], caps, in_order, log)
    log.warn()
    return label_array(fit.arms)[choices]


def capped_choices(
    fit: Fit,
    columns: Any,
    n_rows: int,
    caps: Caps,
    in_order: Callable[[Array], Array],
    log: Surprises,
) -> Array:
    """Return each row's position in ``arms``.

    ``columns`` is indexed by position in X, and ``in_order`` sorts the positions of tied rows.
    """
    if fit.settings.constraints:
        raise ValueError(
            "A cap may treat only part of a group, which could violate ignore and monotone. Fit "
            "without those, or fit with a budget and use predict."
        )
    if not n_rows:
        return np.zeros(0, dtype=np.intp)
    candidates, to_rows, changes, spend = _list_of(fit, columns, n_rows, log)
    if caps.total_spend is not None and not spend.any() and np.isfinite(candidates.net).any():
        raise ValueError("total_spend caps the cost, which is 0. Set cost, or use n_treated.")
    guardrails = [limit for limit in fit.limits.each if limit.quantity in changes]
    if not guardrails:
        return CappedList(candidates, to_rows, in_order).arms(caps, spend)

    loads = np.array([limit.sign * changes[limit.quantity] for limit in guardrails])
    most = np.array([limit.sign * limit.value for limit in guardrails])
    choices = guarded_arms(candidates, caps, spend, (loads, most), to_rows, in_order)
    for limit, load in zip(guardrails, loads, strict=True):
        _warn_if_passed(limit, chosen(to_rows(load), choices).mean())
    return choices


class _List(NamedTuple):
    """A list of people as items, each of which stands for one row or for one group's rows.

    ``to_rows`` gives each row the value of its item. ``spend`` and each metric's ``changes`` have
    the shape (n_items, n_treatments).
    """

    candidates: Candidates
    to_rows: Callable[[Array], Array]
    changes: Mapping[str, Floats]
    spend: Floats


def _list_of(fit: Fit, columns: Any, n_rows: int, log: Surprises) -> _List:
    """Make an item of each row if a model decides, and of each group otherwise."""
    to_rows: Callable[[Array], Array] = np.asarray
    if isinstance(fit, SegmentFit) and fit.decides_by_model:
        net, changes = fit.row_changes(columns, n_rows, log)
        candidates = Candidates(net, np.broadcast_to(1.0, len(net)))
        costs = np.broadcast_to(fit.costs(fit.groups)[0, 1:], net.shape)
    else:
        index = fit.plan.index_of(columns, n_rows, log)
        to_rows = index.to_rows
        net = fit.effects_of(index.keys).reshape(len(index.keys), -1)[:, 1 - len(fit.arms) :]
        candidates = Candidates(net, index.counts)
        changes = {name: by_arm[:, 1:] for name, by_arm in fit.changes(index.keys).items()}
        costs = _costs_where_treatable(fit, index.keys, net)
    spend = changes.get(fit.outcome_settings.cost_metric or "", costs)
    return _List(candidates, to_rows, changes, spend)


def _warn_if_passed(limit: Limit, used: float) -> None:
    """Warn if the arms break a guardrail, as they can when a cap is filled from tied people."""
    if used - limit.sign * limit.value > _SLACK * abs(limit.value):
        warn(
            f"By the fitted effects, these arms change the list's mean of {limit.quantity!r} by "
            f"{limit.sign * used:.3g}, which breaks its guardrail of {limit.value:.3g}. Change the "
            "cap, or use predict.",
            NewRowsWarning,
        )


def _costs_where_treatable(fit: Fit, groups: Any, net: Floats) -> Floats:
    """Return the groups' costs, with 0 for those that can never be treated.

    Such a group was not seen in the fit, so ``cost`` may have no entry for it.
    """
    costs = np.zeros(net.shape)
    is_treatable = np.isfinite(net).any(axis=1)
    if is_treatable.any():
        costs[is_treatable] = fit.costs(groups[is_treatable])[:, 1:]
    return costs


def in_order_of_content(X: Table, rows: Array) -> Array:
    """Sort some rows by a hash of their values and of any pandas index."""
    tied = take_rows(X, rows)
    if not isinstance(tied, pd.DataFrame):
        columns = split_table(tied.toarray() if sparse.issparse(tied) else tied)[0]
        series = (nw.from_native(each, series_only=True, pass_through=True) for each in columns)
        tied = pd.DataFrame({at: np.asarray(each) for at, each in enumerate(series)})
        return rows[np.argsort(pd.util.hash_pandas_object(tied, index=False).to_numpy())]
    by_values = pd.util.hash_pandas_object(tied, index=False).to_numpy()
    order = np.argsort(by_values)

    # Sorting by two keys is slow, so only the rows that equal a neighbour are sorted again.
    is_repeat = np.diff(by_values[order]) == 0
    places = np.flatnonzero(np.append(is_repeat, False) | np.append(False, is_repeat))
    equal = order[places]
    by_index = pd.util.hash_pandas_object(tied.index[equal]).to_numpy()
    order[places] = equal[np.lexsort((by_index, by_values[equal]))]
    return rows[order]
