"""The small pieces by which a plan is translated."""

import operator

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from scipy.special import expit

from sklearn_shrinkpolicy import SegmentPolicy, apply_policy
from sklearn_shrinkpolicy.parsing import from_seconds, narrow_twin, to_seconds
from sklearn_shrinkpolicy.segments import EffectModel, Linked, Lookup, Term, TermSum, effect_formula
from tests.helpers import seeds


class ArrayAlgebra:
    number, exp, clip, power = map(staticmethod, (float, np.exp, np.clip, np.power))
    add, multiply = staticmethod(operator.add), staticmethod(operator.mul)

    def __init__(self, bins):
        self.look_up = lambda lookup: lookup.values[bins[lookup.feature]]


@pytest.mark.parametrize("link", ["log", "logit"])
@given(seed=seeds)
def test_the_formula_and_the_bound_of_a_linked_model(link, seed):
    rng = np.random.default_rng(seed)
    first, second, third = (Lookup(feature, rng.normal(size=4)) for feature in range(3))
    constant, of_sum, of_product, lift = rng.normal(size=(4, 2))
    terms = Term(((first, second),), of_sum), Term(((first,), (third,)), of_product)
    score = TermSum(np.array([-1.0]), (Term.product([second], 2.0),))
    model = EffectModel(TermSum(constant, terms), Linked(link, score, TermSum(lift)))

    bins = np.indices((4, 4, 4)).reshape(3, -1)
    a, b, c = (lookup.values[bins[lookup.feature]] for lookup in (first, second, third))
    slope = np.exp(2 * b - 1) if link == "log" else expit(2 * b - 1) * expit(1 - 2 * b)
    for arm in range(2):
        effect = constant[arm] + of_sum[arm] * (a + b) + of_product[arm] * a * c + slope * lift[arm]
        assert_allclose(effect_formula(model, arm, ArrayAlgebra(bins)), effect, atol=1e-12)
        assert np.abs(effect).max() <= model.effect_bound


def test_only_a_short_inexact_decimal_has_a_twin():
    centre, distance = narrow_twin(0.1)
    assert centre == 13421773 / 2**27
    assert abs(0.100000001490116 - centre) < distance < 1e-14
    assert [narrow_twin(number) for number in (2.5, 7.0, 0.1234567, 1e300)] == [None] * 4


@pytest.mark.parametrize(
    ("text", "seconds"),
    [("9999-12-31", 253402214400), ("0001-01-01", -62135596800), ("1969-12-31 23:59:59.5", -0.5)],
)
def test_times_as_seconds_and_back(text, seconds):
    assert_allclose(to_seconds([pd.Timestamp(text), None]), [seconds, np.nan], rtol=0)
    assert from_seconds(seconds) == pd.Timestamp(text)


@pytest.mark.engine
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_dask_stays_lazy_while_it_settles_a_spelling():
    dask, dd = pytest.importorskip("dask"), pytest.importorskip("dask.dataframe")
    rng = np.random.default_rng(0)
    days = pd.Series(pd.Timestamp("2024") + pd.to_timedelta(rng.integers(365, size=2000), "D"))
    arm = rng.integers(2, size=len(days))
    y = rng.normal(arm * np.where(days >= "2024-04-01", 2, -2))
    policy = SegmentPolicy().fit(days.dt.strftime("%m/%d/%Y").to_frame("x"), y, arm)

    frame = dd.from_pandas(pd.DataFrame({"x": ["25/01/2024", "02/09/2024"]}), npartitions=2)
    with dask.config.set(scheduler=lambda *_, **__: pytest.fail("it was computed")):
        decided = apply_policy(policy, frame)
    assert decided.compute(scheduler="sync")["decision"].tolist() == [0, 1]
