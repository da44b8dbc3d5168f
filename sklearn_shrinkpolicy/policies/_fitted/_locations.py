"""From a policy's ``location`` and ``regressors`` to Ω, and to groups that have no estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_choice, warn
from ..._choices import LOCATIONS
from ..._typing import Array, Floats, PerGroup
from ...exceptions import SettingWarning
from ...groups import Keyed, Keys, align_keys, locate_all, read_keyed
from ...regret import Location, MatrixLocation, Projection

_MAX_DUMMY_CELLS = 200_000_000


@dataclass(frozen=True, eq=False)
class Fallback:
    """The location of any group: its entry in ``table``, or a constant plus main effects.

    A level that was never seen counts as its column's average.
    """

    constant: float
    main_effects: tuple[Keyed, ...] = ()
    table: Keyed | None = None

    def for_groups(self, groups: Keys) -> Floats:
        """Return the location of these groups."""
        if self.table is not None:
            return self.table.for_groups(groups)
        location = np.full(len(groups), self.constant)
        for column, effects in enumerate(self.main_effects):
            location += np.append(effects.values, 0)[effects.keys.locate(groups.columns([column]))]
        return location


def check_location(location: Any, regressors: PerGroup) -> None:
    """Raise unless the two parameters make sense together."""
    if isinstance(location, np.ndarray | list):
        raise ValueError(
            "A location matrix must be keyed by group, since positions change from fold to fold: "
            "pass pandas.DataFrame(matrix, index=keys, columns=keys)."
        )
    if not isinstance(location, pd.DataFrame):
        check_choice("location", location, LOCATIONS)
    if regressors is not None and not (isinstance(location, str) and "regression" in location):
        raise ValueError(
            "regressors are used only by location='regression' or 'share_regression'. Choose one "
            "of those, or leave regressors out."
        )


def fit_location(
    location: Any, regressors: PerGroup, groups: Keys, shares: Floats, gross: Floats
) -> tuple[Location, Fallback]:
    """Build the location of the estimated groups, and extend it to others."""
    if isinstance(location, pd.DataFrame):
        return _from_matrix(location, groups, gross)
    weights = shares if location.startswith("share") else np.ones(len(groups))
    constant = float(np.average(gross, weights=weights))
    if location.endswith("mean"):
        return Projection(weights), Fallback(constant)
    if regressors is None:
        projection, effects = _on_main_effects(groups, weights, gross)
        fallback = Fallback(constant, effects)
    else:
        keyed = read_keyed(regressors, groups, "regressors", rows=True)
        projection = Projection(weights, None, keyed.for_groups(groups))
        intercept, slopes = projection.coefficients(gross)
        table = Keyed("regressors", keyed.keys, intercept + keyed.values @ slopes)
        fallback = Fallback(constant, table=table)
    if projection.rank >= len(groups) > 1:
        warn(
            f"The regression has as many terms as there are groups ({len(groups)}), so it fits "
            "every estimate exactly and nothing is shrunk. Use location='mean', or fewer "
            "regressors.",
            SettingWarning,
        )
    return projection, fallback


def _on_main_effects(
    groups: Keys, weights: Floats, gross: Floats
) -> tuple[Projection, tuple[Keyed, ...]]:
    """Regress on each column's levels, and return those levels' centred effects."""
    factors = [groups.columns([column]).unique() for column in range(len(groups.levels))]
    sizes = [len(levels) for levels, _ in factors]
    largest = int(np.argmax(sizes))  # needs no dummies: its levels become the blocks
    if len(groups) * (sum(sizes) - sizes[largest]) > _MAX_DUMMY_CELLS:
        raise ValueError(
            f"A regression on {sum(sizes):,} levels in {len(groups):,} groups is too large. Use "
            "location='mean', or give a few regressors per group."
        )
    sizes[largest] = 0
    dummies = [
        codes[:, None] == np.arange(size) for (_, codes), size in zip(factors, sizes, strict=True)
    ]
    projection = Projection(weights, factors[largest][1], np.hstack(dummies, dtype=float))

    intercepts, slopes = projection.coefficients(gross)
    terms: list[Array] = np.split(slopes, np.cumsum(sizes)[:-1])
    terms[largest] = intercepts
    return projection, tuple(
        Keyed("location", levels, term - np.average(term[codes], weights=weights))
        for term, (levels, codes) in zip(terms, factors, strict=True)
    )


def _from_matrix(location: pd.DataFrame, groups: Keys, gross: Floats) -> tuple[Location, Fallback]:
    rows = read_keyed(location, groups, "location", rows=True)
    columns = locate_all(align_keys(location.columns, groups, "location"), groups, "location")
    matrix = rows.values[:, columns]
    if len(columns) < location.shape[1]:
        # the weight on groups without an estimate moves to the others, so a mean stays a mean
        whole = rows.values.sum(axis=1)
        kept = matrix.sum(axis=1)
        stranded = np.abs(kept) <= 1e-9 * np.abs(rows.values).sum(axis=1)
        scaled = matrix * (whole / np.where(stranded, 1, kept))[:, None]
        matrix = np.where(
            stranded[:, None], matrix + (whole - kept)[:, None] / len(columns), scaled
        )
    fallback = Fallback(float(gross.mean()), table=Keyed("location", rows.keys, matrix @ gross))
    return MatrixLocation(matrix[locate_all(rows.keys, groups, "location")]), fallback
