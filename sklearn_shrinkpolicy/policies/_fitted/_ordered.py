"""The best decisions under ``monotone``, from a general solver that is kept quiet and short."""

import ctypes
import math
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from ..._typing import Array, Floats
from ._knapsack import warn_if_unproved

_SCALE = 1e6  # lifts gains and shares far above the solver's absolute tolerances
_WORK = 50_000  # cells times nodes of the search
_ATTEMPTS = 40
_OUTPUT_LOCK = threading.Lock()


def _steps(shape: tuple[int, ...]) -> Any:
    """Return the matrix of each cell's decision less that of the next in an order."""
    number = np.arange(math.prod(shape)).reshape(shape)
    identity = sparse.eye_array(number.size, format="csr")
    pairs = (
        [np.delete(number, end, axis).ravel() for end in (-1, 0)] for axis in range(1, len(shape))
    )
    return sparse.vstack([identity[earlier] - identity[later] for earlier, later in pairs])


def ordered_prices(shape: tuple[int, ...], gains: Floats, loads: Floats, limits: Floats) -> Floats:
    """Return each limit's price, if cells could be treated in part."""
    if not (len(limits) and gains.any()):
        return 0 * limits
    unit, scale = np.abs(gains).max(), np.maximum(np.abs(loads).sum(axis=1), 1e-300)
    matrix = sparse.vstack([sparse.coo_array(loads / scale[:, None]), _steps(shape)])
    most = np.append(limits / scale, np.zeros(matrix.shape[0] - len(limits)))
    result = linprog(-gains / unit, matrix, most, bounds=(0, 1))
    return unit * np.maximum(-result.ineqlin.marginals[: len(limits)], 0) / scale


def best_ordered(
    shape: tuple[int, ...], gains: Floats, tie: Floats, loads: Floats, limits: Floats
) -> Array:
    """Solve with the general solver, when treating a cell treats the later ones along each axis."""
    size, unit = len(gains), (np.abs(gains).max() or 1.0) / _SCALE
    rules = [LinearConstraint(_steps(shape), ub=0)]
    scale = np.abs(loads).sum(axis=1)
    loads, limits = (
        loads / np.where(scale > 0, scale, 1)[:, None],
        limits / np.where(scale > 0, scale, 1),
    )
    # a little more room than is allowed, so that the solver's rounding shuts nothing out
    rules += [LinearConstraint(_SCALE * loads, ub=_SCALE * (limits + 1e-8))] * bool(len(limits))
    bonus = min(1e-4, np.abs(gains[gains != 0]).min(initial=np.inf) / unit / (2 * size))
    bound = np.maximum(gains, 0).sum()
    for attempt in range(_ATTEMPTS + 4):
        with _silenced():
            result = milp(
                -(gains / unit + bonus * tie),
                integrality=np.ones(size),
                bounds=Bounds(0, 1),
                constraints=rules,
                options={"mip_rel_gap": 0, "node_limit": max(_WORK // size, 20)},
            )
        if result.x is None:
            break
        if attempt < _ATTEMPTS:
            bound = min(bound, -result.mip_dual_bound * unit)
        chosen = np.round(result.x).astype(np.int64)
        if (loads @ chosen <= limits + 1e-12).all():
            if result.status or attempt >= _ATTEMPTS:
                warn_if_unproved(bound - gains @ chosen, gains @ chosen)
            return chosen
        if attempt < _ATTEMPTS - 1:  # the solver takes 0.999999 for 1: shut out that one solution
            rules.append(LinearConstraint(2.0 * chosen - 1, ub=chosen.sum() - 1))
        else:
            margin = 10.0 ** (attempt - _ATTEMPTS - 5)
            rules.append(
                LinearConstraint(_SCALE * loads, ub=_SCALE * np.maximum(limits - margin, 0))
            )
    warn_if_unproved(bound, 0.0)
    return np.zeros(size, dtype=np.int64)


@contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS prints debugging lines to the process's standard output, whatever its options say."""
    with _OUTPUT_LOCK, open(os.devnull, "w") as sink:
        try:
            saved = os.dup(1)
        except OSError:  # there is no standard output
            yield
            return
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            if os.name == "posix":
                ctypes.CDLL(None).fflush(None)
            os.dup2(saved, 1)
            os.close(saved)
