"""Several policies on the same held-out folds."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone, config_context
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from .._checks import check_count, check_number
from .._typing import Array, Floats, Label, PerGroup, Table, Vector
from ..groups import take_rows
from ..moments import read_rows, split_target
from ._held_out import HeldOut
from ._interval import Influence, Noise, Uncertainty, gather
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
    """

    table: pd.DataFrame
    scores: pd.DataFrame
    baseline: str
    confidence: float

    def __repr__(self) -> str:
        return f"Held-out welfare, and differences from {self.baseline!r}\n{self.table.to_string()}"


def _named(policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if not isinstance(policies, Mapping | list | tuple) or not policies:
        raise ValueError("policies must be a list of policies, or a dict from names to policies.")
    if isinstance(policies, Mapping):
        return dict(policies)
    named = {" ".join(repr(policy).split()): policy for policy in policies}
    if len(named) < len(policies):
        raise ValueError("Two policies print alike. Pass a dict from names to policies.")
    return named


def _folds(
    cv: Any, arm: Array, cluster: Array | None, seed: int | None
) -> Iterator[tuple[Array, Array]]:
    if not hasattr(cv, "split"):
        kind = StratifiedKFold if cluster is None else StratifiedGroupKFold
        cv = kind(check_count("cv", cv, 2), shuffle=True, random_state=seed)
    tested = np.zeros(len(arm), dtype=bool)
    for train, test in cv.split(arm, arm, cluster):
        if tested[test].any() or (
            cluster is not None and np.isin(cluster[test], cluster[train]).any()
        ):
            raise ValueError(
                "cv must test each row once at most, and keep each cluster in one fold. Pass a "
                "number of folds."
            )
        tested[test] = True
        yield train, test


def compare_policies(
    policies: Mapping[str, Any] | Sequence[Any],
    X: Table,
    y: Table,
    treatment: Vector = None,
    *,
    cv: Any = 5,
    baseline: str | None = None,
    propensity: Vector = None,
    sample_weight: Vector = None,
    survey_weight: Vector = None,
    covariates: Table = None,
    cluster: Vector = None,
    confidence: float = 0.95,
    cost: PerGroup = None,
    control: Label = None,
    greater_is_better: bool | None = None,
    missing: str | None = None,
    random_state: int | None = 0,
) -> PolicyComparison:
    """Cross-validate several policies on the same folds, with paired differences.

    The intervals are those of :func:`policy_value`, for the mean over the folds' fitted policies.
    Each fold's rows also train the others' policies, which adds variance where decisions are
    unstable. That part is estimated by a heuristic, from how often the folds disagree.

    Parameters
    ----------
    policies : dict from names to estimators, or list of estimators
        Each is cloned and called as ``fit(X, y, treatment=...)``, with metadata routing on.
    X, y, treatment, propensity, sample_weight, survey_weight, covariates, cluster
        As in :meth:`ShrinkagePolicy.fit`.
    cv : int or splitter
        A number gives shuffled folds, stratified by arm, with whole clusters together.
    baseline : str, optional
        The row that differences are from: a policy's name, "treat all" or "treat none". The
        first policy by default.
    confidence, cost, control, greater_is_better, missing
        As in :func:`policy_value`. Our policies are fitted on these terms too, and other
        libraries' policies are scored on the terms of ours.
    random_state : int or None
        Seed of the shuffle.

    Returns
    -------
    PolicyComparison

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
    given = Terms(cost, control, greater_is_better, missing)
    named = {name: on_terms(name, each, given) for name, each in _named(policies).items()}
    confidence, foreign = (
        check_number("confidence", confidence, 0, 1, strict=True),
        shared_terms(named, given),
    )
    outcome, arms = split_target(y, treatment)
    scoring = {
        "sample_weight": sample_weight,
        "survey_weight": survey_weight,
        "propensity": propensity,
        "cluster": cluster,
    }
    fitting = {**scoring, "covariates": covariates, "treatment": arms}
    fitting = {name: values for name, values in fitting.items() if values is not None}
    rows = read_rows(X, outcome, arms, sample_weight=sample_weight, cluster=cluster)
    clusters = None if rows.cluster is None else rows.cluster.positions()

    parts = list(_folds(cv, rows.arm.positions(), clusters, random_state))
    trained: list[dict[str, Any]] = [{} for _ in parts]
    for (train, _), found in zip(parts, trained, strict=True):
        for name, policy in named.items():
            with config_context(enable_metadata_routing=True):
                found[name] = clone(policy).fit(
                    take_rows(X, train), take_rows(outcome, train), **take_rows(fitting, train)
                )
            check_terms(name, policy, found[name], given)

    def scored(estimator: Any, test: Array) -> HeldOut:
        tested = [take_rows(each, test) for each in (X, outcome, arms)]
        terms = given if unwrap(estimator)[0] else foreign
        return HeldOut(estimator, terms, *tested, **take_rows(scoring, test))

    folds: list[dict[str, tuple[Influence, float]]] = []
    changes: dict[str, list[Floats]] = {name: [] for name in named}
    stacked = []
    for at, (_, test) in enumerate(parts):
        results = {}
        for name, estimator in trained[at].items():
            held_out = scored(estimator, test)
            treated = float(held_out.shares @ (1 - held_out.chances[:, 0]))
            results[name] = held_out.influence(held_out.chances), treated
            if len(results) == 1:
                constant = _constant_policies(held_out)
                stacked.append(held_out.scored())
            change = np.zeros(len(test))
            # another fold's policy may assign an arm that these rows lack
            with suppress(ValueError), warnings.catch_warnings(action="ignore"):
                other = scored(trained[at - 1][name], test)
                change = results[name][0].rows - other.influence(other.chances).rows
            changes[name].append(change)
        folds.append(results | {name: each for name, each in constant.items() if name not in named})

    names = [name for name in folds[0] if all(name in fold for fold in folds)]
    baseline = names[0] if baseline is None else baseline
    if baseline not in names:
        raise ValueError(f"baseline must be one of {names}; got {baseline!r}.")
    scores = pd.DataFrame([{name: fold[name][0].value for name in names} for fold in folds])
    influences = {name: gather([fold[name][0] for fold in folds]) for name in names}
    noise, none = Noise(stacked), [0 * influences[baseline].rows]
    unstable = {name: np.concatenate(changes.get(name, none)) for name in names}

    def measure(influence: Influence, change: Floats) -> Uncertainty:
        # By Stein's lemma, for a rule that thresholds a normal estimate, the folds' covariances
        # add up to about (folds − 1)/4 times the variance of two folds' disagreement.
        variance = noise.variance(change / len(folds))
        return noise.measure(influence, (len(folds) - 1) / 4 * variance)

    def describe(name: str) -> dict[str, float]:
        difference = influences[name] - influences[baseline]
        paired = measure(difference, unstable[name] - unstable[baseline])
        lower, upper = paired.interval(difference.value, confidence)
        return {
            "value": influences[name].value,
            "std_error": measure(influences[name], unstable[name]).std_error,
            "difference": difference.value,
            "difference_std_error": paired.std_error,
            "lower": lower,
            "upper": upper,
            "treated_share": float(np.mean([fold[name][1] for fold in folds])),
        }

    table = pd.DataFrame(map(describe, names), index=pd.Index(names, name="policy"))
    return PolicyComparison(table, scores.rename_axis("fold"), baseline, confidence)


def _constant_policies(held_out: HeldOut) -> dict[str, tuple[Influence, float]]:
    """Return the welfare and the treated share of giving each arm to everyone."""
    arms = held_out.table.arms
    names = ["treat all"] if len(arms) == 2 else [f"all get {arm}" for arm in arms[1:]]
    nobody, *others = held_out.baselines()
    found = {name: (influence, 1.0) for name, influence in zip(names, others, strict=True)}
    return found | {"treat none": (nobody, 0.0)}
