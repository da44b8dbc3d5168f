import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sklearn_shrinkpolicy.segments._thresholds import thresholds

SIXTEENTHS = np.arange(1, 16) / 16


@given(st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=60, unique=True))
def test_every_bin_holds_a_value(values):
    values = np.unique(values)
    cuts = thresholds(values, np.ones(len(values)), False, SIXTEENTHS)
    bins = np.unique(np.searchsorted(cuts, values))
    assert bins.tolist() == list(range(len(cuts) + 1))
    assert len(bins) == len(values) or 8 <= len(bins) <= 16


def test_thresholds_are_round():
    values = np.array([-3.2, 0.37, 0.62, 47, 1234.5])
    assert thresholds(values, np.ones(5), False, SIXTEENTHS).tolist() == [0, 0.5, 10, 1000]
    days = np.array(["2023-11-20", "2024-02-10", "2024-03-05"], "M8[s]").astype(float)
    found = thresholds(days, np.ones(3), True, SIXTEENTHS).astype("M8[s]").astype("M8[D]")
    assert found.astype(str).tolist() == ["2024-01-01", "2024-03-01"]
