"""Columns that identify people who have many rows, mostly all in one arm."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import rel_entr

from .._typing import Array, Floats, Name, Vector

_FEWEST_VALUES = 5  # that repeat, in each of two arms; a copy of the arm has one
# Cohen's kappa: how much more often than by chance a value must keep its arm. A changing split also
# makes the rows of one hour or block alike, so only a column named as an identifier needs less.
_AGREEMENT = 0.5
_AGREEMENT_OF_ID = 0.1
_LEVEL = 1e-6


class Repeats(NamedTuple):
    """A column in which ``n_values`` values repeat, over ``n_rows`` rows.

    ``n_crossing`` of those values appear in more than one arm.
    """

    name: Name
    n_values: int
    n_rows: int
    n_crossing: int


def find_repeats(columns: Iterable[tuple[Name, Vector]], arm: Array) -> list[Repeats] | None:
    """Return the columns whose repeated values keep their arm, the likeliest identifier first.

    None means that no column has enough values to be an identifier.
    """
    coded = ((name, _codes(values)) for name, values in columns)
    searched = [
        _repeats_in(name, codes, arm)
        for name, codes in coded
        if codes.max(initial=0) + 1 >= 2 * _FEWEST_VALUES
    ]
    repeats = list(filter(None, searched))
    repeats.sort(key=lambda column: (not _is_named_as_id(column.name), -column.n_values))
    return repeats if searched else None


def _codes(values: Vector) -> Array:
    """Number a column's values from 0, with −1 for a missing one."""
    try:
        return pd.factorize(values if isinstance(values, pd.Series) else np.asarray(values))[0]
    except (TypeError, NotImplementedError):  # lists and records
        return np.full(len(values), -1)


def _is_named_as_id(name: Name) -> bool:
    return bool(re.search(r"(?i)(\b|_)(id|uid|uuid|key)$|user|customer|patient", str(name)))


def _names_people(name: Name) -> bool:
    """Unlike a school's or a pair's, a person's rows should all be in one arm."""
    people = "user|customer|patient|visitor|participant|subject|person|member"
    return bool(re.fullmatch(rf"(?i)({people})[ _]?(id|key)", str(name)))


def _repeats_in(name: Name, codes: Array, arm: Array) -> Repeats | None:
    is_known = codes >= 0
    counts = _repeated_by_arm(codes[is_known], arm[is_known])
    sizes = counts.sum(axis=1)
    keeps_arm = counts.max(axis=1, initial=0) == sizes
    if len(sizes) < _FEWEST_VALUES:
        return None
    shares = np.bincount(arm[is_known]) / is_known.sum()
    by_chance = (shares ** sizes[:, None]).sum(axis=1)  # that a value keeps its arm
    if _log_p_value(keeps_arm, by_chance) >= np.log(_LEVEL):
        return None

    agreement = _AGREEMENT_OF_ID if _is_named_as_id(name) else _AGREEMENT
    is_constant = (keeps_arm - by_chance).sum() > agreement * (1 - by_chance).sum()
    is_in_two_arms = ((counts[keeps_arm] > 0).sum(axis=0) >= _FEWEST_VALUES).sum() >= 2
    always_crosses = _names_people(name) and not keeps_arm.any()
    if (is_constant and is_in_two_arms) or always_crosses:
        return Repeats(name, len(sizes), int(sizes.sum()), int((~keeps_arm).sum()))
    return None


def _repeated_by_arm(codes: Array, arm: Array) -> Array:
    """Return the rows of each value that repeats, shape (n_values, n_arms)."""
    is_repeated = np.bincount(codes) > 1
    kept = is_repeated[codes]
    position = (np.cumsum(is_repeated) - 1)[codes[kept]]
    shape = (int(is_repeated.sum()), int(arm.max(initial=0)) + 1)
    return np.bincount(position * shape[1] + arm[kept], minlength=math.prod(shape)).reshape(shape)


def _log_p_value(keeps_arm: Array, by_chance: Floats) -> float:
    """Return Hoeffding's (1963) bound on the log probability that so many keep their arm."""
    observed = keeps_arm.mean()
    expected = max(by_chance.mean(), 1e-300)
    divergence = rel_entr(observed, expected) + rel_entr(1 - observed, 1 - expected)
    return float(-len(keeps_arm) * divergence)
