"""The mean outcome, less cost, if some rows of an experiment had been assigned by a policy."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from ..._checks import check_number, warn
from ..._typing import Array, Floats, Label, PerGroup
from ...moments import ArmTable, Moments, arm_table

_ENOUGH = 5  # rows that a group must expect in its rarest arm to be its own stratum


@dataclass(frozen=True)
class Welfare:
    """The estimate, and what its standard error needs.

    A row of group g and arm d with outcome y moves the estimate by its weight times
    ``slope[g, d] * (y - origin) - intercept[g, d]``. ``by_group`` is each group's own welfare.
    """

    value: float
    by_group: Floats
    slope: Floats
    intercept: Floats
    origin: float


def scored_table(
    moments: Moments, arms: tuple[Label, ...], ignore_others: bool
) -> tuple[ArmTable, list[int]]:
    """Lay out the scored rows, and say which of ``arms`` they hold."""
    found = moments.arms
    strangers = [label for label in found if label not in arms]
    if strangers and not ignore_others:
        raise ValueError(
            f"The scored rows have the treatment labels {found[:10]}, but the policy was fitted on "
            f"{list(arms)}. Use the same labels, or pass treated= to leave other arms out."
        )
    present = [at for at, label in enumerate(arms) if label in found]
    if len(present) < 2:
        raise ValueError(
            f"The scored rows hold {'only one' if present else 'none'} of the arms {list(arms)}, "
            "so welfare cannot be estimated. Use shuffled folds, KFold(shuffle=True), or stratify "
            "them by arm."
        )
    return arm_table(moments, [found.index(arms[at]) for at in present]), present


def restrict(chances: Floats, arms: tuple[Label, ...], present: list[int]) -> Floats:
    """Keep the chances of the arms that the scored rows hold; the policy may use no other."""
    absent = [label for at, label in enumerate(arms) if at not in present and chances[:, at].any()]
    if absent:
        raise ValueError(
            f"The policy assigns the arms {absent}, which no scored row has. Use shuffled folds, "
            "stratified by arm."
        )
    return chances[:, present]


def own_stratum(count: Floats) -> Array:
    """Tell which groups have enough rows in each arm to be scored on their own."""
    expects_enough = count.sum(axis=1) * count.sum(axis=0).min() >= _ENOUGH * count.sum()
    return (count > 0).all(axis=1) & expects_enough


def welfare(
    table: ArmTable, chances: Floats, costs: Floats, shares: Floats, sign: float
) -> Welfare:
    """Estimate welfare from each group's ``chances`` of each arm and its ``costs`` there.

    Thin groups merge into one stratum per arm assigned. Filling their empty arms with the
    overall effect instead would erase real differences, and make pooling look best.
    """
    sums = table.sums
    origin = float(sums.pivot[sums.count > 0][0, 0])
    weight = sums.weight
    mean = np.where(weight > 0, sums.pivot[..., 0] - origin + sums.offset[..., 0], 0)
    overall = (weight * mean).sum(axis=0) / weight.sum(axis=0)
    own = own_stratum(sums.count)[:, None]
    assigned = shares[:, None] * chances

    slope = np.where(own, assigned / np.where(own, weight, 1), 0)
    slope *= np.sqrt(np.where(sums.count > 1, sums.count / np.maximum(sums.count - 1, 1), 1))
    # one row says nothing of its spread about its own mean, so the arm's stands in
    intercept = slope * np.where(sums.count > 1, mean, overall)
    expected = mean.copy()

    def add_mean(of: Floats, factor: float) -> float:
        """Average the outcome with the per-row weights ``of``; it enters with ``factor``."""
        nonlocal slope, intercept
        of = of / (of * weight).sum()
        result = float((of * weight * mean).sum())
        slope, intercept = slope + factor * of, intercept + factor * of * result
        return result

    arms = np.eye(len(table.arms))
    for arm, only in enumerate(arms):
        members = np.where(own[:, 0], 0, assigned[:, arm])
        if (share := members.sum()) == 0:
            continue
        per_row = (members / table.mass)[:, None]
        if (per_row * only * weight).any():
            level = add_mean(per_row * only, share)
        else:  # the other arms' rows, moved by the overall difference
            mix = (per_row * weight).sum(axis=0) / (per_row * weight).sum()
            level = add_mean(per_row + 0 * only, share)
            for other, step in zip(arms, only - mix, strict=True):
                level += step * add_mean(other[None, :], share * step)
        expected[~own[:, 0], arm] = level

    by_group = (chances * (sign * expected - costs)).sum(axis=1)
    value = float(shares @ by_group) + sign * origin
    return Welfare(value, by_group + sign * origin, sign * slope, sign * intercept, origin)


def warn_if_unequal_chances(table: ArmTable, chances: Floats) -> None:
    """Warn when the groups that get merged were clearly not assigned with the same chances."""
    merged = ~own_stratum(table.sums.count)
    count = table.sums.count[merged]
    by_decision = np.eye(chances.shape[1])[chances[merged].argmax(axis=1)].T @ count
    if _heterogeneous(count) or _heterogeneous(by_decision):
        warn(
            "Small groups are merged for scoring, which assumes that they had equal chances of "
            "treatment, and these rows clearly did not. Pass propensity=, or use larger groups."
        )


def warn_if_weights_are_lost(fitted: Moments | None, scored: Moments) -> None:
    """Warn when the fit weighted its rows unequally, and the scored rows lack those weights."""
    if fitted is None:
        return
    lost = [
        name
        for name in ("propensity", "survey_weight")
        if name in fitted.extras and name not in scored.extras
    ]
    if not lost:
        return
    sums = fitted.sums
    # (Σa)² = n·Σa² only if a cell's weights are equal, and then they change no mean
    means_differ = (sums.weight**2 < (1 - 1e-9) * sums.count * sums.cross_sq[:, 0, 0]).any()
    survey = sums.mass / sums.count
    shares_differ = "survey_weight" in lost and np.ptp(survey) > 1e-9 * survey.max()
    if means_differ or shares_differ:
        warn_of_lost(lost)


def warn_of_lost(lost: Sequence[str]) -> None:
    """Warn that the scored rows lack these arguments of the fit, if there are any."""
    if lost:
        warn(
            f"The policy was fitted with {' and '.join(lost)}, which the scored rows lack, so the "
            "welfare may be biased. Pass the same here. In cross-validation, call "
            "sklearn.set_config(enable_metadata_routing=True) first."
        )


def _heterogeneous(count: Floats) -> bool:
    """Pearson's test on each arm's fraction, matched to its variance in tiny groups."""
    count = count[count.sum(axis=1) > 0]
    size, freedom = count.sum(axis=1), len(count) - 1
    for arm in count.T if freedom > 0 else []:
        rate = arm.sum() / size.sum()
        if (spread := rate * (1 - rate)) > 0:
            statistic = ((arm - size * rate) ** 2 / size).sum() / spread
            scale = max((2 + (1 / spread - 6) / size).mean() / 2, 1.0)
            if chdtrc(freedom / scale, statistic / scale) < 1e-6:
                return True
    return False


def arm_costs(cost: PerGroup, arms: tuple[Label, ...]) -> Floats:
    """Return each arm's cost, from one number or a dict by arm. The control comes first."""
    if isinstance(cost, Mapping | pd.Series):
        cost = dict(cost)
    else:
        cost = dict.fromkeys(arms[1:], check_number("cost", cost, alternative="a dict by arm, or "))
    if lacking := [arm for arm in arms[1:] if arm not in cost]:
        raise ValueError(f"cost has no entry for the arms {lacking}. Give each arm a cost.")
    return np.array([0.0, *(check_number("cost", cost[arm]) for arm in arms[1:])])
