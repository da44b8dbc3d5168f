import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, estimate_effects, load_policy, save_policy
from sklearn_shrinkpolicy.exceptions import FewRowsWarning
from tests.helpers import ignoring, seeds


def skewed(seed=0, n=1500, offset=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.integers(5, size=n), "t": 1 * (rng.random(n) < 0.8)})
    return data.assign(y=offset + rng.exponential(size=n))


def moderated(data):
    return estimate_effects(data, outcome="y", treatment="t", by="g", variance="moderated")


def test_moderated_variances_match_the_formula():
    data = skewed()
    cells = data.groupby(["g", "t"])["y"]
    n, own, means = (
        table.unstack().to_numpy() for table in (cells.size(), cells.var(), cells.mean())
    )
    residual = data["y"] - cells.transform("mean")
    worth = 2 / ((residual**4).mean() / (residual**2).mean() ** 2 - 1)  # of each row
    overall = np.average(own, weights=n - 1)

    # each group's squares about its own mean, once the average effect is taken out of the rows
    average = np.average(means[:, 1] - means[:, 0], weights=1 / (1 / n).sum(axis=1))
    together = (data["y"] - average * data["t"]).groupby(data["g"]).var().to_numpy()
    freedom = worth * (n.sum(axis=1) - 1)
    by_group = (freedom * together + 20 * overall) / (freedom + 20)
    assert_allclose(moderated(data).std_error, np.sqrt(by_group * (1 / n).sum(axis=1)))


@pytest.mark.slow
@given(seeds, st.integers(2, 5))
@ignoring(FewRowsWarning)
def test_batches_far_from_zero_give_the_errors_of_one_fit_near_zero(seed, n_batches):
    data, policy = skewed(seed, 300, offset=1e8), CESPolicy(variance="moderated")
    for rows in np.array_split(np.arange(300), n_batches):
        policy.partial_fit(data[["g"]].iloc[rows], data[["y", "t"]].iloc[rows])
    assert_allclose(policy.std_error_, moderated(skewed(seed, 300)).std_error, rtol=1e-5)


@ignoring(FewRowsWarning)
def test_a_variance_is_the_same_whichever_arm_an_event_fell_in():
    rng = np.random.default_rng(0)
    events = rng.binomial([10, 90], 0.05, (2000, 2))
    events[:2] = [[0, 5], [2, 3]]
    table = GroupEffects.from_counts(
        n_control=np.full(2000, 10), events_control=events[:, 0],
        n_treated=np.full(2000, 90), events_treated=events[:, 1],
    )  # fmt: skip
    std_error = CESPolicy(variance="moderated").fit_effects(table).std_error_
    assert table.std_error[1] > 1.5 * table.std_error[0]
    assert_allclose(std_error[0], std_error[1], rtol=0.002)


def test_large_cells_keep_their_own_variance():
    data = skewed(n=200_000).eval("y = y * (1 + g) * (1 + t)")
    own = estimate_effects(data, outcome="y", treatment="t", by="g")
    assert_allclose(moderated(data).std_error, own.std_error, rtol=0.02)


def test_a_yes_no_table_is_moderated_as_its_rows_are():
    data = skewed().eval("y = 1 * (y > 3)")
    cells = data.groupby(["t", "g"])["y"].agg(n="size", mean="mean", var="var")
    columns = {
        f"{name}_{arm}": cells.loc[at, name]
        for at, arm in enumerate(["control", "treated"])
        for name in cells
    }
    table = GroupEffects.from_moments(**columns, variance="moderated")
    assert_allclose(table.std_error, moderated(data).std_error)


def test_moments_without_the_higher_ones_take_a_new_batch(tmp_path):
    first, second, path = skewed(0), skewed(1), tmp_path / "policy.json"
    save_policy(CESPolicy().fit(first[["g"]], first[["y", "t"]]), path)
    saved = json.loads(path.read_text())
    del saved["moments"]["higher"], saved["policy"]["effects"]["support"]
    path.write_text(json.dumps(saved | {"version": 1}))
    policy = load_policy(path).set_params(variance="moderated")
    policy.partial_fit(second[["g"]], second[["y", "t"]])
    both = moderated(pd.concat([first, second]))
    assert_allclose(policy.cate_, both.estimate)
    assert_allclose(policy.std_error_, both.std_error, rtol=0.1)


def test_another_groups_slope_does_not_raise_an_error():
    rng, n = np.random.default_rng(0), 6000
    small, arm = rng.random(n) < 0.1, rng.integers(2, size=n)
    before = rng.normal(0, np.where(small, 30, 3))
    y = np.where(small, 1, 0.1) * before + rng.normal(size=n)
    policy = CESPolicy().fit(small[:, None], y, arm, covariates=before)
    assert_allclose(policy.std_error_, 2 / np.sqrt(np.bincount(small)), rtol=0.1)
