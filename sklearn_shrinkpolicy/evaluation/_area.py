"""The area between a gain curve and treating at random, and the difference of two areas."""

import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from .._typing import Array, Floats
from ..moments import Assigned
from ._experiment import Experiment
from ._interval import CrossValidated, Noise, Uncertainty
from ._row_sums import RowSums


class Pairing(NamedTuple):
    """Each person's part in an area's error, by row. ``sums`` gives their total's variance.

    ``added`` is the allowance for refitting, and ``rows`` tells one set of rows from another.
    """

    parts: Floats
    sums: RowSums
    added: float
    degrees_of_freedom: float
    rows: bytes


@dataclass(frozen=True)
class Area:
    """A ``value``, its ``std_error`` and its ``confidence_interval``.

    Subtract the areas of two rankings of the same rows to get their paired difference.
    """

    value: float
    std_error: float
    confidence_interval: tuple[float, float]
    _confidence: float = field(repr=False, compare=False)
    _pairing: Pairing | None = field(repr=False, compare=False)

    def __sub__(self, other: "Area") -> "Area":
        if not isinstance(other, Area):
            return NotImplemented
        first = self._pairing
        second = other._pairing
        if first is None or second is None or first.rows != second.rows:
            raise ValueError(
                "A paired difference needs two results of gain_curve on the same rows, in the same "
                "order, with the same weights, clusters and strata."
            )
        pairing = Pairing(
            first.parts - second.parts,
            first.sums,
            first.added + second.added,
            min(first.degrees_of_freedom, second.degrees_of_freedom),
            first.rows,
        )
        variance = pairing.sums.variance(pairing.parts) + pairing.added
        noise = Uncertainty(variance**0.5, variance, 0.0, pairing.degrees_of_freedom)
        value = self.value - other.value
        interval = noise.interval(value, self._confidence)
        return Area(value, noise.std_error, interval, self._confidence, pairing)


def area_of(
    estimate: CrossValidated,
    noise: Noise,
    confidence: float,
    experiment: Experiment,
    origin: Array | None,
) -> Area:
    """Measure an area. ``origin`` holds each scored row's position in the ``experiment``."""
    uncertainty = noise.measure_cross_validated(estimate)
    value = estimate.influence.value
    pairing = None
    if origin is not None:
        rows = experiment.read_units()
        assigned = Assigned.of(rows)
        # A row whose people are in several folds gets the mean of its influences.
        n_copies = np.bincount(origin, minlength=len(rows))
        scored = np.flatnonzero(n_copies)
        parts = np.bincount(origin, estimate.influence.rows)[scored] / n_copies[scored]
        pairing = Pairing(
            parts,
            RowSums(assigned.take(scored)),
            noise.refitting_variance(estimate),
            uncertainty.degrees_of_freedom,
            _fingerprint(rows.outcome, scored, *assigned),
        )
    return Area(
        value, uncertainty.std_error, uncertainty.interval(value, confidence), confidence, pairing
    )


def _fingerprint(*columns: Array | None) -> bytes:
    digest = hashlib.sha256()
    for values in columns:
        digest.update(b"none" if values is None else np.ascontiguousarray(values, float).data)
    return digest.digest()
