"""A table over the cells of two columns, for an interaction that no simple product describes."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._typing import Array, Floats
from ...posterior import scale_prior
from .._sizes import MAX_CELLS
from ._regression import Margin, Regression
from ._tables import CellTable

_PARTS = (2, 4, 8, 16)  # into which an ordered column is merged
_CELL_ODDS = 0.1  # of such a table, against a product of the same columns
_SCALES = (5.0, 1.2)  # the median and width of its scale

Grid = frozenset[tuple[int, int]]  # each feature, and its number of parts


class PairTable(NamedTuple):
    """A ``table`` that is not yet fitted, its scales' ``prior``, and its log posterior odds."""

    table: CellTable
    prior: Floats
    log_odds: float
    grid: Grid


def best_pair_table(
    regression: Regression, pair: tuple[int, int], log_prior_odds: float, used: Collection[Grid]
) -> PairTable | None:
    """Try ever finer tables that are not yet ``used``, for as long as they are likelier."""
    live = float(expit(log_prior_odds + np.log(_CELL_ODDS)))
    prior = scale_prior(live, *_SCALES)
    seen = set(used)
    best = None
    for n_parts in _PARTS:
        axes = [(feature, _merged(regression.margins[feature], n_parts)) for feature in pair]
        axes.sort(key=lambda axis: axis[1].max())
        sizes = [int(positions.max()) + 1 for _, positions in axes]
        grid = frozenset((axis[0], size) for axis, size in zip(axes, sizes, strict=True))
        if grid in seen or math.prod(sizes) > MAX_CELLS:
            continue
        seen.add(grid)

        table = CellTable(regression, axes)
        table.update_noise()
        posterior = table.propose(prior)
        log_odds = posterior.log_evidence + np.log(posterior.of_scale[1:].sum() + 1e-300)
        if best is not None and log_odds <= best.log_odds:
            break
        best = PairTable(table, prior, float(log_odds), grid)
    return best


def _merged(margin: Margin, n_parts: int) -> Array:
    """Merge an ordered feature's bins into parts of about equal weight; levels stay apart."""
    positions = np.arange(len(margin.shares))
    if margin.trend.any():
        shares = margin.shares[: margin.n_ordered]
        middles = (np.cumsum(shares) - shares / 2) / shares.sum()
        positions[: margin.n_ordered] = np.minimum(middles * n_parts, n_parts - 1)
        positions[margin.n_ordered :] = n_parts
    return np.unique(positions, return_inverse=True)[1]
