"""All the checks of an experiment."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from .._options import option
from .._printable import printable
from .._text import rough_text
from .._typing import Label
from ..effects import events_by_arm
from ..moments import ArmTable, Attrition, Overlap, Strata, Units, clusters_across_strata
from ._balance_check import BalanceCheck
from ._columns import Measure
from ._context import Check, Context, quoted
from ._events import few_events
from ._repeats import Repeats
from ._split_check import SplitCheck
from ._trial import DesignScan, Trial

_DOMINANT = 1.5  # rows that carry an arm's variance; one row then holds about four fifths of it
_FEW_ROWS = 30  # in which one may dominate by chance


def run_checks(trial: Trial, table: ArmTable | None, context: Context) -> pd.DataFrame:
    """Return those that the trial's record allows, given its arms' overall ``table``."""
    checks: dict[str, Check] = {}
    if trial.moments is not None and trial.columns is not None and table is not None:
        design = trial.moments.design
        planned = context.planned_shares(table.arms, trial.moments.arms)
        split = SplitCheck(trial.columns, table.arms, planned, design, context)
        balance = BalanceCheck(trial.columns)
        for column in trial.columns.each():  # each is read once, and then let go
            if isinstance(column, Measure):
                balance.add_number(column)
            elif np.ptp(column.codes):
                split.add_levels(column)
                balance.add_levels(column)
        scan = trial.scan or DesignScan()
        for others in scan.others:
            split.add_others(others)
        identifiers = [column.name for column in scan.repeated or ()]
        checks = {"sample_ratio": split.result(identifiers), "balance": balance.result()}
        if design.strata:
            strata = Strata.of_moments(trial.moments)
            checks["strata"] = _strata(strata, table.arms)
            if problem := clusters_across_strata(trial.moments):
                checks["strata"] = Check(False, problem)
            checks["overlap"] = _overlap(Overlap.of_strata(strata))
        elif trial.counts is not None:
            checks["overlap"] = _overlap(trial.counts.overlap)
        if trial.counts is not None and trial.counts.attrition.any(table.arms):
            checks["missing_outcomes"] = _missing_outcomes(trial.counts.attrition, table.arms)
        if trial.scan is not None:
            checks["repeated_units"] = _repeated_units(trial.scan.repeated, trial.columns.units)
        checks["few_events"] = _few_events(trial, table)
        checks["outlier"] = _outlier(table)
        checks |= context.checks
    elif context.planned_split is not None:
        raise ValueError("planned_split needs the arms' sizes, which estimates lack. Leave it out.")
    return checks_table(checks)


def checks_table(checks: Mapping[str, Check]) -> pd.DataFrame:
    """Return checks as ``Analysis.checks`` holds them."""
    frame = pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="check"), Check._fields)
    return frame.astype({"passed": bool, "tested": bool})


def _strata(strata: Strata, arms: tuple[Label, ...]) -> Check:
    shortfall = strata.shortfall(arms)
    if shortfall is None:
        return Check(True, f"Each of the {len(strata.keys):,} strata holds every arm.")
    text = f"{printable(shortfall)} They are left out where the arms that they lack are compared."
    if strata.people_left_out(arms) <= strata.people.sum() / 2:
        return Check(True, text)
    return Check(
        False,
        f"{text} That is most of the people, so the results may not hold for all of them. If the "
        "split was the same in neighbouring strata, merge those.",
    )


def _overlap(overlap: Overlap) -> Check:
    if overlap.problem:
        return Check(False, overlap.problem)
    if overlap.least == 1:
        return Check.untested("No propensities were given, so all are taken to be the same.")
    return Check(True, f"Every arm had a probability of {overlap.least:.2g} or more.")


def _missing_outcomes(attrition: Attrition, arms: tuple[Label, ...]) -> Check:
    if problem := attrition.problem(arms):
        return Check(False, problem)
    by_arm = attrition.describe(arms)
    return Check(True, f"Rows lack an outcome about as often in every arm: {by_arm}.")


def _repeated_units(repeated: Sequence[Repeats] | None, units: Units) -> Check:
    if units.cluster is not None:
        pairs = np.unique(units.cluster.astype(np.int64) * units.n_arms + units.arm)
        n_crossing = int((np.bincount(pairs // units.n_arms) > 1).sum())
        crossing = f" {n_crossing:,} of them hold more than one arm." if n_crossing else ""
        return Check.untested(
            f"The given clusters are taken to be the independent units.{crossing}"
        )
    if repeated is None:
        return Check.untested("No column has enough values to identify people or clusters.")
    if not repeated:
        return Check(True, "No column repeats its values within one arm, as an identifier would.")

    name, n_values, n_rows, n_crossing = repeated[0]
    if n_crossing == n_values:
        return Check(
            False,
            f"{n_values:,} values of {quoted(name)} repeat, over {n_rows:,} rows, and each appears "
            "in several arms. Give each the arm that it was first assigned to, in one row. If they "
            f"got every arm by design, pass {option('strata')} with that column.",
        )
    keeping = "each keeps its arm"
    remedy = f"Pass {option('cluster')} with that column, or use one row for each."
    if n_crossing:
        keeping = f"{n_values - n_crossing:,} keep their arm; {n_crossing:,} appear in several arms"
        remedy += " Give each the arm that it was first assigned to, whatever it saw later."
    return Check(
        False,
        f"{n_values:,} values of {quoted(name)} repeat, over {n_rows:,} rows, and {keeping}. So "
        "people or clusters were assigned, not rows, and the intervals are far too narrow. "
        f"{remedy}",
    )


def _few_events(trial: Trial, table: ArmTable) -> Check:
    """Count the events of a yes/no outcome or one that is mostly 0, or else those below a top."""
    events = events_by_arm(table)[0]
    if np.isnan(events).all() and trial.below_top is not None:
        events = trial.below_top
    return few_events(events, table.sums.count[0], table.arms)


def _outlier(table: ArmTable) -> Check:
    sums = table.sums[0].centred()
    carrying = table.sums[0].carrying_rows()
    if np.isnan(sums.higher[:, 1]).all():
        return Check.untested("The arms' counts, means and variances cannot show an outlier.")
    has_one_event = events_by_arm(table)[0] <= 1  # which the check of events reports
    is_dominated = (carrying < _DOMINANT) & (sums.count >= _FEW_ROWS) & ~has_one_event
    if not is_dominated.any():
        return Check(True, "No single outcome dominates an arm.")
    arm = int(is_dominated.argmax())
    scale = sums.cross_sq[arm, 0, 0] / sums.count[arm]
    value = sums.pivot[arm, 0] + np.cbrt(sums.higher[arm, 0] / scale)
    return Check(
        False,
        f"One outcome, of about {rough_text(value, abs(value))}, carries most of the variance in "
        f"the arm {quoted(table.arms[arm])}, and may decide the result. If it is an error, correct "
        "it. Otherwise cap the outcome at a limit fixed in advance.",
    )
