"""Several policies on the same held-out folds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse
from sklearn import clone, config_context
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from .._checks import check_count, check_number
from .._typing import Array, Label, PerGroup, Table, Vector
from ..groups import as_array, is_keyed
from ..moments import control_label, read_rows, split_target
from ..policies import MultiArmPolicy, inner_of, reading_of
from ._held_out import HeldOut, Influence, Terms, standard_error, unwrap
from ._value import interval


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


def _take(values: Any, rows: Array) -> Any:
    """Select rows of any container; a number or None stands for every row."""
    if isinstance(values, Mapping):
        return {key: _take(each, rows) for key, each in values.items()}
    if values is None or np.isscalar(values):
        return values
    if isinstance(values, pd.DataFrame | pd.Series):
        return values.iloc[rows]
    if sparse.issparse(values):
        return values.tocsr()[rows]
    frame = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    return frame[rows].to_native() if frame is not values else as_array(values)[rows]


def _named(policies: Mapping[str, Any] | Sequence[Any]) -> dict[str, Any]:
    if not isinstance(policies, Mapping | list | tuple) or not policies:
        raise ValueError("policies must be a list of policies, or a dict from names to policies.")
    if isinstance(policies, Mapping):
        return dict(policies)
    named = {" ".join(repr(policy).split()): policy for policy in policies}
    if len(named) < len(policies):
        raise ValueError("Two policies print alike. Pass a dict from names to policies.")
    return named


def _on_terms(name: str, estimator: Any, given: Terms) -> Any:
    """Return a clone in which our policy is fitted on the terms that it will be scored on."""
    estimator = clone(estimator)
    policy: Any = unwrap(estimator)[0]
    if policy is None or policy.__sklearn_is_fitted__():  # another library's, or frozen
        return estimator
    if is_keyed(given.cost) and not isinstance(policy, MultiArmPolicy):
        raise ValueError(
            f"cost must be one number for {name}, which has two arms. Set a cost per group on "
            "the policy itself."
        )
    for key, value in vars(given).items():
        if value is None:
            continue
        holder = policy
        while key not in holder.get_params(deep=False):
            holder.estimator = inner_of(holder)
            holder = holder.estimator
        own = getattr(holder, key)
        if not (_same(own, value) or _same(own, getattr(type(holder)(), key))):
            raise ValueError(
                f"{name} has {key}={own!r:.60}, but {key}={value!r:.60} is passed here. Set it in "
                "one place."
            )
        setattr(holder, key, value)
    return estimator


def _shared_terms(policies: dict[str, Any], given: Terms) -> Terms:
    """Return the terms for other libraries' policies; ours must agree on what welfare means."""
    ours = {name: found for name, each in policies.items() if (found := unwrap(each)[0])}
    meanings = {}
    for name, policy in ours.items():
        reading = given.over(reading_of(policy))
        holder = policy if hasattr(policy, "cost") else getattr(policy, "estimator", None)
        cost = getattr(holder, "cost", 0.0) if given.cost is None else given.cost
        meanings[name] = {"cost": cost, **vars(replace(reading, variance="", outcome_model=None))}
        meanings[name]["control"] = control_label(reading.control)
    if not meanings:
        return given
    (first, meaning), *rest = meanings.items()
    for name, other in rest:
        for key, value in meaning.items():
            if not _same(value, other[key]):
                raise ValueError(
                    f"{first} and {name} differ in {key}, so their welfare would not be "
                    "comparable. Give every policy the same."
                )
    if len(ours) < len(policies) and any(meaning[key] is not None for key in ("treated", "shares")):
        raise ValueError(
            "Other libraries' policies cannot be scored with treated= or shares=. Keep only the "
            "rows of the two arms, and use survey_weight for the population."
        )
    by_arm = given.cost is not None or isinstance(ours[first], MultiArmPolicy)
    if len(ours) < len(policies) and is_keyed(meaning["cost"]) and not by_arm:
        raise ValueError(
            "Other libraries' policies cannot be scored with a cost per group. Subtract each "
            "treated row's cost from its outcome, and leave cost out."
        )
    return Terms(**{key: meaning[key] for key in vars(given)})


def _same(left: Any, right: Any) -> bool:
    keyed = [isinstance(each, Mapping | pd.Series) for each in (left, right)]
    if not all(keyed):
        return not any(keyed) and bool(left == right)
    left, right = dict(left), dict(right)
    return left.keys() == right.keys() and all(_same(left[key], right[key]) for key in left)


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

    The standard errors take each fold's fitted policy as given. They leave out the variation
    from refitting, so they are approximate, and too small when decisions are unstable.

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
    named = {name: _on_terms(name, each, given) for name, each in _named(policies).items()}
    confidence, foreign = (
        check_number("confidence", confidence, 0, 1, strict=True),
        _shared_terms(named, given),
    )
    outcome, arms = split_target(y, treatment)
    scoring = {
        "sample_weight": sample_weight,
        "survey_weight": survey_weight,
        "propensity": propensity,
    }
    fitting = {**scoring, "covariates": covariates, "cluster": cluster, "treatment": arms}
    fitting = {name: values for name, values in fitting.items() if values is not None}
    rows = read_rows(X, outcome, arms, sample_weight=sample_weight, cluster=cluster)
    clusters = None if rows.cluster is None else rows.cluster.positions()

    folds: list[dict[str, tuple[Influence, float]]] = []
    tests = []
    for train, test in _folds(cv, rows.arm.positions(), clusters, random_state):
        results: dict[str, tuple[Influence, float]] = {}
        for name, policy in named.items():
            with config_context(enable_metadata_routing=True):
                fitted = clone(policy).fit(
                    _take(X, train), _take(outcome, train), **_take(fitting, train)
                )
            terms = given if unwrap(policy)[0] else foreign
            tested = [_take(each, test) for each in (X, outcome, arms)]
            held_out = HeldOut(fitted, terms, *tested, **_take(scoring, test))
            treated = float(held_out.shares @ (1 - held_out.chances[:, 0]))
            results[name] = held_out.influence(held_out.chances), treated
            if len(results) == 1:
                constant = _constant_policies(held_out)
        folds.append(
            results | {name: found for name, found in constant.items() if name not in named}
        )
        tests.append(test)

    names = [name for name in folds[0] if all(name in fold for fold in folds)]
    baseline = names[0] if baseline is None else baseline
    if baseline not in names:
        raise ValueError(f"baseline must be one of {names}; got {baseline!r}.")
    scores = pd.DataFrame([{name: fold[name][0].value for name in names} for fold in folds])
    influences = {name: np.zeros(len(rows.arm.codes)) for name in names}
    for fold, test in zip(folds, tests, strict=True):
        for name in names:
            influences[name][test] = fold[name][0].rows / len(folds)

    def describe(name: str) -> dict[str, float]:
        difference = float((scores[name] - scores[baseline]).mean())
        error = standard_error(influences[name] - influences[baseline], rows.frequency, clusters)
        lower, upper = interval(difference, error, confidence)
        return {
            "value": float(scores[name].mean()),
            "std_error": standard_error(influences[name], rows.frequency, clusters),
            "difference": difference,
            "difference_std_error": error,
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
