"""Numbers that have passed through a 4-byte column, where 0.1 becomes 0.10000000149011612."""

import numpy as np

from .._typing import Array

# How far a text file may move a 4-byte number, relative to its size, by keeping only 15 digits.
_WRITING_ERROR = 2e-14


def widen(values: Array) -> Array:
    """Convert to float64, and undo float32 rounding: 0.10000000149011612 becomes 0.1.

    A value is restored if it is the float32 form of a decimal with at most six significant digits,
    even after a text file has cut that form to 15 digits. Whole numbers, and numbers of 100,000 or
    more in size, are left as they are.
    """
    values = values.astype(float, copy=False)
    with np.errstate(over="ignore", invalid="ignore"):
        rounding = np.abs(values.astype(np.float32) - values)
    fits_float32 = rounding <= _WRITING_ERROR * np.abs(values)
    if not np.count_nonzero(fits_float32):
        return values
    suspects = np.flatnonzero(fits_float32 & (values != np.rint(values)))
    size = np.abs(values[suspects])
    suspects = suspects[(size > 1e-16) & (size < 1e5)]
    if not len(suspects):
        return values

    stored = values[suspects]
    scale = 10.0 ** (5 - np.floor(np.log10(np.abs(stored))))
    six_digits = np.rint(stored * scale) / scale
    narrowed = six_digits.astype(np.float32)
    # 2.5 is exact in both widths, so its neighbours are other numbers
    was_rounded = (narrowed == stored.astype(np.float32)) & (narrowed != six_digits)
    values = values.copy()
    values[suspects] = np.where(was_rounded, six_digits, stored)
    return values


def narrow_twin(number: float) -> tuple[float, float] | None:
    """Return the other numbers that :func:`widen` reads as this one, as a centre and a distance.

    The centre is what a 4-byte column holds for the number. Return None if there are no others.
    """
    with np.errstate(over="ignore"):
        twin = float(np.float32(number))
    if twin == number or widen(np.array([twin]))[0] != number:
        return None
    return twin, _WRITING_ERROR * abs(twin)
