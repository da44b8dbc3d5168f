"""Average each group's posterior over the variances, and over its kind (see ``_apart``)."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr

from .._typing import Array, Floats
from ._apart import Moved, kind_probabilities, moved
from ._correlated import Correlated
from ._given_scales import Conditional, Dense, Independent
from ._scales import Points, under_other_prior

Model: TypeAlias = Correlated | Dense | Independent

# About the most numbers in one temporary array. More take more memory, and fewer calls of numpy.
_CELLS = 1 << 20
# The prior's median is multiplied by these factors to measure the sensitivity to the prior.
_OTHER_PRIORS = (1 / 3, 3)


class Posterior(NamedTuple):
    """The posterior of each group's effect. The arrays have shape (n_groups,) unless noted.

    ``constant`` plus the sum of the rows of ``by_column`` is what a group's levels alone predict.
    """

    mean: Floats
    std: Floats
    probability: Floats  # that the effect covers the cost
    surplus: Floats  # the mean of max(effect − cost, 0)
    weight: Floats  # on the group's own estimate
    prior_sensitivity: Floats  # how far the probability moves between two other priors
    constant: float
    by_column: Floats  # (n_columns, n_groups)


class _EvidenceTotals(NamedTuple):
    """Sums over the sets of variances: of the ``evidence``, and of evidence × each other field.

    Dividing a field by the ``evidence`` gives its posterior mean within one kind.
    """

    evidence: Floats
    shift: Floats  # the mean, less an origin
    square: Floats  # about that origin
    probability: Floats
    surplus: Floats
    weight: Floats

    def averaged(self, kinds: Floats) -> "_EvidenceTotals":
        """Turn totals of shape (n_kinds, n_groups) into means, given each kind's probability."""
        return _EvidenceTotals(*(kinds * np.array(self) / self.evidence).sum(axis=1))


def batches(n_sets: int, cells_each: int) -> list[Array]:
    """Split the sets of variances into batches that fit in one temporary array."""
    return np.array_split(np.arange(n_sets), min(n_sets, 1 + n_sets * cells_each // _CELLS))


class Mixture:
    """The posterior of a ``model`` of the estimates ``y``, as a mixture of normals.

    There is one normal for each set of variances in ``points`` and each kind of group. ``added``,
    shape (n_kinds,), holds the variance that each kind adds to a group's own part. Its first entry
    is 0, for the ordinary kind.
    """

    def __init__(self, model: Model, points: Points, y: Floats, added: Floats) -> None:
        self._model = model
        self._points = points
        self._y = y
        self._added = added

    def _conditionals(self, n_columns: int) -> Iterator[tuple[Array, Conditional]]:
        cells_each = self._model.cells + len(self._y) * (n_columns + 4)
        for batch in batches(len(self._points.weights), cells_each):
            yield batch, self._model.conditional(self._points.variances[batch], self._y)

    def _kinds(self, batch: Array, conditional: Conditional) -> Iterator[tuple[Moved, Floats]]:
        """Yield, for each kind, the changes if a group is of that kind, and their weights.

        A weight is the set's posterior weight times the likelihood ratio of the change. The arrays
        have shape (n_sets, n_groups).
        """
        for added in self._added:
            change = moved(
                conditional.score,
                conditional.precision,
                conditional.rest,
                added - self._model.extra,
            )
            factor = np.exp(np.clip(change.log_likelihood, -300, 300))
            yield change, self._points.weights[batch, None] * factor

    def equivalent_extra(self, trust: Floats, n_columns: int) -> Floats:
        """Return one added variance for each group that stands in for its mixture of kinds.

        Adding a variance a turns an estimate's leave-one-out precision p into p / (1 + a·p). The
        result, shape (n_groups,), is the a at which this equals its posterior mean over the kinds.
        """
        evidence = np.zeros((len(self._added), len(self._y)))
        precision = np.zeros(len(self._y))
        for batch, conditional in self._conditionals(n_columns):
            evidence += [weights.sum(axis=0) for _, weights in self._kinds(batch, conditional)]
            precision += self._points.weights[batch] @ conditional.precision

        precision = np.maximum(precision, 1e-100)
        kept = kind_probabilities(evidence, trust) / (1 + self._added[:, None] * precision)
        return self._added @ kept / kept.sum(axis=0)

    def posterior(self, cost: Floats, noise: Floats, trust: Floats, n_columns: int) -> Posterior:
        """Average over the points within each kind, and then over the kinds."""
        low, high = (under_other_prior(self._points, factor) for factor in _OTHER_PRIORS)
        totals = np.zeros((len(_EvidenceTotals._fields), len(self._added), len(self._y)))
        by_column = np.zeros((n_columns, len(self._y)))
        prior_change = np.zeros(len(self._y))
        constant = 0.0
        origin = np.zeros(0)  # squares about one of the means keep their digits
        for batch, conditional in self._conditionals(n_columns):
            origin = origin if len(origin) else conditional.mean[0]
            by_kind = list(self._terms_by_kind(batch, conditional, cost, noise, origin))
            totals += np.stack([[term.sum(axis=0) for term in terms] for terms in by_kind], axis=1)
            constant += float(self._points.weights[batch] @ conditional.constant)
            by_column += np.tensordot(self._points.weights[batch], conditional.by_column, 1)
            prior_change += (high - low)[batch] @ (by_kind[0].probability / by_kind[0].evidence)

        kinds = kind_probabilities(_EvidenceTotals(*totals).evidence, trust)
        mean = _EvidenceTotals(*totals).averaged(kinds)
        return Posterior(
            mean=origin + mean.shift,
            std=np.sqrt(np.maximum(mean.square - mean.shift**2, 0)),
            probability=np.minimum(mean.probability, 1),
            surplus=mean.surplus,
            weight=mean.weight,
            prior_sensitivity=kinds[0] * np.abs(prior_change),
            constant=constant,
            by_column=by_column,
        )

    def _terms_by_kind(
        self, batch: Array, conditional: Conditional, cost: Floats, noise: Floats, origin: Floats
    ) -> Iterator[_EvidenceTotals]:
        """Yield the terms of each kind's totals, each of shape (n_sets, n_groups)."""
        for added, (change, evidence) in zip(
            self._added, self._kinds(batch, conditional), strict=True
        ):
            mean = conditional.mean + change.mean
            variance = np.maximum(conditional.variance + change.variance, 1e-200)
            probability, surplus = _above_zero(mean - cost, np.sqrt(variance))
            own_variance = self._points.variances[batch, :1] + added
            yield _EvidenceTotals(
                evidence=evidence,
                shift=evidence * (mean - origin),
                square=evidence * (variance + (mean - origin) ** 2),
                probability=evidence * probability,
                surplus=evidence * surplus,
                weight=evidence * own_variance / (own_variance + noise),
            )


def _above_zero(mean: Floats, std: Floats) -> tuple[Floats, Floats]:
    """Return P(x >= 0) and the mean of max(x, 0), for a normal x."""
    z = np.clip(mean / std, -38, 38)
    probability = ndtr(z)
    return probability, mean * probability + std * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
