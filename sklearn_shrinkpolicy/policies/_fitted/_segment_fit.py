"""The fitted state of a policy that finds its own groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._typing import Array, Floats, Name, Table
from ...effects import whole
from ...groups import Keys, code_column, conform
from ...moments import ArmTable, Moments, label_array
from ...segments import EffectModel, Feature, Segment, assign, level_keys, placeholder, raw_columns
from ._fit import Fit, check_same_columns, fitted
from ._lookup_fit import DECISIONS_ONLY
from ._unseen import find_groups
from ._welfare import arm_costs, warn_of_lost


@dataclass(frozen=True, eq=False)
class SegmentFit(Fit):
    """The groups are the segments' numbers. With no ``segments`` the ``model`` decides each row,
    and the rows that get one arm make a group.

    ``net`` holds each group's shrunk net effects, ``raw`` its plain ones, and ``counts`` its
    people, by arm; ``words`` has its rule. ``estimator`` decides in their place, if there is one.
    """

    names: tuple[Name, ...] | None
    features: list[Feature]
    segments: list[Segment] | None
    model: EffectModel | None
    words: list[tuple[str, str]]
    net: Floats
    raw: Floats
    counts: Floats
    shares: Floats
    decisions: Array
    prices: Floats
    importances: Floats
    extras: tuple[str, ...]
    estimator: Any = None

    @property
    def ignores_other_arms(self) -> bool:
        return len(self.arms) > 2 or super().ignores_other_arms

    @property
    def by_arm(self) -> tuple[Any, ...]:
        return () if self.estimator is None else fitted(self.estimator).by_arm

    @property
    def labels(self) -> list[Name]:
        """The names of X's columns, or x0, x1, ... if they have none."""
        return list(self.names or (f"x{at}" for at in range(len(self.importances))))

    @property
    def needed(self) -> list[int]:
        """The features that decisions depend on."""
        if self.segments is None:
            return list(range(len(self.features)))
        return sorted({at for segment in self.segments for at in segment})

    def column_layout(self) -> tuple[int, tuple[Name, ...] | None]:
        return len(self.importances), self.names

    def attributes(self) -> dict[str, Any]:
        rules = [rule for rule, _ in self.words]
        shown = {"decisions_": self.decisions, "shares_": self.shares, "rules_": rules}
        shown |= {"feature_importances_": self.importances, "estimator_": self.estimator}
        bound = np.nan if self.capped else getattr(self.estimator, "regret_bound_", np.nan)
        return shown | {"regret_bound_": bound, "spending_": self.spending}

    def _bins(self, columns: Any) -> dict[int, Array]:
        bins = {}
        for at in self.needed:
            feature, column = self.features[at], columns[self.features[at].position]
            bins[at] = feature.bins(column)
            if feature.is_level and (bins[at] == feature.size - 2).any():
                given = level_keys(
                    conform(code_column(column), feature.cuts, feature.name).levels, feature.name
                )
                find_groups(level_keys(feature.cuts, feature.name), given, "pool")
        return bins

    def locate(self, columns: Any, n_rows: int) -> tuple[Array, Floats | None]:
        """Return each row's group, and its own net effects if the model decides."""
        bins = self._bins(columns)
        if self.segments is not None:
            return assign(self.segments, bins, n_rows), None
        assert self.model is not None
        stacked = np.array(list(bins.values())).reshape(len(bins), n_rows)
        net = self.model.predict(stacked) - self.costs(self.groups)[0, 1:]
        return best_arms(net), net

    def _locate(self, X: Table) -> tuple[Array, Floats | None]:
        columns, names = raw_columns(X)
        check_same_columns(self.settings, X, names, self.names)
        return self.locate(columns, len(columns[0]))

    def as_groups(self, X: Table) -> Table:
        return placeholder(X, self._locate(X)[0])

    def check_columns(self, X: Table, names: tuple[Name, ...] | None) -> None:
        """``as_groups`` has checked them."""

    def row_effects(self, X: Table) -> Floats:
        groups, net = self._locate(X)
        if net is None and np.isnan(self.net).all():
            raise ValueError(DECISIONS_ONLY)
        return _shaped(self.net[groups] if net is None else net)

    def effects_of(self, groups: Keys) -> Floats:
        return _shaped(self.net[groups.column(0).astype(np.intp)])

    def choices(self, groups: Keys) -> Array:
        return self.decisions[groups.column(0).astype(np.intp)]

    def costs(self, groups: Keys) -> Floats:
        return np.tile(arm_costs(self.settings.cost, self.arms), (len(groups), 1))

    def decide_scored(self, moments: Moments) -> tuple[ArmTable, list[int], Floats]:
        warn_of_lost([name for name in self.extras if name not in (*moments.extras, "cluster")])
        return super().decide_scored(moments)

    def refit(self, estimates: Floats, scale: float) -> Fit:
        raise NotImplementedError("Segments are found from rows, not from a table of estimates.")

    def summary(self) -> pd.DataFrame:
        rules, also = zip(*self.words, strict=True)
        table: dict[str, Any] = {}
        suffixes = [""] if len(self.arms) == 2 else [f"_{arm}" for arm in self.arms[1:]]
        for suffix, values in zip(suffixes, self.net.T, strict=True):
            table[f"shrunk_cate{suffix}"] = values
        table["decision"] = (
            self.decisions if len(self.arms) == 2 else label_array(self.arms)[self.decisions]
        )
        table |= {"share": self.shares, "n": whole(self.counts.sum(axis=1))}
        for at, suffix in enumerate(suffixes):
            if self.estimator is None:
                table[f"in_sample_cate{suffix}"] = self.raw[:, at]
            else:
                rule = self.by_arm[at].rule
                found = rule.groups.locate(self.groups)
                for name in "cate", "std_error":
                    table[name + suffix] = np.append(getattr(rule, name), np.nan)[found]
        return pd.DataFrame(table | {"also_holds": also}, index=pd.Index(rules, name="rule"))


def _shaped(net: Floats) -> Floats:
    return net[:, 0] if net.shape[1] == 1 else np.column_stack([np.zeros(len(net)), net])


def best_arms(net: Floats) -> Array:
    """Return the position of the best arm, given each treatment's net effect. A tie treats."""
    return np.where(net.max(axis=1) >= 0, 1 + net.argmax(axis=1), 0)


def segment_keys(count: int) -> Keys:
    """Return the keys of so many segments."""
    return Keys((np.arange(count),), np.arange(count)[:, None], ("segment",))
