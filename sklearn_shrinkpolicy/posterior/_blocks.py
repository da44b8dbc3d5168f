"""A regression whose coefficients come in blocks, each with a scale of its own that may be 0.

The scales are integrated on a grid, one block at a time given the others' means. That is a
mean-field approximation. How common each scale is, is learned from the other blocks.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from .._typing import Array, Floats

_GRID = np.append(0, np.geomspace(0.35, 360, 21))  # deviations, in errors of the intercept
_LIVE, _TYPICAL, _WIDTH, _PRIOR_BLOCKS = 0.5, 1.5, 0.9, 4.0  # chosen in benchmarks/segments.py


@dataclass(frozen=True)
class Block:
    """The coefficients of the features ``at`` are ``basis`` times independent normal ones.

    ``live`` is the prior chance that they are not 0, for a block that is unlike the others.
    """

    at: Array | slice
    basis: Floats
    live: float | None = None


def _prior(live: float = _LIVE) -> Floats:
    z = np.log(_GRID[1:] / _TYPICAL) / _WIDTH
    slab = np.exp(-(z**2) / 2) + 1e-3
    return np.append(1 - live, live * slab / slab.sum())


def fit_blocks(
    gram: Floats,
    score: Floats,
    blocks: Sequence[Block],
    parts: Floats | None = None,
    sweeps: int = 20,
) -> Floats:
    """Return the posterior mean of β, when ``score`` is normal with the mean ``gram``·β.

    Feature 0 is the intercept, with a flat prior. The score's covariance is ``gram`` too, but a
    direction in which its independent ``parts`` (rows) vary more is trusted less.
    """
    means = gram[0] / gram[0, 0]
    centred = gram - np.outer(means, gram[0])
    columns, sizes, stated = [], [], []
    for block in blocks:
        values, vectors = np.linalg.eigh(
            block.basis.T @ centred[block.at][:, block.at] @ block.basis
        )
        if (kept := values > max(1e-5 * gram[0, 0], 1e-4 * values.max(initial=0))).any():
            columns.append(np.zeros((len(gram), kept.sum())))
            columns[-1][block.at] = block.basis @ vectors[:, kept] / np.sqrt(values[kept])
            sizes.append(values[kept] / values[kept].sum())
            stated.append(None if block.live is None else _prior(block.live))
    coefficients = np.append(score[0] / gram[0, 0], 0 * score[1:])
    if not columns:
        return coefficients
    whiten = np.hstack(columns)
    whiten[0] -= means @ whiten
    overlap, left = whiten.T @ gram @ whiten, score @ whiten
    noise = np.ones(len(left))
    if parts is not None:
        noise = np.maximum(((parts @ whiten) ** 2).sum(axis=0), 1)
    total = noise + _GRID[:, None] ** 2 * np.concatenate(sizes)
    ends = np.cumsum([0, *map(len, sizes)])
    spans = list(map(slice, ends[:-1], ends[1:]))
    levels, kept_part = -np.add.reduceat(np.log(total), ends[:-1], axis=1).T / 2, 1 - noise / total
    prior, halves, found = _prior(), 0.5 / total, np.zeros(len(left))
    chances, counts = np.zeros((len(spans), len(_GRID))), _PRIOR_BLOCKS * prior
    # the strongest go first, so that a weak relative does not take their credit
    strength = [
        logsumexp(level - halves[:, at] @ left[at] ** 2, b=prior)
        - level[0]
        + halves[0, at] @ left[at] ** 2
        for level, at in zip(levels, spans, strict=True)
    ]
    order = np.argsort(np.negative(strength), kind="stable")
    for _ in range(sweeps):
        before = found.copy()
        for index in order:
            at, own = spans[index], stated[index]
            z, counts = left[at] + found[at], counts - chances[index]
            log = levels[index] - halves[:, at] @ (z * z)
            chance = (counts if own is None else own) * np.exp(log - log.max())
            chances[index] = chance = chance / chance.sum()
            mean, counts = chance @ kept_part[:, at] * z, counts + chance
            left -= (mean - found[at]) @ overlap[at]
            found[at] = mean
        if np.abs(found - before).max() < 0.02:
            break
    return coefficients + whiten @ found
