"""The one pass over rows in memory."""

from dataclasses import replace
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from .._typing import Array, Floats, Vector
from ..groups import Cells, keys_of
from ._moments import Moments, name_extras
from ._rows import Rows
from ._sums import Sums, symmetric


def accumulate(rows: Rows) -> Moments:
    """Sum the rows in one pass, with memory that does not grow with them."""
    cells = Cells([*rows.groups, rows.arm, *([rows.cluster] if rows.cluster else [])])
    width = len(rows.values) + 1
    pairs = list(combinations_with_replacement(range(width), 2))
    designed = rows.chance is not None or rows.survey is not None
    pivot = np.full((width - 1, cells.size), np.nan)
    cross = np.zeros((1 + designed, len(pairs), cells.size))
    counts = np.zeros((2 * designed, cells.size))
    higher = np.zeros((3, cells.size))
    fractional = False

    for part, cell in cells:
        index: Array | slice = part
        if rows.keep is not None:
            kept = np.flatnonzero(rows.keep[part])
            index, cell = kept + part.start, cell[kept]
        x = [
            None,
            *(
                _centre(values[index], cell, at)
                for values, at in zip(rows.values, pivot, strict=True)
            ),
        ]
        frequency, survey, design = rows.weights(index)
        fractional |= frequency is not None and bool((frequency % 1).any())
        weights = [_times(frequency, design)]
        if designed:
            weights.append(weights[0] * design)
            _add(counts[0], cell, frequency)
            _add(counts[1], cell, _times(frequency, survey))
        for totals, weight in zip(cross, weights, strict=True):
            for total, (i, j) in zip(totals, pairs, strict=True):
                _add(total, cell, _times(_times(weight, x[i]), x[j]))
        _add_higher(higher, cell, x[1], weights[-1])
        if not (outcome := rows.values[0][index]).all():
            _add(higher[2], cell, _times(frequency, (outcome == 0).astype(float)))

    filled = np.flatnonzero(cross[0, 0] > 0)
    if not np.isfinite(cross[..., filled]).all():
        raise ValueError("The outcomes or weights are too large to square. Use larger units.")
    matrices = [symmetric(totals[:, filled].T, width) for totals in cross]
    count, mass = counts[:, filled] if designed else [matrices[0][:, 0, 0]] * 2
    extras = name_extras(
        two_arm_chance=rows.two_arm_chance,
        chance=rows.chance is not None,
        survey=rows.survey is not None,
        covariates=rows.covariate_names,
        cluster=rows.cluster is not None,
        ratio=rows.is_ratio,
    )
    higher[~np.isfinite(higher)] = np.nan
    sums = Sums(pivot[:, filled].T, count, mass, matrices[0], matrices[-1], higher[:, filled].T)
    dropped, n_missing = None, 0 if rows.missing is None else len(rows.missing)
    if n_missing:
        lost = [replace(column, codes=column.codes[rows.missing]) for column in rows.groups]
        dropped = keys_of(lost, rows.names).unique()[0]
    return Moments(
        cells.keys(filled), sums, rows.names, extras, n_missing, fractional, dropped
    ).tidy()


def _centre(values: Array, cell: Array, pivot: Floats) -> Floats:
    """Subtract each cell's pivot, giving one to the cells met for the first time."""
    own = pivot.take(cell, mode="clip")
    if np.isnan(own.max(initial=0)):
        new = np.flatnonzero(np.isnan(own))
        pivot[cell[new]] = values[new]
        own[new] = pivot[cell[new]]
    return np.subtract(values, own, out=own)


def _add_higher(totals: Floats, cell: Array, centred: Any, weight: Floats | None) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        power = _times(weight, centred * centred)
        for total in totals[:2]:
            power *= centred
            _add(total, cell, power)


def _times(left: Any, right: Any) -> Any:
    """Multiply, with None standing for all ones."""
    return right if left is None else left if right is None else left * right


def _add(totals: Floats, cell: Array, values: Vector) -> None:
    np.add.at(totals, cell, 1.0 if values is None else values)
