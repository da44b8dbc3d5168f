"""From an experiment's raw columns to its features and its sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Floats, Label, Name, Table, Vector
from ..groups import shape_of
from ..moments import Rows
from ._features import MAX_TOTAL_BINS, Feature, find_feature
from ._sample import Sample, make_sample, warn_if_arm_is_predicted


def placeholder(X: Table, values: Array | None = None, name: str = "segment") -> pd.DataFrame:
    """Return one column of groups for X's rows, with X's index if it has one."""
    values = np.zeros(shape_of(X)[0], dtype=np.int8) if values is None else values
    return pd.DataFrame({name: values}, index=X.index if isinstance(X, pd.DataFrame) else None)


@dataclass(frozen=True)
class Prepared:
    """The first ``n_own`` features are X's, and the rest are covariates."""

    features: list[Feature]
    values: list[Floats]
    n_own: int
    sample: Sample
    left_out: dict[Name, str]


def prepare(
    columns: Sequence[Vector], labels: Sequence[Name], rows: Rows, arms: Sequence[Label]
) -> Prepared:
    """Bin the columns on the rows of these arms."""
    arm = np.full(len(rows.arm.codes), -1, dtype=np.int16)
    for at, label in enumerate(arms):
        arm[rows.arm.equals(label)] = at
    used = np.flatnonzero((arm >= 0) & (True if rows.keep is None else rows.keep))
    count, some = rows.weights(used)[0], slice(None) if len(used) == len(arm) else used
    named = [
        *zip(labels, columns, strict=True),
        *zip(rows.covariate_names, rows.values[1:], strict=True),
    ]
    found = [find_feature(at, name, column, some, count) for at, (name, column) in enumerate(named)]
    left_out = {name: why for name, why in zip(labels, found, strict=False) if isinstance(why, str)}
    if left_out:
        listed = "; ".join(f"{name!r} {why}" for name, why in left_out.items())
        warn(f"Some columns are left out of the search: {listed}.")
    kept = [each for each in found if not isinstance(each, str)]
    features, values = [each[0] for each in kept], [each[1] for each in kept]
    if (total := sum(feature.size for feature in features)) > MAX_TOTAL_BINS:
        raise ValueError(
            f"The columns make {total:,} levels and bins in all, and the limit is "
            f"{MAX_TOTAL_BINS:,}. Merge levels, or leave some columns out."
        )
    bins = np.empty((len(features), len(used)), dtype=np.uint8)
    for feature, own in zip(features, bins, strict=True):
        own[:] = feature.bins(named[feature.position][1])[some]
    sample = make_sample(rows, used, bins, arm[used])
    warn_if_arm_is_predicted(sample, features)
    return Prepared(
        features, values, sum(f.position < len(columns) for f in features), sample, left_out
    )
