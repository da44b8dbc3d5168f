"""The held-out gain of treating the most promising people first."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, check_number
from .._typing import Array, Floats, Label, PerGroup, Table, Vector
from ..moments import TooFewRowsError, find_control
from ..policies import Reading, fitted
from ..segments import placeholder
from ._interval import Influence, Noise, Scored, gather
from ._row_split import RowSplit, given_design
from ._table_split import PARTS
from ._terms import Terms, on_terms, unwrap

_STEPS = np.linspace(0, 1, 21)


@dataclass(frozen=True, eq=False)
class GainCurve:
    """The result of :func:`gain_curve`.

    Attributes
    ----------
    table : DataFrame
        One row per step: the ``share`` treated, the ``spend`` and the ``gain`` over treating no
        one, both per head of the population, and the band's ``lower`` and ``upper`` ends.
    along : {"share", "spend"}
        The column in which the steps are even.
    confidence : float
        The band's level, at each step alone.
    """

    table: pd.DataFrame
    along: str
    confidence: float

    def __repr__(self) -> str:
        return f"Held-out gain along the {self.along}\n{self.table.to_string(index=False)}"


def gain_curve(
    policy: Any,
    X: Table,
    y: Table,
    treatment: Vector = None,
    *,
    along: str = "share",
    confidence: float = 0.95,
    random_state: int | None = 0,
    propensity: Vector = None,
    sample_weight: Vector = None,
    survey_weight: Vector = None,
    covariates: Table = None,
    cluster: Vector = None,
    cost: PerGroup = None,
    control: Label = None,
    greater_is_better: bool | None = None,
    missing: str | None = None,
) -> GainCurve:
    """Estimate the gain of treating the highest-ranked people first: the Qini curve.

    The policy is cross-validated in five folds, and people whom it ranks equally are treated in
    equal part. The curve's highest point flatters it; :func:`estimate_gain` does not.

    Parameters
    ----------
    policy : estimator
        Anything with a ``decision_function``, called as :func:`compare_policies` calls it. To score
        a fitted one on held-out rows, wrap it in scikit-learn's ``FrozenEstimator``. With several
        arms, each person gets the treatment that it ranks highest.
    X, y, treatment
        As in :meth:`ShrinkagePolicy.fit`.
    along : {"share", "spend"}
        Rank by the net effect, or by the net effect for each unit of cost.
    confidence : float
        The band's level. It allows for refitting by the heuristic of :func:`compare_policies`.
    random_state : int or None
        Seed of the folds.
    propensity, sample_weight, survey_weight, covariates, cluster : optional
        As in :meth:`ShrinkagePolicy.fit`.
    cost, control, greater_is_better, missing : optional
        As in :func:`compare_policies`.

    Returns
    -------
    GainCurve

    Examples
    --------
    >>> from sklearn_shrinkpolicy import SegmentPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import gain_curve
    >>> X, y, arm, _ = make_experiment(4000, random_state=0)
    >>> table = gain_curve(SegmentPolicy(), X, y, arm).table
    >>> bool(table["lower"][10] > table["gain"][20] / 2)  # better than a random half
    True
    """
    check_choice("along", along, ("share", "spend"))
    confidence = check_number("confidence", confidence, 0, 1, strict=True)
    if not hasattr(policy, "decision_function"):
        raise ValueError(f"A {type(policy).__name__} has no decision_function to rank people by.")
    terms = Terms(cost, control, greater_is_better, missing)
    design = given_design(propensity, sample_weight, survey_weight, covariates, cluster)
    split = RowSplit(X, y, treatment, design, random_state)
    return curve_of_split(split, on_terms("policy", policy, terms), terms, along, confidence)


def curve_of_split(
    split: RowSplit, policy: Any, terms: Terms, along: str, confidence: float
) -> GainCurve:
    """Return what :func:`gain_curve` does, for rows that are already split."""
    trained = [split.train(policy, np.delete(np.arange(PARTS), at).tolist()) for at in range(PARTS)]
    folds = [_Fold(trained[at], terms, along, *split.take([at])) for at in range(PARTS)]
    own = [fold.ranking(trained[at]) for at, fold in enumerate(folds)]
    other = [fold.ranking(trained[at - 1]) for at, fold in enumerate(folds)]
    noise, records = Noise([fold.scored for fold in folds]), []
    for step in _STEPS:
        found, rival = (
            [f.at(step, *r) for f, r in zip(folds, by, strict=True)] for by in (own, other)
        )
        gain = gather([each[0] for each in found])
        change = gain.rows - gather([each[0] for each in rival]).rows
        band = noise.measure(gain, (PARTS - 1) / 4 * noise.variance(change))
        share, spend = np.mean([each[1:] for each in found], axis=0)
        records.append((share, spend, gain.value, *band.interval(gain.value, confidence)))
    table = pd.DataFrame(records, columns=["share", "spend", "gain", "lower", "upper"])
    return GainCurve(table, along, confidence)


class _Fold:
    """Held-out rows, with each one's unbiased score for any treatment."""

    def __init__(
        self, trained: Any, terms: Terms, along: str, X: Table, y: Vector, design: dict[str, Any]
    ) -> None:
        policy, reached = unwrap(trained, X)
        fit = policy and fitted(policy)
        reading = terms.over(fit.reading if fit else Reading())
        if reading.shares is not None:
            raise ValueError("gain_curve weighs people, not groups. Use survey_weight, not shares.")
        design.pop("covariates", None)
        rows = reading.rows(placeholder(X), y, **design)
        labels = reading.summarise(rows).arms
        control = find_control(labels, reading.control)
        arms = fit.arms if fit else (labels.pop(control), *labels)
        arm = np.select([rows.arm.equals(label) for label in arms], range(len(arms)), -1)
        self._used = used = np.flatnonzero((arm >= 0) & (True if rows.keep is None else rows.keep))
        count, survey, weight = (np.ones(len(used)) if v is None else v for v in rows.weights(used))
        self._X, self._along, self._count, self._arm = X, along, count, arm[used]
        totals, outcome = (
            np.bincount(self._arm, count * weight, len(arms)),
            reading.sign * rows.values[0][used],
        )
        if not totals.all():
            raise TooFewRowsError("An arm is too rare to be in every fold. Leave that arm out.")
        self._weight, self._mass = weight / totals[self._arm], survey / (count @ survey)
        self._means = np.bincount(self._arm, count * self._weight * outcome)
        self._residual = outcome - self._means[self._arm]
        self._costs = np.broadcast_to(terms.costs(arms), (len(used), len(arms)))
        if fit and terms.cost is None:
            self._costs = fit.per_row(reached, fit.costs)[used]
        cluster = None if rows.cluster is None else rows.cluster.positions(used)
        self.scored = Scored(outcome, count, self._arm, 0 * self._arm, cluster)

    def ranking(self, trained: Any) -> tuple[Array, Floats, Floats, Floats]:
        """Return each row's treatment and cost, and the steps at which it starts and is treated."""
        scores = np.asarray(trained.decision_function(self._X), dtype=float)[self._used]
        scores = scores[:, None] if scores.ndim == 1 else scores[:, 1:] - scores[:, :1]
        if scores.shape[1] != len(self._means) - 1 or np.isnan(scores).any():
            raise ValueError(
                "decision_function must give a number for each row, or one for each arm."
            )
        choice, score, load = (
            1 + scores.argmax(axis=1),
            scores.max(axis=1),
            self._count * self._mass,
        )
        cost = self._costs[np.arange(len(choice)), choice]
        if self._along == "spend":
            if (cost <= 0).any():
                raise ValueError("along='spend' needs a positive cost for everyone. Set cost.")
            score, load = score / cost, load * cost
        rank = np.unique(-score, return_inverse=True)[1]
        ends = np.append(0, np.cumsum(np.bincount(rank, load) / load.sum()))
        return choice, cost, ends[rank], ends[rank + 1]

    def at(
        self, step: float, choice: Array, cost: Floats, start: Floats, end: Floats
    ) -> tuple[Influence, float, float]:
        """Return the gain, the share treated and the spend."""
        treated = np.clip((step - start) / np.maximum(end - start, 1e-300), 0, 1)
        people, arm = self._count * self._mass * treated, self._arm
        shift = treated * (1.0 * (arm == choice) - (arm == 0))
        # the arms' means are estimates too: a row moves its arm's for all who are shifted to it
        shifted = np.bincount(choice, people, len(self._means))
        shifted[0] = -people.sum()
        leverage = self._weight * (
            shift + (shifted - np.bincount(arm, self._count * self._weight * shift))[arm]
        )
        value = (
            shifted @ self._means
            - people @ cost
            + (self._count * self._weight * shift) @ self._residual
        )
        return Influence(value, leverage * self._residual, leverage), people.sum(), people @ cost
