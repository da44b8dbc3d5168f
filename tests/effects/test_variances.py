import json

import numpy as np
import pandas as pd
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, estimate_effects, load_policy, save_policy
from tests.helpers import seeds


def skewed(seed=0, n=1500, offset=0.0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": rng.integers(5, size=n), "t": 1 * (rng.random(n) < 0.8)})
    return data.assign(y=offset + rng.exponential(size=n))


def moderated(data):
    return estimate_effects(data, outcome="y", treatment="t", by="g", variance="moderated")


def test_moderated_variances_match_the_formula():
    data = skewed()
    cells = data.groupby(["g", "t"])["y"]
    n, own = cells.size().unstack().to_numpy(), cells.var().unstack().to_numpy()
    residual = data["y"] - cells.transform("mean")
    worth = 2 * (n - 1) / ((residual**4).mean() / (residual**2).mean() ** 2 - 1)
    overall = np.average(own, weights=worth)
    by_group = ((worth * own).sum(axis=1) + 20 * overall) / (worth.sum(axis=1) + 20)
    by_arm = (worth * own + 20 * by_group[:, None]) / (worth + 20)
    assert_allclose(moderated(data).std_error, np.sqrt((by_arm / n).sum(axis=1)))


@given(seeds, st.integers(2, 5))
def test_batches_far_from_zero_give_the_errors_of_one_fit_near_zero(seed, n_batches):
    data, policy = skewed(seed, 300, offset=1e8), CESPolicy(variance="moderated")
    for rows in np.array_split(np.arange(300), n_batches):
        policy.partial_fit(data[["g"]].iloc[rows], data[["y", "t"]].iloc[rows])
    assert_allclose(policy.std_error_, moderated(skewed(seed, 300)).std_error, rtol=1e-5)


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
