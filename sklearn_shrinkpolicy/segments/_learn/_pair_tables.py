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

# The numbers of parts into which an ordered column's bins are merged. A finer table can follow more
# detail, and has fewer rows in each cell.
_PARTS = (2, 4, 8, 16)
# The prior odds of such a table against a product of the same columns. Higher odds favour the
# flexible table over the simpler product.
_CELL_ODDS = 0.1
# The median of the table's prior scale, in standard errors, and the spread of its logarithm. A
# higher median shrinks the cells less, and makes a faint interaction harder to detect.
_SCALES = (5.0, 1.2)

Grid = frozenset[tuple[int, int]]  # each feature, and its number of parts


class PairTable(NamedTuple):
    """An unfitted ``table``, the ``prior`` of its scale, and the log odds that it is not 0."""

    table: CellTable
    prior: Floats
    log_odds: float
    grid: Grid


def best_pair_table(
    regression: Regression, pair: tuple[int, int], log_prior_odds: float, used: Collection[Grid]
) -> PairTable | None:
    """Return the likeliest table for a pair of features, or None if there is no grid to try.

    Finer and finer grids are tried until the posterior odds stop rising. A grid is skipped if it is
    already ``used`` or has too many cells.
    """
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
        # Evidence × P(scale > 0 | data) is the posterior odds times P(scale = 0), which is near 1
        # under this prior if there are many columns.
        log_odds = posterior.log_evidence + np.log(posterior.of_scale[1:].sum() + 1e-300)
        if best is not None and log_odds <= best.log_odds:
            break
        best = PairTable(table, prior, float(log_odds), grid)
    return best


def _merged(margin: Margin, n_parts: int) -> Array:
    """Return the part that each bin belongs to, shape (n_bins,).

    Ordered bins are merged into parts of about equal weight, with one more part for the missing
    values. The levels of a categorical feature are not merged.
    """
    positions = np.arange(len(margin.shares))
    if margin.trend.any():
        shares = margin.shares[: margin.n_ordered]
        middles = (np.cumsum(shares) - shares / 2) / shares.sum()
        positions[: margin.n_ordered] = np.minimum(middles * n_parts, n_parts - 1)
        positions[margin.n_ordered :] = n_parts
    return np.unique(positions, return_inverse=True)[1]
