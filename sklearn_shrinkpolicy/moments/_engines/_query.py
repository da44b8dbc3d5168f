"""The query that gives an engine's moments: one scan for the pivots, and one for the sums."""

from collections.abc import Callable, Mapping
from itertools import combinations_with_replacement
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._checks import is_number
from ..._typing import Label, Table
from ...groups import code_table, keys_of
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


def _number(name: Any, schema: Any) -> nw.Expr:
    if is_number(name):
        return nw.lit(float(name), nw.Float64)
    if not (schema[name].is_numeric() or schema[name] == nw.Boolean):
        raise ValueError(f"Column {name!r} must hold numbers; it is {schema[name]}. Cast it first.")
    return nw.col(name).cast(nw.Float64).fill_nan(None)


def _has_label(label: Label, dtype: Any) -> nw.Expr:
    """Compare the arm with a label, without the casts that engines apply to unlike types."""
    arm, never = nw.col("arm"), nw.col("arm").is_null() & ~nw.col("arm").is_null()
    if isinstance(label, str):
        textual = dtype in (nw.String, nw.Categorical, nw.Enum)
        return (arm.cast(nw.String) == label).fill_null(False) if textual else never
    if isinstance(label, bool | int | float) and (dtype.is_numeric() or dtype == nw.Boolean):
        return (arm.cast(nw.Float64) == float(label)).fill_null(False)
    return never


def _finite(name: str) -> nw.Expr:
    return (nw.col(name).abs() < np.inf).fill_null(False)


def _prepare(
    frame: Table, roles: Roles, keys: list[str], values: list[str]
) -> tuple[Any, list[str]]:
    """Rename the columns, and add the weights and a flag for each kind of bad row."""
    schema = frame.collect_schema()
    grouping = zip(keys, (*roles.by, roles.treatment), strict=True)
    columns = {alias: key_column(name, schema) for alias, name in grouping}
    numeric = dict(zip(values, (roles.outcome, *roles.covariates), strict=True))
    numeric |= {f"chance{at}": chance for at, chance in enumerate(roles.chances)}
    numeric |= {"frequency": roles.sample_weight or 1.0, "survey": roles.survey_weight or 1.0}
    frame = frame.select(
        **columns, **{alias: _number(name, schema) for alias, name in numeric.items()}
    )

    def has(label: Label) -> nw.Expr:
        return _has_label(label, schema[roles.treatment])

    control, no_arm = has(control_label(roles.control)), nw.col("arm").is_null()
    compared = ~no_arm if roles.treated is None else control | has(roles.treated)
    complete = ~no_arm & _finite("v0")
    used = (
        complete
        & (nw.col("frequency") > 0).fill_null(False)
        & (nw.col("survey") > 0).fill_null(False)
    )
    problems = {INFINITE_OUTCOME: compared & ~nw.col("v0").is_null() & ~_finite("v0")}
    for name, alias in (("sample_weight", "frequency"), ("survey_weight", "survey")):
        if getattr(roles, name) is not None:
            problems[f"{name} {WEIGHT_RULE}"] = complete & ~(_finite(alias) & (nw.col(alias) >= 0))
    if roles.covariates:
        problems[COVARIATE_RULE] = used & ~nw.all_horizontal(
            map(_finite, values[1:]), ignore_nulls=True
        )

    chance = nw.lit(1.0)
    chances = [nw.col(f"chance{at}") for at in range(len(roles.chances))]
    if chances:
        inside = (((each > 0) & (each < 1)).fill_null(False) for each in chances)
        problems[PROPENSITY_RULE] = used & ~nw.all_horizontal(inside, ignore_nulls=True)
        if isinstance(roles.propensity, Mapping):
            own = zip(roles.propensity, chances, strict=True)
            chance = nw.sum_horizontal(has(arm).cast(nw.Float64) * each for arm, each in own)
            named = nw.any_horizontal(map(has, roles.propensity), ignore_nulls=True)
            problems["propensity lacks the chance of an arm that occurs. Name every arm."] = (
                used & ~named
            )
        else:
            chance = nw.when(control).then(1 - chances[0]).otherwise(chances[0])

    def if_used(expression: nw.Expr) -> nw.Expr:
        return nw.when(used).then(expression)

    flags = [no_arm | (compared & nw.col("v0").is_null()), used & (nw.col("frequency") % 1 != 0)]
    return frame.select(
        *keys,
        **{name: if_used(nw.col(name)) for name in (*values, "frequency", "survey")},
        design=nw.when(used & (chance > 0)).then(nw.col("survey") / chance),
        **{
            f"flag{at}": flag.cast(nw.Int64) for at, flag in enumerate([*flags, *problems.values()])
        },
    ), list(problems)


def query_moments(
    data: Table,
    roles: Roles,
    attach: Callable[[Any, Any, list[str]], Any],
    collect: Callable[[Any], Any],
) -> Moments:
    """Aggregate in the engine. ``attach`` joins a small table on keys that may be null."""
    keys = [*(f"key{at}" for at in range(len(roles.by))), "arm"]
    values = [f"v{at}" for at in range(1 + len(roles.covariates))]
    frame, problems = _prepare(nw.from_native(data), roles, keys, values)
    pivots = frame.group_by(keys).agg(nw.col(name).min().alias(f"pivot_{name}") for name in values)
    frame = nw.from_native(attach(frame.to_native(), pivots.to_native(), keys))

    x = [nw.lit(1.0), *(nw.col(name) - nw.col(f"pivot_{name}") for name in values)]
    pairs = list(combinations_with_replacement(x, 2))
    designed = roles.propensity is not None or roles.survey_weight is not None
    frequency, design = nw.col("frequency"), nw.col("design")
    weights = [frequency * design, frequency * design * design][: 1 + designed]
    terms = [frequency, frequency * nw.col("survey")]
    terms += [weight * left * right for weight in weights for left, right in pairs]
    cube = weights[-1] * x[1] * x[1] * x[1]
    terms += [cube, cube * x[1], frequency * (nw.col("v0") == 0).cast(nw.Float64)]
    totals = {f"sum{at}": term for at, term in enumerate(terms)}
    flags = [f"flag{at}" for at in range(2 + len(problems))]
    pivot_names = [f"pivot_{name}" for name in values]
    summary = frame.with_columns(**totals).group_by(keys)
    summary = summary.agg(nw.col(*totals, *flags).sum(), nw.col(*pivot_names).min())
    table = nw.from_native(collect(summary.head(MAX_CELLS + 1).to_native()))
    check_size(len(table))

    def numbers(names: Any) -> Any:
        columns = [table[name].cast(nw.Float64).fill_null(0).to_numpy() for name in names]
        return np.column_stack(columns)

    n_missing, n_fractional, *counts = numbers(flags).sum(axis=0)
    for message, count in zip(problems, counts, strict=True):
        if count:
            raise ValueError(message)
    found = numbers(totals)
    matrices = [symmetric(part, len(x)) for part in np.split(found[:, 2:-3], len(weights), axis=1)]
    extras = name_extras(
        two_arm_chance=isinstance(roles.propensity, str),
        chance=roles.propensity is not None,
        survey=roles.survey_weight is not None,
        covariates=roles.covariates,
        cluster=False,
    )
    cells = keys_of(code_table(table.select(keys).to_native())[0], None)
    higher = np.where(np.isfinite(found[:, -3:]), found[:, -3:], np.nan)
    sums = Sums(numbers(pivot_names), found[:, 0], found[:, 1], matrices[0], matrices[-1], higher)
    return Moments(cells, sums, roles.by, extras, int(n_missing), bool(n_fractional)).tidy()
