"""Gains from rows: the policy is refitted on the first folds, and scored on the next."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
from sklearn import clone

from .._checks import quietly
from .._typing import Floats
from ..moments import N_FOLDS, TooFewRowsError
from ._experiment import Experiment
from ._folds import RotatedFolds
from ._held_out import HeldOutDecisions
from ._interval import Influence, Noise, gather
from ._terms import Terms, unwrap


class Gains(NamedTuple):
    """Gains over no one and over the best treatment for all, and a lower bound against each arm."""

    over_none: float
    over_all: float
    lower_by_arm: Floats  # (n_arms,), the control first


class OwnGains(NamedTuple):
    """What fixed decisions gain over giving each arm to everyone, each of shape (n_arms,).

    If the same rows chose the decisions, the values are biased upward.
    """

    value: Floats
    std_error: Floats


def own_gains_from_rows(
    folds: RotatedFolds, policy: Any, mixes: Floats | None = None
) -> list[OwnGains]:
    """Measure the gains of fixed decisions on all the rows, without refitting.

    The list has an entry for giving each arm to everyone, and a last entry for the fitted
    ``policy``. If random ``mixes`` of shape (n_mixes, n_arms) are given, they take the place of the
    arms. A large experiment is scored one fold at a time, to save memory.
    """
    if folds.n_rotations > 1:
        return _own_gains(folds.test_all(), policy, mixes)
    try:
        by_fold = np.array([_own_gains(folds.test(fold), policy, mixes) for fold in range(N_FOLDS)])
    except TooFewRowsError:
        return _own_gains(folds.test_all(), policy, mixes)
    values = by_fold[:, :, 0].mean(axis=0)  # (n_policies, n_arms)
    std_errors = np.linalg.norm(by_fold[:, :, 1], axis=0) / N_FOLDS
    return list(map(OwnGains, values, std_errors))


def _own_gains(experiment: Experiment, policy: Any, mixes: Floats | None) -> list[OwnGains]:
    with quietly():
        rows = HeldOutDecisions(policy, Terms(), experiment)
    noise = Noise([rows.outcomes()])
    baselines = rows.baselines(mixes)

    def gains_of(welfare: Influence) -> OwnGains:
        values = [welfare.value - baseline.value for baseline in baselines]
        errors = [noise.measure(welfare - baseline).std_error for baseline in baselines]
        return OwnGains(np.array(values), np.array(errors))

    return list(map(gains_of, [*baselines, rows.influence()]))


def gains_from_rows(
    folds: RotatedFolds,
    policy: Any,
    alpha: float,
    mixes: Floats | None = None,
    paid: Mapping[str, float] | None = None,
) -> Gains:
    """Every rotation of the folds gives a valid bound, and their mean varies less.

    The rotations' last steps make up an ordinary cross-validation, which gives the estimate. A
    lone rotation gives it from all its steps. Any random ``mixes`` (n_mixes, n_arms) take the place
    of the arms. ``paid`` holds the multiples of any metrics that are taken from the scored outcome.
    """
    ours = unwrap(clone(policy))[0]
    if ours and ours.__sklearn_is_fitted__():
        raise ValueError("A frozen policy cannot be refitted. Use policy_value on held-out rows.")

    estimates = []
    bounds = []
    for first in range(folds.n_rotations):
        gains, noise = _scored(_sequential_steps(folds, policy, first, paid or {}), mixes)
        counted = gains if folds.n_rotations == 1 else gains[-1:]
        estimates += [[gain.value for gain in of_step] for of_step in counted]
        means = map(gather, zip(*gains, strict=True))
        bounds.append([noise.measure(mean).bound(mean.value, alpha) for mean in means])

    by_fold = np.array(estimates)  # (n_folds, n_arms)
    return Gains(by_fold[:, 0].mean(), _over_best_treatment(by_fold), np.mean(bounds, axis=0))


def _scored(
    steps: list[HeldOutDecisions], mixes: Floats | None
) -> tuple[list[list[Influence]], Noise]:
    """Return each step's gain over each arm for all, and the noise. This uses up the ``steps``."""
    gains = []
    outcomes = []
    while steps:
        step = steps.pop(0)
        gains.append([step.influence() - constant for constant in step.baselines(mixes)])
        outcomes.append(step.outcomes())
    return gains, Noise(outcomes)


def _over_best_treatment(by_fold: Floats) -> float:
    """Compare each fold with the treatment that does best in the other folds, and average."""
    if by_fold.shape[1] == 1:  # one random mix, and nothing else
        return by_fold.mean()
    in_other_folds = by_fold.sum(axis=0) - by_fold
    best = 1 + in_other_folds[:, 1:].argmin(axis=1)
    return by_fold[np.arange(len(by_fold)), best].mean()


def _sequential_steps(
    folds: RotatedFolds, policy: Any, first: int, paid: Mapping[str, float]
) -> list[HeldOutDecisions]:
    """Go round the folds from ``first``, and score each by a fit on those before it."""
    order = np.roll(np.arange(N_FOLDS), -first).tolist()
    steps = []
    for n_used in range(1, N_FOLDS):
        is_last = n_used == N_FOLDS - 1
        # what is wrong with the data is said once
        with nullcontext() if is_last and first == 0 else quietly():
            try:
                trained = folds.train_before(policy, order[n_used], n_used)
            except TooFewRowsError:
                if is_last:
                    raise
                continue
            steps.append(HeldOutDecisions(trained, Terms(), folds.test(order[n_used]).less(paid)))
    if len({step.table.arms for step in steps}) > 1:
        raise TooFewRowsError("An arm is too rare to be in every fold. Leave that arm out.")
    return steps
