"""Held-out rows as an estimator sees them, and each row's influence on its welfare."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._typing import Array, Floats, Label, Table, Vector
from ..groups import Cells, Column, Keys, code_labels
from ..moments import Rows, TooFewRowsError, control_first, number_strata, with_propensities
from ..policies import (
    BasePolicy,
    OutcomeSettings,
    Welfare,
    decide_scored,
    decide_table,
    fitted,
    is_scored_alone,
    warn_if_unequal_propensities,
    welfare,
)
from ._experiment import Experiment
from ._interval import Influence, Outcomes
from ._never_given import never_given
from ._terms import Terms


class HeldOut:
    """Rows of an experiment, read on the terms that a ``policy`` (None if not ours) is scored on.

    A subclass says what the rows' groups are, and turns the estimator's answers into influences.
    """

    def __init__(self, policy: BasePolicy | None, terms: Terms) -> None:
        self._terms = terms
        self._fit = None if policy is None else fitted(policy)
        own_settings = OutcomeSettings() if self._fit is None else self._fit.outcome_settings
        self._settings = terms.over(own_settings)
        if self._fit is not None and terms.control not in (None, self._fit.arms[0]):
            raise ValueError(
                f"control={terms.control!r}, but the policy's is {self._fit.arms[0]!r}."
            )

    def _read(self, groups: Table, experiment: Experiment, are_logs: bool = False) -> Rows:
        """Return the rows net of what was paid, and with propensities in place of any strata."""
        design = replace(experiment.design, covariates=None)
        rows = self._settings.rows(
            groups, experiment.outcome, experiment.treatment, design, are_logs
        )
        rows = self._settings.net_rows(rows)
        self._settings = replace(self._settings, cost_metric=None)  # it has now been taken out
        self._stratum = number_strata(rows)[1] if rows.strata else None
        self._rows = with_propensities(rows, None if self._fit is None else self._fit.arms)
        return self._rows

    def _outcomes_of(
        self, outcome: Floats, arm: Array, group: Array, used: Array | slice = slice(None)
    ) -> Outcomes:
        """Add their design to the ``used`` rows' outcomes, arms and groups."""
        rows = self._rows
        count = np.ones(len(arm)) if rows.frequency is None else rows.frequency[used].astype(float)
        cluster = None if rows.cluster is None else rows.cluster.positions(used)
        if self._stratum is None:
            return Outcomes(outcome, count, arm, group, cluster)
        weight = rows.weights(used).design
        return Outcomes(outcome, count, arm, group, cluster, self._stratum[used], weight)

    @property
    def _uses_own_costs(self) -> bool:
        return self._terms.cost is None

    def _needs_control(self, labels: list[Label], rows: Rows) -> bool:
        """Another library's policy can be scored without it, unless costs or propensities apply."""
        return (
            self._settings.control is not None
            or 0 in labels
            or self._terms.cost is not None
            or rows.propensity is not None
        )

    def _foreign_arms(self, labels: list[Label], rows: Rows) -> tuple[Label, ...]:
        if len(labels) > 1 and self._needs_control(labels, rows):
            return tuple(labels[code] for code in control_first(labels, self._settings.control))
        return tuple(labels)


class HeldOutDecisions(HeldOut):
    """The rows by group, with the estimator's ``probabilities`` (n_groups, n_arms) for them.

    The rows may be logs, with propensities of 0 and 1, only if the caller asks what is ``unknown``.
    """

    def __init__(
        self, estimator: Any, terms: Terms, experiment: Experiment, are_logs: bool = False
    ) -> None:
        X = experiment.X
        policy, reached = experiment.reaching(estimator)
        super().__init__(policy, terms)
        fit = self._fit
        if fit is None:
            predictions = estimator.predict(experiment.input_for(estimator))
            self._rows = _with_predictions(self._read(X, experiment, are_logs), predictions)
        else:
            groups = fit.plan.as_groups(reached)
            self._rows = fit.plan.conformed(self._read(groups, experiment, are_logs))
        moments = self._settings.summarise(replace(self._rows, cluster=None))

        if fit is None:
            arms = self._foreign_arms(moments.arms, self._rows)
            decided = decide_table(moments, arms, partial(predicted_arms, arms), False)
        else:
            arms = fit.arms
            decided = decide_scored(fit, moments)
        self._has_stated_propensity = experiment.design.propensity is not None
        self.table = decided.table
        self.probabilities = decided.probabilities
        self.shares = self._settings.shares_of(self.table.groups, self.table.mass)
        self._knows_control = decided.present[0] == 0 and self._needs_control(
            moments.arms, self._rows
        )

        costs = terms.costs(arms)[None, :]
        if fit is not None and self._uses_own_costs:
            costs = fit.costs(self.table.groups)
        self._costs = costs[:, decided.present]
        if self._rows.propensity is None:
            count = self.table.sums.count
            warn_if_unequal_propensities(count, self.probabilities, is_scored_alone(count))

    def _welfare(self, probabilities: Floats) -> Welfare:
        return welfare(self.table, probabilities, self._costs, self.shares, self._settings.sign)

    def value(self) -> float:
        """Return the policy's welfare."""
        return self._welfare(self.probabilities).value

    def influence(self) -> Influence:
        """Return the policy's welfare, linearised in the rows."""
        return self._influence_of(self.probabilities)

    def baselines(self, mixes: Floats | None = None) -> list[Influence]:
        """Return the welfare of giving each arm to everyone, the control first.

        Or, with ``mixes`` (n_mixes, n_arms), that of giving the arms at random in those shares.
        """
        if not self._knows_control:
            raise unclear_control(self.table.arms)
        only = np.eye(len(self.table.arms)) if mixes is None else mixes
        if only.shape[1] != len(self.table.arms):
            raise TooFewRowsError("An arm is too rare to be in every fold. Leave that arm out.")
        return [self._influence_of(np.broadcast_to(arm, self.probabilities.shape)) for arm in only]

    @cached_property
    def _places(self) -> tuple[Array, Array, Array]:
        """The rows that count, with each one's group and arm in the table; −1 for another arm."""
        rows = self._rows
        arm = rows.arm.position_in(self.table.arms)
        index = Cells(rows.groups).index()
        group = index.to_rows(self.table.groups.locate(index.keys))
        # with known propensities the rows of other arms count toward the shares
        counted = (arm >= 0) | ((rows.propensity is not None) & (group >= 0))
        used = np.flatnonzero(counted & rows.usable)
        return used, group[used], arm[used]

    def unknown(self) -> Floats:
        """Return the share of each group's people who could not have had each arm.

        The shape is (n_groups, n_arms). With no stated propensities, the arms' counts must tell.
        """
        if not self._has_stated_propensity:
            return self._never_given().astype(float)

        used, group, _ = self._places
        rows = self._rows
        shape = self.probabilities.shape
        people = np.ones(len(used)) if rows.frequency is None else rows.frequency[used]
        barred = np.zeros(shape)
        for label, is_barred in rows.barred:
            if label in self.table.arms:
                position = self.table.arms.index(label)
                barred[:, position] = np.bincount(group, people * is_barred[used], shape[0])
        return barred / np.bincount(group, people, shape[0])[:, None]

    def _never_given(self) -> Array:
        """Mark the arms that each group lacks. With clusters, those are counted by decision."""
        decision = self.probabilities.argmax(axis=1)
        if self._rows.cluster is None:
            return never_given(self.table.sums.count, decision)

        used, group, arm = self._places
        n_arms = len(self.table.arms)
        places = np.column_stack([decision[group], arm, self._rows.cluster.positions(used)])
        decided, given, _ = np.unique(places[arm >= 0], axis=0).T
        n_clusters = np.zeros((n_arms, n_arms))  # by the arm decided on, and the arm given
        np.add.at(n_clusters, (decided, given), 1)
        return never_given(n_clusters, np.arange(n_arms))[decision]

    def _influence_of(self, probabilities: Floats) -> Influence:
        estimate = self._welfare(probabilities)
        used, group, arm = self._places
        weights = self._rows.weights(used)
        weight = (arm >= 0) * (1.0 if weights.design is None else weights.design)
        outcome = self._rows.outcome[used].astype(float) - estimate.origin
        moves = (estimate.slope[group, arm] * outcome - estimate.intercept[group, arm]) * weight
        if self._settings.shares is None:  # the sample's shares are estimates too
            drift = (estimate.by_group[group] - estimate.value) / self.table.mass.sum()
            moves += drift * (1.0 if weights.survey is None else weights.survey)

        by_row, leverage = np.zeros((2, len(self._rows)))
        by_row[used] = moves
        leverage[used] = estimate.slope[group, arm] * weight
        return Influence(estimate.value, by_row, leverage)

    def outcomes(self) -> Outcomes:
        """Return the rows. All the small groups with one decision count as one."""
        rows = self._rows
        n_groups = len(self.table.groups)
        merged = n_groups + self.probabilities.argmax(axis=1)
        of_group = np.where(is_scored_alone(self.table.sums.count), np.arange(n_groups), merged)
        group, arm = np.full((2, len(rows)), -1)
        used, group_of_used, arm_of_used = self._places
        group[used] = of_group[group_of_used]
        arm[used] = arm_of_used
        return self._outcomes_of(rows.outcome.astype(float), arm, group)


def unclear_control(arms: tuple[Label, ...]) -> ValueError:
    """Return the error for a comparison with treating no one, if the rows do not allow it."""
    return ValueError(
        f"The control arm is unclear or absent among {list(arms)}. Pass control=, and rows that "
        "hold it."
    )


def _with_predictions(rows: Rows, predictions: Vector) -> Rows:
    """Make the predicted arm the last column of the groups."""
    column = code_predictions(predictions, len(rows))
    return replace(rows, groups=[*rows.groups, column], names=None)


def code_predictions(predictions: Vector, n_rows: int) -> Column:
    """Read the arms that another library's policy assigns."""
    column = code_labels(predictions, "The estimator's predict")
    if len(column.codes) != n_rows:
        raise ValueError("The estimator's predict must return one arm for each row of X.")
    return column


def predicted_arms(arms: tuple[Label, ...], groups: Keys) -> Floats:
    """Return the probabilities of the arms, given groups whose last column is the predicted one."""
    predicted = groups.column(-1)
    arm = code_labels(predicted, "predict").position_in(arms)
    if (arm < 0).any():
        raise ValueError(
            f"The estimator predicts {predicted[arm < 0].tolist()[0]!r}, which is not among the "
            f"scored rows' arms {list(arms)}. predict must answer in the treatment's labels, and "
            "the rows must hold each arm that it assigns."
        )
    return np.eye(len(arms))[arm]
