"""The shrunk model of each row's effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from .._typing import Array, Floats
from ..posterior import Block, fit_blocks
from ._baseline import FOLDS, Dummies, added, predict_baseline, standardised
from ._features import Feature
from ._sample import Sample

_MAX_PAIRED = 20  # columns
_MAX_PARTS = 2000
_FOLLOWS_BASELINE = 0.9  # the prior chance that effects vary with the predicted outcome


@dataclass(frozen=True, eq=False)
class EffectModel:
    """Each treatment's gross effect is a ``constant``, plus its ``tables``' entries for the row's
    bins, plus ``products``·(u⊗u).

    u holds 1, the outcome that the ``baseline`` tables predict, and the ``scores`` of the
    ``paired`` columns. ``error`` is the standard error of an average effect.
    """

    constant: Floats
    tables: list[Floats]
    baseline: list[Floats]
    paired: list[int]
    scores: list[Floats]
    products: Floats
    error: float

    def inputs(self, bins: Array, baseline: Floats | None = None) -> Floats:
        """Return u, with a column for each row."""
        scores = (score[bins[at]] for at, score in zip(self.paired, self.scores, strict=True))
        baseline = added(self.baseline, bins) if baseline is None else baseline
        return np.array([np.ones(len(baseline)), baseline, *scores])

    def predict(self, bins: Array) -> Floats:
        """Return the effects, with a column for each treatment."""
        effects = np.empty((bins.shape[1], len(self.constant)))
        for start in range(0, len(effects), 1 << 15):
            some = bins[:, start : start + (1 << 15)]
            u = self.inputs(some)
            found = self.constant + (self.products @ u * u).sum(axis=1).T
            effects[start : start + len(found)] = found + sum(
                t[at] for t, at in zip(self.tables, some, strict=False)
            )
        return effects

    def importances(self, bins: Array, weight: Floats) -> Floats:
        """Return the variance that each column adds to the effects, or shares with another."""
        step = 1 + len(weight) // 20_000
        bins, weight = bins[:, ::step], weight[::step] / weight[::step].sum()
        u, found = self.inputs(bins), np.zeros(len(self.tables))
        slopes = (self.products + self.products.mT) @ u
        for at, table in enumerate(self.tables):
            own = table[bins[at]].T + slopes[:, 1] * self.baseline[at][bins[at]]
            if at in self.paired:
                own += slopes[:, (place := 2 + self.paired.index(at))] * u[place] / 2
            found[at] = ((own - own @ weight[:, None]) ** 2 @ weight).sum()
        return found


def fit_model(
    features: Sequence[Feature],
    values: Sequence[Floats],
    sample: Sample,
    n_own: int,
    rng: np.random.Generator,
) -> EffectModel:
    """Regress the outcome's residual on (arm − chance)·effect(x).

    The features after the first ``n_own`` only serve to cut the noise.
    """
    centred = sample.outcome - np.average(sample.outcome, weights=sample.count)
    unit = float(np.sqrt(np.average(centred**2, weights=sample.count))) if np.ptp(centred) else 0.0
    sample, folds = replace(sample, outcome=centred / unit if unit else 0 * centred).dealt(
        FOLDS, rng
    )
    layout = Dummies(features, values, sample)
    residual, own, baseline = predict_baseline(layout, sample, folds, n_own)
    sample = replace(sample, bins=sample.bins[:n_own], outcome=residual)
    layout = Dummies(features[:n_own], values[:n_own], sample)
    model, own = _with_inputs(layout, sample, baseline, own)
    # every arm is compared with the largest, so that a small control's noise cancels
    sizes = np.bincount(sample.arm, sample.count)
    base, width = int(sizes.argmax()), 2 + len(model.paired)
    first, second = np.triu_indices(width - 2, 1)
    pairs = np.append([0, 1], first + 2), np.append([1, 1], second + 2)
    found, errors = np.zeros((len(sizes), layout.width + len(pairs[0]))), []
    for arm in np.delete(np.arange(len(sizes)), base).tolist():
        found[arm], error = _compare(layout, model, pairs, sample, own, arm, base)
        errors.append(error)
    found = unit * (found[1:] - found[0])
    products = np.zeros((len(found), width, width))
    products[:, *pairs] = found[:, layout.width :]
    return replace(
        model,
        constant=found[:, 0],
        tables=layout.tables(found.T),
        products=products,
        error=unit * min(errors),
    )


def _with_inputs(
    layout: Dummies, sample: Sample, baseline: list[Floats], own: Floats
) -> tuple[EffectModel, Floats]:
    """Standardise the baseline, and pair the columns that it depends on most."""
    shares = [
        np.bincount(b, sample.count, len(t)) / sample.count.sum()
        for b, t in zip(sample.bins, baseline, strict=True)
    ]
    baseline = [table - share @ table for table, share in zip(baseline, shares, strict=True)]
    spread = np.sqrt(np.average(own**2, weights=sample.count))
    scale = 1 / spread if spread > 1e-6 else 0.0
    strength = [-share @ table**2 for table, share in zip(baseline, shares, strict=True)]
    paired = np.sort(np.argsort(strength, kind="stable")[:_MAX_PAIRED]).tolist()
    scores = [
        layout.trends[at]
        if layout.trends[at].any()
        else np.clip(standardised(baseline[at], shares[at]), -3, 3)
        for at in paired
    ]
    tables = [scale * table for table in baseline]
    return EffectModel(np.zeros(0), [], tables, paired, scores, np.zeros(0), 0.0), scale * own


def _compare(
    layout: Dummies,
    model: EffectModel,
    pairs: tuple[Array, Array],
    sample: Sample,
    own: Floats,
    arm: int,
    base: int,
) -> tuple[Floats, float]:
    """Return the coefficients of one arm against another, and the error of their mean."""
    rows = np.flatnonzero((sample.arm == arm) | (sample.arm == base))
    weight = np.zeros(len(sample.arm))
    weight[rows] = sample.count[rows] * sample.design[rows]
    dose = (sample.arm == arm) - np.average(sample.arm == arm, weights=weight)
    y, width = (
        sample.outcome - np.average(sample.outcome, weights=weight),
        layout.width + len(pairs[0]),
    )
    mass = weight @ dose**2
    average = weight @ (dose * y) / mass
    y = y - average * dose
    variance = max((weight * sample.design) @ (dose * y) ** 2 / mass, 1e-8)
    # merged clusters are still independent, and a count of n has the spread of √n rows
    owner = np.arange(len(y)) if sample.cluster is None else sample.cluster
    moves = weight * dose * y / (np.sqrt(sample.count) if sample.cluster is None else 1)
    gram, score = np.zeros((width, width)), np.zeros(width)
    parts = np.zeros((min(_MAX_PARTS, owner.max() + 1), width))
    for some, dummies in layout.chunks(sample.bins, rows):
        u = model.inputs(sample.bins[:, some], own[some]).T.astype(np.float32)
        inputs = np.hstack([dummies, u[:, pairs[0]] * u[:, pairs[1]]])
        score += (weight[some] * dose[some] * y[some]).astype(np.float32) @ inputs
        entries = moves[some].astype(np.float32), (owner[some] % len(parts), np.arange(len(some)))
        parts += sparse.csr_array(entries, shape=(len(parts), len(some))) @ inputs
        inputs *= (np.sqrt(weight[some]) * np.abs(dose[some]))[:, None]
        gram += inputs.T @ inputs
    if sample.cluster is not None:
        variance = max(variance, parts[:, 0] @ parts[:, 0] / mass)
    line, *extra = np.split(np.arange(layout.width, width), [1, 2])
    blocks = [*layout.blocks, Block(line, np.eye(1), _FOLLOWS_BASELINE)]
    blocks += [Block(at, np.eye(len(at))) for at in extra if len(at)]
    found = fit_blocks(gram / variance, score / variance, blocks, parts / variance)
    found[0] += average
    return found, float(np.sqrt(variance / mass))
