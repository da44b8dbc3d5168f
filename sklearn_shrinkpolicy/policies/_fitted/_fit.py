"""The state of any fitted policy: plain values, and the only view that other folders get."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from ..._typing import Array, Floats, Label, Table
from ...allocation import Allocation, Limits, Loads
from ...exceptions import ShrinkPolicyWarning
from ...groups import ColumnSchema, Keys, RowIndex, Surprises
from ...moments import NO_NAMES, DesignRecord, Fingerprint, Moments, NamedColumns, NeverGiven
from ...parsing import ColumnFacts
from ...segments import Overlooked, Words
from .._scoring._welfare import lost_weights
from ._costs import cost_of, spending_table
from ._metric_changes import metric_changes
from ._outcome_settings import OutcomeSettings
from ._plan import Plan
from ._settings import Settings
from ._usage import Usage

DECISIONS_ONLY = (
    "This policy was saved with moments=False, so it holds its decisions and no estimates. Use "
    "the full file."
)


PRIOR_DECIDES = (
    "The data say little about how much the groups differ, so the prior decides much of each "
    "probability, which may be too sure. Read them as rough, or use fewer, larger groups."
)
# From this sensitivity on, probabilities were more than 5 points too sure in simulations.
ROUGH_SENSITIVITY = 0.04


@dataclass(frozen=True, eq=False)
class Fit(ABC):
    """What every fitted policy can do: give any group an arm, and say what that costs.

    ``settings`` holds the policy's parameters as they were in fit. ``shares`` holds each group's
    part of the population. ``facts`` holds what is known of X's columns beyond their levels, by
    position. ``named`` holds the arguments of ``fit`` that were columns of X, and so are no groups.
    ``outcome_name`` is the name of ``y``, if it had one. ``never_given`` lists the people whose
    effects are only guessed, and is not saved.
    """

    settings: Settings
    arms: tuple[Label, ...]
    groups: Keys
    moments: Moments | None
    shares: Floats
    facts: Mapping[int, ColumnFacts] = field(default_factory=dict, kw_only=True)
    named: NamedColumns = field(default=NO_NAMES, kw_only=True)
    outcome_name: str | None = field(default=None, kw_only=True)
    never_given: Sequence[NeverGiven] = field(default=(), kw_only=True)

    @cached_property
    def plan(self) -> Plan:
        """How the policy reads rows, and decides them."""
        n_columns = len(self.groups.levels)
        schemas = {position: self._schema(position) for position in range(n_columns)}
        return Plan(self.groups.names, n_columns, schemas, self.arms, self.choices)

    def __getstate__(self) -> dict[str, Any]:
        """Leave what is cached out of a copy or a pickle, which can make it again."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _schema(self, position: int) -> ColumnSchema:
        """Describe one of the columns that make up the groups."""
        levels = self.groups.levels[position]
        has_blanks = bool((self.groups.codes[:, position] == len(levels)).any())
        facts = replace(self.facts.get(position, ColumnFacts()), has_blanks=has_blanks)
        if has_blanks and self.moments is not None:
            cells = self.moments.keys
            is_blank = cells.codes[:, position] == len(cells.levels[position])
            blank_share = np.average(is_blank, weights=self.moments.sums.count)
            facts = replace(facts, blank_share=blank_share)
        return ColumnSchema(self.groups.labels[position], "level", levels, facts)

    @property
    def outcome_settings(self) -> OutcomeSettings:
        """How further rows are read."""
        return replace(self.settings.outcome, control=self.arms[0], outcome_model=None)

    @property
    def limits(self) -> Limits:
        """The budget, the spending cap and the guardrails that the decisions keep to."""
        return self.settings.limits

    @property
    def prices(self) -> Floats:
        """What one more unit of each limit would gain."""
        allocation = getattr(self, "allocation", None)
        return np.zeros(len(self.limits)) if allocation is None else allocation.prices

    @property
    def ignores_other_arms(self) -> bool:
        """Whether scored rows may hold arms that the fit did not."""
        return len(self.arms) > 2 or self.outcome_settings.treated is not None

    @property
    def warning(self) -> str | None:
        """Why the estimates cannot be taken as normal with known standard errors, if so."""
        return None

    @property
    def objections(self) -> list[ShrinkPolicyWarning]:
        """What the data say against the policy's settings, as warnings that name the remedy."""
        return []

    @property
    def prior_sensitivity(self) -> float:
        """How far any probabilities move with the prior."""
        return 0.0

    @property
    def words(self) -> Sequence[Words]:
        """Each group's rule in words, if the policy found its own groups."""
        return ()

    @property
    def overlooked(self) -> Sequence[Overlooked]:
        """The people who are decided wrongly because they are too few to be a segment."""
        return ()

    @property
    def decides_by_model(self) -> bool:
        """Whether a model decides each row, so that a group is all who get one arm."""
        return False

    @property
    def has_estimates(self) -> bool:
        """Whether it holds more than its decisions."""
        return True

    @property
    def decisions(self) -> Array:
        """Each group's arm, as a position in ``arms``."""
        return self.choices(self.groups)

    @property
    def arm_shares(self) -> Floats:
        """The share of the people who get each arm."""
        return self.shares @ self.probabilities(self.groups)

    @property
    def single_arm(self) -> int | None:
        """The arm that everyone gets, or None if the policy targets."""
        shares = self.arm_shares
        return int(shares.argmax()) if shares.max() > 1 - 1e-12 else None

    @abstractmethod
    def attributes(self) -> dict[str, Any]:
        """Return the public attributes but ``arms_`` and ``groups_``; inner policies as fits."""

    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """Return the table that the policy's ``summary`` gives."""

    @abstractmethod
    def effects_of(self, groups: Keys) -> Floats:
        """Return the shrunk net effects of any groups."""

    @abstractmethod
    def choices(self, groups: Keys) -> Array:
        """Return the position in ``arms`` of each group's arm."""

    def probabilities(self, groups: Keys) -> Floats:
        """Return each group's probability of each arm, shape (n_groups, n_arms)."""
        return np.eye(len(self.arms))[self.choices(groups)]

    def costs(self, groups: Keys) -> Floats:
        """Return each group's cost in each arm, shape (n_groups, n_arms)."""
        costs = [cost_of(self.settings.cost_of(arm), groups) for arm in self.arms[1:]]
        return np.column_stack([np.zeros(len(groups)), *costs])

    def changes(self, groups: Keys) -> dict[str, Floats]:
        """Return each group's change in each arm (n_groups, n_arms), for ``settings.measured``.

        A group that the fit never saw gets the average. A fit with no estimates gives NaN.
        """
        position = self.groups.locate(groups)
        return {
            name: np.vstack([by_group, self.shares @ np.nan_to_num(by_group)])[position]
            for name, by_group in self.metric_changes.items()
        }

    @cached_property
    def metric_changes(self) -> Mapping[str, Floats]:
        """Those changes for the fit's own groups."""
        unknown = np.full((len(self.groups), len(self.arms)), np.nan)
        return {
            name: unknown
            if self.moments is None
            else metric_changes(self.moments, name, self.arms, self.groups)
            for name in self.settings.measured
        }

    def spend(self, groups: Keys) -> Floats:
        """Return what each group costs in each arm, be that fixed or measured."""
        metric = self.settings.outcome.cost_metric
        return self.costs(groups) if metric is None else self.changes(groups)[metric]

    @property
    def limits_a_metric(self) -> bool:
        """Whether some limit is on a quantity that was estimated, and not stated."""
        limits = self.limits
        is_paid = limits.max_spend is not None and self.outcome_settings.cost_metric is not None
        return is_paid or bool(limits.guardrails)

    def loads(self) -> Loads:
        """Return what each of the fit's groups would add to each limit, in each arm."""
        return self.limits.loads(self.shares, self.spend(self.groups), self.metric_changes)

    def spending(self, allocation: Allocation) -> pd.DataFrame:
        """Return the policy's ``spending_``, if its groups are decided so."""
        quantities = {"max_spend": self.spend(self.groups), **self.metric_changes}
        return spending_table(self.limits, allocation, self.shares, quantities)

    def usage(self, index: RowIndex, choices: Array) -> Usage:
        """Return what some rows use of the limits, if their groups get these arms."""
        spend = np.zeros(len(choices))
        treated = np.flatnonzero(choices)  # an unseen group may have no cost, and is not treated
        if len(treated):
            spend[treated] = self.spend(index.keys[treated])[
                np.arange(len(treated)), choices[treated]
            ]
        return Usage.of(index.to_rows(choices), index.to_rows(spend))

    def row_effects(self, X: Table, log: Surprises | None = None) -> Floats:
        """Return each row's shrunk net effect."""
        return self.plan.per_row(X, self.effects_of, log)

    def lost_weights(self, scored: DesignRecord) -> list[str]:
        """Name the weights that mattered in the fit, and that the scored rows lack."""
        return [] if self.moments is None else lost_weights(self.moments, scored)

    def was_fitted_on(self, moments: Moments) -> bool | None:
        """Tell whether these are the sums of the fit's own rows, or return None if unknown."""
        own = self.fingerprint_of_rows()
        return None if own is None else own.matches(moments, self.arms)

    def fingerprint_of_rows(self) -> Fingerprint | None:
        """Return what is known of the rows that were fitted on, if anything."""
        if self.moments is None or not set(self.arms) <= set(self.moments.arms):
            return None
        return Fingerprint.of(self.moments, self.arms)

    def earlier_moments(self) -> Moments:
        """Return what a new batch is added to."""
        if self.moments is None:
            raise ValueError(
                "This policy was fitted on estimates alone, which rows cannot be added to. Start "
                "from a clone, or from effects made from rows or moments."
            )
        return self.moments


@dataclass(frozen=True)
class Waiting:
    """Batches that allow no decision yet."""

    moments: Moments
    reason: str
    named: NamedColumns

    def earlier_moments(self) -> Moments:
        """Return what a new batch is added to."""
        return self.moments


FitKind = TypeVar("FitKind", bound=Fit)


def fitted(policy: Any) -> Fit:
    """Return a policy's :class:`Fit`, or raise if it has none."""
    fit = getattr(policy, "_fit", None)
    if isinstance(fit, Waiting):
        raise NotFittedError(f"The batches so far allow no decision. {fit.reason}")
    check_is_fitted(policy)
    assert isinstance(fit, Fit)
    settings = fit.settings.for_new_rows(vars(policy))
    return fit if settings is fit.settings else replace(fit, settings=settings)


def fitted_as(policy: Any, kind: type[FitKind]) -> FitKind:
    """Return the kind of fit that the policy's class makes; a file may have left only decisions."""
    fit = fitted(policy)
    if not isinstance(fit, kind):
        raise ValueError(DECISIONS_ONLY)
    return fit
