"""Gains from a table of estimates alone: normal noise splits it into independent parts."""

import io
import math
from contextlib import redirect_stderr

import numpy as np
from scipy.special import ndtri

from .._checks import quietly
from .._typing import Floats
from ..effects import GroupEffects, origin_of
from ..moments import N_FOLDS, TooFewRowsError
from ..policies import TableFit, fit_moments, fitted_as, refit, unfitted
from ._gain_from_rows import Gains, OwnGains

_BLUR = 0.5  # in standard errors: the noise added to the estimates that decide
_MAX_REFITTED = 100_000  # estimates in all the splits together


def gains_from_table(
    fit: TableFit, alpha: float, rng: np.random.Generator, mixes: Floats | None = None
) -> Gains:
    """Average over as many random splits as the rule can afford.

    The lower bounds are against any random ``mixes`` (n_mixes, n_arms), in place of the arms.
    """
    table = _SplitTable(_with_duels(fit), mixes)
    estimates = []
    scores = []
    with quietly(), redirect_stderr(io.StringIO()):
        for _ in range(table.n_splits):
            # cautious standard errors keep the bounds true, but would pull the estimate too low
            draws = table.cautious_noise.draw(N_FOLDS, rng)
            blur = table.stated_noise.draw(1, rng)[0]
            estimates += [table.blurred_gains(blur), table.blurred_gains(-blur)]
            scores += table.sequential_scores(draws)

    # each score is unbiased given the parts before it, so their variances add
    score, variance = np.mean(scores, axis=0)
    over_none, over_all = np.mean(estimates, axis=0)
    return Gains(over_none, over_all, score + ndtri(alpha) * np.sqrt(variance / (N_FOLDS - 1)))


def own_gains_from_table(fit: TableFit, mixes: Floats | None = None) -> list[OwnGains]:
    """Measure the gains of fixed decisions on the table that the policy was fitted on.

    The list has an entry for giving each arm to everyone, and a last entry for the fit's decisions.
    If random ``mixes`` of shape (n_mixes, n_arms) are given, the gains are over those mixes, and
    not over the arms.
    """
    table = _SplitTable(_with_duels(fit), mixes)
    one_for_all = np.eye(len(fit.arms))[:, None, 1:]
    return list(map(table.own_gains, [*one_for_all, fit.probabilities(fit.groups)[:, 1:]]))


def _with_duels(fit: TableFit) -> TableFit:
    """A file of format version 1 lacks the comparisons among treatments; its moments give them."""
    if len(fit.arms) == 2 or fit.duel_rules or not fit.moments:
        return fit
    policy = unfitted(fit)
    with quietly():
        fit_moments(policy, fit.moments)
    return fitted_as(policy, TableFit)


class _SplitTable:
    """A fit's estimates, of shape (n_groups, n_treatments), in the groups that have every arm."""

    def __init__(self, fit: TableFit, mixes: Floats | None) -> None:
        self._fit = fit
        gross = np.column_stack([rule.effects.estimate for rule in fit.rules])
        shares = np.where(np.isnan(gross).any(axis=1), 0, fit.shares)
        if not shares.any():
            raise TooFewRowsError(
                "No group has every arm, so no gain can be estimated. Use fewer groups."
            )
        self._gross = np.nan_to_num(gross)
        self._shares = shares[:, None] / shares.sum()
        self._costs = fit.costs(fit.groups)[:, 1:]
        self._one_arm_for_all = np.eye(len(fit.arms))[:, 1:]
        self._rivals = self._one_arm_for_all if mixes is None else mixes[:, 1:]
        self.stated_noise = JointNoise(fit, cautious=False)
        self.cautious_noise = JointNoise(fit, cautious=True)
        self.n_splits = int(np.clip(_MAX_REFITTED // gross.size, 1, fit.settings.n_splits))

    def _net_gains(self, estimates: Floats) -> Floats:
        return self._shares * (self._fit.outcome_settings.sign * estimates - self._costs)

    def _treated(self, estimates: Floats, scale: float) -> Floats:
        return refit(self._fit, estimates, scale).probabilities(self._fit.groups)[:, 1:]

    def own_gains(self, treated: Floats) -> OwnGains:
        """Score each group's probabilities of the treatments on the estimates as they are."""
        changes = np.broadcast_to(treated, self._gross.shape) - self._rivals[:, None, :]
        variances = [self.cautious_noise.variance(change * self._shares) for change in changes]
        return OwnGains(
            (changes * self._net_gains(self._gross)).sum(axis=(1, 2)), np.sqrt(variances)
        )

    def blurred_gains(self, noise: Floats) -> tuple[float, float]:
        """Decide on θ̂ + aZ, and score on θ̂ − Z/a, which is independent of it.

        Return the gains over no one, and over the best treatment for all.
        """
        deciding = self._gross + _BLUR * noise
        gains = self._net_gains(self._gross - noise / _BLUR)
        treated = self._treated(deciding, float(np.hypot(1, _BLUR)))
        best_for_all = self._one_arm_for_all[1 + self._net_gains(deciding).sum(axis=0).argmax()]
        return (treated * gains).sum(), ((treated - best_for_all) * gains).sum()

    def sequential_scores(self, draws: Floats) -> list[tuple[Floats, Floats]]:
        """Split the estimates into independent parts, and score each by a fit on those before.

        Return each step's gain over giving each arm to everyone, and the variances of those.
        """
        splits = self._gross + np.sqrt(N_FOLDS) * (draws - draws.mean(axis=0))
        scores = []
        for n_used in range(1, N_FOLDS):
            treated = self._treated(splits[:n_used].mean(axis=0), float(np.sqrt(N_FOLDS / n_used)))
            # (n_arms, n_groups, n_treatments)
            changes = treated - self._rivals[:, None, :]
            gains = (changes * self._net_gains(splits[n_used])).sum(axis=(1, 2))
            variances = [self.cautious_noise.variance(change * self._shares) for change in changes]
            scores.append((gains, N_FOLDS * np.array(variances)))
        return scores


class JointNoise:
    """The noise of every treatment's estimates, which share the control's.

    It is one small matrix for each group or, if groups are correlated, one large matrix.
    """

    def __init__(self, fit: TableFit, cautious: bool) -> None:
        self._shape = (len(fit.groups), len(fit.arms) - 1)
        blocks = _covariance_blocks(fit, cautious)
        if blocks.ndim == 4:
            matrices = blocks.transpose(2, 0, 3, 1).reshape(1, math.prod(self._shape), -1)
        else:
            matrices = blocks.transpose(2, 0, 1)
        values, vectors = np.linalg.eigh(matrices)
        self._root = vectors * np.sqrt(np.maximum(values, 0))[:, None, :]

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Return draws of the noise, shape (count, n_groups, n_treatments)."""
        z = rng.standard_normal((*self._root.shape[:2], count))
        return np.moveaxis(self._root @ z, -1, 0).reshape(count, *self._shape)

    def variance(self, weights: Floats) -> float:
        """Return the variance of the estimates' sum with these weights."""
        return float(((weights.reshape(len(self._root), 1, -1) @ self._root) ** 2).sum())


def _covariance_blocks(fit: TableFit, cautious: bool) -> Floats:
    """Return the covariance of each pair of treatments: by group, or by pair of groups."""
    tables = [rule.effects for rule in (*fit.rules, *fit.duel_rules)]
    dense = any(table.covariance is not None for table in tables)
    variances = np.array([_covariance(table, dense, cautious) for table in tables])
    variances, of_duels = np.split(variances, [len(fit.rules)])

    if fit.duel_rules:
        blocks = _blocks_from_duels(variances, of_duels, fit.reference - 1)
    else:  # estimates alone: as if arms of equal size shared the control
        roots = np.sqrt(variances * np.eye(len(fit.groups)) if dense else variances)
        blocks = roots[:, None] * roots / 2
    treatments = np.arange(len(variances))
    blocks[treatments, treatments] = variances
    return blocks


def _blocks_from_duels(variances: Floats, of_duels: Floats, reference: int) -> Floats:
    """Var(a − r) = Var(a) + Var(r) − 2·Cov(a, r). Two other treatments take the mean of theirs."""
    others = np.delete(variances, reference, axis=0)
    with_reference = np.insert((others + variances[reference] - of_duels) / 2, reference, 0, axis=0)
    blocks = (with_reference[:, None] + with_reference) / 2
    blocks[reference] = blocks[:, reference] = with_reference
    return blocks


def _covariance(effects: GroupEffects, dense: bool, cautious: bool) -> Floats:
    """Return the variances or their matrix. ``cautious`` raises those that may be low by luck."""
    support = origin_of(effects).support if cautious else None
    std_error = effects.std_error if support is None else support.cautious_std_error
    variance = np.nan_to_num(std_error) ** 2
    if not dense:
        return variance
    if effects.covariance is None:
        return np.diag(variance)
    matrix = effects.covariance.copy()
    np.fill_diagonal(matrix, variance)
    return matrix
