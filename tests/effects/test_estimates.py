import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import CESPolicy, GroupEffects, ShrinkagePolicy, estimate_effects
from sklearn_shrinkpolicy.exceptions import FewRowsWarning
from tests.helpers import ignoring, rows, seeds, trial, xy

ROLES = {"outcome": "y", "treatment": "t", "by": ["site", "age"]}


def by_pandas(data):
    table = data.groupby(["site", "age", "t"])["y"].agg(["size", "mean", "var"]).unstack()
    estimate = table["mean", 1] - table["mean", 0]
    return estimate, np.sqrt((table["var"] / table["size"]).sum(axis=1)), table


@pytest.mark.parametrize("container", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.parametrize("size", [600, 100_000])
def test_effects_match_a_groupby(container, size):
    data = trial(size)
    estimate, error, table = by_pandas(data)
    effects = estimate_effects(container(data), **ROLES)
    assert_allclose(effects.estimate, estimate, rtol=1e-10)
    assert_allclose(effects.std_error, error, rtol=1e-10)
    assert_allclose(effects.shares, table["size"].sum(axis=1) / size)
    assert effects.to_frame().index.tolist() == table.index.tolist()


def test_each_group_keeps_its_digits_beside_a_huge_one():
    data = trial(100_000)
    data["y"] = (data["y"] * 1024).round() / 1024  # exact also after the shift
    estimate, error, _ = by_pandas(data)
    data["y"] += 1e9 * (data["site"] != "a")
    effects = estimate_effects(data, **ROLES)
    assert_allclose(effects.estimate, estimate, rtol=1e-11)
    assert_allclose(effects.std_error, error, rtol=1e-11)


@pytest.mark.parametrize("dtype", [np.float32, np.int8])
def test_narrow_columns_are_summed_in_full_precision(dtype):
    data = trial(50_000)
    data["y"] = (data["y"] * 40).clip(-128, 127).astype(dtype)
    estimate, error, _ = by_pandas(data.astype({"y": float}))
    effects = estimate_effects(data.astype({"t": dtype, "age": dtype}), **ROLES)
    assert_allclose([effects.estimate, effects.std_error], [estimate, error], rtol=1e-10)


@ignoring(FewRowsWarning)
def test_thin_arms_borrow_the_pooled_variance():
    cells = {"a": ([0, 2, 4], [1, 5]), "b": ([7], [0.1, 0.1, 0.1]), "c": ([1, 3], [])}
    control, treated = (2 * 4 + 1 * 2) / 3, (1 * 8 + 2 * 0) / 3
    policy = CESPolicy().fit(*rows(cells))
    assert_allclose(policy.std_error_**2, [4 / 3 + 8 / 2, control + treated / 3, np.nan])
    policy = CESPolicy(variance="pooled").fit(*rows(cells))
    assert_allclose(policy.std_error_[0] ** 2, control / 3 + treated / 2)
    again = CESPolicy(variance="pooled").fit_effects(CESPolicy().fit(*rows(cells)).effects_)
    assert_allclose(again.std_error_, policy.std_error_)


@ignoring(FewRowsWarning)
def test_without_a_pooled_variance_the_arms_total_one_is_used():
    with pytest.warns(UserWarning, match="Arm 0 .* the arm's total variance"):
        policy = CESPolicy().fit(*rows({"a": ([0], [1, 3]), "b": ([4], [1, 3])}))
    assert_allclose(policy.std_error_**2, 8 + 1)


@ignoring(FewRowsWarning)
def test_an_arm_with_no_spread_at_all_uses_the_outcomes():
    with pytest.warns(UserWarning, match="Arm 0 .* the outcome's total variance"):
        policy = CESPolicy().fit(*rows({"a": ([0, 0], [0, 2])}))
    assert_allclose(policy.std_error_**2, np.var([0, 0, 0, 2], ddof=1) / 2 + 1)


def test_a_constant_outcome_is_known_exactly():
    policy = ShrinkagePolicy(1.0).fit(*rows({"a": ([0.1] * 3, [0.1] * 7), "b": ([0.1], [0.1] * 2)}))
    assert policy.std_error_.tolist() == policy.cate_.tolist() == [0, 0]
    assert policy.weights_.tolist() == policy.decisions_.tolist() == [1, 1]
    assert policy.regret_bound_ == 0


@pytest.mark.slow
@given(seeds)
def test_a_frequency_weight_is_the_row_repeated(seed):
    data = trial(300, seed)
    data["f"] = np.random.default_rng(seed).integers(0, 4, len(data))
    options = ROLES | {"covariates": "z" if seed % 2 else None}
    weighted = estimate_effects(data, sample_weight="f", **options)
    repeated = estimate_effects(data.loc[data.index.repeat(data["f"])], **options)
    pd.testing.assert_frame_equal(weighted.to_frame(), repeated.to_frame(), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # the first batches alone are thin
@given(seeds)
def test_batches_merge_in_any_order(seed):
    rng, data = np.random.default_rng(seed), trial(400, seed)
    data.loc[::7, "site"] = None
    data["y"] += 1e9 * (seed % 2)
    whole = ShrinkagePolicy(0.2).fit(*xy(data), covariates=data["z"])
    batches = [batch for _, batch in data.groupby([rng.integers(0, 3, len(data)), "t"])]
    policy = ShrinkagePolicy(0.2)
    for at in rng.permutation(len(batches)):
        policy.partial_fit(*xy(batches[at]), covariates=batches[at]["z"])
    pd.testing.assert_frame_equal(policy.summary(), whole.summary(), rtol=1e-9, atol=1e-10)


def test_sites_merge_as_if_their_rows_were_stacked():
    data = trial()
    first, second = data[data["site"] != "a"][:200], data[data["site"] != "c"][200:]
    merged = estimate_effects(first, **ROLES).merge(estimate_effects(second, **ROLES))
    estimate, error, _ = by_pandas(pd.concat([first, second]))
    assert_allclose([merged.estimate, merged.std_error], [estimate, error])
    with pytest.raises(ValueError, match="Only effects made from rows"):
        merged.merge(GroupEffects.from_estimates([1], [1]))
    with pytest.raises(ValueError, match="different columns"):
        merged.merge(estimate_effects(data, **ROLES | {"by": ["age", "site"]}))
    with pytest.raises(ValueError, match="One batch came with"):
        merged.merge(estimate_effects(data, covariates="z", **ROLES))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"by": ["Sight"]}, "no column 'Sight'. Did you mean 'site'"),
        ({"by": []}, "one or more distinct columns"),
        ({"by": ["site", "t"]}, "cannot also define groups"),
        ({"covariates": "y"}, "cannot also define groups or be a covariate"),
        ({"outcome": "site", "by": "age"}, "must hold numbers"),
        ({"sample_weight": np.ones(600)}, "given by name"),
        ({"variance": "robust"}, "variance must be one of"),
    ],
)
def test_bad_roles_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        estimate_effects(trial(), **ROLES | changes)
