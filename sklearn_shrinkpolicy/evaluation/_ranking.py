"""Held-out rows in the order of a ranking, and the gain of treating the first of them."""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Floats, Vector
from ..moments import TooFewRowsError, Weights, control_first
from ..segments import placeholder
from ._experiment import Experiment
from ._held_out import HeldOut
from ._interval import Influence, Outcomes
from ._terms import Terms


class Queue(NamedTuple):
    """Each row's treatment and its cost, and the steps at which it starts and is wholly treated.

    Rows that are ranked equally share one span of steps.
    """

    choice: Array
    cost: Floats
    start: Floats
    end: Floats


class Point(NamedTuple):
    """The gain over treating no one, the share treated and the spend, all per person."""

    gain: Influence
    share: float
    spend: float


class HeldOutRanking(HeldOut):
    """The rows as one group, with each one's unbiased score for any treatment."""

    def __init__(self, estimator: Any, terms: Terms, experiment: Experiment) -> None:
        policy, reached = experiment.reaching(estimator)
        super().__init__(policy, terms)
        if self._settings.shares is not None:
            raise ValueError("gain_curve weighs people, not groups. Use survey_weight, not shares.")
        rows = self._read(placeholder(experiment.X), experiment)
        labels = self._settings.summarise(rows).arms
        arms = tuple(labels[code] for code in control_first(labels, self._settings.control))
        arms = arms if self._fit is None else self._fit.arms
        arm = rows.arm.position_in(arms)
        self._used = np.flatnonzero((arm >= 0) & rows.usable)
        self.arms = arms
        self.origin = None if experiment.origin is None else experiment.origin[self._used]
        self._arm = arm[self._used]
        self._outcome = self._settings.sign * rows.outcome[self._used]

        self._costs = np.broadcast_to(terms.costs(arms), (len(self._used), len(arms)))
        if self._fit is not None and self._uses_own_costs:
            self._costs = self._fit.plan.per_row(reached, self._fit.costs)[self._used]
        self._weigh(rows.weights(self._used), len(arms))

    def _weigh(self, weights: Weights, n_arms: int) -> None:
        """Set each person's weight in their arm and in the population, and their residual."""
        ones = np.ones(len(self._used))
        self._count, survey, design = (ones if values is None else values for values in weights)
        totals = np.bincount(self._arm, self._count * design, n_arms)
        if not totals.all():
            raise TooFewRowsError("An arm is too rare to be in every fold. Leave that arm out.")
        self._in_arm = design / totals[self._arm]
        self._in_population = survey / (self._count @ survey)
        self._arm_means = np.bincount(self._arm, self._count * self._in_arm * self._outcome)
        self._residual = self._outcome - self._arm_means[self._arm]

    def outcomes(self) -> Outcomes:
        """Return the rows, as one group."""
        return self._outcomes_of(self._outcome, self._arm, 0 * self._arm, self._used)

    def queue(self, net_effects: Vector, along: str) -> Queue:
        """Rank the rows by their net effects, or by those for each unit of cost."""
        scores = np.asarray(net_effects, dtype=float)[self._used]
        scores = scores.reshape(len(scores), -1)
        if scores.shape[1] == len(self.arms):
            scores = scores[:, 1:] - scores[:, :1]
        if scores.shape[1] != len(self.arms) - 1:
            raise ValueError(
                "The scores, or decision_function, must give a number for each row and treatment "
                f"{list(self.arms[1:])}. To rank for one treatment, keep only its rows and the "
                "control's."
            )
        if np.isnan(scores).any():
            raise ValueError(
                "Some rows' scores are missing. Fill them in, or leave those rows out."
            )
        choice = 1 + scores.argmax(axis=1)
        cost = self._costs[np.arange(len(choice)), choice]
        score = scores.max(axis=1)
        load = self._count * self._in_population
        if along == "spend":
            if (cost <= 0).any():
                raise ValueError(
                    "along='spend' needs a stated, positive cost for everyone. Set cost to a "
                    "number. A cost that is a metric only works with along='share'."
                )
            score = score / cost
            load = load * cost

        rank = np.unique(-score, return_inverse=True)[1]
        ends = np.append(0, np.cumsum(np.bincount(rank, load)))
        ends /= ends[-1]
        return Queue(choice, cost, ends[rank], ends[rank + 1])

    def point(self, queue: Queue, step: float) -> Point:
        """Treat the queue up to a step, from 0 to 1."""
        treated = np.clip((step - queue.start) / np.maximum(queue.end - queue.start, 1e-300), 0, 1)
        return self._point(queue, treated)

    def area(self, queue: Queue) -> Influence:
        """Return the integral of G(q) − q·G(1), in which a row counts by ½ less its place."""
        weight = 0.5 - (queue.start + queue.end) / 2
        area = self._point(queue, weight).gain
        in_arm = self._count * self._in_arm
        arm_totals = np.bincount(self._arm, self._count * area.rows)
        rows = area.rows - self._in_arm * arm_totals[self._arm]

        # a row also moves back all those behind it, whose effects fall short by the curve's height
        contrast = 1.0 * (self._arm == queue.choice) - (self._arm == 0)
        by_means = self._arm_means[queue.choice] - self._arm_means[0] - queue.cost
        gains = in_arm * contrast * self._residual + self._count * self._in_population * by_means
        _, place = np.unique(queue.start, return_inverse=True)
        by_place = np.bincount(place, gains)
        # The total is taken from the same sums, so that one rank for all gives exactly 0.
        height = (np.cumsum(by_place) - by_place / 2)[place] - (0.5 - weight) * by_place.sum()
        rows += self._in_population * (height - (self._count * self._in_population) @ height)
        return Influence(area.value, rows, area.leverage)

    def _point(self, queue: Queue, treated: Floats) -> Point:
        """Return the gain of treating each row in this part; it is linear in them."""
        people = self._count * self._in_population * treated
        moved_to_arm = np.bincount(queue.choice, people, len(self._arm_means))
        moved_to_arm[0] = -people.sum()
        spend = float(people @ queue.cost)

        # the gain by the arms' means, corrected by the residuals of the rows that are moved
        contrast = treated * (1.0 * (self._arm == queue.choice) - (self._arm == 0))
        weighted = self._count * self._in_arm * contrast
        gain = moved_to_arm @ self._arm_means - spend + weighted @ self._residual
        # the arms' means are estimates too: a row moves its arm's for all who are moved to it
        through_mean = moved_to_arm - np.bincount(self._arm, weighted)
        leverage = self._in_arm * (contrast + through_mean[self._arm])
        return Point(Influence(gain, leverage * self._residual, leverage), people.sum(), spend)
