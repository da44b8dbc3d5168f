"""Several policies on the same held-out folds."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from .._checks import check_number, quietly, warn
from .._docs import documented
from .._printable import printable
from .._typing import ByKey, ColumnLike, Estimator, Propensity, TableLike
from ..allocation import Limits
from ..exceptions import DesignWarning, SettingWarning
from ..moments import RowDesign
from ..policies import fitted
from ._experiment import Experiment
from ._folds import SplitterFolds
from ._foreign import as_fixed, is_array, is_taken_as_it_is
from ._interval import CrossValidated, Influence, Noise
from ._logs import with_inferred_propensities
from ._row_scores import RowScores
from ._terms import Terms, check_terms, on_terms, shared_terms, unwrap


@dataclass(frozen=True, eq=False)
class PolicyComparison:
    """The result of :func:`compare_policies`.

    Attributes
    ----------
    table : DataFrame
        One row per policy, then per arm given to everyone: ``value`` and its ``std_error``;
        ``difference`` from the baseline, its paired ``difference_std_error``, and the ends of its
        interval, ``lower`` and ``upper``; and ``treated_share``.
    scores : DataFrame
        Each fold's welfare, one column per row of ``table``.
    baseline : str
        The row that the differences are from.
    confidence : float
        The intervals' level.
    notes : tuple of str
        What makes the comparison uneven: limits that only some policies keep, decisions that were
        not refitted, and arms that some people could not have had.
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    baseline: str
    confidence: float
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        heading = f"Held-out welfare, and differences from {self.baseline!r}"
        notes = [textwrap.fill(printable(note), 100) for note in self.notes]
        return "\n".join([heading, self.table.to_string(), *notes])


def _named(policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if not isinstance(policies, Mapping | list | tuple) or not policies:
        raise ValueError("policies must be a list of policies, or a dict from names to policies.")
    if isinstance(policies, Mapping):
        return dict(policies)
    named = {
        f"array {number}" if is_array(policy) else " ".join(repr(policy).split()): policy
        for number, policy in enumerate(policies, start=1)
    }
    if len(named) < len(policies):
        raise ValueError("Two policies print alike. Pass a dict from names to policies.")
    return named


@documented
def compare_policies(
    policies: Mapping[str, Estimator] | Sequence[Estimator],
    X: TableLike,
    y: TableLike,
    treatment: ColumnLike | None = None,
    *,
    cv: int | BaseCrossValidator = 5,
    baseline: str | None = None,
    propensity: Propensity | None = None,
    sample_weight: ColumnLike | None = None,
    survey_weight: ColumnLike | None = None,
    covariates: str | TableLike | None = None,
    cluster: ColumnLike | None = None,
    strata: str | TableLike | None = None,
    metrics: str | TableLike | None = None,
    confidence: float = 0.95,
    cost: float | ByKey | None = None,
    control: Hashable | None = None,
    greater_is_better: bool | None = None,
    missing: str | None = None,
    random_state: int | None = 0,
) -> PolicyComparison:
    """Cross-validate several policies on the same folds, with paired differences.

    Every policy is scored on the same unbiased score of each row for each arm. So policies that
    decide alike get the same value, and a difference comes only from the rows on which they
    disagree. The intervals are for the mean welfare of the folds' fitted policies.
    Each fold's rows also train the others' policies, which adds variance where decisions are
    unstable. That part is estimated by a heuristic, from how often the folds disagree.

    Any ``covariates`` reduce the variance of the scores too. Our policies are fitted with the
    ``cost`` and the other terms given here, and other libraries' are scored on the terms of ours.

    Parameters
    ----------
    policies : dict from names to estimators, or list of estimators
        Each is cloned and called as ``fit(X, y, treatment=...)``, with metadata routing on.
        Arrays of decisions or scores and fitted models of the effect are read as in
        :func:`policy_value`. They are not refitted, so they must not have seen these rows. Each
        policy keeps its own limits, and a warning says so if those differ.
    $X
    $y
    $treatment
    cv : int or splitter, default=5
        A number gives shuffled folds, stratified by arm, with whole clusters together.
    baseline : str, default=None
        The row that differences are from: a policy's name, "treat all" or "treat none". The
        first policy by default.
    $propensity
    $sample_weight
    $survey_weight
    $covariates
    $cluster
    $strata
    $metrics
    $confidence
    $terms_cost
    $terms_control
    $terms_greater_is_better
    $terms_missing
    random_state : int or None, default=0
        Seed of the shuffle.

    Returns
    -------
    PolicyComparison
        Its ``table`` has a row for each policy. Print it to read it.

    See Also
    --------
    ExperimentKFold : Folds that are balanced by arm, with whole clusters.
    make_welfare_scorer : A score for scikit-learn's searches.
    policy_value : A fitted policy's welfare on held-out rows.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import PoolingPolicy, ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import compare_policies
    >>> X, y, arm, _ = make_experiment(4000, random_state=0)
    >>> rules = {"pooling": PoolingPolicy(), "shrinkage": ShrinkagePolicy()}
    >>> bool(compare_policies(rules, X, y, arm).table.loc["shrinkage", "lower"] > 0)
    True
    """
    terms = Terms(cost, control, greater_is_better, missing)
    given = _named(policies)
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    design = RowDesign(
        sample_weight, survey_weight, propensity, covariates, cluster, strata, metrics
    )
    experiment = Experiment.for_refits(X, y, treatment, design, *given.values())
    refitted = _to_be_refitted(given, experiment, terms)
    foreign_terms = shared_terms(given | refitted, terms)
    folds = SplitterFolds(_with_barred_arms(experiment), cv, random_state)

    trained = {
        name: _fit_on_folds(name, refitted[name], folds, terms)
        if name in refitted
        else [as_fixed(policy, experiment, foreign_terms) or policy] * len(folds)
        for name, policy in given.items()
    }
    entries = {
        name: _cross_validate(by_fold, folds, terms, foreign_terms)
        for name, by_fold in trained.items()
    }
    comparison = _tabulate(_with_constant_policies(entries), baseline, confidence)
    limits = {name: _limits_of(by_fold[0]) for name, by_fold in trained.items()}
    fixed = [name for name in given if name not in refitted]
    return replace(comparison, notes=_notes(comparison.table, limits, fixed))


def _to_be_refitted(given: dict[str, Any], experiment: Experiment, terms: Terms) -> dict[str, Any]:
    """Return a clone of each candidate that is fitted on the folds, with the stated terms."""
    refitted = {}
    for name, policy in given.items():
        if not is_taken_as_it_is(policy, experiment):
            refitted[name] = on_terms(name, policy, terms)
            experiment.warn_if_refitted(policy)
    return refitted


def _fit_on_folds(name: str, policy: Any, folds: SplitterFolds, terms: Terms) -> list[Any]:
    """Return the policy as fitted without each fold in turn."""
    trained = [folds.train(policy, fold) for fold in range(len(folds))]
    for estimator in trained:
        check_terms(name, policy, estimator, terms)
    return trained


def _limits_of(estimator: Any) -> Limits:
    """Return a fitted candidate's limits. Only our own policies are known to have any."""
    ours = unwrap(estimator)[0]
    return Limits() if ours is None else fitted(ours).limits


def _with_barred_arms(experiment: Experiment) -> Experiment:
    """If the rows came without propensities, look for people who were never given some arm."""
    if experiment.design.propensity is not None or experiment.design.strata is not None:
        return experiment
    with quietly():  # it is said when the rows are scored
        rows = experiment.read_units()
    undecided = np.zeros(len(rows), dtype=np.intp)
    return with_inferred_propensities(experiment, rows, rows.labels, undecided, experiment.X)


def _notes(table: pd.DataFrame, limits: dict[str, Limits], fixed: list[str]) -> tuple[str, ...]:
    """Say what makes the comparison uneven, and warn of what a reader might overlook."""
    notes = []
    if len({tuple(own.each) for own in limits.values()}) > 1:
        limited = [name for name, own in limits.items() if own]
        notes.append(
            f"The policies are not held to the same limits. Those of {limited} are their own, and "
            "a policy with looser limits or none can win just by treating more people. Compare "
            "treated_share, or give every policy the same limits."
        )
        warn(notes[-1], SettingWarning)
    elif any(limits.values()):
        notes.append("The rows that give one arm to everyone need not keep the policies' limits.")
    if unknown := table.index[table["value"].isna()].tolist():
        notes.append(
            f"{unknown} would give some people an arm that they were never given in these rows, so "
            "their values are NaN. To learn those, assign with holdout= and explore=."
        )
        warn(notes[-1], DesignWarning)
    if fixed:
        notes.append(f"{fixed} were not refitted. They must not have been made from these rows.")
    return tuple(notes)


class _Entry(NamedTuple):
    """One row of the comparison, and the ``held_out`` folds that it comes from."""

    held_out: list[RowScores]
    by_fold: list[float]
    welfare: CrossValidated
    treated_share: float


def _cross_validate(
    trained: list[Any], folds: SplitterFolds, terms: Terms, foreign_terms: Terms
) -> _Entry:
    def score(estimator: Any, fold: int) -> RowScores:
        is_ours = unwrap(estimator)[0] is not None
        own_terms = terms if is_ours else foreign_terms
        test = folds.test(fold)
        predicted = folds.predicted(fold)
        return RowScores(
            estimator, own_terms, test, by_groups=True, predicted=predicted, are_logs=True
        )

    held_out = [score(estimator, fold) for fold, estimator in enumerate(trained)]
    influences = [rows.influence() for rows in held_out]
    under_other_fold = list(influences)
    for fold in range(len(folds)):
        # another fold's policy may assign an arm that these rows lack
        with suppress(ValueError), quietly():
            under_other_fold[fold] = score(trained[fold - 1], fold).influence()
    return _Entry(
        held_out,
        by_fold=[influence.value for influence in influences],
        welfare=CrossValidated.of(influences, under_other_fold),
        treated_share=float(np.mean([rows.treated_share() for rows in held_out])),
    )


def _tabulate(
    entries: dict[str, _Entry], baseline: str | None, confidence: float
) -> PolicyComparison:
    names = list(entries)
    baseline = names[0] if baseline is None else baseline
    if baseline not in names:
        raise ValueError(f"baseline must be one of {names}; got {baseline!r}.")
    noise = Noise([rows.outcomes() for rows in entries[names[0]].held_out])

    def describe(entry: _Entry) -> dict[str, float]:
        difference = entry.welfare - entries[baseline].welfare
        paired = noise.measure_cross_validated(difference)
        lower, upper = paired.interval(difference.influence.value, confidence)
        return {
            "value": entry.welfare.influence.value,
            "std_error": noise.measure_cross_validated(entry.welfare).std_error,
            "difference": difference.influence.value,
            "difference_std_error": paired.std_error,
            "lower": lower,
            "upper": upper,
            "treated_share": entry.treated_share,
        }

    table = pd.DataFrame(map(describe, entries.values()), index=pd.Index(names, name="policy"))
    table.loc[table["value"].isna(), "std_error"] = np.nan
    table.loc[table["difference"].isna(), "difference_std_error"] = np.nan
    scores = pd.DataFrame({name: entry.by_fold for name, entry in entries.items()})
    return PolicyComparison(table, scores.rename_axis("fold"), baseline, confidence)


def _with_constant_policies(given: dict[str, _Entry]) -> dict[str, _Entry]:
    """Add giving one arm to everyone, on the first entry's rows, if every fold has that arm."""
    held_out = next(iter(given.values())).held_out
    folds = list(map(_named_baselines, held_out))
    entries = dict(given)
    for name in folds[0]:
        if name not in given and all(name in fold for fold in folds):
            influences = [fold[name] for fold in folds]
            by_fold = [influence.value for influence in influences]
            welfare = CrossValidated.of(influences, influences)
            entries[name] = _Entry(held_out, by_fold, welfare, float(name != "treat none"))
    return entries


def _named_baselines(held_out: RowScores) -> dict[str, Influence]:
    arms = held_out.arms
    names = ["treat all"] if len(arms) == 2 else [f"all get {arm}" for arm in arms[1:]]
    nobody, *others = held_out.baselines()
    return dict(zip(names, others, strict=True)) | {"treat none": nobody}
