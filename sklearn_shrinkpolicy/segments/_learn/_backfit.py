"""Fit a sum of shrunk terms by backfitting, and search for further terms to add.

Each term in turn is set to its posterior mean, given the residuals of all the other terms. Its
prior scale is integrated out with those other terms held at their posterior means, which is a
mean-field approximation.

A term's "evidence" is its Bayes factor against leaving the term out. Its "size" is its standard
deviation over the rows, in standard errors of the regression's mean.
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

# Limits on the search. Higher values can find more structure, and take longer.
# The most rounds of searching for terms, and the most backfitting sweeps after each round.
_MAX_ROUNDS = 8
# The most products in one model.
_MAX_PRODUCTS = 40
# Each round grows products from this many single columns, and from twice as many pairs.
_SEEDS = 2
# The weight of the stated prior of the scales, counted in columns. With less weight the columns
# learn more from each other, and the learned prior is noisier.
_PRIOR_COLUMNS = 1.5
# The sweeps end when no term changes by this size, and a smaller term is left out of the model. A
# lower value is more exact, but gives more sweeps and a longer model.
_NEGLIGIBLE = 0.1
# To save time, a column's table below this size is refitted only in the first sweep of a round.
# Such a table of the outcome model is also left out of ``Baseline.additive``.
SLIGHT = 0.3
# A product or a table of a pair needs these log posterior odds to be kept. A less likely term would
# be shrunk almost to 0, and would still take time in every sweep.
_KEPT_LOG_ODDS = -3.0


class Backfit:
    """The backfitting of one regression. Call ``run`` to fit it.

    ``mains`` maps each feature that varies to the table of its main effect. Products and tables of
    pairs are added as the search finds them.

    ``scales`` holds the arguments of ``scale_prior`` for a main effect. ``live`` multiplies the
    prior probability that a main effect, or the dense term, is not 0.

    A search that is not ``thorough`` only tries the columns and pairs whose screening odds are
    above even. It takes half the time, and misses some faint products.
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
        """Add a given term with a shrunk coefficient. ``values`` has shape (n_entries,)."""
        self._others.append((Slope(self.regression, term, values), prior))

    @property
    def _tables(self) -> list[Table | Slope | RidgeTerm]:
        return [*(table for table, _ in self._others), *self.mains.values()]

    @property
    def degrees_of_freedom(self) -> float:
        """The effective number of parameters.

        The mean counts 1, a table the sum of its shrinkage factors, and a product its posterior
        probability of being in the model.
        """
        of_tables = sum(table.last.degrees_of_freedom for table in self._tables)
        return 1 + of_tables + sum(float(expit(product.log_odds)) for product in self._products)

    def run(self) -> TermSum:
        """Fit the terms, and return the regression function f as a sum for one treatment.

        The main effects and the dense term are fitted first. Each round then revises the products,
        searches for new terms and backfits all the terms. The rounds end when no new term is more
        likely than not.
        """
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
        """Sort the main effects by falling evidence, and return each feature's log evidence.

        Of two correlated columns, the one that is fitted first takes the signal that they share.
        That should be the stronger column.
        """
        evidence = {
            feature: table.propose(self._scales).log_evidence
            for feature, table in self.mains.items()
        }
        self.mains = dict(sorted(self.mains.items(), key=lambda main: -evidence[main[0]]))
        return evidence

    def _add_rivals_of_mains(self, evidence: Mapping[int, float]) -> None:
        """Fit a product first if its odds rival the evidence for its columns' main effects.

        Otherwise the main effects would absorb the product's marginal effects, and leave too little
        in the residuals for the product to be found.
        """
        for feature in list(self.mains)[:_SEEDS]:
            if any(feature in product.candidate.features for product in self._products):
                continue
            candidate = self._search.grow([self._search.choose(feature, [])])
            of_tables = max(sum(evidence[feature] for feature in candidate.features), 0)
            if candidate.log_odds - of_tables > _KEPT_LOG_ODDS:
                self._add_product(candidate, log_handicap=of_tables)

    def _add_ridge(self) -> None:
        """Add the dense term, and let it go first if it has more evidence than the main effects.

        Whichever is fitted first takes the linear trends. The main effects' log evidence is summed
        while they are fitted one after another, so that correlated columns do not count twice.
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

        # Removing the main effects returns their fit to the residuals, for the dense term to take.
        if of_ridge > self._fit_mains_once():
            for table in self.mains.values():
                table.remove()

    def _fit_mains_once(self) -> float:
        """Fit each main effect once, and return their total log evidence under learned priors."""
        tables = self.mains.values()
        for table in tables:
            table.refit(self._scales)
        evidence = np.array([table.evidence for table in tables])
        # For each table, the ratio of its evidence under the learned prior to that under the stated
        # prior.
        learned = (self._learned_priors() * evidence).sum(axis=1)
        return sum(table.last.log_evidence for table in tables) + np.log(learned).sum()

    def _learned_priors(self) -> Floats:
        """Return each main effect's prior, learned from the other columns, (n_mains, n_scales)."""
        evidence = np.array([table.evidence for table in self.mains.values()])
        return learned_priors(evidence, _PRIOR_COLUMNS * self._scales)

    def _add_product(self, candidate: Candidate, log_handicap: float = 0.0) -> None:
        self._products.append(Product(self.regression, candidate))
        self._products[-1].refit(log_handicap)

    def _converge(self) -> None:
        """Refit every term in turn, until the changes are negligible or the sweeps run out."""
        # With clusters the first estimates of the noise are kept: terms can fit a few clusters so
        # closely that the residuals understate the noise.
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
        """Refit the main effects that are larger than ``least_size``, and return their changes."""
        priors = self._learned_priors()
        return [
            _relative(table.refit(prior), table)
            for table, prior in zip(self.mains.values(), priors, strict=True)
            if table.size > least_size
        ]

    def _regrow_products(self) -> None:
        """Choose each product's shapes again, and drop any product whose odds are now too low."""
        products = self._products
        self._products = []
        for product in products:
            product.remove()
            candidate = self._search.settle(product.candidate.factors)
            if candidate.log_odds > _KEPT_LOG_ODDS:
                self._add_product(candidate)

    def _add_terms(self) -> bool:
        """Try the most promising pairs and columns. Tell if a new term is more likely than not."""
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
        """Try a product and a table for a pair of features, and add the likelier if it qualifies.

        Return the log posterior odds of the added term, or −inf if none is added.
        """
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
        """Add a product if it is likely enough. Return its log odds, or −inf if it is not added.

        A further product of the same features must be more likely than not.
        """
        is_known = any(
            candidate.features == product.candidate.features for product in self._products
        )
        least_log_odds = 0 if is_known else _KEPT_LOG_ODDS
        if candidate.log_odds <= least_log_odds or len(self._products) >= _MAX_PRODUCTS:
            return -np.inf
        self._add_product(candidate)
        return candidate.log_odds

    def _model(self) -> TermSum:
        """Collect the terms that are not negligible, with a constant that preserves the mean."""
        regression = self.regression
        kept = [part for part in (*self._tables, *self._products) if part.size > _NEGLIGIBLE]
        terms = tuple(term for part in kept for term in part.terms())
        varying = TermSum(np.zeros(1), terms).merged()
        mean = regression.weight @ varying.predict(regression.bins, len(regression.weight))
        return replace(varying, constant=regression.mean - mean)


def _relative(move: float, term: Table | Slope | RidgeTerm | Product) -> float:
    """Discount the change of a large term, since it alters fewer decisions."""
    return move / (1 + term.size / 10)
