"""From a policy's ``location`` and ``regressors`` to Ω, and to groups that have no estimate."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_choice, warn
from ..._choices import LOCATIONS
from ..._typing import Floats, PerGroup
from ...exceptions import SettingWarning
from ...groups import Keyed, Keys, align_keys, is_keyed, locate_all, read_keyed
from ...regret import Location, MatrixLocation, Projection
from ._regressors import ColumnTerms, check_size, column_terms, keyed_terms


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
    if not is_keyed(regressors):
        projection, effects = _on_columns(column_terms(regressors, groups), weights, gross)
        fallback = Fallback(constant, effects)
    else:
        keyed = keyed_terms(regressors, groups)[0]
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


def _on_columns(
    columns: list[ColumnTerms], weights: Floats, gross: Floats
) -> tuple[Projection, tuple[Keyed, ...]]:
    """Regress on the groups' own columns, and return the centred effect of each level."""
    sizes = [column.n_terms for column in columns]
    n_categories = [column.n_terms * column.is_category for column in columns]
    # the column with the most categories needs no dummies: its levels become the blocks
    blocked = int(np.argmax(n_categories)) if any(n_categories) else None
    if blocked is not None:
        sizes[blocked] = 0
    check_size(len(gross), sum(sizes))
    matrices = [column.matrix() for column, size in zip(columns, sizes, strict=True) if size]
    blocks = None if blocked is None else columns[blocked].codes
    projection = Projection(weights, blocks, np.hstack([np.empty((len(gross), 0)), *matrices]))

    intercepts, slopes = projection.coefficients(gross)
    by_column = np.split(slopes, np.cumsum(sizes)[:-1])
    effects = []
    for position, (column, own_slopes) in enumerate(zip(columns, by_column, strict=True)):
        by_level = intercepts if position == blocked else column.by_level(own_slopes)
        centred = by_level - np.average(by_level[column.codes], weights=weights)
        effects.append(Keyed("location", column.levels, centred))
    return projection, tuple(effects)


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
