"""All the terms of one regression, each refitted in turn to what the others leave.

Each term's scale is integrated out given the others' means, which is a mean-field approximation.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._typing import Floats
from ...posterior import learned_priors, scale_prior
from .._terms import Term, TermSum
from ._pair_tables import Grid, best_pair_table
from ._products import HOPELESS, MAX_FACTORS, Candidate, Factor, Product, Search
from ._regression import Regression
from ._ridge import RidgeTerm, ridge_prior, trends_of
from ._screen import Pair, Screen
from ._tables import Slope, Table, main_table

_MAX_ROUNDS = 8  # of looking for further terms, and of sweeps over the terms after each look
_MAX_PRODUCTS = 40
_SEEDS = 2  # single columns, and twice as many pairs, from which products grow in each round
_PRIOR_COLUMNS = 1.5  # how many columns the prior of the scales is worth, against the data's own
# Sizes of a term, in standard errors of the average effect.
_NEGLIGIBLE = 0.1  # a smaller move ends the sweeps, and a smaller term is left out of the model
SLIGHT = 0.3  # a smaller table is only refitted once in a round, and no effect follows it
_KEPT_LOG_ODDS = -3.0  # a term with lower posterior odds adds too little to be worth its time


class Backfit:
    """``mains`` has a table for each column. The products and the other tables are searched for.

    ``scales`` holds the arguments of ``scale_prior`` for a column's table. That table, and the
    dense term on all the columns, are ``live`` times as likely to be there as they usually are.

    A search that is not ``thorough`` only follows leads that are already likelier than not. It
    takes half the time, and misses some faint products.
    """

    def __init__(
        self,
        regression: Regression,
        scales: tuple[float, float, float],
        thorough: bool = True,
        live: float = 1.0,
    ) -> None:
        self.regression = regression
        self._thorough = thorough
        self._scales = scale_prior(live * scales[0], *scales[1:])
        self.mains = {
            feature: main_table(regression, feature)
            for feature, margin in enumerate(regression.margins)
            if margin.varies
        }
        self._others: list[tuple[Table | Slope | RidgeTerm, Floats]] = []  # each with its own prior
        self._ridge_prior = ridge_prior(live)
        self._products: list[Product] = []
        self._grids: set[Grid] = set()
        self._screen = Screen(regression, self.mains)
        self._search = Search(regression, self._screen)

    def add_slope(self, term: Term, values: Floats, prior: Floats) -> None:
        """Offer one given term, which has these values in the rows."""
        self._others.append((Slope(self.regression, term, values), prior))

    @property
    def _tables(self) -> list[Table | Slope | RidgeTerm]:
        return [*(table for table, _ in self._others), *self.mains.values()]

    @property
    def degrees_of_freedom(self) -> float:
        """How many parameters the fit amounts to."""
        of_tables = sum(table.last.degrees_of_freedom for table in self._tables)
        return 1 + of_tables + sum(float(expit(product.log_odds)) for product in self._products)

    def run(self) -> TermSum:
        """Fit, and return f as the effect of one treatment."""
        if not self.mains:
            return TermSum(np.array([self.regression.mean]))
        self._update_noise()
        evidence = self._sort_mains()
        if self._thorough:
            self._add_rivals_of_mains(evidence)
        self._add_ridge()
        self._converge()
        for _ in range(_MAX_ROUNDS):
            self._regrow_products()
            is_fruitful = self._add_terms()
            self._converge()
            if not is_fruitful:
                break
        return self._model()

    def _update_noise(self) -> None:
        for table in self._tables:
            table.update_noise()

    def _sort_mains(self) -> dict[int, float]:
        """Put the strongest first, so that a weak relative does not take their credit.

        Return each one's log evidence.
        """
        evidence = {
            feature: table.propose(self._scales).log_evidence
            for feature, table in self.mains.items()
        }
        self.mains = dict(sorted(self.mains.items(), key=lambda main: -evidence[main[0]]))
        return evidence

    def _add_rivals_of_mains(self, evidence: Mapping[int, float]) -> None:
        """Let a product go first if it explains the data better than its columns' own tables.

        Those would take up its margins, and leave too little for it to be found.
        """
        for feature in list(self.mains)[:_SEEDS]:
            if any(feature in product.candidate.features for product in self._products):
                continue
            candidate = self._search.grow([self._search.choose(feature, [])])
            of_tables = max(sum(evidence[feature] for feature in candidate.features), 0)
            if candidate.log_odds - of_tables > _KEPT_LOG_ODDS:
                self._add_product(candidate, log_handicap=of_tables)

    def _add_ridge(self) -> None:
        """Let the dense term go first if it explains the data better than the columns' own tables.

        Whichever goes first takes the credit for a trend. The tables' evidence is summed as each is
        fitted to what those before it leave, so that related columns do not count twice.
        """
        trends = trends_of(self.regression, self.mains)
        if len(trends) <= MAX_FACTORS:  # too few to learn a scale from
            return
        ridge = RidgeTerm(self.regression, trends)
        ridge.update_noise()
        for slope, prior in self._others:
            slope.refit(prior)
        of_ridge = ridge.propose(self._ridge_prior).log_evidence
        self._others.append((ridge, self._ridge_prior))

        if of_ridge > self._fit_mains_once():
            for table in self.mains.values():
                table.remove()

    def _fit_mains_once(self) -> float:
        """Return the tables' log evidence, under the scales that they learn from each other."""
        tables = self.mains.values()
        for table in tables:
            table.refit(self._scales)
        evidence = np.array([table.evidence for table in tables])
        learned = (self._learned_priors() * evidence).sum(axis=1)
        return sum(table.last.log_evidence for table in tables) + np.log(learned).sum()

    def _learned_priors(self) -> Floats:
        """Return how common each scale is, as each column learns it from the others."""
        evidence = np.array([table.evidence for table in self.mains.values()])
        return learned_priors(evidence, _PRIOR_COLUMNS * self._scales)

    def _add_product(self, candidate: Candidate, log_handicap: float = 0.0) -> None:
        self._products.append(Product(self.regression, candidate))
        self._products[-1].refit(log_handicap)

    def _converge(self) -> None:
        # once fitted, the residuals of a few clusters would hide their noise
        if not self.regression.has_clusters:
            self._update_noise()
        for sweep in range(_MAX_ROUNDS):
            moves = [_relative(table.refit(prior), table) for table, prior in self._others]
            moves += self._refit_mains(least_size=SLIGHT if sweep else -1)
            moves += [_relative(product.refit(), product) for product in self._products]
            self.regression.update_std_error(self.degrees_of_freedom)
            if max(moves, default=0) < _NEGLIGIBLE:
                break

    def _refit_mains(self, least_size: float) -> list[float]:
        """Refit the columns' tables, but for the smallest."""
        priors = self._learned_priors()
        return [
            _relative(table.refit(prior), table)
            for table, prior in zip(self.mains.values(), priors, strict=True)
            if table.size > least_size
        ]

    def _regrow_products(self) -> None:
        """Choose each product's factors again, and drop those that others have made needless."""
        products = self._products
        self._products = []
        for product in products:
            product.remove()
            candidate = self._search.settle(product.candidate.factors)
            if candidate.log_odds > _KEPT_LOG_ODDS:
                self._add_product(candidate)

    def _add_terms(self) -> bool:
        """Add what the screens point to. Tell whether any of it is more likely real than not."""
        log_prior = self._search.log_column_prior
        pairs = self._screen.pairs(log_prior, 2 * _SEEDS)
        hopeless = 2 * HOPELESS if self._thorough else 0
        log_odds = [self._offer_pair(pair) for pair in pairs if pair.log_odds > hopeless]

        singles = [self._search.choose(feature, []) for feature in self.mains]
        promise = np.array([single.log_evidence + log_prior for single in singles])
        for number in np.argsort(-promise, kind="stable")[:_SEEDS]:
            if self._thorough or promise[number] > 0:
                # an earlier offer may have changed the residuals since this factor was chosen
                single = self._search.choose(singles[number].feature, [])
                log_odds.append(self._offer(self._search.grow([single])))
        return max(log_odds, default=0) > 0

    def _offer_pair(self, pair: Pair) -> float:
        """Add a product or, if that is likelier, a table of cells; return its log odds."""
        second = Factor(pair.second, pair.shape, pair.shape)
        candidate = self._search.grow([second, self._search.choose(pair.first, [second])])
        features = (pair.first, pair.second)
        log_prior_odds = self._search.log_prior_odds(features)
        cells = best_pair_table(self.regression, features, log_prior_odds, self._grids)
        if cells is None or cells.log_odds <= max(candidate.log_odds, _KEPT_LOG_ODDS):
            return self._offer(candidate)
        cells.table.refit(cells.prior)
        self._others.append((cells.table, cells.prior))
        self._grids.add(cells.grid)
        return cells.log_odds

    def _offer(self, candidate: Candidate) -> float:
        """Add a product if it is likely enough, and return its log odds."""
        is_known = any(
            candidate.features == product.candidate.features for product in self._products
        )
        least_log_odds = 0 if is_known else _KEPT_LOG_ODDS
        if candidate.log_odds <= least_log_odds or len(self._products) >= _MAX_PRODUCTS:
            return -np.inf
        self._add_product(candidate)
        return candidate.log_odds

    def _model(self) -> TermSum:
        regression = self.regression
        kept = [part for part in (*self._tables, *self._products) if part.size > _NEGLIGIBLE]
        terms = tuple(term for part in kept for term in part.terms())
        varying = TermSum(np.zeros(1), terms).merged()
        mean = regression.weight @ varying.predict(regression.bins, len(regression.weight))
        return replace(varying, constant=regression.mean - mean)


def _relative(move: float, term: Table | Slope | RidgeTerm | Product) -> float:
    """Count the move of a large term for less, since it changes fewer decisions."""
    return move / (1 + term.size / 10)
