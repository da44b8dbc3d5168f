"""The outcome predicted without the treatment, by models that never saw the row."""

from collections.abc import Iterator, Sequence

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from .._typing import Array, Floats
from ..posterior import Block, fit_blocks
from ._features import Feature
from ._sample import Sample

FOLDS = 5
_CHUNK = 4096
_BOOSTED_ROWS = 500, 20_000  # the fewest worth boosting on, and the most that are needed


class Dummies:
    """Each bin as one of the features 1, 2, ..., after an intercept. ``trends`` gives each
    column's bins their standardised value, or 0 if they have no order."""

    def __init__(
        self, features: Sequence[Feature], values: Sequence[Floats], sample: Sample
    ) -> None:
        self.starts = np.cumsum([1, *(feature.size for feature in features)])
        self.width, self.blocks, self.trends = int(self.starts[-1]), [], []
        for feature, value, start, bins in zip(
            features, values, self.starts, sample.bins, strict=False
        ):
            shares = np.bincount(bins, sample.count, feature.size) / sample.count.sum()
            trend, basis = np.zeros(feature.size), np.eye(feature.size)[:, shares > 0]
            if (n := len(value)) > 1 and (inside := shares[:n]).any():
                trend[:n] = np.clip(standardised(value / np.abs(value).max(), inside), -3, 3)
                steps = np.tri(feature.size, n, -1)[:, :-1] * np.sqrt(
                    3 * (inside[1:] + inside[:-1])
                )
                steps[:n] -= inside @ steps[:n] / inside.sum()
                steps[n:] = 0
                basis = np.column_stack([trend, steps, np.eye(feature.size)[:, n:]])
            self.blocks.append(Block(slice(start, start + feature.size), basis))
            self.trends.append(trend)

    def chunks(self, bins: Array, rows: Array) -> Iterator[tuple[Array, Floats]]:
        """Yield these rows a few at a time, with their features."""
        for start in range(0, len(rows), _CHUNK):
            some = rows[start : start + _CHUNK]
            dummies = np.zeros((len(some), self.width), dtype=np.float32)
            dummies[:, 0] = dummies[
                np.arange(len(some)), bins[:, some] + self.starts[:-1, None]
            ] = 1
            yield some, dummies

    def tables(self, coefficients: Floats) -> list[Floats]:
        """Return each column's coefficients."""
        return np.split(coefficients, self.starts)[1:-1]


def standardised(values: Floats, weights: Floats) -> Floats:
    """Return values with a weighted mean of 0 and a variance of 1, or all 0."""
    values = values - np.average(values, weights=weights)
    spread = np.sqrt(np.average(values**2, weights=weights))
    return values / spread if spread > 1e-9 else 0 * values


def added(tables: Sequence[Floats], bins: Array) -> Floats:
    """Add up each row's entries in the tables, which may be fewer than the columns."""
    return sum(
        (table[at] for table, at in zip(tables, bins, strict=False)), np.zeros(bins.shape[1])
    )


def predict_baseline(
    layout: Dummies, sample: Sample, folds: Array, n_own: int
) -> tuple[Floats, Floats, list[Floats]]:
    """Return the out-of-fold residuals of an outcome with a variance near 1.

    An additive model comes first, and boosting mends what it leaves. Also return the additive
    part of the first ``n_own`` columns: out of fold, and as tables for new rows.
    """
    y, bins, weight = sample.outcome, sample.bins, sample.count * sample.design
    grams, scores = np.zeros((FOLDS, layout.width, layout.width)), np.zeros((FOLDS, layout.width))
    members = [np.flatnonzero(folds == fold) for fold in range(FOLDS)]
    for gram, score, rows in zip(grams, scores, members, strict=True):
        for some, dummies in layout.chunks(bins, rows):
            score += (weight[some] * y[some]).astype(np.float32) @ dummies
            dummies *= np.sqrt(weight[some])[:, None]
            gram += dummies.T @ dummies
    residual, own, mended = y.copy(), np.zeros(len(y)), np.zeros(len(y))
    mean = np.zeros(layout.width)
    for fold, rows in enumerate(members):
        if not 0 < len(rows) < len(y):
            continue
        gram, score = grams.sum(axis=0) - grams[fold], scores.sum(axis=0) - scores[fold]
        found = fit_blocks(gram, score, layout.blocks, sweeps=4)
        tables, mean = layout.tables(found), mean + found / FOLDS
        residual[rows] -= found[0] + added(tables, bins[:, rows])
        own[rows] = added(tables[:n_own], bins[:, rows])
        own[rows] -= np.average(own[rows], weights=weight[rows])
        train = np.flatnonzero(folds != fold)
        if len(train) >= _BOOSTED_ROWS[0] and len(bins) > 1:
            train = train[:: -(-len(train) // _BOOSTED_ROWS[1])]
            left = y[train] - found[0] - added(tables, bins[:, train])
            model = HistGradientBoostingRegressor(
                learning_rate=0.2, max_iter=15, max_depth=3, early_stopping=False, random_state=0
            ).fit(bins[:, train].T, left, None if np.ptp(weight) < 1e-9 else weight[train])
            pieces = np.array_split(rows, 1 + len(rows) // 100_000)
            mended[rows] = np.concatenate([model.predict(bins[:, some].T) for some in pieces])
    trust = np.clip(weight @ (mended * residual) / (weight @ mended**2 or 1), 0, 1)
    return residual - trust * mended, own, layout.tables(mean)[:n_own]
