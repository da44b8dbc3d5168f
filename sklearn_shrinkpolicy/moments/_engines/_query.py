"""The query that gives an engine's moments: one scan for the pivots, and one for the sums."""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._checks import is_number
from ..._typing import Array, Name, Table
from ...groups import Column, as_names, code_table, keys_of
from .._arms import control_label
from .._moments import Moments, name_extras
from .._roles import Roles
from .._rows import COVARIATE_RULE, INFINITE_OUTCOME, PROPENSITY_RULE, WEIGHT_RULE
from .._sums import Sums, symmetric
from ._limits import MAX_CELLS, check_size


def key_column(name: str, schema: Any) -> nw.Expr:
    """Return a key with one kind of missing value: engines tell NaN from null, and we do not."""
    if schema[name].is_float():
        return nw.col(name).cast(nw.Float64).fill_nan(None)
    return nw.col(name)


def _finite(name: str) -> nw.Expr:
    return (nw.col(name).abs() < np.inf).fill_null(False)


def _prepare(
    frame: Any, aliases: Mapping[Name, str], roles: Roles, keys: list[str], values: list[str]
) -> tuple[Any, list[str]]:
    """Name the columns by their roles, and add the weights and a flag for each kind of bad row."""
    schema = frame.collect_schema()

    def number(name: Any) -> nw.Expr:
        if is_number(name):
            return nw.lit(float(name), nw.Float64)
        if not ((dtype := schema[aliases[name]]).is_numeric() or dtype == nw.Boolean):
            raise ValueError(
                f"Column {name!r} must hold numbers; it is {dtype}. Cast it first, or "
                "make 0/1 columns of its levels."
            )
        return nw.col(aliases[name]).cast(nw.Float64).fill_nan(None)

    grouping = zip(keys, (*roles.by, roles.treatment), strict=True)
    numeric = dict(
        zip(values, (roles.outcome, *as_names(roles.denominator), *roles.covariates), strict=True)
    )
    numeric |= {f"chance{at}": chance for at, chance in enumerate(roles.chances)}
    numeric |= {"frequency": roles.sample_weight or 1.0, "survey": roles.survey_weight or 1.0}
    frame = frame.select(
        **{key: key_column(aliases[name], schema) for key, name in grouping},
        **{alias: number(name) for alias, name in numeric.items()},
    )
    complete = ~nw.col("arm").is_null() & _finite("v0")
    used = complete & ((nw.col("frequency") > 0) & (nw.col("survey") > 0)).fill_null(False)
    problems = {}
    for name, alias in (("sample_weight", "frequency"), ("survey_weight", "survey")):
        if getattr(roles, name) is not None:
            problems[f"{name} {WEIGHT_RULE}"] = complete & ~(_finite(alias) & (nw.col(alias) >= 0))
    if roles.denominator is not None:
        problems[f"denominator {WEIGHT_RULE}"] = used & ~(_finite("v1") & (nw.col("v1") >= 0))
    if roles.covariates:
        problems[COVARIATE_RULE] = used & ~nw.all_horizontal(
            map(_finite, values[1:]), ignore_nulls=True
        )
    chances = [nw.col(f"chance{at}") for at in range(len(roles.chances))]
    if chances:
        inside = (((each > 0) & (each < 1)).fill_null(False) for each in chances)
        problems[PROPENSITY_RULE] = used & ~nw.all_horizontal(inside, ignore_nulls=True)
    if chances and not isinstance(roles.propensity, Mapping):
        chances.append(1 - chances[0])
    flags = [
        nw.col("arm").is_null() | nw.col("v0").is_null(),
        ~nw.col("v0").is_null() & ~_finite("v0"),
    ]
    flags += [used & (nw.col("frequency") % 1 != 0), *problems.values()]
    return frame.select(
        *keys,
        **{name: nw.when(used).then(nw.col(name)) for name in (*values, "frequency", "survey")},
        **{
            f"design{at}": nw.when(used & (chance > 0)).then(nw.col("survey") / chance)
            for at, chance in enumerate(chances or [nw.lit(1.0)])
        },
        **{f"flag{at}": flag.cast(nw.Int64) for at, flag in enumerate(flags)},
    ), list(problems)


def _totals(values: list[str], design: nw.Expr, designed: bool) -> list[nw.Expr]:
    """Return the terms of ``cross``, of ``cross_sq`` if it differs, and of the two powers."""
    x = [nw.lit(1.0), *(nw.col(name) - nw.col(f"pivot_{name}") for name in values)]
    weights = [nw.col("frequency") * design, nw.col("frequency") * design * design][: 1 + designed]
    terms = [
        w * left * right for w in weights for left, right in combinations_with_replacement(x, 2)
    ]
    cube = weights[-1] * x[1] * x[1] * x[1]
    return [*terms, cube, cube * x[1]]


def _own_design(roles: Roles, arm: Column, filled: Array) -> Array:
    """Return which of the chances is each cell's."""
    if not isinstance(roles.propensity, Mapping):
        return arm.equals(control_label(roles.control)) * int(roles.propensity is not None)
    named = np.array([arm.equals(label) for label in roles.propensity])
    if not named[:, filled].any(axis=0).all():
        raise ValueError("propensity lacks the chance of an arm that occurs. Name every arm.")
    return named.argmax(axis=0)


def query_moments(
    data: Table,
    aliases: Mapping[Name, str],
    roles: Roles,
    attach: Callable[[Any, Any, list[str]], Any],
    collect: Callable[[Any], Any],
) -> Moments:
    """Aggregate in the engine. ``attach`` joins a small table on keys that may be null.

    No label is compared in the engine, whose casts are not Python's. Each cell is summed under
    every arm's chance, and its own sums are picked here.
    """
    keys = [*(f"key{at}" for at in range(len(roles.by))), "arm"]
    values = [f"v{at}" for at in range(1 + (roles.denominator is not None) + len(roles.covariates))]
    frame, problems = _prepare(nw.from_native(data), aliases, roles, keys, values)
    designs = [name for name in frame.collect_schema().names() if name.startswith("design")]
    pivots = frame.group_by(keys).agg(nw.col(name).min().alias(f"pivot_{name}") for name in values)
    frame = nw.from_native(attach(frame.to_native(), pivots.to_native(), keys))
    designed, frequency = (
        roles.propensity is not None or roles.survey_weight is not None,
        nw.col("frequency"),
    )
    terms = [
        frequency,
        frequency * nw.col("survey"),
        frequency * (nw.col("v0") == 0).cast(nw.Float64),
    ]
    terms += [term for name in designs for term in _totals(values, nw.col(name), designed)]
    totals = {f"sum{at}": term for at, term in enumerate(terms)}
    flags, pivot_names = (
        [f"flag{at}" for at in range(3 + len(problems))],
        [f"pivot_{name}" for name in values],
    )
    summary = (
        frame.with_columns(**totals)
        .group_by(keys)
        .agg(nw.col(*totals, *flags).sum(), nw.col(*pivot_names).min())
    )
    table = nw.from_native(collect(summary.head(MAX_CELLS + 1).to_native()))
    check_size(len(table))

    def numbers(names: Any) -> Any:
        return np.column_stack(
            [table[name].cast(nw.Float64).fill_null(0).to_numpy() for name in names]
        )

    columns = code_table(table.select(keys).to_native())[0]
    plain_sums, found = np.split(numbers(totals), [3], axis=1)
    count, mass, zeros = plain_sums.T
    (lacking, infinite, fractional, *counts), arm = numbers(flags).T, columns[-1]
    no_arm = arm.positions() == len(arm.levels)
    compared = (
        ~no_arm
        if roles.treated is None
        else arm.equals(control_label(roles.control)) | arm.equals(roles.treated)
    )
    for message, rows in zip(
        [INFINITE_OUTCOME, *problems], [infinite * compared, *counts], strict=True
    ):
        if rows.any():
            raise ValueError(message)
    if (table["pivot_v0"].is_null().to_numpy() & (count > 0)).any():
        raise ValueError(
            "The data changed between two scans, as a random sample or a live table does. Write it "
            "to a file or a table first."
        )
    found = found.reshape(len(table), len(designs), (len(terms) - 3) // len(designs))
    found = found[np.arange(len(table)), _own_design(roles, arm, count > 0)]
    matrices = [
        symmetric(part, len(values) + 1) for part in np.split(found[:, :-2], 1 + designed, axis=1)
    ]
    extras = name_extras(
        two_arm_chance=isinstance(roles.propensity, str),
        chance=roles.propensity is not None,
        survey=roles.survey_weight is not None,
        covariates=roles.covariates,
        cluster=False,
        ratio=roles.denominator is not None,
    )
    higher = np.column_stack([np.where(np.isfinite(found[:, -2:]), found[:, -2:], np.nan), zeros])
    sums = Sums(numbers(pivot_names), count, mass, matrices[0], matrices[-1], higher)
    cells, lacking = keys_of(columns, None), lacking * (compared | no_arm)
    dropped = cells[lacking > 0].columns(range(len(roles.by))).unique()[0] or None
    return Moments(
        cells, sums, roles.by, extras, int(lacking.sum()), bool(fractional.any()), dropped
    ).tidy()
