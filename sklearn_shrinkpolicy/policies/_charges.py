"""Prices for a SegmentPolicy's limits, set so that the limits hold for new people."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._typing import Array, Floats
from ..allocation import Market, UnmetLimitsError, best_arms, mean_of_chosen
from ..segments import LearnedMetric, ModelSum, Sample
from ._fitted._segment_fit import charged_quantities
from ._fitted._settings import SegmentSettings, Settings

_PRICED_ENTRIES = 200_000  # which place the end of a budget to a tenth of a percentage point
_ROUNDS = 3  # of setting the prices, and of correcting the metrics' models for who is then picked
# In standard errors, how far a model aims inside a limit on a metric. More would pass the limit
# less often, and gain less.
_MARGIN = 0.25


@dataclass(frozen=True, eq=False)
class Charges:
    """Each limit's price, and the corrected model of each metric, by name."""

    prices: Floats
    models: Mapping[str, ModelSum]


def settle_charges(
    settings: SegmentSettings,
    costs: Floats,
    net_model: ModelSum,
    sample: Sample,
    metrics: Mapping[str, LearnedMetric],
) -> Charges:
    """Find the least prices that keep the limits. ``costs`` holds each arm's fixed cost.

    The models of the ``metrics`` err most for the people whom the prices pick. That error is
    measured on held-out rows, and added to the effect on everyone who is treated. The prices are
    then set again. This is a heuristic: a limit holds on average over experiments, and not in each.
    """
    models = {name: metric.model for name, metric in metrics.items()}
    if not settings.limits:
        return Charges(np.zeros(0), models)
    sample = next((metric.sample for metric in metrics.values()), sample)[:_PRICED_ENTRIES]
    bidders = _Bidders(settings, costs, net_model.predict(sample.bins, len(sample)), sample)
    deployed = {name: model.predict(sample.bins, len(sample)) for name, model in models.items()}
    held_out = {name: metric.held_out[: len(sample)] for name, metric in metrics.items()}

    shifts = dict.fromkeys(metrics, 0.0)
    prices = bidders.market(deployed, shifts).prices(settings.limits.most)
    most_treated = 0.0
    for _ in range(_ROUNDS if metrics else 0):
        choice = best_arms(bidders.market(held_out, shifts).priced(prices))
        treated = float(bidders.shares @ (choice > 0))
        # Few people give a noisy mean error, so a round that picks fewer has that much less say.
        most_treated = max(most_treated, treated)
        for name, metric in metrics.items():
            error = mean_of_chosen(metric.errors[: len(sample)], choice, bidders.shares)
            shifts[name] += (error - shifts[name] * treated) / (most_treated or 1.0)
        prices = bidders.market(deployed, shifts).prices(settings.limits.most)

    if metrics and settings.max_segments is None:  # whole segments leave room of their own accord
        most = _tightened(settings, _std_errors(settings, metrics, choice, bidders.shares))
        with suppress(UnmetLimitsError):
            prices = bidders.market(deployed, shifts).prices(most)

    n_treatments = len(costs) - 1
    shifted = {
        name: models[name] + ModelSum(np.full(n_treatments, shifts[name])) for name in models
    }
    return Charges(prices, shifted)


def _tightened(settings: Settings, std_errors: Floats) -> Floats:
    """Return the limits less their margins. One that allows treating no one still does."""
    most = settings.limits.most
    inside = most - _MARGIN * std_errors
    return np.where(most >= 0, np.maximum(inside, 0), inside)


def _std_errors(
    settings: Settings, metrics: Mapping[str, LearnedMetric], choice: Array, shares: Floats
) -> Floats:
    """Return the standard error of each limit's use under these choices; 0 if that is known."""
    count = next(iter(metrics.values())).sample.count[: len(choice)]
    by_metric = {
        name: np.sqrt(mean_of_chosen(metric.errors[: len(choice)] ** 2, choice, shares**2 / count))
        for name, metric in metrics.items()
    }
    by_metric["max_spend"] = by_metric.get(settings.outcome.cost_metric or "", 0.0)
    return np.array([by_metric.get(limit.quantity, 0.0) for limit in settings.limits.each])


class _Bidders:
    """A sample's ``net`` effects and ``shares``, from which markets are made."""

    def __init__(self, settings: Settings, costs: Floats, net: Floats, sample: Sample) -> None:
        self._settings = settings
        self._costs = costs
        self._net = net
        self.shares = sample.mass / sample.mass.sum()

    def market(self, effects: Mapping[str, Floats], shifts: Mapping[str, float]) -> Market:
        """Return the market in which each metric has these effects, plus its shift."""
        changes = {name: values + shifts[name] for name, values in effects.items()}
        quantities = charged_quantities(self._settings, self._costs, changes, np.asarray)
        loads = [
            np.broadcast_to(limit.sign * quantities[limit.quantity], self._net.shape)
            for limit in self._settings.limits.each
        ]
        return Market(self._net, np.array(loads), self.shares)
