"""The steps of a :class:`SegmentPolicy`'s fit, and its refits on some of the folds."""

import warnings
from collections.abc import Collection
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.special import ndtri
from sklearn import clone
from threadpoolctl import ThreadpoolController

from .._checks import warn
from .._typing import Array, Floats, Label, Table
from ..allocation import Allocation, best_arms, best_within
from ..effects import check_cluster_counts
from ..exceptions import InputWarning, SettingWarning
from ..groups import code_column
from ..moments import (
    DesignRecord,
    Fingerprint,
    Moments,
    NeverGiven,
    Rows,
    TooFewRowsError,
    arm_table,
    control_first,
    find_pair,
    refuse_lone_label,
)
from ..segments import (
    AssignmentSearch,
    Baseline,
    CrossFit,
    Learned,
    LearnedMetric,
    Overlooked,
    OverlookedSearch,
    Sample,
    Segment,
    assign,
    bin_columns,
    describe_all,
    fold_shares,
    importances,
    learn,
    learn_metric,
    make_sample,
    raw_columns,
    read_column,
    read_columns,
    stratum_column,
    sums_by,
)
from ._fitted._costs import arm_costs
from ._fitted._rule_fit import TableFit
from ._fitted._segment_fit import Estimates, SegmentFit, held_out_effects, model_words, segment_keys
from ._fitted._settings import SegmentSettings
from ._multi_arm import MultiArmPolicy
from ._partition import Partitioner
from ._rule import Rule

MAX_SEARCHED = 2_000_000  # distinct rows; more would hardly change the segments

_MAX_ARMS = 20
_DRAWN_PEOPLE = 10_000  # for the importances, and the sizes of the model's terms


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[Any]:
    """The products are small, and threads that spin between them starve beside a busy process."""
    return _thread_pools().limit(limits=1, user_api="blas")


class SegmentLearner:
    """Reads and bins the rows once, for a fit and for any refits.

    The rows that are searched are half of all the rows if there is an ``estimator``.
    """

    def __init__(self, settings: SegmentSettings, X: Table, rows: Rows) -> None:
        self._settings = settings
        self._metrics = {name: rows.metric(name) for name in settings.measured}
        moments = settings.outcome.summarise(rows)
        self._arms = _find_arms(settings, moments)
        self._fingerprint = Fingerprint.of(moments, self._arms)
        # The other metrics are dropped, so that they change neither the folds nor the fit.
        self.rows = replace(settings.outcome.net_rows(rows), metrics=list(self._metrics.items()))
        rows = self.rows
        self._names = raw_columns(X)[1]
        self._costs = arm_costs(settings.cost, self._arms)
        if settings.outcome.cost_metric is None:
            settings.limits.check_spend(self._costs)
        own_columns = read_columns(X, settings.categorical_features)
        self._n_columns = len(own_columns)
        columns = [*own_columns, *(read_column(values, name) for name, values in rows.covariates)]

        columns += stratum_column(rows)
        self._columns = columns
        everyone = make_sample(rows, self._arms, columns)
        self._check_sizes(everyone)
        rng = np.random.default_rng(settings.random_state)
        self._everyone = replace(
            everyone, outcome=settings.outcome.sign * everyone.outcome
        ).in_folds(rng)
        searched = self._everyone
        self._held_out = None
        if settings.estimator is not None:
            searched, self._held_out = self._halves(rng)
        searched = searched.thinned(MAX_SEARCHED, rng)
        self._is_everyone = searched is self._everyone
        self._check_sizes(searched)
        binned = bin_columns(columns, self._n_columns, searched)
        self._cross_fit = CrossFit(binned)
        self._facts = binned.facts()

    def cross_fit(self, seed: int | None) -> CrossFit:
        """Return the searched rows in a seed's folds. The policy's seed gives the fit's folds."""
        if seed == self._settings.random_state:
            return self._cross_fit
        binned = self._cross_fit.binned
        return CrossFit(replace(binned, sample=binned.sample.in_folds(np.random.default_rng(seed))))

    def fold_shares(self, cross_fit: CrossFit) -> Floats:
        """Return how each row is shared among the folds, as the search merges equal rows."""
        return fold_shares(cross_fit.binned.sample, self.rows, self._arms, self._columns)

    def predicted_outcomes(self, cross_fit: CrossFit) -> Floats:
        """Return what the columns add to each entry's outcome, in the outcome's own direction."""
        with _one_thread():
            predicted = cross_fit.baseline().binned.sample.predicted
        return self._settings.outcome.sign * predicted

    def _check_sizes(self, sample: Sample) -> None:
        if not np.bincount(sample.arm, minlength=len(self._arms)).all():
            raise TooFewRowsError("An arm is too rare to be in every fold. Leave that arm out.")
        if sample.cluster is not None:
            check_cluster_counts(sample.arm, sample.cluster, len(self._arms))

    def _halves(self, rng: np.random.Generator) -> list[Sample]:
        halves = self._everyone.halves(rng)
        if any(len(np.unique(half.arm)) < len(self._arms) for half in halves):
            raise TooFewRowsError(
                "An arm has too few rows to both find and decide segments. Leave estimator out."
            )
        return halves

    def fit(self) -> SegmentFit:
        """Find the segments, and measure them on all the rows."""
        with _one_thread():
            learned = learn(self._cross_fit.baseline())
            measured = learned.baseline
            if not self._is_everyone:
                measured = measured.on(self._everyone)
            fit = self._fit_of(learned, measured)
            overlooked = self._overlooked(fit, learned, measured.binned.sample)
        return replace(
            fit,
            overlooked=overlooked,
            never_given=self.never_given(),
            fingerprint=self._fingerprint,
        )

    def never_given(self) -> list[NeverGiven]:
        """Look for people who never had an arm, if the rows give any reason to."""
        if not self._cross_fit.binned.predicts_arm and self.rows.unrandomised is None:
            return []
        own_columns = self._columns[: self._n_columns]
        return AssignmentSearch(own_columns, self.rows, self._arms).never_given()

    def _overlooked(self, fit: SegmentFit, learned: Learned, measured: Sample) -> list[Overlooked]:
        """Find the groups that the fit decides wrongly because they are below ``min_share``."""
        segments = fit.segments
        if segments is None:
            return []

        def arms_of(sample: Sample) -> Array:
            return fit.decisions[assign(segments, sample.bins, len(sample))]

        is_open = (np.arange(len(self._arms)) == 0) | (not fit.limits)
        search = OverlookedSearch(learned, arms_of, self._costs, is_open)
        rng = np.random.default_rng(self._settings.random_state)
        max_segments = int(self._settings.max_segments or 1)
        return search.find(measured, self._settings.min_share, len(segments), max_segments, rng)

    def refit(self, cross_fit: CrossFit, folds: Collection[int], tested: int) -> SegmentFit:
        """Fit on some folds, so that no outcome or arm of the ``tested`` fold has a part in it."""
        sample = cross_fit.binned.sample
        self._check_sizes(sample.of_folds(folds))
        with _one_thread():
            learned = learn(cross_fit.baseline_for_refit(folds, tested))
            # a refit must face the saved policy's limits, which its own shares might just fit
            population = (
                learned.baseline.binned.on(sample).sample if self._settings.limits else None
            )
            return self._fit_of(learned, learned.baseline, population)

    def _fit_of(
        self, learned: Learned, measured: Baseline, population: Sample | None = None
    ) -> SegmentFit:
        settings = self._settings
        rng = np.random.default_rng(settings.random_state)
        metrics = self._learn_metrics(learned)
        partitioner = Partitioner(settings, learned, measured, self._costs, metrics)
        partition = partitioner.find(rng)
        if partition.segments is None:
            learned = learned._replace(model=partitioner.model)
        features = learned.baseline.binned.own_features
        if partition.segments is None:
            words = model_words(self._arms)
        else:
            bins = measured.binned.sample.bins
            words = describe_all(features, partition.segments, bins, settings.handle_unknown)

        shares = partition.own.shares
        if population is not None and partition.segments is not None:
            segment = assign(partition.segments, population.bins, len(population))
            shares = sums_by(segment, population.mass, len(words)) / population.mass.sum()

        estimates = partition.estimates(self._costs, learned.model)
        decisions = (
            np.arange(len(words)) if partition.segments is None else best_arms(estimates.net)
        )
        inner = None
        if self._held_out is not None and partition.segments is not None:
            inner = self._fit_estimator(learned.baseline, partition.segments)
            estimates = _as_held_out(estimates, inner)
            decisions = inner.choices(segment_keys(len(words)))

        fit = SegmentFit(
            settings,
            self._arms,
            segment_keys(len(words)),
            moments=None,
            names=self._names,
            features=features,
            segments=partition.segments,
            model=learned.model,
            bin_shares=_bin_shares(learned),
            words=words,
            estimates=estimates,
            shares=shares,
            allocation=Allocation(decisions, partitioner.charges.prices),
            importances=self._importances(learned, rng),
            design=_design_record(self.rows, self._everyone),
            inner=inner,
            few_rows=partition.own.warning,
            facts=self._facts,
            by_metric=partition.changes,
            metric_models=partitioner.charges.models if partition.segments is None else {},
        )
        if partition.segments is not None:
            return _within_limits(fit)
        _warn_if_all_tie(fit)
        return fit

    def _learn_metrics(self, learned: Learned) -> dict[str, LearnedMetric]:
        """Model each metric that the decisions depend on, in the bins of the outcome's model."""
        if not self._metrics:
            return {}
        seed = int(np.random.default_rng(self._settings.random_state).integers(2**32))
        binned = learned.baseline.binned
        return {name: learn_metric(binned, values, seed) for name, values in self._metrics.items()}

    def _importances(self, learned: Learned, rng: np.random.Generator) -> Floats:
        """Return each column's share of the model's importances, shape (n_columns,).

        The columns that a feature is derived from share its importance equally.
        """
        binned = learned.baseline.binned
        drawn = binned.sample.drawn_bins(_DRAWN_PEOPLE, rng)[: binned.n_own]
        by_feature = importances(learned.model, drawn)
        by_column = np.zeros(self._n_columns)
        for feature, importance in zip(binned.own_features, by_feature, strict=True):
            positions = [source.position for source in feature.inputs]
            by_column[positions] += importance / len(positions)
        return by_column / (by_column.sum() or 1)

    def _fit_estimator(self, baseline: Baseline, segments: list[Segment]) -> TableFit:
        """Fit the estimator on the held-out half, with the segments as its groups."""
        assert self._held_out is not None
        half = baseline.binned.on(self._held_out).sample
        rows = replace(
            self.rows.take(half.row),
            groups=[code_column(assign(segments, half.bins, len(half)))],
            names=("segment",),
            frequency=half.count,
        )
        estimator = _inner_policy(self._settings, self._arms, self._costs)
        # how the rows were read has been said for all of them
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            return estimator._learn_rows(None, rows)


def _warn_if_all_tie(fit: SegmentFit) -> None:
    """Warn if a model treats no one because even its best people are too many for the limits."""
    if fit.allocation.prices.any() and not fit.shares[1:].any() and fit.limits.most.all():
        warn(
            "The people whom the model ranks highest have equal columns, and are too many for the "
            "limits, so no one is treated. Add a column, or pick from a list with allocate.",
            SettingWarning,
        )


def _within_limits(fit: SegmentFit) -> SegmentFit:
    """Return the fit with the best decisions for its segments that any limits allow."""
    limits = fit.limits
    if not limits:
        return fit
    allocation = best_within(np.insert(fit.estimates.net, 0, 0, axis=1), fit.shares, fit.loads())
    if allocation.prices.any() and not allocation.choice.any() and limits.most.all():
        warn(
            "No segment that is worth treating fits within the limits, so no one is "
            "treated. Raise them, lower min_share, or treat a random part of the first.",
            SettingWarning,
        )
    return replace(fit, allocation=allocation)


def _find_arms(settings: SegmentSettings, moments: Moments) -> tuple[Label, ...]:
    labels = moments.arms
    if settings.outcome.treated is None:
        refuse_lone_label(labels, moments.arm_counts)
    if settings.outcome.treated is not None or not 2 < len(labels) <= _MAX_ARMS:
        order = list(find_pair(labels, settings.outcome.control, settings.outcome.treated))
    else:
        order = control_first(labels, settings.outcome.control)
    return arm_table(moments, order).arms


def _inner_policy(settings: SegmentSettings, arms: tuple[Label, ...], costs: Floats) -> Any:
    """Return a clone of the estimator, with the outer policy's arms, costs and direction."""
    estimator: Any = clone(settings.estimator)
    if len(arms) > 2 and not isinstance(estimator, MultiArmPolicy):
        estimator = MultiArmPolicy(estimator)
    rule = estimator
    while not isinstance(rule, Rule):
        rule.estimator = rule._inner()
        rule = rule.estimator
    rule.set_params(greater_is_better=settings.outcome.greater_is_better)
    if isinstance(estimator, MultiArmPolicy):
        return estimator.set_params(cost=settings.cost, control=arms[0])
    rule.set_params(cost=float(costs[1]), control=arms[0])
    return estimator


def _as_held_out(estimates: Estimates, inner: TableFit) -> Estimates:
    """Take the estimator's shrunk effects, and the confidence intervals of its plain ones."""
    n_segments, n_treatments = estimates.net.shape
    net = inner.effects_of(segment_keys(n_segments)).reshape(n_segments, -1)
    cate, std_error = held_out_effects(inner, n_segments)
    half_width = ndtri(0.975) * std_error
    return replace(
        estimates, net=net[:, -n_treatments:], lower=cate - half_width, upper=cate + half_width
    )


def _bin_shares(learned: Learned) -> dict[int, Floats]:
    binned = learned.baseline.binned
    head = binned.sample[:200_000]
    shares = head.mass / head.mass.sum()
    return {
        feature: sums_by(head.bins[feature], shares, binned.features[feature].size)
        for feature in learned.model.features
    }


def _design_record(rows: Rows, sample: Sample) -> DesignRecord:
    """Record what the rows came with. Equal weights change nothing, so scoring may omit them."""
    uneven = bool(np.ptp(sample.design) > 1e-9)
    return DesignRecord(
        has_propensity=rows.propensity is not None and uneven,
        has_survey_weight=rows.survey is not None and uneven,
        has_cluster=rows.cluster is not None,
        strata=rows.record.strata if uneven else (),
    )
