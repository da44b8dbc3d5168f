"""Checks of arguments, and warnings that point at the caller's line."""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from ._typing import Floats, PerGroup
from .exceptions import ShrinkPolicyWarning

_PACKAGE = str(Path(__file__).parent)


def warn(message: str, category: type[ShrinkPolicyWarning]) -> None:
    """Issue a warning from the first frame outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def quietly() -> warnings.catch_warnings:
    """Return a context without our warnings, for work that would repeat what was already said."""
    return warnings.catch_warnings(action="ignore", category=ShrinkPolicyWarning)


def is_number(value: object) -> bool:
    """Tell whether ``value`` is one real number; a bool is not."""
    return isinstance(value, Real) and not isinstance(value, bool)


def check_number(
    name: str,
    value: Any,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    strict: bool = False,
    alternative: str = "",
) -> float:
    """Return ``value`` as a finite float from ``low`` to ``high`` (ends excluded if strict)."""
    inside = is_number(value) and (low < value < high if strict else low <= value <= high)
    if inside and math.isfinite(value):
        return float(value)
    limits = [f" {'>' if strict else '>='} {low:g}"] if low > -math.inf else []
    limits += [f" {'<' if strict else '<='} {high:g}"] if high < math.inf else []
    raise ValueError(
        f"{name} must be {alternative}a finite number{' and'.join(limits)}; got {value!r}."
    )


def check_count(name: str, value: Any, low: int = 1) -> int:
    """Return ``value`` as a whole number of at least ``low``."""
    if check_number(name, value, low) % 1:
        raise ValueError(f"{name} must be a whole number; got {value!r}.")
    return int(value)


def check_choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    """Raise unless ``value`` is one of ``allowed``."""
    if not isinstance(value, str | bool | np.bool_) or value not in allowed:
        raise ValueError(f"{name} must be one of {list(allowed)}; got {value!r}.")


def check_vector(
    name: str,
    values: Any,
    size: int | None = None,
    low: float = -math.inf,
    high: float = math.inf,
    *,
    allow_nan: bool = False,
) -> Floats:
    """Return a copy as one finite float per group; a single number is repeated ``size`` times."""
    try:
        vector = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, one per group: {error}.") from None
    if vector.ndim == 0:
        vector = np.full(1 if size is None else size, vector)
    if vector.ndim != 1 or vector.size == 0 or size not in (None, vector.size):
        wanted = "one value per group" + ("" if size is None else f" ({size})")
        raise ValueError(f"{name} must have {wanted}; got the shape {vector.shape}.")
    good = np.isfinite(vector) & (vector >= low) & (vector <= high)
    if allow_nan:
        good |= np.isnan(vector)
    if not good.all():
        first = int(np.argmin(good))
        check_number(f"{name} (position {first})", float(vector[first]), low, high)
    return vector


def check_shares(shares: PerGroup, size: int) -> Floats:
    """Return shares that sum to 1; ``None`` gives equal ones."""
    vector = check_vector("shares", 1.0 if shares is None else shares, size, low=0)
    if not vector.any():
        raise ValueError("shares are all 0. Give at least one group a positive share.")
    return vector / vector.sum()


def check_matrix(name: str, values: Any, n_rows: int, n_columns: int | None = None) -> Floats:
    """Return a copy as a finite matrix with one row per group."""
    try:
        matrix = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers, one row per group: {error}.") from None
    if matrix.ndim == 1 and n_columns is None:
        matrix = matrix[:, None]
    if matrix.ndim != 2 or len(matrix) != n_rows or n_columns not in (None, matrix.shape[1]):
        raise ValueError(
            f"{name} must have the shape ({n_rows}, {n_columns or 'any'}), one row per group; "
            f"got {matrix.shape}."
        )
    if not np.isfinite(matrix).all():
        raise ValueError(f"{name} holds missing or infinite values. Give a number in every cell.")
    return matrix


def check_covariance(covariance: Any, size: int, std_error: Floats | None = None) -> Floats:
    """Return a symmetric positive semi-definite matrix that agrees with ``std_error``."""
    matrix = check_matrix("covariance", covariance, size, size)
    scale = np.sqrt(np.abs(np.diag(matrix)))
    if std_error is not None and not np.allclose(scale, std_error, rtol=1e-6, atol=0):
        raise ValueError(
            "std_error is not the square root of covariance's diagonal. Make the two agree."
        )
    scale = np.where(scale > 0, scale, scale.max() or 1.0)
    correlation = matrix / np.outer(scale, scale)
    if not np.allclose(correlation, correlation.T, rtol=0, atol=1e-8):
        raise ValueError("covariance is not symmetric. Pass the covariance of the estimates.")
    if np.linalg.eigvalsh(correlation)[0] < -1e-8 * size:
        raise ValueError(
            "covariance is not positive semi-definite: some combination of the estimates would "
            "have a negative variance. Check its entries."
        )
    return (matrix + matrix.T) / 2
