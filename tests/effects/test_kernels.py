"""The kernels behind the standard errors, each against a naive version or a known value."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from numpy.testing import assert_allclose
from scipy import stats

from sklearn_shrinkpolicy.effects._clusters import (
    cluster_influences,
    clustered_variance,
    effective_clusters,
)
from sklearn_shrinkpolicy.effects._variances import moderate, tails
from sklearn_shrinkpolicy.moments import RowDesign, accumulate, arm_table, read_rows
from tests.helpers import seeds


def table_of(data, **design):
    return arm_table(
        accumulate(read_rows(data[["g"]], data["y"], data["t"], RowDesign(**design))), [0, 1]
    )


def clustered_rows(seed, n=400):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({name: rng.integers(k, size=n) for name, k in {"g": 3, "t": 2}.items()})
    data["c"] = rng.integers(12, size=n)
    return data.assign(y=rng.normal(size=12)[data["c"]] + rng.exponential(size=n))


def test_moderation_of_one_group_by_hand():
    # The overall variance is 1.25 and the arms do not differ beyond doubt, so each arm is its own
    # variance with 20 more degrees of freedom at 1.25.
    moderated = moderate(np.array([[1.0, 2.0]]), np.array([[30.0, 10.0]]))
    assert_allclose(moderated, [[(30 + 25) / 50, (20 + 25) / 30]])


def test_moderation_keeps_differences_that_are_beyond_doubt():
    variances = np.outer([1.0, 10, 100], [1, 4])
    assert_allclose(moderate(variances, np.full((3, 2), 1e6)), variances, rtol=1e-3)


@given(seeds)
def test_moderation_beats_raw_variances_when_they_are_truly_equal(seed):
    raw = 3 * np.random.default_rng(seed).chisquare(4, (200, 2)) / 4
    moderated = moderate(raw, np.full(raw.shape, 4.0))
    assert np.mean((moderated - 3) ** 2) < np.mean((raw - 3) ** 2) / 4
    assert_allclose(moderate(7 * raw, np.full(raw.shape, 4.0)), 7 * moderated)


def test_tails_are_those_of_the_residuals():
    data = clustered_rows(0, 4000)
    residuals = data["y"] - data.groupby(["g", "t"])["y"].transform("mean")
    kurtosis, skew = tails(table_of(data).sums.centred())
    assert_allclose(kurtosis, stats.kurtosis(residuals, fisher=False))
    assert_allclose(skew, stats.skew(residuals))


@pytest.mark.parametrize("seed", range(3))
def test_cluster_influences_give_the_cr1_variance_of_each_mean(seed):
    data = clustered_rows(seed)
    table = table_of(data, cluster=data["c"])
    influence = cluster_influences(table, np.ones((3, 2, 1)))
    for (group, arm), rows in data.groupby(["g", "t"]):
        model = sm.OLS(rows["y"], np.ones(len(rows)))
        expected = model.fit(cov_type="cluster", cov_kwds={"groups": rows["c"]}).bse.iloc[0]
        cells = (table.clusters.group == group) & (table.clusters.arm == arm)
        assert np.linalg.norm(influence[cells]) == pytest.approx(expected)


def test_clusters_that_span_arms_and_groups_give_the_naive_covariance():
    data = clustered_rows(0)
    cell = data.groupby(["g", "t"])
    n_clusters = cell["c"].transform("nunique")
    data["move"] = (data["y"] - cell["y"].transform("mean")) / cell["y"].transform("size")
    data["move"] *= (2 * data["t"] - 1) * np.sqrt(n_clusters / (n_clusters - 1))
    scores = data.pivot_table("move", "g", "c", "sum", fill_value=0).to_numpy()

    table, signs = table_of(data, cluster=data["c"]), np.tile([-1.0, 1], (3, 1))
    found = clustered_variance(table, np.ones((3, 2, 1)), signs, np.ones((3, 2)), np.zeros(3))
    assert_allclose(found[1], scores @ scores.T)


def test_effective_clusters_follow_kish():
    sizes = [1, 1, 2, 4]
    data = pd.DataFrame({"g": 0, "c": np.tile(np.repeat(range(4), sizes), 2), "y": range(16)})
    table = table_of(data.assign(t=np.repeat([0, 1], 8)), cluster=data["c"])
    assert_allclose(effective_clusters(table), 8**2 / 22)
