"""Each held-out row's unbiased score for every arm, which is the same whatever policy is scored.

A row's score for an arm is that arm's mean outcome in the row's pool. If the row was given that
arm, its residual is added, divided by the probability of the arm (augmented inverse propensity
weighting). A policy's welfare is the mean score of the arms that it assigns. So two policies differ
only by the rows on which they disagree.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Array, Floats, Table
from ..groups import Cells, Keys, keys_of
from ..policies import (
    Fit,
    check_assigned_arms,
    is_scored_alone,
    present_arms,
    warn_if_unequal_propensities,
    warn_of_lost_weights,
)
from ..segments import placeholder, sums_by
from ._experiment import Experiment
from ._foreign import decisions_of
from ._held_out import HeldOut, code_predictions, predicted_arms, unclear_control
from ._interval import Influence, Outcomes
from ._terms import Terms


class RowScores(HeldOut):
    """Held-out rows, with an estimator's ``probabilities`` of the arms, shape (n_used, n_arms).

    Arms' means are estimated within pools of rows. With ``by_groups``, each large set of equal rows
    of X is a pool, and all remaining rows make one more pool. Otherwise there is a single pool.
    ``predicted`` is a part of the outcome that no arm can change, such as a model's prediction. It
    is taken out of the residuals to reduce their variance.

    If some rows have a propensity of 0, the pools are instead the sets of rows that are barred from
    the same arms. The welfare is NaN if anyone is assigned an arm from which they are barred.
    """

    def __init__(
        self,
        estimator: Any,
        terms: Terms,
        experiment: Experiment,
        *,
        by_groups: bool,
        predicted: Floats | None = None,
        are_logs: bool = False,
    ) -> None:
        policy, reached = experiment.reaching(estimator)
        super().__init__(policy, terms)
        fit = self._fit
        groups = experiment.X if by_groups else placeholder(experiment.X)
        rows = self._read(groups, experiment, are_logs)
        moments = self._settings.summarise(replace(rows, cluster=None))
        arms = self._foreign_arms(moments.arms, rows) if fit is None else fit.arms
        present = present_arms(moments.arms, arms, fit is not None and fit.ignores_other_arms)
        self.arms = tuple(arms[position] for position in present)
        self._knows_control = present[0] == 0 and self._needs_control(moments.arms, rows)

        arm = rows.arm.position_in(self.arms)
        # with known propensities the rows of other arms count toward the population
        self.used = np.flatnonzero(rows.usable & ((arm >= 0) | (rows.propensity is not None)))
        self._arm = arm[self.used]
        ones = np.ones(len(self.used))
        self._count, self._survey, self._design = (
            ones if values is None else values for values in rows.weights(self.used)
        )

        costs = terms.costs(arms)[None, :]
        if fit is None:
            decisions = code_predictions(decisions_of(estimator, experiment, terms), len(rows))
            probabilities = predicted_arms(arms, keys_of([decisions], None)[self.used])
        else:
            warn_of_lost_weights(fit, moments.design)
            groups, group = self._policy_groups(fit, reached)
            probabilities = fit.probabilities(groups)[group]
            costs = fit.costs(groups)[group] if self._uses_own_costs else costs
            self._follow_shares(groups, group)
        check_assigned_arms(arms, present, probabilities)
        self.probabilities = probabilities[:, present]
        self._costs = costs[:, present]

        self._predicted = 0 * ones if predicted is None else predicted[self.used]
        self._outcome = rows.outcome[self.used] - self._predicted
        self._barred = self._barred_arms()
        self._pool = self._find_pools()
        self._weigh()

    def _policy_groups(self, fit: Fit, X: Table) -> tuple[Keys, Array]:
        """Return the policy's groups among the used rows, and each row's position in them."""
        index = fit.plan.index(X)
        of_row = index.to_rows(np.arange(len(index.keys)))
        kept, group = np.unique(of_row[self.used], return_inverse=True)
        return index.keys[kept], group

    def _follow_shares(self, groups: Keys, group: Array) -> None:
        """Reweight the people of each of the policy's groups to its share of the population."""
        if self._settings.shares is not None:
            mass = sums_by(group, self._count * self._survey)
            factor = (self._settings.shares_of(groups, mass) / mass)[group]
            self._survey = self._survey * factor
            self._design = self._design * factor

    def _by_arm(self, group: Array, values: Floats) -> Floats:
        """Sum over each group's people in each arm, shape (n_groups, n_arms)."""
        n_columns = len(self.arms) + 1  # the first is for the rows of other arms
        cell = group * n_columns + self._arm + 1
        totals = np.bincount(cell, self._count * values, (group.max() + 1) * n_columns)
        return totals.reshape(-1, n_columns)[:, 1:].astype(float)

    def _barred_arms(self) -> Array | None:
        """Mark the arms that each used row could not have had, shape (n_used, n_arms), if any."""
        masks = dict(self._rows.barred)
        return np.column_stack([masks[arm][self.used] for arm in self.arms]) if masks else None

    def _find_pools(self) -> Array:
        """Number the pools from 0. The small groups' pool must hold every arm too."""
        if self._barred is not None:
            pattern = self._barred @ 2 ** np.arange(len(self.arms))
            return np.unique(pattern, return_inverse=True)[1]

        index = Cells(self._rows.groups).index()
        group = index.to_rows(np.arange(len(index.keys)))[self.used]
        count = self._by_arm(group, 1.0 * (self._design > 0))
        is_own = is_scored_alone(count)
        if is_own.any() and not is_own.all() and not count[~is_own].sum(axis=0).all():
            is_own[np.where(is_own, count.sum(axis=1), np.inf).argmin()] = False

        if self._rows.propensity is None:
            has_one = len(count) == 1  # then the decisions are all that can show unequal splits
            part = self.probabilities.argmax(axis=1) if has_one else group
            count = self._by_arm(part, np.ones(len(part)))
            decided = np.zeros_like(count)
            decided[part] = self.probabilities
            warn_if_unequal_propensities(
                count, decided, np.resize(is_own & (not has_one), len(count))
            )
        return np.unique(np.where(is_own[group], group, -1), return_inverse=True)[1]

    def _weigh(self) -> None:
        """Set each person's weight in the population and in their arm, and their residual."""
        pool = self._pool
        cell = (pool, self._arm)
        self._in_population = self._survey / (self._count @ self._survey)
        shares = np.bincount(pool, self._count * self._in_population)
        totals = self._by_arm(pool, self._design)
        totals[totals == 0] = np.inf  # in a pool that the target population lacks
        # Centre first: the means of outcomes near 1e9 would lose the digits that matter.
        self._origin = float(self._outcome[0])
        centred = self._outcome - self._origin
        self._means = self._by_arm(pool, self._design * centred) / totals
        self._in_arm = (self._arm >= 0) * self._design * shares[pool] / totals[cell]
        self._residual = (self._arm >= 0) * (centred - self._means[cell])
        people = self._by_arm(pool, np.ones(len(pool)))[cell]
        self._bessel = np.sqrt(people / np.maximum(people - 1, 1))

    @property
    def people(self) -> Floats:
        """Each ``used`` row's share of the population."""
        return self._count * self._in_population

    def treated_share(self) -> float:
        """Return the share of the population that gets any treatment."""
        return float(self.people @ (1 - self.probabilities[:, 0]))

    def influence(self) -> Influence:
        """Return the estimator's welfare, linearised in the rows."""
        return self.influence_of(self.probabilities)

    def baselines(self) -> list[Influence]:
        """Return the welfare of giving each arm to everyone, the control first."""
        if not self._knows_control:
            raise unclear_control(self.arms)
        only = np.eye(len(self.arms))
        return [self.influence_of(np.broadcast_to(arm, self.probabilities.shape)) for arm in only]

    def influence_of(self, probabilities: Floats) -> Influence:
        """Return the welfare of these assignments, and what each row adds to its error.

        The welfare is what the cells' means lead us to expect, plus a correction from the residuals
        of the rows whose arm is the one assigned. A cell is one arm of one pool.
        """
        sign = self._settings.sign
        cell = (self._pool, self._arm)
        people = self.people
        pool_shares = np.maximum(np.bincount(self._pool, people), 1e-300)[:, None]
        by_means = (probabilities * (sign * self._means[self._pool] - self._costs)).sum(axis=1)
        expected = by_means + sign * self._predicted
        is_followed = probabilities[np.arange(len(people)), self._arm]
        correction = (self._count * self._in_arm * is_followed) @ self._residual
        value = people @ expected + sign * (correction + self._origin)
        if self._barred is not None and (probabilities * self._barred).any():
            value = np.nan

        # Each cell's correction is a mean over its rows, so a row counts by its distance from that.
        leverage = self._leverage(probabilities, is_followed, pool_shares)
        row_correction = self._in_arm * is_followed * self._residual
        cell_correction = sign * self._by_arm(self._pool, row_correction) / pool_shares
        moves = leverage * self._residual - self._in_arm * cell_correction[cell] * self._bessel

        moves += self._through_mix_of_people(expected + cell_correction.sum(axis=1)[self._pool])
        return Influence(float(value), self._of_all(moves), self._of_all(leverage))

    def _leverage(self, probabilities: Floats, is_followed: Floats, pool_shares: Floats) -> Floats:
        """Return the weight of each used row's outcome in the welfare.

        A row counts through its own residual, if its arm is the one assigned. It also moves its
        cell's mean, for everyone in the pool who is assigned that arm.
        """
        people = self.people
        assigned = np.column_stack([np.bincount(self._pool, people * p) for p in probabilities.T])
        followed = self._by_arm(self._pool, self._in_arm * is_followed)
        through_mean = ((assigned - followed) / pool_shares)[self._pool, self._arm]
        return self._settings.sign * self._in_arm * (is_followed + through_mean) * self._bessel

    def _through_mix_of_people(self, welfare: Floats) -> Floats:
        """Return what each used row adds to the error by being in the sample, given its welfare.

        If the groups' shares are stated, only the predicted part of the outcome varies in that way.
        """
        varying = welfare
        if self._settings.shares is not None:
            varying = self._settings.sign * self._predicted
        average = self.people @ varying
        return self._in_population * (varying - average)

    def _of_all(self, values: Array, fill: int = 0) -> Array:
        """Spread the used rows' values over all the rows."""
        spread = np.full(len(self._rows), fill, dtype=values.dtype)
        spread[self.used] = values
        return spread

    def outcomes(self) -> Outcomes:
        """Return the rows, in their pools."""
        arm, pool = self._of_all(self._arm, -1), self._of_all(self._pool, -1)
        return self._outcomes_of(self._of_all(self._outcome), arm, pool)
