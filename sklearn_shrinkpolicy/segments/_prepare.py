"""From an experiment's raw columns to its features and its binned sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Table
from ..exceptions import InputWarning
from ..groups import shape_of
from ..moments import N_FOLDS, Rows, number_strata
from ..parsing import ColumnFacts
from ._columns import RawColumn, read_column
from ._features import MAX_LEVELS, Feature, facts_of, find_feature
from ._offers import derived_features
from ._sample import Sample, warn_if_arm_is_predicted


def placeholder(X: Table, values: Array | None = None, name: str = "segment") -> pd.DataFrame:
    """Return one column of groups for X's rows, with X's index if it has one."""
    values = np.zeros(shape_of(X)[0], dtype=np.int8) if values is None else values
    return pd.DataFrame({name: values}, index=X.index if isinstance(X, pd.DataFrame) else None)


def stratum_column(rows: Rows) -> list[RawColumn]:
    """Return the strata as a list of one covariate, or [] if there are none or too many."""
    if not rows.strata:
        return []
    strata, stratum = number_strata(rows)
    can_learn = len(strata) <= min(MAX_LEVELS, len(rows) / N_FOLDS)
    return [read_column(stratum, "strata", as_level=True)] if can_learn else []


@dataclass(frozen=True)
class Binned:
    """A ``sample`` with the bins of some ``features``, each read from one of the ``columns``.

    The first ``n_own`` features are X's columns and the columns derived from them. Effects may
    depend on these "own" features. The remaining features are covariates, which only reduce
    variance. ``predicts_arm`` tells whether any feature predicts the arm better than chance would.
    """

    features: list[Feature]
    columns: list[RawColumn]
    n_own: int
    sample: Sample
    predicts_arm: bool = False

    @property
    def own_features(self) -> list[Feature]:
        """The features that effects may depend on."""
        return self.features[: self.n_own]

    def facts(self) -> dict[int, ColumnFacts]:
        """Describe X's columns, by their positions."""
        return {
            feature.position: facts_of(column, feature, self.sample.row, self.sample.count, bins)
            for feature, column, bins in zip(
                self.own_features, self.columns, self.sample.bins, strict=False
            )
            if not feature.derivation
        }

    def on(self, sample: Sample) -> "Binned":
        """Bin other rows of the same columns."""
        largest = max((feature.size for feature in self.features), default=0)
        bins = np.empty((len(self.features), len(sample)), dtype=np.min_scalar_type(largest))
        for number, feature in enumerate(self.features):
            bins[number] = feature.bins(self.columns[number], sample.row)
        return replace(self, sample=replace(sample, bins=bins))


def bin_columns(columns: Sequence[RawColumn], n_own: int, sample: Sample) -> Binned:
    """Find the bins of X's ``n_own`` columns, and of the covariates that follow them."""
    features = []
    left_out = []
    for position, column in enumerate(columns):
        feature = find_feature(position, column, sample.row, sample.count)
        if isinstance(feature, Feature):
            features.append(feature)
        elif position < n_own:
            left_out.append(f"{column.name!r} {feature}")
    if left_out:
        warn(
            f"Some columns are left out of the search: {'; '.join(left_out)}. If such a column "
            "holds labels that repeat, such as stores, name it in categorical_features.",
            InputWarning,
        )

    read_from = [columns[feature.position] for feature in features]
    n_own_features = sum(feature.position < n_own for feature in features)
    own = slice(n_own_features)
    for feature, column in derived_features(features[own], read_from[own], sample):
        features.insert(n_own_features, feature)
        read_from.insert(n_own_features, column)
        n_own_features += 1
    binned = Binned(features, read_from, n_own_features, sample).on(sample)
    return replace(binned, predicts_arm=warn_if_arm_is_predicted(binned.sample, features))
