"""Censored times as an ordinary outcome."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from .._checks import check_choice, check_number, check_vector, warn
from .._choices import TARGETS
from .._typing import (
    Array,
    Floats,
    Label,
    Name,
    Table,
    TableLike,
    Vector,
    VectorLike,
)
from ..exceptions import DesignWarning, InputWarning
from ..groups import Cells, Column, as_objects, code_labels, code_table, numbers
from ..moments import MAX_ARMS, STRATA_RULE, Assigned, read_strata, warn_if_shuffled
from ._curves import pool_strata
from ._kaplan_meier import expected_censorings, pseudo_observations
from ._summary_checks import words_of_name

_LEVEL = 0.001  # the probability of a false warning about censoring, over all the columns
_PARTS = 4  # into which a numeric column is cut for that test


def survival_outcome(
    time: VectorLike,
    event: VectorLike,
    treatment: VectorLike,
    *,
    horizon: float,
    target: str = "restricted_mean",
    X: TableLike | None = None,
    sample_weight: VectorLike | None = None,
    strata: TableLike | None = None,
) -> Floats | pd.Series:
    """Turn censored times into an outcome that every policy takes.

    Each row gets a pseudo-observation of the Kaplan-Meier estimate in its arm. Their mean in any
    group estimates that group's own value, if censoring within an arm depends neither on the
    columns nor on the time of the event. Single values may lie outside the possible range.

    Parameters
    ----------
    time : array-like of shape (n_rows,)
        From assignment to the event, or to the end of follow-up.
    event : array-like of shape (n_rows,)
        1 or True if the event was seen, and 0 or False if the time is censored. It warns if the
        column's name suggests the reverse, as "censored" and "CNSR" do.
    treatment : array-like of shape (n_rows,)
        Each row's arm.
    horizon : float
        In the units of ``time``, and within every arm's follow-up, unless that arm's curve has
        reached zero. Fix it in advance.
    target : {"restricted_mean", "survival"}, default="restricted_mean"
        The mean time without the event up to the horizon, or the probability of having had none by
        then. Higher is later; if the event is a good one, set ``greater_is_better=False``.
    X : data frame or array-like, default=None
        The policy's columns. It warns if censoring depends on one.
    sample_weight : array-like of shape (n_rows,), default=None
        Frequencies: 2 is the row twice.
    strata : array-like of shape (n_rows,) or (n_rows, n_columns), default=None
        The blocks, pairs or periods within which arms were assigned. Pass them to ``fit`` too. A
        large stratum that is followed to the horizon gets its own curves, so censoring may depend
        on it. The others share curves, weighted to the same mix of strata in each arm.

    Returns
    -------
    ndarray of shape (n_rows,), or a Series if ``time`` is one
        NaN where the time, the event or the arm is missing.

    See Also
    --------
    ShrinkagePolicy : Shrink by the amount that limits the worst-case regret.
    analyze : Analyse an experiment, and recommend a policy.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import survival_outcome
    >>> survival_outcome([2, 4, 9, 3, 7, 8], [1, 0, 1, 1, 1, 0], [0, 0, 0, 1, 1, 1], horizon=6)
    array([2., 6., 6., 3., 6., 6.])
    """
    horizon = check_number("horizon", horizon, 0, strict=True)
    check_choice("target", target, TARGETS)
    if flag_named_as(event) == "censored":
        warn(
            f"Column {getattr(event, 'name', '')!r} is given as the event, but its name suggests "
            "that 1 marks a censored time, which would reverse the result. If so, pass 1 minus "
            "that column. If 1 does mark an event, rename the column.",
            InputWarning,
        )
    warn_if_shuffled(time, {"event": event, "treatment": treatment, "strata": strata})
    times = Times.of(time, event, treatment, sample_weight, strata)

    outcome = np.full(len(times.time), np.nan)
    for rows, weight in times.curves(horizon):
        outcome[rows] = pseudo_observations(
            times.time[rows], times.event[rows], weight, horizon, target
        )
    if X is not None and (column := column_behind_censoring(times, horizon, X)) is not None:
        warn(
            f"Censoring depends on the column {column!r}, so the effects within its levels may be "
            "biased. Use an earlier horizon, or compute the outcome within each of its levels, by "
            "passing survival_outcome the arm and the level together as the treatment.",
            DesignWarning,
        )
    if not isinstance(time, pd.Series):
        return outcome
    return pd.Series(outcome, time.index, name=estimand(time.name or "time", horizon, target))


def flag_named_as(flag: Vector) -> str | None:
    """Tell whether a column's name suggests that 1 marks an "event" or a "censored" time."""
    words = words_of_name(flag)
    is_negated = bool(re.search(r"\b(no|not|non|free)\b", words))
    if re.search(r"\b(cnsr|cens|(right)?censor(ed|ing)?|alive|survived|active)\b", words):
        return "event" if is_negated else "censored"
    if re.search(r"\b(event|died|dead|death|failed|failure|uncensored)\b", words):
        return "censored" if is_negated else "event"
    return None


def estimand(name: Name, horizon: float, target: str) -> str:
    """Name the outcome."""
    if target == "survival":
        return f"survival probability at {name} {horizon:g}"
    return f"restricted mean of {name} up to {horizon:g}"


class Times(NamedTuple):
    """Checked columns, and the complete rows of each arm."""

    time: Floats
    event: Array
    people: Floats
    rows_by_arm: dict[Label, Array]
    stratum: Array | None = None

    @classmethod
    def of(
        cls,
        time: Vector,
        event: Vector,
        treatment: Vector,
        sample_weight: Vector,
        strata: Table = None,
    ) -> Times:
        """Read the arguments of :func:`survival_outcome`."""
        times = numbers(time, "time").astype(float, copy=False)
        flags = numbers(event, "event").astype(float, copy=False)
        arm = code_labels(treatment, "treatment")
        people: Floats = np.ones(len(times))
        if sample_weight is not None:
            people = check_vector("sample_weight", numbers(sample_weight, "sample_weight"), low=0)
        if len({len(times), len(flags), len(arm.codes), len(people)}) > 1 or not len(times):
            raise ValueError("time, event, treatment and any weights need one value for each row.")
        _check_values(times, flags)

        if len(arm.levels) > MAX_ARMS:
            raise ValueError(
                f"treatment has {len(arm.levels):,} labels. Pass time, event and treatment in that "
                "order."
            )
        is_complete = ~np.isnan(times) & ~np.isnan(flags) & (people > 0)
        position = arm.positions()
        by_arm = {
            label: np.flatnonzero(is_complete & (position == code))
            for code, label in enumerate(as_objects(arm.levels))
        }
        by_arm = {label: rows for label, rows in by_arm.items() if len(rows)}
        stratum = None if strata is None else _number_strata(strata, is_complete)
        return cls(times, flags == 1, people, by_arm, stratum)

    def curves(self, horizon: float) -> list[tuple[Array, Floats]]:
        """Return the rows of each Kaplan-Meier curve, and their weights."""
        self._check_follow_up(self.rows_by_arm, horizon)
        by_arm = list(self.rows_by_arm.values())
        if self.stratum is None:
            return [(rows, self.people[rows]) for rows in by_arm]

        rows = np.concatenate(by_arm)
        arm = np.repeat(np.arange(len(by_arm)), list(map(len, by_arm)))
        assigned = Assigned(arm, self.people[rows], stratum=self.stratum[rows])
        pool, weight = pool_strata(assigned, self.time[rows] >= horizon)
        labels = list(self.rows_by_arm)
        curves = []
        for in_pool in pd.Series(rows).groupby(pool).indices.values():
            places = {labels[own]: in_pool[arm[in_pool] == own] for own in np.unique(arm[in_pool])}
            if len(places) > 1:  # the strata of one arm are never compared
                self._check_follow_up({name: rows[at] for name, at in places.items()}, horizon)
            curves += [(rows[at], self.people[rows[at]] * weight[at]) for at in places.values()]
        return curves

    def _check_follow_up(self, rows_by_arm: dict[Label, Array], horizon: float) -> None:
        """Raise if an arm's curve ends before the horizon, and has not reached zero by then."""
        if not rows_by_arm:
            raise ValueError("No row has a time, an event flag and an arm. Check the columns.")
        ends = {label: self._known_until(rows) for label, rows in rows_by_arm.items()}
        shortest = min(ends, key=ends.__getitem__)
        if horizon > ends[shortest]:
            raise ValueError(
                f"The horizon {horizon:g} is beyond the follow-up of the arm {shortest!r}. The "
                f"largest one allowed is {ends[shortest]!r}; an earlier one, with more people "
                "still at risk, is more reliable."
            )

    def _known_until(self, rows: Array) -> float:
        """Return the time at which these rows' curve ends, or infinity if it falls to zero."""
        last = self.time[rows].max()
        has_reached_zero = self.event[rows][self.time[rows] == last].all()
        return np.inf if has_reached_zero else float(last)

    def censored_shares(self, horizon: float) -> dict[Label, float]:
        """Return the share of each arm that is censored before the horizon."""
        is_censored = ~self.event & (self.time < horizon)
        return {
            label: float(np.average(is_censored[rows], weights=self.people[rows]))
            for label, rows in self.rows_by_arm.items()
        }


def _number_strata(strata: Table, is_complete: Array) -> Array:
    columns = [column for _, column in read_strata(strata)]
    if len(columns[0].codes) != len(is_complete):
        raise ValueError("strata needs one label for each row, as time does.")
    if any(column.is_missing()[is_complete].any() for column in columns):
        raise ValueError(STRATA_RULE)
    index = Cells(columns).index()
    return index.to_rows(np.arange(len(index.keys)))


def _check_values(times: Floats, flags: Floats) -> None:
    if (times < 0).any() or np.isinf(times).any():
        example = times[(times < 0) | np.isinf(times)][0]
        raise ValueError(
            f"time has negative or infinite values, such as {example:g}. Count from assignment, "
            "and give a censored row the end of its follow-up."
        )
    is_odd = (flags != 0) & (flags != 1) & ~np.isnan(flags)
    if is_odd.any():
        raise ValueError(
            f"event holds {flags[is_odd][0]:g}, but must be 1 if the event was seen and 0 if the "
            "time is censored. Recode it; R's status of 1 and 2 is event = status - 1."
        )


def column_behind_censoring(times: Times, horizon: float, X: Table) -> Name | None:
    """Return a column that censoring depends on, by a log-rank test within each arm."""
    columns, names = code_table(X)
    if len(columns[0].codes) != len(times.time):
        raise ValueError(
            f"X has {len(columns[0].codes):,} rows, and time has {len(times.time):,}. Pass the "
            "same rows."
        )
    is_censored = ~times.event & (times.time < horizon)
    followed = np.minimum(times.time, horizon)
    expected = np.zeros(len(followed))
    for rows, _ in times.curves(horizon):
        expected[rows] = expected_censorings(followed[rows], is_censored[rows], times.people[rows])

    p_values = [_log_rank(_coarse(column), times, is_censored, expected) for column in columns]
    worst = int(np.argmin(p_values))
    if p_values[worst] >= _LEVEL / len(columns):
        return None
    return names[worst] if names else f"x{worst}"


def _coarse(column: Column) -> Array:
    """Return each row's level, or its quarter of a column of many numbers or dates."""
    positions = column.positions()
    if column.levels.dtype.kind not in "iufmM" or len(column.levels) <= 5 * _PARTS:
        return positions
    ends = np.quantile(positions, np.arange(1, _PARTS) / _PARTS)
    return np.where(column.is_missing(), _PARTS, np.searchsorted(ends, positions))


def _log_rank(level: Array, times: Times, is_censored: Array, expected: Floats) -> float:
    """Return the p-value of a log-rank test that censoring is the same at every ``level``.

    The statistic is Σ(observed − expected)²/expected over the arms and levels, without those that
    expect fewer than five censorings. The arrays have the shape (n_rows,).
    """
    statistic = 0.0
    degrees_of_freedom = 0
    for rows in times.rows_by_arm.values():
        observed = np.bincount(level[rows], times.people[rows] * is_censored[rows])
        due = np.bincount(level[rows], times.people[rows] * expected[rows])
        is_ample = due >= 5
        statistic += ((observed - due)[is_ample] ** 2 / due[is_ample]).sum()
        degrees_of_freedom += int(np.clip(np.count_nonzero(due) - 1, 0, is_ample.sum()))
    return float(chdtrc(degrees_of_freedom, statistic)) if degrees_of_freedom else 1.0
