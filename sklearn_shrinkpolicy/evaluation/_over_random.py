"""The gain over the best untargeted use of a policy's limits, which is the fair comparison."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from .._checks import quietly
from .._typing import Floats
from ..allocation import Untargeted, untargeted
from ..moments import TooFewRowsError, accumulate
from ..policies import Fit, TableFit, metric_changes
from ..segments import placeholder
from ._experiment import Experiment
from ._folds import RotatedFolds
from ._gain_from_rows import OwnGains, gains_from_rows, own_gains_from_rows
from ._gain_from_table import gains_from_table, own_gains_from_table


@dataclass(frozen=True)
class Gain:
    """An estimate per person (``value``), and a one-sided ``lower`` confidence bound."""

    value: float
    lower: float


UNKNOWN_GAIN = Gain(np.nan, np.nan)


class OverRandom(NamedTuple):
    """A ``gain`` over the random policy that gives the arms to these ``shares`` of the people.

    The shares are None if no random policy keeps the limits.
    """

    gain: Gain
    shares: Floats | None


def over_random_from_table(fit: TableFit, alpha: float, rng: np.random.Generator) -> OverRandom:
    """Estimate the gain over the best random policy by splitting the groups' estimates.

    This treats what each group uses of each limit as known. A group's effect on a metric is only
    estimated, so under a limit on a metric the gain is left unknown: measuring it needs the rows.
    """
    net = np.array([0, *(_known_mean(rule.cate, fit.shares) for rule in fit.rules)])
    mixes = untargeted(net, fit.loads().amounts.sum(axis=1), fit.limits.most).mixes
    if not len(mixes):
        return OverRandom(UNKNOWN_GAIN, None)
    if fit.limits_a_metric:
        return OverRandom(UNKNOWN_GAIN, mixes[0])
    gains = [_of_own(own_gains_from_table(fit, mixes)[-1], alpha)]
    if fit.single_arm is None:
        held_out = gains_from_table(fit, alpha, rng, mixes)
        gains.append(Gain(held_out.over_none - mixes[0] @ net, held_out.lower_by_arm.min()))
    return OverRandom(_least(gains), mixes[0])


def _known_mean(values: Floats, shares: Floats) -> float:
    known = ~np.isnan(values)
    return float(np.average(values[known], weights=shares[known]))


def over_random_from_rows(
    folds: RotatedFolds, policy: Any, fit: Fit, alpha: float, fitted_policy: Any = None
) -> OverRandom:
    """Estimate the gain over the best random policy by refitting ``policy`` on the folds.

    ``fit`` is the state of any one fit of the policy. A refit may use more of the limits than
    ``fitted_policy`` does, so the gain is capped at what ``fitted_policy`` gains in all the rows.
    """
    rivals = untargeted_in_rows(folds.experiment, fit)
    mixes = rivals.mixes
    if not len(mixes):
        return OverRandom(UNKNOWN_GAIN, None)
    gains = []
    if fitted_policy is not None:
        gains.append(_of_own(own_gains_from_rows(folds, fitted_policy, mixes)[-1], alpha))
        if fit.single_arm is not None:
            return OverRandom(gains[0], mixes[0])

    # A refit may pass a limit on a metric by chance, and gain by that alone. So it is also scored
    # after paying, for what it uses of each metric, the price that a random policy would pay.
    charges = _charges_by_metric(fit, rivals.prices)
    with quietly(), suppress(TooFewRowsError):
        for paid in [{}, charges] if charges else [{}]:
            held_out = gains_from_rows(folds, policy, alpha, mixes, paid)
            gains.append(Gain(held_out.over_none, held_out.lower_by_arm.min()))
        return OverRandom(_least(gains), mixes[0])
    return OverRandom(UNKNOWN_GAIN, mixes[0])


def untargeted_in_rows(experiment: Experiment, fit: Fit) -> Untargeted:
    """Return the random policies that keep the limits, by the plain effects in all the rows."""
    settings = fit.outcome_settings
    design = replace(experiment.design, covariates=None)
    with quietly():  # the fit has said it
        groups = placeholder(experiment.X)
        rows = settings.rows(groups, experiment.outcome, experiment.treatment, design)
        # the net outcome is summed as one more metric, under a name that no other can have
        rows = replace(rows, metrics=[*rows.metrics, ("", settings.net_rows(rows).outcome)])
        moments = accumulate(rows)
    everyone = moments.groups.unique()[0]
    changes = {
        name: metric_changes(moments, name, fit.arms, everyone)
        for name in ["", *fit.settings.measured]
    }
    costs = (fit.shares @ fit.costs(fit.groups))[None]
    net = settings.sign * changes.pop("") - costs
    spend = costs if settings.cost_metric is None else changes[settings.cost_metric]
    return untargeted(net[0], fit.limits.per_person(spend, changes)[:, 0], fit.limits.most)


def _charges_by_metric(fit: Fit, prices: Floats) -> dict[str, float]:
    """Return what is taken from the outcome for each unit of each metric that has a price."""
    settings = fit.outcome_settings
    charges: dict[str, float] = {}
    for limit, price in zip(fit.limits.each, prices.tolist(), strict=True):
        metric = settings.cost_metric if limit.quantity == "max_spend" else limit.quantity
        if price and metric in fit.settings.measured:
            charges[metric] = charges.get(metric, 0.0) + settings.sign * limit.sign * price
    return charges


def _of_own(own: OwnGains, alpha: float) -> Gain:
    return Gain(own.value[0], (own.value + ndtri(alpha) * own.std_error).min())


def _least(gains: list[Gain]) -> Gain:
    value = min(gain.value for gain in gains)
    return Gain(float(value), float(min(value, *(gain.lower for gain in gains))))
