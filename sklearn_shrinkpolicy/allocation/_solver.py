"""Integer programmes, by the HiGHS solver in SciPy."""

import ctypes
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from .._typing import Floats

SCALE = 1e6  # lifts gains and shares far above the solver's absolute tolerances

_WORK = 50_000  # limits the search: the number of variables times the number of nodes
_OUTPUT_LOCK = threading.Lock()


def maximise(objective: Floats, constraints: list[LinearConstraint]) -> Any:
    """Maximise a linear objective over variables that are 0 or 1, and return SciPy's result.

    The search is limited by its number of nodes, and not by time.
    """
    with _silenced():
        return milp(
            -objective,
            integrality=np.ones(len(objective)),
            bounds=Bounds(0, 1),
            constraints=constraints,
            options={"mip_rel_gap": 0, "node_limit": max(_WORK // len(objective), 20)},
        )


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
