"""Held-out rows as an estimator sees them, and each row's influence on its welfare."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._typing import Array, Floats, Label, Table, Vector
from ..groups import Cells, Column, Keys, code_labels
from ..moments import (
    ArmTable,
    Rows,
    TooFewRowsError,
    arm_table,
    control_first,
    count_clusters,
    is_never_given,
    number_strata,
    with_propensities,
)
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
from ._foreign import decisions_of
from ._interval import Influence, Outcomes
from ._terms import Terms


class HeldOut:
    """Held-out rows, read with the settings by which an estimator is scored.

    The settings are the caller's ``terms``, laid over the settings of the fitted ``policy``.
    ``policy`` is None for an estimator from another library. A subclass chooses the rows' groups,
    and turns the estimator's decisions into each row's influence on the welfare.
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
        self.rows_as_read = rows
        self._settings = replace(self._settings, cost_metric=None)  # it has now been taken out
        self._stratum = number_strata(rows)[1] if rows.strata and not rows.barred else None
        self._rows = with_propensities(rows, None if self._fit is None else self._fit.arms)
        return self._rows

    def _outcomes_of(
        self, outcome: Floats, arm: Array, group: Array, used: Array | slice = slice(None)
    ) -> Outcomes:
        """Bundle the ``used`` rows' outcomes, arms and groups with their counts and design."""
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
        """Tell whether the control arm must be identified to score another library's policy.

        It must if a control is named, an arm has the label 0, or a cost or propensities are given.
        """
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
    """The rows by group, with the estimator's ``probabilities`` of shape (n_groups, n_arms).

    By default, rows with a propensity of 0 for some arm are left out. With ``are_logs`` they are
    kept, and the caller must then use ``unknown`` to find which figures are not identified.
    """

    def __init__(
        self, estimator: Any, terms: Terms, experiment: Experiment, are_logs: bool = False
    ) -> None:
        X = experiment.X
        policy, reached = experiment.reaching(estimator)
        super().__init__(policy, terms)
        fit = self._fit
        if fit is None:
            predictions = decisions_of(estimator, experiment, terms)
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
        is_stated = experiment.design.propensity is not None and not experiment.is_inferred
        self._knows_all_propensities = is_stated and not self._rows.may_be_barred
        self.present = decided.present
        self.table = decided.table
        self.probabilities = decided.probabilities
        self.shares = self._settings.shares_of(self.table.groups, self.table.mass)
        self._knows_control = decided.present[0] == 0 and self._needs_control(
            moments.arms, self._rows
        )

        costs = terms.costs(arms)[None, :]
        if fit is not None and self._uses_own_costs:
            costs = fit.costs(self.table.groups)
        self.costs = costs[:, decided.present]
        if self._rows.propensity is None or experiment.is_inferred:
            count = self.table.sums.count
            is_own = is_scored_alone(count)
            # Inferred propensities already differ by decision, so the check only compares groups
            # that get the same decision.
            decision = self.probabilities.argmax(axis=1) * experiment.is_inferred
            for arm in np.unique(decision):
                warn_if_unequal_propensities(count, self.probabilities, is_own | (decision != arm))

    def _welfare(self, probabilities: Floats) -> Welfare:
        return welfare(self.table, probabilities, self.costs, self.shares, self._settings.sign)

    def value(self) -> float:
        """Return the policy's welfare."""
        return self._welfare(self.probabilities).value

    def influence(self) -> Influence:
        """Return the policy's welfare, linearised in the rows."""
        return self.influence_of(self.probabilities)

    def check_control(self) -> None:
        """Raise unless the rows allow a comparison with treating no one."""
        if not self._knows_control:
            raise unclear_control(self.table.arms)

    def baselines(self, mixes: Floats | None = None) -> list[Influence]:
        """Return the welfare of giving each arm to everyone, the control first.

        Or, with ``mixes`` (n_mixes, n_arms), that of giving the arms at random in those shares.
        """
        self.check_control()
        only = np.eye(len(self.table.arms)) if mixes is None else mixes
        if only.shape[1] != len(self.table.arms):
            raise TooFewRowsError("An arm is too rare to be in every fold. Leave that arm out.")
        return [self.influence_of(np.broadcast_to(arm, self.probabilities.shape)) for arm in only]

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

    def row_decisions(self) -> Array:
        """Return the position in the table of each row's likeliest arm; 0 if it does not count."""
        used, group, _ = self._places
        decisions = np.zeros(len(self._rows), dtype=np.intp)
        decisions[used] = self.probabilities.argmax(axis=1)[group]
        return decisions

    def table_with_clusters(self) -> ArmTable:
        """Return the ``table`` with the sums of any clusters, which its standard errors need."""
        if self._rows.cluster is None:
            return self.table
        moments = self._settings.summarise(self._rows)
        return arm_table(moments, [moments.arms.index(arm) for arm in self.table.arms])

    def unknown(self) -> Floats:
        """Return the share of each group's people who could not have had each arm.

        The shape is (n_groups, n_arms). Unless every arm's propensities were stated, a group is
        also taken to be barred from an arm that it lacks beyond chance.
        """
        used, group, _ = self._places
        rows = self._rows
        shape = self.probabilities.shape
        people = np.ones(len(used)) if rows.frequency is None else rows.frequency[used]
        barred = np.zeros(shape)
        for label, is_barred in rows.barred:
            if label in self.table.arms:
                position = self.table.arms.index(label)
                barred[:, position] = np.bincount(group, people * is_barred[used], shape[0])
        barred /= np.bincount(group, people, shape[0])[:, None]
        return barred if self._knows_all_propensities else np.maximum(barred, self._never_given())

    def _never_given(self) -> Array:
        """Mark the arms that are absent from each group beyond chance.

        With propensities, an arm's expected share is its share among the groups that get the same
        decision. Without propensities, it is the arm's share among all the groups.
        """
        used, group, arm = self._places
        units = self.table.sums.count
        if self._rows.cluster is not None:
            cluster = self._rows.cluster.positions(used[arm >= 0])
            units = count_clusters((group * units.shape[1] + arm)[arm >= 0], cluster, units.shape)
        if self._rows.propensity is None:
            return is_never_given(units)
        decision = self.probabilities.argmax(axis=1)
        alike = (np.eye(units.shape[1])[decision].T @ units)[decision]
        return is_never_given(units, alike / np.maximum(alike.sum(axis=1, keepdims=True), 1))

    def mean_of(self, values: Floats) -> Influence:
        """Return the population's mean of a part of the outcome that no arm can change."""
        used, group, _ = self._places
        frequency, survey, _ = (1.0 if each is None else each for each in self._rows.weights(used))
        values = self._settings.sign * values[used]
        mass = self.table.mass
        means = np.bincount(group, frequency * survey * values, len(mass)) / mass
        mean = float(self.shares @ means)
        moves = (values - means[group]) * (self.shares / mass)[group]
        if self._settings.shares is None:  # the sample's shares are estimates too
            moves += (means[group] - mean) / mass.sum()
        by_row = np.zeros(len(self._rows))
        by_row[used] = moves * survey
        return Influence(mean, by_row, np.zeros(len(by_row)))

    def influence_of(self, probabilities: Floats) -> Influence:
        """Return the welfare of any assignments of the groups, linearised in the rows."""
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
        """Return the rows' outcomes and design, for the standard errors.

        Groups that are too small to be scored alone are merged into one group for each decision.
        """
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
