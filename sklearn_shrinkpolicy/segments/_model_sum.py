"""A weighted sum of effect models, such as the average of two, or a net effect less its charges."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array, Floats
from ._model import EffectModel
from ._terms import Bins, TermSum


@dataclass(frozen=True, eq=False)
class ModelSum:
    """For each treatment, a ``constant`` plus the effects of some ``models`` times ``weights``."""

    constant: Floats  # (n_treatments,)
    models: tuple[EffectModel, ...] = ()
    weights: tuple[float, ...] = ()

    @classmethod
    def of(cls, model: EffectModel) -> "ModelSum":
        """Return the sum of one model alone."""
        return cls(0 * model.additive.constant, (model,), (1.0,))

    def __add__(self, other: "ModelSum") -> "ModelSum":
        constant = self.constant + other.constant
        return ModelSum(constant, self.models + other.models, self.weights + other.weights)

    def times(self, multiplier: float) -> "ModelSum":
        """Multiply the sum. With 0 it no longer depends on any feature."""
        if not multiplier:
            return ModelSum(0 * self.constant)
        weights = tuple(multiplier * weight for weight in self.weights)
        return ModelSum(multiplier * self.constant, self.models, weights)

    @property
    def parts(self) -> list[tuple[float, EffectModel]]:
        """Each model with its weight."""
        return list(zip(self.weights, self.models, strict=True))

    @property
    def features(self) -> list[int]:
        """The features that the sum depends on, sorted."""
        return sorted({feature for model in self.models for feature in model.features})

    @property
    def effect_bound(self) -> float:
        """An upper bound on the absolute value of any treatment's sum."""
        of_models = sum(abs(weight) * model.effect_bound for weight, model in self.parts)
        return float(np.abs(self.constant).max()) + of_models

    def predict(self, bins: Bins, n_rows: int) -> Floats:
        """Return the sums, shape (n_rows, n_treatments)."""
        sums = np.tile(self.constant, (n_rows, 1))
        for weight, model in self.parts:
            sums += weight * model.predict(bins, n_rows)
        return sums

    def linearised(self, bins: Array) -> TermSum:
        """Return the weighted sum of each model's ``EffectModel.linearised`` terms."""
        terms = TermSum(self.constant)
        for weight, model in self.parts:
            terms += model.linearised(bins).times(weight)
        return terms
