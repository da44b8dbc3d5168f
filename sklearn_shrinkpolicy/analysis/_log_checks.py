"""The checks of logs: those of any experiment, and whether the arms follow the policy."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import quietly
from .._options import option
from .._text import percent_text
from .._typing import Array, Label, Table
from ..evaluation import Experiment
from ..groups import code_column, shape_of, take_rows
from ..moments import Rows, TooFewRowsError, randomised_only, varies_within
from ._columns import SCANNED_ROWS, Columns, Compared, Levels, named_columns
from ._context import Check, Context, quoted
from ._repeats import Repeats, find_repeats
from ._scorecard import overall_table
from ._trial import DesignScan, trial_of_raw_rows
from ._trust import checks_table, run_checks

# The check tolerates this share of rows in which the likeliest logged arm is not the policy's
# decision. Such rows arise when a person's columns are corrected after the decision.
_TOLERATED = 0.005
_HIGHEST_IN_A_TRIAL = 0.8  # Propensities up to this may be those of a trial with unequal splits.
AS_IN_A_TRIAL = "The arms were assigned without regard to the policy, as in a trial."
_ANY_TREATMENT = ("control", "any treatment")


def check_logs(
    rows: Rows,
    arms: tuple[Label, ...],
    decision: Array,
    experiment: Experiment,
    all_columns: Table,
    context: Context,
) -> pd.DataFrame:
    """Run the checks of an experiment on logs, and check that the arms follow the policy.

    ``decision`` holds, for each row, the position in ``arms`` of the policy's decision.
    ``all_columns`` holds every column of the logs, at least for the first rows.
    """
    arm = rows.arm.position_in(arms)
    assignment = _follows_policy(rows, arm, decision, experiment.is_inferred)
    compared, compared_arms = _randomised(rows, arms)
    try:
        if not compared.usable.any():
            raise TooFewRowsError
        trial = trial_of_raw_rows(compared, compared_arms, experiment)
        assert trial.moments is not None
        assert trial.scan is not None
        others = [*trial.scan.others, _by_decision(compared, compared_arms, decision, arms)]
        scan = DesignScan(_repeats(all_columns, compared.usable, arm == decision), others)
        table = overall_table(trial.moments.net_of(None), compared_arms)
        checks = run_checks(replace(trial, scan=scan), table, context)
    except TooFewRowsError:
        return checks_table({"assignment": assignment, "overlap": _no_overlap()})

    if experiment.is_inferred and checks["passed"]["sample_ratio"]:
        checks.loc["sample_ratio", "tested"] = False
        checks.loc["sample_ratio", "message"] = (
            "No propensities were given, so the arms' shares were taken as they are, for each of "
            f"the policy's decisions. Pass {option('propensity')} to test them."
        )
    return pd.concat([checks_table({"assignment": assignment}), checks])


def _by_decision(
    rows: Rows, compared_arms: tuple[Label, ...], decision: Array, arms: tuple[Label, ...]
) -> Columns:
    """Return the policy's decision as one more column, within whose levels the split is tested."""
    used, units, people = Compared.of(rows, compared_arms)
    column = Levels("decision", decision[used], lambda arm: f"the policy gives {quoted(arms[arm])}")
    return Columns(units, people, lambda: iter([column]), 1)


def _repeats(all_columns: Table, is_randomised: Array, is_followed: Array) -> list[Repeats] | None:
    """Look for identifiers whose rows were all held out, or all left to the policy.

    The arms themselves would mislead, since every value of a column that decides keeps its arm.
    """
    n_rows = min(shape_of(all_columns)[0], SCANNED_ROWS)
    head = np.flatnonzero(is_randomised[:n_rows])
    return find_repeats(named_columns(take_rows(all_columns, head)), is_followed[head] * 1)


def _randomised(rows: Rows, arms: tuple[Label, ...]) -> tuple[Rows, tuple[Label, ...]]:
    """Return the rows that could have had every arm, and the arms to compare in those rows.

    If a policy with several treatments ran with a holdout but no exploration, no row could have had
    every arm. Each person could then get only the control or one treatment, so the treatments are
    merged into one arm.
    """
    with quietly():  # the analysis says who could not have had which arm
        compared = randomised_only(rows, arms)
        if compared.usable.any() or len(arms) == 2:
            return compared, arms
        assert rows.propensity is not None
        is_treated = ~rows.arm.equals(arms[0])
        arm = code_column(pd.Categorical.from_codes(is_treated * 1, _ANY_TREATMENT))
        merged = replace(rows, arm=arm, barred=[(_ANY_TREATMENT[1], rows.propensity == 1)])
        return randomised_only(merged), _ANY_TREATMENT


def _no_overlap() -> Check:
    return Check(
        False,
        "Too few people were assigned at random, so the rows cannot show what any other decision "
        f"would have done. Launch with {option('holdout')} and {option('explore')}.",
    )


def _follows_policy(rows: Rows, arm: Array, decision: Array, is_inferred: bool) -> Check:
    """Check that the propensities are those of a holdout or an exploration around this policy.

    Such a lottery never makes another treatment than the decision likelier than not. It may make
    the control so, but never as likely as for the people whom the policy passes over.
    """
    people = rows.usable * (1.0 if rows.frequency is None else np.nan_to_num(rows.frequency))
    is_followed = arm == decision
    followed = percent_text(people @ is_followed / people.sum())
    fact = f"{followed} of the people got the arm that the policy decides on."
    if rows.propensity is None:
        return Check(True, f"{AS_IN_A_TRIAL} {fact}")

    is_counted = (people > 0) & (arm >= 0)
    propensity = np.where(is_counted, rows.propensity, 0)
    if_passed_over = propensity[is_counted & (decision == 0) & (arm == 0)].min(initial=1)
    is_favoured = propensity > np.where(arm == 0, max(if_passed_over - 1e-9, 0.5), 0.5)
    share_astray = float(people @ (is_favoured & ~is_followed) / people.sum())
    is_flat = not varies_within(arm[is_counted], propensity[is_counted]).any()
    is_mild = not is_inferred and propensity.max() <= _HIGHEST_IN_A_TRIAL
    if (is_flat and np.ptp(decision[is_counted])) or (is_mild and share_astray > _TOLERATED):
        return Check(True, f"{AS_IN_A_TRIAL} {fact}")
    if share_astray <= _TOLERATED:
        return Check(True, f"The arms follow the policy. {fact}")
    return Check(
        False,
        f"For {percent_text(share_astray)} of the people, the likeliest logged arm is not this "
        "policy's decision. Another policy or version may have assigned the arms, or the columns "
        "may have changed since. The estimates still describe this policy. Log the columns as "
        "they were when each person was decided, and evaluate the policy that ran.",
    )
