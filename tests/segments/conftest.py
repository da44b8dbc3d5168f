import numpy as np
import pandas as pd

from sklearn_shrinkpolicy.moments import RowDesign, read_rows
from sklearn_shrinkpolicy.segments import (
    CrossFit,
    bin_columns,
    make_sample,
    placeholder,
    read_columns,
)
from sklearn_shrinkpolicy.segments._learn._regression import Regression


def customers(n_rows=2000, seed=0):
    rng = np.random.default_rng(seed)
    age = np.where(rng.random(n_rows) < 0.1, np.nan, rng.integers(18, 80, n_rows))
    plan = rng.choice(list("abcd"), n_rows)
    return pd.DataFrame({"age": age, "plan": plan, "score": rng.normal(size=n_rows)}), rng


def binned(X, y, arm, **design):
    columns = read_columns(X, None)
    sample = make_sample(
        read_rows(placeholder(X), y, arm, RowDesign(**design)), sorted(set(arm)), columns
    )
    return bin_columns(columns, len(columns), sample.in_folds(np.random.default_rng(0)))


def baseline_of(rows):
    return CrossFit(rows).baseline()


def regression_of(X, y):
    """Return the plain regression of y on X, and its rows."""
    rows = binned(X, y, np.arange(len(X)) % 2)
    return Regression(rows.sample, rows.features, 1.0), rows
