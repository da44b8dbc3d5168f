"""The query that gives an engine's moments: one scan for the pivots, and one for the sums.

No label is compared in the engine, whose casts are not Python's. So each cell is summed under
every arm's propensity, and its own sums are picked once they are here.
"""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._checks import is_number
from ..._typing import Array, Floats, Name, Table
from ...groups import Column, as_names, code_table, keys_of
from .._arms import control_label
from .._design import DesignRecord
from .._moments import Moments
from .._roles import Roles
from .._rows import (
    COVARIATE_RULE,
    INFINITE_OUTCOME,
    METRIC_RULE,
    STRATA_RULE,
    WEIGHT_RULE,
)
from .._stratum_columns import by_day
from .._sums import Sums, symmetric
from ._limits import MAX_CELLS, check_size

_PROPENSITY_RULE = (
    "In an engine, propensity must be strictly between 0 and 1: a row that could not have had "
    "another arm says nothing about the effect. Filter such rows out first."
)


def key_column(name: str, schema: Any) -> nw.Expr:
    """Return a key with one kind of missing value: engines tell NaN from null, and we do not."""
    if schema[name].is_float():
        return nw.col(name).cast(nw.Float64).fill_nan(None)
    return nw.col(name)


def _finite(name: str) -> nw.Expr:
    return (nw.col(name).abs() < np.inf).fill_null(False)


class MomentsQuery:
    """``aliases`` gives the name that each of the user's columns has in the engine's frame.

    Within the query, the columns are named for their roles: key0, ..., arm and stratum0, ...; v0
    for the outcome, and v1, ... for a denominator, metrics and covariates; frequency, survey and
    propensity0, ...
    """

    def __init__(self, roles: Roles, aliases: Mapping[Name, str]) -> None:
        self._roles = roles
        self._aliases = aliases
        group_keys = {f"key{position}": name for position, name in enumerate(roles.by)}
        self._strata = {f"stratum{position}": name for position, name in enumerate(roles.strata)}
        self._keys = group_keys | {"arm": roles.treatment} | self._strata
        values = (roles.outcome, *as_names(roles.denominator), *roles.metrics, *roles.covariates)
        self._values = {f"v{position}": name for position, name in enumerate(values)}
        self._pivots = [f"pivot_{name}" for name in self._values]
        self._propensities = {
            f"propensity{position}": entry for position, entry in enumerate(roles.propensities)
        }
        self._has_design_weights = roles.propensity is not None or roles.survey_weight is not None

        self._complete = ~nw.col("arm").is_null() & _finite("v0")
        has_weight = (nw.col("frequency") > 0) & (nw.col("survey") > 0)
        self._used = self._complete & has_weight.fill_null(False)
        self._problems = self._find_problems()
        self._designs = self._design_weights()

    def run(
        self,
        data: Table,
        attach: Callable[[Any, Any, list[str]], Any],
        collect: Callable[[Any], Any],
    ) -> Moments:
        """Aggregate in the engine. ``attach`` joins a small table on keys that may be null."""
        keys = list(self._keys)
        flags = self._flags()
        frame = self._by_role(nw.from_native(data)).select(
            *keys,
            **{
                name: nw.when(self._used).then(nw.col(name))
                for name in (*self._values, "frequency", "survey")
            },
            **self._designs,
            **flags,
        )
        pivots = frame.group_by(keys).agg(
            nw.col(name).min().alias(f"pivot_{name}") for name in self._values
        )
        frame = nw.from_native(attach(frame.to_native(), pivots.to_native(), keys))

        terms = self._terms()
        summary = (
            frame.with_columns(**terms)
            .group_by(keys)
            .agg(nw.col(*terms, *flags).sum(), nw.col(*self._pivots).min())
        )
        table = nw.from_native(collect(summary.head(MAX_CELLS + 1).to_native()))
        check_size(len(table))
        return self._moments(table)

    def _by_role(self, frame: Any) -> Any:
        """Select the columns, under the names of their roles."""
        schema = frame.collect_schema()
        weights = {
            "frequency": self._roles.sample_weight or 1.0,
            "survey": self._roles.survey_weight or 1.0,
        }
        numeric = self._values | self._propensities | weights
        keys = {role: key_column(self._aliases[name], schema) for role, name in self._keys.items()}
        for role, name in self._strata.items():
            if schema[self._aliases[name]] == nw.Datetime:
                keys[role] = keys[role].dt.date()
        return frame.select(
            **keys,
            **{role: self._number(name, schema) for role, name in numeric.items()},
        )

    def _number(self, name: Any, schema: Any) -> nw.Expr:
        """Return a constant, or a column of floats with null for NaN."""
        if is_number(name):
            return nw.lit(float(name), nw.Float64)
        dtype = schema[self._aliases[name]]
        if not (dtype.is_numeric() or dtype == nw.Boolean):
            raise ValueError(
                f"Column {name!r} must hold numbers; it is {dtype}. Cast it first, or "
                "make 0/1 columns of its levels."
            )
        return nw.col(self._aliases[name]).cast(nw.Float64).fill_nan(None)

    def _find_problems(self) -> dict[str, nw.Expr]:
        """Map each error's message to the rows that cause it."""
        roles = self._roles
        problems = {}
        if roles.sample_weight is not None:
            problems[f"sample_weight {WEIGHT_RULE}"] = self._complete & ~_nonnegative("frequency")
        if roles.survey_weight is not None:
            problems[f"survey_weight {WEIGHT_RULE}"] = self._complete & ~_nonnegative("survey")
        if roles.denominator is not None:
            problems[f"denominator {WEIGHT_RULE}"] = self._used & ~_nonnegative("v1")
        for position, name in enumerate(roles.metrics, 1 + (roles.denominator is not None)):
            problems[f"The metric {name!r} {METRIC_RULE}"] = self._used & ~_finite(f"v{position}")
        if roles.covariates:
            finite = map(_finite, list(self._values)[1:])
            problems[COVARIATE_RULE] = self._used & ~nw.all_horizontal(finite, ignore_nulls=True)
        if self._strata:
            is_blank = (nw.col(name).is_null() for name in self._strata)
            problems[STRATA_RULE] = self._used & nw.any_horizontal(is_blank, ignore_nulls=True)
        if self._propensities:
            inside = map(_between_0_and_1, self._propensities)
            problems[_PROPENSITY_RULE] = self._used & ~nw.all_horizontal(inside, ignore_nulls=True)
        return problems

    def _flags(self) -> dict[str, nw.Expr]:
        """Return a 0/1 column for each kind of row that must be counted."""
        flags = {
            "lacking": nw.col("arm").is_null() | nw.col("v0").is_null(),
            "infinite": ~nw.col("v0").is_null() & ~_finite("v0"),
            "fractional": self._used & (nw.col("frequency") % 1 != 0),
        }
        flags |= {f"problem{number}": rows for number, rows in enumerate(self._problems.values())}
        return {name: rows.cast(nw.Int64) for name, rows in flags.items()}

    def _design_weights(self) -> dict[str, nw.Expr]:
        """Return the weight that a row would have under each arm's propensity."""
        propensities = [nw.col(name) for name in self._propensities]
        if propensities and not isinstance(self._roles.propensity, Mapping):
            propensities.append(1 - propensities[0])  # the control's
        return {
            f"design{arm}": nw.when(self._used & (propensity > 0)).then(
                nw.col("survey") / propensity
            )
            for arm, propensity in enumerate(propensities or [nw.lit(1.0)])
        }

    def _terms(self) -> dict[str, nw.Expr]:
        """Return each row's term in every sum."""
        frequency = nw.col("frequency")
        terms = {
            "count": frequency,
            "mass": frequency * nw.col("survey"),
            "zeros": frequency * (nw.col("v0") == 0).cast(nw.Float64),
        }
        for design in self._designs:
            products = enumerate(self._products(nw.col(design)))
            terms |= {f"{design}_{number}": product for number, product in products}
        return terms

    def _products(self, design: nw.Expr) -> list[nw.Expr]:
        """Return the terms of ``cross``, of ``cross_sq`` if it differs, and of the two powers."""
        x = [nw.lit(1.0), *(nw.col(name) - nw.col(f"pivot_{name}") for name in self._values)]
        weights = [nw.col("frequency") * design]
        if self._has_design_weights:
            weights.append(weights[0] * design)
        products = [
            weight * first * second
            for weight in weights
            for first, second in combinations_with_replacement(x, 2)
        ]
        cube = weights[-1] * x[1] * x[1] * x[1]
        return [*products, cube, cube * x[1]]

    def _moments(self, table: Any) -> Moments:
        """Read the collected table, which has one row per cell."""
        roles = self._roles
        columns = code_table(table.select(list(self._keys)).to_native())[0]
        arm, *strata = columns[len(roles.by) :]
        compared = ~arm.is_missing()
        if roles.treated is not None:
            compared = arm.equals(control_label(roles.control)) | arm.equals(roles.treated)
        self._raise_for_bad_rows(table, compared)

        cells = keys_of([*columns[: len(roles.by)], arm, *map(by_day, strata)], None)
        lacking = _floats(table, "lacking") * (compared | arm.is_missing())
        design = DesignRecord(
            has_propensity=roles.propensity is not None,
            assumes_two_arms=isinstance(roles.propensity, str),
            has_survey_weight=roles.survey_weight is not None,
            has_denominator=roles.denominator is not None,
            metrics=roles.metrics,
        )
        return Moments(
            cells,
            self._sums(table, arm),
            roles.by,
            design.with_covariates(roles.covariates).with_strata(roles.strata),
            n_missing=int(lacking.sum()),
            fractional=bool(_floats(table, "fractional").any()),
            dropped=cells[lacking > 0].columns(range(len(roles.by))).unique()[0] or None,
        ).tidy()

    def _raise_for_bad_rows(self, table: Any, compared: Array) -> None:
        if _floats(table, "infinite")[compared].any():
            raise ValueError(INFINITE_OUTCOME)
        for number, message in enumerate(self._problems):
            if _floats(table, f"problem{number}").any():
                raise ValueError(message)
        if (table["pivot_v0"].is_null().to_numpy() & (_floats(table, "count") > 0)).any():
            raise ValueError(
                "The data changed between two scans, as a random sample or a live table does. "
                "Write it to a file or a table first."
            )

    def _sums(self, table: Any, arm: Column) -> Sums:
        count = _floats(table, "count")
        n_products = len(self._products(nw.lit(1.0)))
        by_design = np.array(
            [
                [_floats(table, f"{design}_{number}") for number in range(n_products)]
                for design in self._designs
            ]
        )  # (n_designs, n_products, n_cells)
        products = by_design[self._own_design(arm, count > 0), :, np.arange(len(table))]

        triangles = np.split(products[:, :-2], 2 if self._has_design_weights else 1, axis=1)
        matrices = [symmetric(triangle, len(self._values) + 1) for triangle in triangles]
        powers = np.where(np.isfinite(products[:, -2:]), products[:, -2:], np.nan)
        return Sums(
            pivot=np.column_stack([_floats(table, name) for name in self._pivots]),
            count=count,
            mass=_floats(table, "mass"),
            cross=matrices[0],
            cross_sq=matrices[-1],
            higher=np.column_stack([powers, _floats(table, "zeros")]),
        )

    def _own_design(self, arm: Column, filled: Array) -> Array:
        """Return which of the design weights is each cell's."""
        propensity = self._roles.propensity
        if propensity is None:
            return np.zeros(len(filled), dtype=np.intp)
        if not isinstance(propensity, Mapping):
            return arm.equals(control_label(self._roles.control)).astype(np.intp)
        position = arm.position_in(list(propensity))
        if (position[filled] < 0).any():
            raise ValueError(
                "propensity lacks the probability of an arm that occurs. Name every arm."
            )
        return position


def _nonnegative(name: str) -> nw.Expr:
    return _finite(name) & (nw.col(name) >= 0)


def _between_0_and_1(name: str) -> nw.Expr:
    return ((nw.col(name) > 0) & (nw.col(name) < 1)).fill_null(False)


def _floats(table: Any, name: str) -> Floats:
    return table[name].cast(nw.Float64).fill_null(0).to_numpy()
