"""The checks of logs: those of any experiment, and whether the arms follow the policy."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import quietly
from .._options import option
from .._text import percent_text
from .._typing import Array, Label
from ..evaluation import Experiment
from ..groups import code_column
from ..moments import Rows, TooFewRowsError, randomised_only
from ._context import Check, Context
from ._scorecard import overall_table
from ._trial import trial_of_raw_rows
from ._trust import checks_table, run_checks

# The check tolerates this share of rows in which the likeliest logged arm is not the policy's
# decision. Such rows arise when a person's columns are corrected after the decision.
_TOLERATED = 0.005
_ANY_TREATMENT = ("control", "any treatment")


def check_logs(
    rows: Rows, arms: tuple[Label, ...], decision: Array, experiment: Experiment, context: Context
) -> pd.DataFrame:
    """Run the checks of an experiment on logs, and check that the arms follow the policy.

    ``decision`` holds, for each row, the position in ``arms`` of the policy's decision.
    """
    assignment = _follows_policy(rows, rows.arm.position_in(arms) == decision, experiment)
    decided = pd.Series(pd.Categorical.from_codes(decision, pd.Index(arms, dtype=object)))
    compared, compared_arms = _randomised(rows, arms)
    try:
        if not compared.usable.any():
            raise TooFewRowsError
        further = [("the policy's decision", decided)]
        trial = trial_of_raw_rows(compared, compared_arms, experiment, further)
        assert trial.moments is not None
        checks = run_checks(
            trial, overall_table(trial.moments.net_of(None), compared_arms), context
        )
    except TooFewRowsError:
        return checks_table({"assignment": assignment, "overlap": _no_overlap()})

    if experiment.is_inferred and checks["passed"]["sample_ratio"]:
        checks.loc["sample_ratio", "tested"] = False
        checks.loc["sample_ratio", "message"] = (
            "No propensities were given, so the arms' shares were taken as they are, for each of "
            f"the policy's decisions. Pass {option('propensity')} to test them."
        )
    return pd.concat([checks_table({"assignment": assignment}), checks])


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


def _follows_policy(rows: Rows, is_followed: Array, experiment: Experiment) -> Check:
    """Check that the arm which the propensities favour for a person is the policy's decision."""
    people = rows.usable * (1.0 if rows.frequency is None else np.nan_to_num(rows.frequency))
    followed = percent_text(people @ is_followed / people.sum())
    fact = f"{followed} of the people got the arm that the policy decides on."
    as_trial = Check(True, f"The arms were assigned without regard to the policy. {fact}")
    if rows.propensity is None:
        return as_trial

    got_favoured = people * (np.nan_to_num(rows.propensity) > 0.5)
    against = got_favoured @ ~is_followed / (got_favoured.sum() or 1)
    if got_favoured.any() and against <= _TOLERATED:
        return Check(True, f"The arms follow the policy. {fact}")
    if len(np.unique(rows.arm.positions(got_favoured > 0))) <= 1 and not experiment.is_inferred:
        return as_trial  # one arm is the likeliest for everyone
    return Check(
        False,
        "The logs favour another arm than the policy's decision for "
        f"{percent_text(float(against))} of the people. So another policy or version assigned the "
        "arms, or it read the columns in another way, or they have changed since. The figures "
        "are about this policy all the same. Log the columns as they were when each person was "
        "decided, and evaluate the policy that ran.",
    )
