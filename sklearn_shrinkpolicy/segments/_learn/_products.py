"""Terms that are products of simple shapes: a jump in one column, or a rule on two or three.

An example is b · 1[age > 40] · 1[region = north]. Each factor has a posterior over the shapes that
its column can take (``_shapes``), given the most probable shapes of the other factors. The fitted
term multiplies the factors' posterior means, so an uncertain threshold becomes a gradual step.
"""

import math
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._typing import Floats
from ...posterior import normalised, single_effects
from .._sample import sums_by
from .._terms import Lookup, Term
from ._regression import Margin, Regression
from ._screen import Screen
from ._shapes import Shapes, make_shapes

MAX_FACTORS = 3
# The prior odds of one more product with one, two and three factors, before they are divided among
# the choices of columns. Higher odds find fainter products, and more false ones.
_ODDS = (0.4, 0.4, 0.2)
# How many candidates for a product's next factor are fitted. More take longer, and miss less.
_TRIED_COLUMNS = 2
# A column whose screening log odds are below this is not tried. A lower value takes longer, and
# misses less.
HOPELESS = -2.5


class Factor(NamedTuple):
    """One factor of a product: a feature's most probable shape and its posterior mean shape.

    ``best`` and ``mean`` have shape (n_bins,). ``log_evidence`` is the log Bayes factor averaged
    over the prior of the shapes. ``log_occam`` is ``log_evidence`` less the log Bayes factor of the
    best shape: the Occam factor, which is the penalty for having chosen among many shapes.
    """

    feature: int
    best: Floats
    mean: Floats
    log_occam: float = 0.0
    log_evidence: float = 0.0


class Candidate(NamedTuple):
    """Some factors, and the log posterior odds that their product is in the model."""

    factors: tuple[Factor, ...]
    log_odds: float

    @property
    def features(self) -> frozenset[int]:
        return frozenset(factor.feature for factor in self.factors)


class Search:
    """Finds products that explain a regression's residuals. Every feature is equally likely."""

    def __init__(self, regression: Regression, screen: Screen) -> None:
        self._regression = regression
        self._screen = screen
        self.log_column_prior = -math.log(max(len(regression.margins), 1))
        self._shapes: dict[int, Shapes] = {}

    def log_prior_odds(self, features: Collection[int]) -> float:
        """Return the log prior odds of a product of these features, in any order."""
        odds = _ODDS[len(features) - 1] * math.factorial(len(features))
        return math.log(odds) + len(features) * self.log_column_prior

    def _gate(self, factors: Sequence[Factor]) -> Floats:
        """Return the product of the factors' most probable shapes, shape (n_entries,)."""
        lookups = [Lookup(factor.feature, factor.best) for factor in factors]
        return Term.product(lookups).values(self._regression.bins)

    def choose(self, feature: int, others: Sequence[Factor]) -> Factor:
        """Return the posterior of a feature's factor, with the ``others`` at their best shapes.

        Each shape times the other factors is one candidate regressor. A shape's posterior
        probability is proportional to its prior probability times that regressor's Bayes factor.
        """
        regression = self._regression
        margin = regression.margins[feature]
        if feature not in self._shapes:
            self._shapes[feature] = make_shapes(margin)
        shapes = self._shapes[feature]

        score, information = shapes.moments(*self._sums_by_bin(feature, others))
        log_factor, coefficient = single_effects(score / regression.std_error, information)
        posterior, log_evidence = normalised(log_factor + shapes.log_prior)
        best = int(posterior.round(9).argmax())  # a set and its complement may tie
        values = shapes.values(best)
        # An average over hundreds of single levels would follow each level's noise, and a product
        # that is fitted to it would take all that noise for one effect.
        mean = values
        if not shapes.are_single_levels:
            mean = shapes.combined(posterior * coefficient / (coefficient[best] or 1))
        return Factor(
            feature, values, _filled_in(mean, margin), log_evidence - log_factor[best], log_evidence
        )

    def _sums_by_bin(self, feature: int, others: Sequence[Factor]) -> list[Floats]:
        """Return Σ residual·g, Σ weight·g and Σ weight·g² in each bin, each of shape (n_bins,).

        g is the product of the other factors, or 1 if there are none.
        """
        regression = self._regression
        shares = regression.margins[feature].shares
        bins = regression.bins[feature].astype(np.intp)
        if not others:
            return [sums_by(bins, regression.residual, len(shares)), shares, shares]
        gate = self._gate(others)
        gated = regression.weight * gate
        summed = (regression.residual * gate, gated, gated * gate)
        return [sums_by(bins, values, len(shares)) for values in summed]

    def settle(self, factors: Sequence[Factor], is_last_fresh: bool = False) -> Candidate:
        """Choose each factor again in turn, until none changes or three passes are done.

        The result's log odds are the product's log Bayes factor, plus the factors' log Occam
        factors, plus the log prior odds. ``is_last_fresh`` tells that the last factor was just
        chosen, given the other factors, so that it need not be chosen again at once.
        """
        factors = list(factors)
        n_unchanged = int(is_last_fresh)
        for step in range(3 * len(factors)):
            if n_unchanged == len(factors):
                break
            position = step % len(factors)
            before = factors.pop(position)
            factors.insert(position, self.choose(before.feature, factors))
            is_same = np.array_equal(before.best, factors[position].best)
            n_unchanged = n_unchanged + 1 if is_same else 1

        values = self._gate(factors)
        values -= self._regression.weight @ values
        log_factor = single_effect(self._regression, values)[0]
        log_prior = self.log_prior_odds([factor.feature for factor in factors])
        log_occam = sum(factor.log_occam for factor in factors)
        return Candidate(tuple(factors), log_factor + log_occam + log_prior)

    def grow(self, factors: Sequence[Factor]) -> Candidate:
        """Add factors greedily, up to ``MAX_FACTORS``, and return the likeliest product on the way.

        The last of the ``factors`` must have just been chosen, given the earlier factors.
        """
        chain = [self.settle(factors, is_last_fresh=True)]
        while len(chain[-1].factors) < MAX_FACTORS:
            extensions = self._extensions(chain[-1])
            longer = [self.settle(factors, is_last_fresh=True) for factors in extensions]
            if not longer:
                break
            chain.append(max(longer, key=_log_odds))
        return max(chain, key=_log_odds)

    def _extensions(self, candidate: Candidate) -> list[list[Factor]]:
        """Return the candidate's factors plus one more, for each of the most promising features."""
        starts = _sides(candidate.factors)
        promise = np.array(list(map(self._promise, starts)))  # (n_starts, n_features)
        promise[:, list(candidate.features)] = -np.inf
        tried = np.argsort(-promise.ravel(), kind="stable")[:_TRIED_COLUMNS]
        tried = tried[promise.ravel()[tried] > HOPELESS]
        return [
            [*starts[start], self.choose(int(feature), starts[start])]
            for start, feature in zip(*np.unravel_index(tried, promise.shape), strict=True)
        ]

    def _promise(self, factors: Sequence[Factor]) -> Floats:
        """Return rough log odds that the product's coefficient varies along each feature."""
        regression = self._regression
        gate = self._gate(factors)
        centred = gate - regression.weight @ gate
        coefficient = regression.residual @ centred / (regression.weight @ centred**2 or 1)
        residual = regression.residual - coefficient * regression.weight * centred
        scale = np.sqrt(regression.weight @ gate**2) * regression.std_error
        return self._screen.columns(residual * gate / (scale or 1)) + self.log_column_prior


def _sides(factors: Sequence[Factor]) -> list[Sequence[Factor]]:
    """Return the lists of factors from which a longer product may start.

    A single indicator fits as well as its complement, but a further condition may apply inside
    either set of bins, so both are returned. Any other product is returned unchanged.
    """
    first = factors[0]
    if len(factors) > 1 or len(np.unique(first.best)) != 2:
        return [factors]
    is_inside = first.best == first.best.max()
    return [[first._replace(best=1.0 * side)] for side in (is_inside, ~is_inside)]


def _log_odds(candidate: Candidate) -> float:
    return candidate.log_odds


def _filled_in(values: Floats, margin: Margin) -> Floats:
    """Give the weighted mean value to each unordered bin that holds no rows."""
    is_unknown = (margin.shares == 0) & (np.arange(len(values)) >= margin.n_ordered)
    return np.where(is_unknown, margin.shares @ values, values)


def single_effect(regression: Regression, values: Floats) -> tuple[float, float]:
    """Return the log Bayes factor and the posterior mean coefficient of one centred regressor.

    ``values`` has shape (n_entries,). If the sandwich variance of the regressor's score exceeds the
    variance under equal noise, the score and the information are both divided by the ratio.
    """
    information = float(regression.weight @ values**2) or 1e-300
    covariance = float(regression.residual @ values)
    inflation = max(regression.robust_variance(values, covariance / information) / information, 1)
    score = covariance / regression.std_error
    log_factor, mean = single_effects(
        np.array([score / inflation]), np.array([information / inflation])
    )
    return float(log_factor[0]), float(mean[0]) * regression.std_error


class Product:
    """A product in the model, whose coefficient is shrunk by its probability of inclusion."""

    def __init__(self, regression: Regression, candidate: Candidate) -> None:
        self._regression = regression
        self.candidate = candidate
        self._term = Term.product(
            Lookup(factor.feature, factor.mean) for factor in candidate.factors
        )
        values = self._term.values(regression.bins)
        self._mean = float(regression.weight @ values)
        values -= self._mean
        self._std = float(np.sqrt(regression.weight @ values**2))
        self._coefficient = 0.0
        # The log odds are kept as this offset plus the current log Bayes factor, so that they fall
        # when other terms come to explain the same signal.
        self._log_odds_offset = candidate.log_odds - single_effect(regression, values)[0]
        self.log_odds = candidate.log_odds

    @property
    def size(self) -> float:
        """The term's standard deviation over the rows, in standard errors."""
        return abs(self._coefficient) * self._std / self._regression.std_error

    def remove(self) -> Floats:
        """Give the term's part back to the residuals, and return its centred regressor."""
        values = self._term.values(self._regression.bins)
        values -= self._mean
        self._regression.subtract(-self._coefficient * values)
        self._coefficient = 0.0
        return values

    def refit(self, log_handicap: float = 0.0) -> float:
        """Set the coefficient to its posterior mean, and return the size of the change.

        ``log_handicap`` is subtracted from the log odds of inclusion, in this refit only.
        """
        before = self._coefficient
        values = self.remove()
        log_factor, coefficient = single_effect(self._regression, values)
        self.log_odds = log_factor + self._log_odds_offset
        self._coefficient = float(expit(self.log_odds - log_handicap)) * coefficient
        self._regression.subtract(self._coefficient * values)
        return abs(self._coefficient - before) * self._std / self._regression.std_error

    def terms(self) -> list[Term]:
        """Return the product as a term of the model."""
        return [self._term.times(self._coefficient)]
