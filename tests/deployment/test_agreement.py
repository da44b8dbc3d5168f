"""Any policy, on any awkward table: no back end gives another arm than ``predict`` does.

For a longer search, run ``pytest -m "" tests/deployment --hypothesis-profile long``.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, note, settings
from scipy.special import expit

import sklearn_shrinkpolicy as sp
from sklearn_shrinkpolicy.parsing import ColumnFacts
from sklearn_shrinkpolicy.policies import fitted, with_spellings
from tests.helpers import seeds

from . import back_ends, columns
from .columns import pick

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

N_TRIAL = 1500
N_NEW = 60
NAMES = ["x", 'se"lect -- `x`\\', "from", "Order.date", "age\n(years)", "größe"]
NAMES_A_COLUMN = r"[Cc]olumn ['\"]|group not seen in fit"
ARMS = [[0, 1, 2], ["it's off", "on\\", "select"]]


class Case(NamedTuple):
    """``is_plain`` marks the rows whose values all have the trial's type and a usual spelling."""

    policy: object
    table: pa.Table
    is_plain: np.ndarray
    has_plain_types: bool


def _group_policy(rng, n_arms, control, unknown):
    rule = [
        sp.ShrinkagePolicy(1.0),
        sp.CESPolicy(),
        sp.JamesSteinPolicy(),
        sp.PoolingPolicy(location="regression"),
        sp.HierarchicalPolicy(),
    ][rng.integers(5)].set_params(handle_unknown=unknown)
    if n_arms > 2:
        return sp.MultiArmPolicy(rule, control=control, cost=0.1)
    rule.set_params(control=control)
    return sp.EWMPolicy(rule, budget=0.4) if rng.random() < 0.25 else rule


def _outcome(rng, trial, arm):
    """Each treatment follows another column first. Yes/no outcomes and counts invite a link."""
    helped = np.array([column.helped for column in trial])
    effect = (arm == 1) * helped.sum(axis=0) + (arm == 2) * (0.5 - helped[-1])
    kind = rng.integers(4)
    if kind == 0:
        return rng.random(N_TRIAL) < expit(2 * helped[0] - 1 + effect / 2 + (arm > 0))
    if kind == 1:
        return rng.poisson(np.exp(1 + helped[0] + 0.3 * effect))
    return rng.normal(2 * effect)


def draw_policy(rng):
    """Return a fitted policy of any kind, and the columns of its trial by name."""
    finds_groups = rng.random() < 0.6
    kinds = rng.choice(
        columns.RAW if finds_groups else columns.LEVELS, pick(rng, [1, 1, 2, 2, 3, 5])
    )
    trial = [kind(rng, N_TRIAL) for kind in kinds]
    if finds_groups and rng.random() < 0.25:
        trial = [*columns.related(rng, N_TRIAL), *trial[1:]]
    names = rng.choice(NAMES, len(trial), replace=False).tolist()

    arms = ARMS[rng.integers(2)][: rng.choice([2, 2, 3])]
    arm = rng.integers(len(arms), size=N_TRIAL)
    unknown = pick(rng, ["pool", "pool", "control", "control", "error"])
    if finds_groups:
        policy = sp.SegmentPolicy(cost=0.05, control=arms[0], handle_unknown=unknown)
        policy.set_params(max_segments=pick(rng, [12, None]), budget=pick(rng, [None, 0.3]))
    else:
        policy = _group_policy(rng, len(arms), arms[0], unknown)
    X = pd.DataFrame({name: column.values for name, column in zip(names, trial, strict=True)})
    outcome = _outcome(rng, trial, arm)
    harm = pd.Series(rng.normal((arm > 0) * (0.2 + trial[-1].helped), 0.5), name="harm")
    is_guarded = finds_groups and rng.random() < 0.3
    if is_guarded:
        policy.set_params(guardrails={"harm": 0.15})
    policy.fit(X, outcome, np.take(arms, arm), metrics=harm if is_guarded else None)
    written = [ColumnFacts(column.codes) for column in trial]
    return with_spellings(policy, written), dict(zip(names, trial, strict=True))


def _thresholds(policy, position, rng):
    """Return some of the cuts of a column, and first those that the rules name."""
    fit = fitted(policy)
    for number, feature in enumerate(getattr(fit, "features", ())):
        if feature.position == position and not (feature.is_level or feature.derivation):
            masks = [segment[number][:-1] for segment in fit.segments or () if number in segment]
            named = feature.cuts[np.diff(masks).any(axis=0)] if masks else []
            return [*named, *rng.permutation(feature.cuts)[:5]]
    return []


def draw_case(seed):
    rng = np.random.default_rng(seed)
    policy, trial = draw_policy(rng)
    new = {"row": pa.array(range(N_NEW))}
    is_plain = np.ones(N_NEW, dtype=bool)
    has_plain_types = True
    for position, (name, column) in enumerate(trial.items()):
        forms = column.forms(_thresholds(policy, position, rng))
        form = forms[0 if rng.random() < 0.3 else rng.integers(len(forms))]
        values = [*form.plain, *form.awkward]
        drawn = rng.integers(len(values), size=N_NEW)
        if form.plain:
            drawn[::2] %= len(form.plain)
        new[name] = pa.array([values[place] for place in drawn], form.type, from_pandas=False)
        is_plain &= drawn < len(form.plain)
        has_plain_types &= bool(form.plain)
    return Case(policy, pa.table(new), is_plain, has_plain_types)


def predicted(policy, table):
    """Return the arms, or None if ``predict`` refuses the table."""
    try:
        return policy.predict(table.drop_columns("row").to_pandas()).tolist()
    except ValueError:
        return None


def check_frame(decide, case, request):
    """A frame is read exactly as by ``predict``, so it gives every arm or the same refusal."""
    expected = predicted(case.policy, case.table)
    if expected is not None:
        assert decide(case.policy, case.table, request) == expected
        return
    with pytest.raises(ValueError, match=NAMES_A_COLUMN):
        decide(case.policy, case.table, request)


def check_command(case, request):
    """A file has one decimal mark for all its columns, so the command may refuse more."""
    try:
        found = back_ends.in_the_command(case.policy, case.table, request)
    except ValueError as error:
        assert not case.has_plain_types or predicted(case.policy, case.table) is None
        assert re.search(NAMES_A_COLUMN, str(error))  # noqa: PT017
    else:
        assert found == predicted(case.policy, case.table)


def predicted_by_row(policy, table):
    """Return the arms, with None for each row that ``predict`` refuses."""
    if (arms := predicted(policy, table)) is not None:
        return arms
    alone = [predicted(policy, table.slice(row, 1)) for row in range(len(table))]
    return [arm and arm[0] for arm in alone]


def check_sql(decide, case, expected, request):
    """SQL gives a plain row its arm, and any other its arm or NULL."""
    try:
        found = decide(case.policy, case.table, request)
    except back_ends.DatabaseError:
        if case.has_plain_types:
            raise
        return  # a database does not compare, for one, text with numbers
    except ValueError as error:
        assert any(repr(name) in str(error) for name in case.table.column_names)  # noqa: PT017
        return
    for row, (arm, wanted) in enumerate(zip(found, expected, strict=True)):
        if wanted is None and not case.is_plain[row]:
            continue  # predict has no arm, which may be for a column that SQL does not need
        allowed = [wanted] if case.is_plain[row] else [wanted, None]
        assert arm in allowed, case.table.slice(row, 1).to_pylist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("frames", "databases", "share_of_cases"),
    [
        pytest.param(["pandas", "polars", "lazy_polars"], ["sqlite"], 1, id="light"),
        pytest.param(
            ["duckdb", "dask"], ["duckdb_sql", "postgres"], 1, id="local", marks=pytest.mark.engine
        ),
        pytest.param(["spark"], ["spark_sql"], 0.2, id="spark", marks=pytest.mark.engine),
    ],
)
def test_no_back_end_gives_another_arm(frames, databases, share_of_cases, request):
    @settings(max_examples=round(share_of_cases * settings().max_examples))
    @given(seeds)
    def check(seed):
        case = draw_case(seed)
        note(f"{case.policy} on {case.table.schema}")
        for name in frames:
            check_frame(getattr(back_ends, f"in_{name}"), case, request)
        if "pandas" in frames:
            check_command(case, request)
        expected = predicted_by_row(case.policy, case.table)
        for name in databases:
            check_sql(getattr(back_ends, f"in_{name}"), case, expected, request)

    check()
