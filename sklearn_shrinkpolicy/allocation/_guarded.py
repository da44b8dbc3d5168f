"""Guardrails on a given list of people, beside its hard caps."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from .._typing import Array, Floats
from ._caps import Candidates, CappedList, Caps
from ._prices import Market
from ._problem import UnmetLimitsError

# Up to so many kinds of people, a linear program is solved. With more, each kind is so small a part
# of the list that prices, which cannot split a kind, lose next to nothing.
_MAX_KINDS = 20_000


def guarded_arms(
    candidates: Candidates,
    caps: Caps,
    spend: Floats,
    guardrails: tuple[Floats, Floats],
    to_rows: Callable[[Array], Array],
    in_order: Callable[[Array], Array],
) -> Array:
    """Return each row's arm within the caps and the guardrails.

    ``guardrails`` holds the ``loads`` and the ``most`` of :func:`_charged_for_guardrails`. The last
    two arguments are as in :class:`CappedList`.
    """
    loads, most = guardrails
    # Items with equal effects, costs and loads are one kind, which a random projection finds.
    traits = np.hstack([np.maximum(candidates.net, -1e12), spend, *loads])
    key = (traits * np.random.default_rng(0).random(traits.shape[1])).sum(axis=1)
    _, first, kind = np.unique(np.nan_to_num(key), return_index=True, return_inverse=True)
    if len(first) > _MAX_KINDS:
        charged = _charged_for_guardrails(candidates, caps, spend, loads, most)
        return CappedList(charged, to_rows, in_order).arms(caps, spend)

    kinds = Candidates(candidates.net[first], np.bincount(kind, candidates.people).astype(float))
    counts = _best_counts(kinds, caps, spend[first], loads[:, first], most)
    row_kind = to_rows(kind)
    is_whole = counts.max(axis=1) == kinds.people
    arms = np.where(is_whole, 1 + counts.argmax(axis=1), 0)[row_kind]
    # The program splits at most one kind for each limit.
    for split in np.flatnonzero(counts.any(axis=1) & ~is_whole):
        served = np.repeat(np.arange(1, counts.shape[1] + 1), counts[split])
        arms[in_order(np.flatnonzero(row_kind == split))[: len(served)]] = served
    return arms


def _best_counts(
    kinds: Candidates, caps: Caps, spend: Floats, loads: Floats, most: Floats
) -> Array:
    """Return how many people of each kind get each treatment, shape (n_kinds, n_treatments).

    The counts maximise the total net effect under all the limits, and are then rounded: up where
    the limits allow it, and otherwise down.
    """
    all_loads, all_limits = _constraints(kinds, caps, spend, loads, most)
    is_possible = np.isfinite(kinds.net).ravel()
    net = np.where(is_possible, kinds.net.ravel(), 0)
    solution = linprog(
        -net / (np.abs(net).max() or 1.0),
        A_ub=all_loads,
        b_ub=all_limits,
        bounds=np.column_stack([0 * net, np.where(is_possible, np.inf, 0)]),
        method="highs-ds",
    )
    if not solution.success:
        raise UnmetLimitsError
    return _rounded(solution.x, all_loads, all_limits).reshape(kinds.net.shape)


def _constraints(
    kinds: Candidates, caps: Caps, spend: Floats, loads: Floats, most: Floats
) -> tuple[sparse.csc_array, Floats]:
    """Return A and b of A·counts ≤ b, with a row for each limit and then one for each kind."""
    n_kinds, n_treatments = kinds.net.shape
    limits = [(load, kinds.people.sum() * limit) for load, limit in zip(loads, most, strict=True)]
    if caps.n_treated is not None:
        limits.append((np.ones(spend.shape), caps.n_treated))
    if caps.total_spend is not None:
        # Rounding down a treatment that saves money raises the spend, so room is left for that.
        room = (len(limits) + 1) * n_treatments * max(-spend.min(), 0)
        limits.append((spend, max(caps.total_spend - room, 0)))

    # Each limit is scaled to loads of at most 1, since the solver's tolerances are absolute.
    rows = np.array([np.where(np.isfinite(kinds.net), load, 0).ravel() for load, _ in limits])
    scale = np.maximum(np.abs(rows).max(axis=1), 1e-300)
    each_kind = sparse.kron(sparse.eye_array(n_kinds), np.ones((1, n_treatments)))
    all_loads = sparse.vstack([sparse.csr_array(rows / scale[:, None]), each_kind]).tocsc()
    return all_loads, np.append(np.array([limit for _, limit in limits]) / scale, kinds.people)


def _rounded(exact: Floats, all_loads: sparse.csc_array, all_limits: Floats) -> Array:
    """Round the counts down, and then raise each fractional one if that breaks no constraint."""
    counts = np.floor(exact + 1e-7)
    for split in np.flatnonzero(exact - counts > 1e-7):
        used = all_loads @ counts
        with_one_more = used + all_loads[:, [split]].toarray().ravel()
        counts[split] += (with_one_more <= np.maximum(all_limits, used) + 1e-9).all()
    return counts.astype(np.intp)


def _charged_for_guardrails(
    candidates: Candidates, caps: Caps, spend: Floats, loads: Floats, most: Floats
) -> Candidates:
    """Return the candidates, with a charge for each guardrail taken from their net effects.

    ``loads`` (n_guardrails, n_items, n_treatments) holds what each treatment adds to each
    guardrail's quantity, and ``most`` (n_guardrails,) bounds the mean of that quantity over the
    list. ``spend`` has the shape (n_items, n_treatments).

    The guardrails and the caps are priced together, but only the guardrails are charged here, since
    :class:`CappedList` enforces the caps. A negative load gives a negative charge, which can make a
    negative net effect positive.
    """
    n_people = candidates.people.sum()
    is_treatable = np.isfinite(candidates.net).all(axis=1)
    limits = list(zip(loads, most, strict=True))
    if caps.n_treated is not None:
        limits.append((np.ones(spend.shape), caps.n_treated / n_people))
    if caps.total_spend is not None:
        limits.append((spend, caps.total_spend / n_people))
    if not is_treatable.any():
        return candidates

    all_loads = np.array([load[is_treatable] for load, _ in limits])
    shares = candidates.people[is_treatable] / n_people
    market = Market(candidates.net[is_treatable], all_loads, shares)
    prices = market.prices(np.array([limit for _, limit in limits]))
    charges = np.tensordot(prices[: len(most)], loads, 1)
    return candidates._replace(net=candidates.net - charges)
