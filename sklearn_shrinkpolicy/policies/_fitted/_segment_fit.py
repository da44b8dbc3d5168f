"""The fitted state of a policy that finds its own groups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import check_choice
from ..._choices import HANDLE_UNKNOWN
from ..._typing import Array, Floats, Label, Name, Table
from ...allocation import Allocation
from ...effects import whole
from ...exceptions import SettingWarning, ShrinkPolicyWarning
from ...groups import (
    Keys,
    Surprises,
)
from ...moments import DesignRecord, Fingerprint, label_array
from ...parsing import ColumnFacts
from ...segments import (
    EffectModel,
    Feature,
    ModelSum,
    Overlooked,
    Segment,
    Words,
)
from ._fit import DECISIONS_ONLY, Fit
from ._rule_fit import RuleFit, TableFit
from ._segment_plan import UNKNOWN, SegmentPlan, inputs_of, with_sources
from ._settings import Settings


@dataclass(frozen=True, eq=False)
class Estimates:
    """Each group's shrunk ``net`` effects, their interval, and the ``raw`` ones, net of cost too.

    These are (n_groups, n_treatments). ``counts`` holds the people, shape (n_groups, n_arms).
    """

    net: Floats
    lower: Floats
    upper: Floats
    raw: Floats
    counts: Floats


@dataclass(frozen=True, eq=False)
class SegmentFit(Fit):
    """The groups are the segments' numbers.

    With no ``segments`` the ``model`` decides each row, and the rows that get one arm make a group.
    A segment with no condition holds everyone, and needs no ``features`` or model.
    ``bin_shares`` holds the people in each bin of the model's features; a file may lack both.
    ``inner`` has decided the segments, if there is an estimator. ``overlooked`` is not saved.
    For each metric in ``settings.measured``, ``by_metric`` holds the groups' changes, shape
    (n_groups, n_arms), and ``metric_models`` holds its model if the model decides.
    """

    names: tuple[Name, ...] | None
    importances: Floats  # (n_columns,)
    segments: list[Segment] | None
    estimates: Estimates
    allocation: Allocation
    words: Sequence[Words] = (Words.plain("everyone"),)
    features: Sequence[Feature] = ()
    model: EffectModel | None = None
    bin_shares: Mapping[int, Floats] = field(default_factory=dict)
    design: DesignRecord = field(default_factory=DesignRecord)
    inner: TableFit | None = None
    few_rows: str | None = None
    overlooked: Sequence[Overlooked] = ()
    by_metric: Mapping[str, Floats] = field(default_factory=dict)
    metric_models: Mapping[str, ModelSum] = field(default_factory=dict)
    fingerprint: Fingerprint | None = None

    def fingerprint_of_rows(self) -> Fingerprint | None:
        return self.fingerprint

    @cached_property
    def plan(self) -> SegmentPlan:
        handle_unknown = self.settings.handle_unknown
        check_choice("handle_unknown", handle_unknown, HANDLE_UNKNOWN)
        features = {number: self.features[number] for number in self.needed}
        schemas = {
            position: source.schema(self.facts.get(position, ColumnFacts()))
            for position, source in inputs_of(features).items()
        }
        return SegmentPlan(
            self.names,
            len(self.importances),
            schemas,
            self.arms,
            self.choices,
            features=features if handle_unknown == "pool" else with_sources(features),
            segments=self.segments,
            model=self.deciding_model if self.segments is None else None,
            charges=self.charges(self.allocation.prices) if self.segments is None else None,
            decisions=self.decisions,
            handle_unknown=handle_unknown,
        )

    @property
    def decides_by_model(self) -> bool:
        return self.segments is None

    @property
    def has_estimates(self) -> bool:
        return not np.isnan(self.estimates.net).all()

    @property
    def warning(self) -> str | None:
        return self.few_rows if self.inner is None else self.inner.warning

    @property
    def objections(self) -> list[ShrinkPolicyWarning]:
        of_estimator = [] if self.inner is None else self.inner.objections
        overlooked = [SettingWarning(group.describe(self.arms)) for group in self.overlooked]
        return [*of_estimator, *overlooked]

    @property
    def decisions(self) -> Array:
        return self.allocation.choice

    @property
    def labels(self) -> list[Name]:
        """The names of X's columns, or x0, x1, ... if they have none."""
        return list(self.names or (f"x{position}" for position in range(len(self.importances))))

    @property
    def needed(self) -> list[int]:
        """The features that decisions depend on."""
        if self.segments is None:
            of_metrics = (model.features for model in self.metric_models.values())
            return sorted(set(self.deciding_model.features).union(*of_metrics))
        return sorted(set().union(*self.segments))

    @property
    def deciding_model(self) -> EffectModel:
        """The model with its effects net of cost."""
        assert self.model is not None
        return self.model.less(self.costs(self.groups)[0, 1:])

    @cached_property
    def metric_changes(self) -> Mapping[str, Floats]:
        return self.by_metric

    def charges(self, prices: Floats) -> ModelSum:
        """Return the model of what each treatment is charged for the limits, at these prices."""
        return total_charges(self.settings, self.costs(self.groups)[0], self.metric_models, prices)

    def without_segments(self) -> "SegmentFit":
        """Return a fit whose model decides. It serves for scoring, and has no groups' estimates."""
        n_arms = len(self.arms)
        unknown = np.full((n_arms, n_arms - 1), np.nan)
        return replace(
            self,
            segments=None,
            groups=segment_keys(n_arms),
            shares=np.full(n_arms, np.nan),
            words=model_words(self.arms),
            estimates=Estimates(unknown, unknown, unknown, unknown, np.zeros((n_arms, n_arms))),
            allocation=Allocation(np.arange(n_arms), np.zeros(0)),
            by_metric=dict.fromkeys(self.by_metric, np.full((n_arms, n_arms), np.nan)),
        )

    def attributes(self) -> dict[str, Any]:
        rule = deciding_rule(self)
        bound = np.nan if rule is None or rule.regret_bound is None else rule.regret_bound
        return {
            "decisions_": self.decisions,
            "shares_": self.shares,
            "rules_": [words.rule for words in self.words],
            "feature_importances_": self.importances,
            "estimator_": self.inner,
            "regret_bound_": bound,
            "spending_": self.spending(self.allocation),
        }

    def row_effects(self, X: Table, log: Surprises | None = None) -> Floats:
        groups, net = self.plan.locate(X, log)
        if net is None and not self.has_estimates:
            raise ValueError(DECISIONS_ONLY)
        return _shaped(self.estimates.net[groups] if net is None else net, groups)

    def row_changes(
        self, columns: Any, n_rows: int, log: Surprises
    ) -> tuple[Floats, dict[str, Floats]]:
        """Return the model's net effects for each row, and each measured metric's changes."""
        bins = self.plan.all_bins(columns, log)
        groups, net = self.plan.locate_bins(bins, n_rows)
        assert net is not None
        net[groups == UNKNOWN] = -np.inf
        models = self.metric_models.items()
        return net, {name: model.predict(bins, n_rows) for name, model in models}

    def effects_of(self, groups: Keys) -> Floats:
        if not self.has_estimates:
            raise ValueError(DECISIONS_ONLY)
        numbers = groups.column(0).astype(np.intp)
        return _shaped(self.estimates.net[numbers], numbers)

    def choices(self, groups: Keys) -> Array:
        numbers = groups.column(0).astype(np.intp)
        return np.where(numbers == UNKNOWN, 0, self.decisions[numbers])

    def lost_weights(self, scored: DesignRecord) -> list[str]:
        return self.design.weights_lacking_in(scored)

    @property
    def shown_words(self) -> Sequence[Words]:
        """The groups' words. No segment holds an unknown value unless such values are pooled."""
        if self.settings.handle_unknown == "pool":
            return self.words
        return [words._replace(also_holds="") for words in self.words]

    def summary(self) -> pd.DataFrame:
        estimates = self.estimates
        decision = self.decisions if len(self.arms) == 2 else label_array(self.arms)[self.decisions]
        plain = {"in_sample_cate": estimates.raw}
        if self.inner is not None:
            cate, std_error = held_out_effects(self.inner, len(self.groups))
            plain = {"cate": cate, "std_error": std_error}
        table = {
            **self._by_treatment({"shrunk_cate": estimates.net}),
            "decision": decision,
            "share": self.shares,
            "n": whole(estimates.counts.sum(axis=1)),
            **self._by_treatment(plain),
            "also_holds": [words.also_holds for words in self.shown_words],
            **self._by_treatment({"lower": estimates.lower, "upper": estimates.upper}),
        }
        return pd.DataFrame(table, pd.Index([words.rule for words in self.words], name="rule"))

    def _by_treatment(self, tables: Mapping[str, Floats]) -> dict[str, Floats]:
        """Name each column of these tables; among several treatments, with its label."""
        suffixes = [""] if len(self.arms) == 2 else [f"_{arm}" for arm in self.arms[1:]]
        return {
            name + suffix: values[:, treatment]
            for treatment, suffix in enumerate(suffixes)
            for name, values in tables.items()
        }


def charged_quantities(
    settings: Settings,
    costs: Floats,
    by_metric: Mapping[str, Any],
    constant: Callable[[Floats], Any],
) -> dict[str, Any]:
    """Return what each treatment adds to each quantity that a limit may be on.

    The metrics' changes may be arrays or models. ``constant`` makes the same of a number for each
    treatment. ``costs`` holds each arm's fixed cost.
    """
    paid = settings.outcome.cost_metric
    spend = by_metric[paid] if paid is not None and paid in by_metric else constant(costs[1:])
    return {"budget": constant(np.ones(len(costs) - 1)), "max_spend": spend, **by_metric}


def total_charges(
    settings: Settings, costs: Floats, models: Mapping[str, ModelSum], prices: Floats
) -> ModelSum:
    """Return the sum over the limits of each one's price times what a treatment adds to it."""
    quantities = charged_quantities(settings, costs, models, ModelSum)
    total = ModelSum(np.zeros(len(costs) - 1))
    for limit, price in zip(settings.limits.each, prices.tolist(), strict=True):
        total += quantities[limit.quantity].times(limit.sign * price)
    return total


def deciding_rule(fit: Fit) -> RuleFit | None:
    """Return the rule whose decisions these are. A wrapper that changes them voids its bound."""
    decider = fit.inner if isinstance(fit, SegmentFit) and not fit.limits else fit
    return decider if isinstance(decider, RuleFit) else None


def held_out_effects(inner: TableFit, n_segments: int) -> tuple[Floats, Floats]:
    """Return an estimator's plain effects and standard errors, each (n_segments, n_treatments)."""
    cate = []
    std_error = []
    for rule in inner.rules:
        position = rule.groups.locate(segment_keys(n_segments))
        cate.append(np.append(rule.cate, np.nan)[position])
        std_error.append(np.append(rule.std_error, np.nan)[position])
    return np.column_stack(cate), np.column_stack(std_error)


def _shaped(net: Floats, groups: Array) -> Floats:
    """Return net effects as ``decision_function`` does. No treatment can win an unknown row."""
    net[groups == UNKNOWN] = -np.inf
    return net[:, 0] if net.shape[1] == 1 else np.column_stack([np.zeros(len(net)), net])


def model_words(arms: Sequence[Label]) -> list[Words]:
    """Return the names of the groups of a fit whose model decides."""
    return [Words.plain(f"the model picks {arm}") for arm in arms]


def segment_keys(count: int) -> Keys:
    """Return the keys of so many segments."""
    return Keys.numbered(count, "segment")
