import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_shrinkpolicy import CESPolicy
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, NewRowsWarning
from tests.helpers import ignoring

pytestmark = ignoring(FewRowsWarning)  # two rows an arm are enough to tell groups apart


def fit_doubled(X, effects):
    """Fit on four copies of each row of X, so that its group's effect is the one given."""
    size = len(effects)
    index = np.tile(np.arange(size), 4)
    if isinstance(X, list):
        repeated = [X[at] for at in index]
    else:
        repeated = X.take(index) if isinstance(X, pd.DataFrame | pa.Table) else X[index]
    arm, noise = np.repeat([0, 0, 1, 1], size), np.repeat([-1, 1, -1, 1], size)
    return CESPolicy().fit(repeated, arm * np.tile(effects, 4) + noise, arm)


COLUMNS = {
    "text": ["b", None, "a", "b", "NA"],
    "whole": [2, 1, None, 2, 2**53 + 1],
    "real": [0.5, None, 1.5, 0.25, 0.5],
    "flag": [True, False, None, True, False],
}
AS_OBJECTS = pd.DataFrame(COLUMNS, dtype=object)
NULLABLE = AS_OBJECTS.astype(
    {"text": "string", "whole": "Int64", "real": "Float32", "flag": "boolean"}
)
CONTAINERS = {
    "lists": [list(row) for row in zip(*COLUMNS.values(), strict=True)],
    "numpy": AS_OBJECTS.to_numpy(),
    "objects": AS_OBJECTS,
    "nullable": NULLABLE,
    "categorical": NULLABLE.astype("category"),
    "arrow-backed": pa.table(COLUMNS).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.DataFrame(COLUMNS),
    "polars categorical": pl.DataFrame(COLUMNS).with_columns(pl.col("text").cast(pl.Categorical)),
    "pyarrow": pa.table(COLUMNS),
    "pyarrow dictionary": pa.table(
        {k: pa.array(v).dictionary_encode() for k, v in COLUMNS.items()}
    ),
}


@pytest.mark.parametrize("name", CONTAINERS)
def test_groups_are_the_same_in_every_container(name):
    X, effects = CONTAINERS[name], [1.0, 2, 3, 4, 5]
    policy = fit_doubled(X, effects)
    assert_allclose(policy.cate_, [5, 3, 4, 1, 2])  # sorted by key, missing last
    assert policy.groups_.iloc[0].tolist() == ["NA", 2**53 + 1, 0.5, False]
    assert_allclose(policy.decision_function(X), effects)
    named = hasattr(policy, "feature_names_in_")
    assert_allclose(policy.decision_function(CONTAINERS["polars" if named else "lists"]), effects)


scalars = st.one_of(
    st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=2),
    st.sampled_from([2**53, 2**53 + 1, float(2**53), 2**63, -(2**63), "1", 1, 1.0]),
)  # fmt: skip


@given(st.lists(st.tuples(scalars, scalars), min_size=1, max_size=8))
def test_groups_are_exactly_the_rows_that_python_tells_apart(keys):
    def canonical(key):
        return tuple(None if value != value else value for value in key)

    numbers = {key: float(at) for at, key in enumerate(dict.fromkeys(map(canonical, keys)))}
    X, effects = [list(key) for key in keys], [numbers[canonical(key)] for key in keys]
    policy = fit_doubled(X, effects).set_params(handle_unknown="error")
    assert len(policy.groups_) == len(numbers)
    assert_allclose([policy.decision_function([row])[0] for row in X], effects)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_matrix, sparse.csc_array])
def test_a_thousand_columns_neither_overflow_nor_collide(container):
    policy = fit_doubled(container(np.eye(1000)[::10]), np.arange(100.0))
    assert len(policy.groups_) == 100
    assert_allclose(policy.decision_function(np.eye(1000)[::10]), np.arange(100.0))


def test_stored_zeros_and_repeated_entries_of_a_sparse_matrix():
    policy = fit_doubled(np.array([[0, 0], [2, 0], [0, np.nan]]), [1.0, 2, 3])
    X = sparse.coo_array(([0, 1, 1, np.nan], ([0, 1, 1, 2], [1, 0, 0, 1])), shape=(3, 2))
    assert_allclose(policy.decision_function(X), [1, 2, 3])


@pytest.mark.parametrize(
    "values",
    [
        np.array([-128, 0, 127], dtype=np.int8),
        np.array([2**63 - 3, 2**63 - 2, 2**63 - 1]),
        np.array([-(2**63), 0, 2**63 - 1]),
        np.array([1, 2**64 - 2, 2**64 - 1], dtype=np.uint64),
        np.array([0.5, 1, 2], dtype=np.float16),
        np.array(["2020-01-01", "2020-01-02", "NaT"], dtype="datetime64[ns]"),
    ],
    ids=lambda values: str(values.dtype),
)
def test_extreme_values_stay_apart(values):
    X = np.column_stack([values, values, values])
    assert_allclose(fit_doubled(X, [1.0, 2, 3]).decision_function(X), [1, 2, 3])


def test_all_kinds_of_missing_are_one_level():
    policy = fit_doubled([[None], [np.nan], [pd.NA], [pd.NaT], ["nan"]], [1.0, 1, 1, 1, 2])
    assert_allclose(policy.cate_, [2, 1])


def test_ints_match_floats_but_are_never_rounded_to_them():
    policy = fit_doubled(np.array([[1], [2**53 + 1]]), [1.0, 2]).set_params(
        handle_unknown="control"
    )
    assert_array_equal(policy.decision_function(np.array([[1.0], [2.0**53]])), [1, -np.inf])


def test_category_order_and_unused_categories_do_not_matter():
    def frame(categories):
        return pd.DataFrame({"g": pd.Categorical(["a", "b"], categories)})

    policy = fit_doubled(frame(["z", "b", "a"]), [1.0, 2])
    assert policy.groups_["g"].tolist() == ["a", "b"]
    assert_allclose(policy.decision_function(frame(["a", "q", "b"])), [1, 2])


def test_dates_and_bins_are_keys():
    days = [datetime.date(2024, 1, 2), datetime.date(2023, 5, 6)]
    policy = fit_doubled(pd.DataFrame({"day": pd.to_datetime(days)}), [1.0, 2])
    assert_allclose(policy.decision_function(pl.DataFrame({"day": days})), [1, 2])
    bins = pd.DataFrame({"age": pd.cut([15, 5], [0, 9, 20])})
    assert_allclose(fit_doubled(bins, [1.0, 2]).cate_, [2, 1])


def test_equal_text_in_different_objects_is_one_group():
    labels = np.array(["ab", "".join(["a", "b"]), "c", None] * 5000, dtype=object)[:, None]
    assert_allclose(fit_doubled(labels, [1.0, 1, 2, 3] * 5000).cate_, [1, 2, 3], atol=1e-12)


def test_unhashable_keys_are_refused():
    X = np.empty((4, 1), dtype=object)
    X[:, 0] = [{}, {}, {}, {}]
    with pytest.raises(ValueError, match="cannot name a group"):
        CESPolicy().fit(X, [1, 2, 3, 4], [0, 0, 1, 1])


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_times_a_nanosecond_apart_are_distinct_in_every_container(convert, zone):
    steps = pd.to_timedelta([0, 1, 2, None], "ns")
    X = pd.DataFrame({"at": pd.Timestamp("2020-01-01", tz=zone) + steps, "after": steps})
    policy = fit_doubled(convert(X), [1, -1, 2, -2])
    assert policy.groups_["at"][:3].tolist() == X["at"][:3].tolist()
    assert_allclose(policy.decision_function(X), [1, -1, 2, -2])


@pytest.mark.parametrize(
    ("fitted", "given", "cause"),
    [
        (np.float32([0.5, 1 / 3]), [0.5, 1 / 3], "float32"),
        ([0.5, 1 / 3], np.float32([0.5, 1 / 3]), "float32"),
    ],
)
@ignoring(NewRowsWarning)
def test_a_level_that_is_new_only_in_form_is_reported(fitted, given, cause):
    policy = fit_doubled(pd.DataFrame({"g": fitted}), [3, -1])
    with pytest.warns(UserWarning, match=f"Column 'g'.*{cause}"):
        policy.predict(pd.DataFrame({"g": given}))


@given(st.integers(1, 999_999), st.integers(1, 9))
def test_a_short_decimal_is_one_group_in_either_width(digits, places):
    value = digits / 10**places
    policy = fit_doubled(pd.DataFrame({"g": np.float32([value, -1])}), [3, -9])
    assert policy.groups_["g"].tolist() == [-1, value]
    assert policy.predict(pd.DataFrame({"g": [value, float(np.float32(value))]})).all()
