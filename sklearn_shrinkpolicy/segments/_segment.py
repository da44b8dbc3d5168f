"""A segment: for each feature that it depends on, a mask of the bins that it holds."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._typing import Array
from ._terms import Bins

MAX_SEGMENTS = 64

Segment: TypeAlias = dict[int, Array]


def assign(segments: Sequence[Segment], bins: Bins, n_rows: int) -> Array:
    """Return each row's segment number, shape (n_rows,).

    The segments must partition the rows: a row that is in no later segment gets the number 0.
    """
    numbers = np.zeros(n_rows, dtype=np.intp)
    for number, segment in enumerate(segments[1:], start=1):
        is_held = np.ones(n_rows, dtype=bool)
        for feature, mask in segment.items():
            is_held &= mask.take(bins[feature])
        numbers[is_held] = number
    return numbers
