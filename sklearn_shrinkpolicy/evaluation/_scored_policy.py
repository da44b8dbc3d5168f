"""Scoring a fitted policy on new rows, such as its logs. A figure is NaN if not identified."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import quietly
from .._printable import printable
from .._text import percent_text
from .._typing import Array, Floats
from ..effects import Estimate
from ..groups import numbers, shape_of
from ..policies import SegmentFit, fitted
from ._experiment import Experiment
from ._folds import RowFolds
from ._held_out import HeldOutDecisions
from ._interval import Influence, Noise, Uncertainty
from ._logs import with_inferred_propensities
from ._terms import Terms

_NAMED_FACTS = 4  # in a message
_RAW_ROWS = 20  # X counts as raw columns if its groups average fewer people than this


class Measured(NamedTuple):
    """A ``value``, and its ``uncertainty``. The value is NaN if the rows cannot tell."""

    value: float
    uncertainty: Uncertainty

    def bound(self, probability: float) -> float:
        """Return the confidence bound that the true value is below with this probability."""
        return self.uncertainty.bound(self.value, probability)

    def estimate(self, confidence: float) -> Estimate:
        """Return the value with its standard error and its two-sided interval."""
        interval = self.uncertainty.interval(self.value, confidence)
        return Estimate(self.value, self.uncertainty.std_error, interval)


UNMEASURED = Measured(np.nan, Uncertainty(np.nan, np.nan, 0.0, np.inf))


def with_design_of_logs(estimator: Any, terms: Terms, experiment: Experiment) -> Experiment:
    """Return the experiment with any propensities that can be inferred from who got which arm."""
    stated = experiment.design.propensity
    if stated is not None and not isinstance(stated, Mapping) and len(shape_of(stated)) < 2:
        return experiment  # the probability of treatment leaves nothing to infer
    with quietly():  # any warnings are given later, when the rows are scored
        first = HeldOutDecisions(estimator, terms, experiment, are_logs=True)
    policy, reached = experiment.reaching(estimator)
    if policy is None:
        searched = experiment.X
        is_raw = len(first.table.groups) * _RAW_ROWS > first.table.sums.count.sum()
    else:
        is_raw = isinstance(fitted(policy), SegmentFit)
        searched = reached if is_raw else None
    rows = first.rows_as_read
    return with_inferred_propensities(
        experiment, rows, first.table.arms, first.row_decisions(), searched, warns=is_raw
    )


class ScoredPolicy:
    """The welfare of a policy, and of any other way of assigning its groups.

    Assignments are probabilities of the shape (n_groups, n_arms), like ``rows.probabilities``.
    ``unknown`` has that shape too, and holds the share of each group that is barred from each arm.
    Any covariates reduce the variance, by linear slopes that are fitted on other rows.
    """

    def __init__(self, estimator: Any, terms: Terms, experiment: Experiment) -> None:
        self._predicted = None
        if experiment.design.covariates is not None:
            folds = RowFolds(experiment, seed=0)
            pieces = folds.rows_in_folds()[0]
            experiment = folds.test_all()
            self._predicted = numbers(pieces.outcome, "y") - experiment.outcome
        self.rows = HeldOutDecisions(estimator, terms, experiment, are_logs=True)
        self.unknown = self.rows.unknown()
        self._noise = Noise([self.rows.outcomes()])

    def everyone_gets(self, arm: int) -> Floats:
        """Return the assignments that give one arm to all the groups."""
        return np.broadcast_to(np.eye(self.unknown.shape[1])[arm], self.unknown.shape)

    def welfare(self, assigned: Floats) -> Measured:
        """Return the mean outcome, less cost, under these assignments."""
        if (assigned * self.unknown).any():
            return UNMEASURED
        return self._measured(self._welfare(assigned))

    def gain(self, assigned: Floats, rival: Floats, among: Array | None = None) -> Measured:
        """Return the welfare of ``assigned`` less that of ``rival``, per person overall.

        Only the groups on which the two assignments disagree contribute. If the mask ``among`` is
        given, only the groups that it marks contribute, but the mean is still over everyone.
        """
        differs = (assigned != rival).any(axis=1) & (True if among is None else among)
        if ((assigned + rival) * self.unknown)[differs].any():
            return UNMEASURED
        if self.unknown.any() or among is not None:
            assigned, rival = differs[:, None] * assigned, differs[:, None] * rival
        return self._measured(self.rows.influence_of(assigned) - self.rows.influence_of(rival))

    def ratio(self, assigned: Floats, base: Floats) -> Measured:
        """Return the gain over the ``base`` as a share of its welfare, by the delta method."""
        if ((assigned + base) * self.unknown).any():
            return UNMEASURED
        above, below = self._welfare(assigned), self._welfare(base)
        if abs(below.value) <= 4 * self._noise.measure(below).std_error:  # too near 0 to divide by
            return UNMEASURED
        ratio = above.value / below.value
        deviation = (above - below.times(ratio)).times(1 / below.value)
        return self._measured(replace(deviation, value=ratio - 1))

    def _welfare(self, assigned: Floats) -> Influence:
        influence = self.rows.influence_of(assigned)
        if self._predicted is None:
            return influence
        return influence - self.rows.mean_of(-self._predicted)

    def _measured(self, influence: Influence) -> Measured:
        return Measured(influence.value, self._noise.measure(influence))

    def who_was_never_given(self) -> str:
        """Say in a sentence which people could not have had which arm.

        The people are described by the policy's decision for them, because that description is
        available for every kind of policy.
        """
        arms = self.rows.table.arms
        by_decision = (self.rows.shares[:, None] * self.rows.probabilities).T @ self.unknown
        facts = [
            f"The arm {arms[arm]!r} was never given to {percent_text(by_decision[decision, arm])} "
            f"of the people, to whom the policy gives the arm {arms[decision]!r}."
            for decision, arm in np.argwhere(by_decision > 0)[:_NAMED_FACTS].tolist()
        ]
        return printable(" ".join(facts))
