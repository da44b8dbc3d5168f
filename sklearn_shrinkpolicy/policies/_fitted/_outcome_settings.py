"""How a policy reads the rows of an experiment."""

from dataclasses import dataclass, replace
from typing import Any

from ..._checks import check_choice, check_shares
from ..._choices import MISSING
from ..._typing import Floats, Label, PerGroup, Table, Vector
from ...effects import GroupEffects, detached, from_rows, net_of, origin_of, with_variance
from ...groups import Keys, plain, read_keyed
from ...moments import Moments, RowDesign, Rows, TooFewRowsError, accumulate, cross_fit, read_rows


@dataclass(frozen=True)
class OutcomeSettings:
    """A policy's outcome and arm settings. The fields are its parameters of the same names."""

    control: Label = None
    treated: Label = None
    greater_is_better: bool = True
    variance: str = "group"
    shares: PerGroup = None
    missing: str = "raise"
    outcome_model: Any = None
    lenient: bool = False  # whether ``variance`` gives way where it cannot apply
    cost_metric: str | None = None  # the ``cost``, if it is the name of what was paid

    @property
    def sign(self) -> float:
        """The factor that makes a larger outcome the better one."""
        return 1.0 if self.greater_is_better else -1.0

    @property
    def paid(self) -> tuple[str, float] | None:
        """The metric that was paid, if any, with the sign that takes it from the outcome."""
        return None if self.cost_metric is None else (self.cost_metric, -self.sign)

    def net_rows(self, rows: Rows) -> Rows:
        """Return the rows with what was paid taken from their outcomes, and with no metrics."""
        outcome = rows.outcome
        if self.cost_metric is not None:
            outcome = outcome - self.sign * rows.metric(self.cost_metric).astype(float)
        return replace(rows, outcome=outcome, metrics=())

    def shares_of(self, groups: Keys, mass: Floats) -> Floats:
        """Return the target shares of these groups, or the sample's."""
        if self.shares is not None:
            mass = read_keyed(self.shares, groups, "shares", low=0).for_groups(groups)
        return check_shares(mass, len(groups))

    def rows(
        self, X: Table, y: Table, treatment: Vector, design: RowDesign, are_logs: bool = False
    ) -> Rows:
        """Check the arguments of ``fit`` or ``score``. See ``read_rows`` for ``are_logs``."""
        check_choice("missing", self.missing, MISSING)
        rows = read_rows(
            X, y, treatment, design, control=self.control, treated=self.treated, are_logs=are_logs
        )
        if len(rows.arm.codes) == 0:
            raise ValueError("X has no rows (0 samples). Check the filter that made it.")
        if rows.unrandomised is not None and not rows.usable.any():
            raise TooFewRowsError(
                "No row could have had every arm, so no effect can be estimated. Check that "
                "propensity holds probabilities, and not the arms. Logs need some exploration, or "
                "the trial's rows beside them."
            )
        return rows

    def summarise(self, rows: Rows) -> Moments:
        """Sum the rows, and refuse missing values unless they may be dropped."""
        moments = accumulate(cross_fit(rows, self.outcome_model))
        moments.report(self.missing)
        return moments.net_of(self.paid)

    def effects(self, moments: Moments) -> GroupEffects:
        """Estimate the treated arm's effects."""
        return from_rows(moments, self.control, self.treated, self.variance_of(moments))

    def variance_of(self, moments: Moments | None) -> str:
        """Return the kind of variance to use for these moments, or for errors that have none."""
        fixed = moments is None or moments.design.has_cluster
        return "group" if self.lenient and fixed else self.variance

    def restated(self, effects: GroupEffects) -> GroupEffects:
        """Return a user's effects, with the variances that are asked for."""
        if not isinstance(effects, GroupEffects):
            raise ValueError(
                f"fit_effects takes GroupEffects; got a {type(effects).__name__}. Build them with "
                "GroupEffects.from_estimates or estimate_effects."
            )
        net = net_of(detached(effects), self.paid)
        return with_variance(net, self.variance_of(origin_of(effects).moments))

    def arms_for(self, effects: GroupEffects) -> tuple[Label, Label]:
        """Return the control and treated labels of a policy fitted on these effects."""
        control = plain(self.control)
        treated = plain(self.treated)
        if effects.arms is not None:
            if control not in (None, effects.arms[0]) or treated not in (None, effects.arms[1]):
                raise ValueError(
                    f"The effects compare the arms {effects.arms}, but the policy has "
                    f"control={control!r} and treated={treated!r}. Leave those out here."
                )
            return effects.arms
        if (treated is None and control not in (None, 0)) or (control is None and treated == 0):
            raise ValueError("These effects carry no arm labels. Give both control= and treated=.")
        return 0 if control is None else control, 1 if treated is None else treated
