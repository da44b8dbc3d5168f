"""The columns of a summary table that a user holds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._checks import check_covariance, check_number, check_shares, check_vector, warn
from .._typing import Array, Floats, PerGroup, Table, Vector
from ..exceptions import InputWarning
from ..groups import align_keys, check_distinct, locate_all, numbers, read_keys, split_keyed
from ._summary_checks import warn_if_misnamed


class ArmSummary(NamedTuple):
    """One arm's people, mean outcome and sum of squares about it; each of shape (n_groups,)."""

    n: Floats
    mean: Floats
    squares: Floats


class SummaryTable:
    """Reads the columns of a table with one row per group, checked and in the groups' order.

    ``first`` is the first column, and ``name`` is its argument's name. It sets the number of
    groups, and gives their keys if ``groups`` is None.
    """

    def __init__(self, first: Any, groups: Table, name: str) -> None:
        self._index = first.index if isinstance(first, pd.Series) else None
        if isinstance(first, Mapping):
            default_keys: Any = list(first)
            size = len(default_keys)
        else:
            size = len(numbers(np.atleast_1d(first), name))
            default_keys = np.arange(size) if self._index is None else self._index
        if size == 0:
            raise ValueError(f"{name} is empty. Give one value per group.")
        if self._index is None and isinstance(groups, pd.Series | pd.DataFrame):
            self._index = groups.index
        keys = read_keys(default_keys if groups is None else self._in_row_order(groups))
        if len(keys) != size:
            raise ValueError(f"groups has {len(keys)} keys but {name} has {size} values.")
        self.keys, self._order = check_distinct(keys, "groups")

    def vector(
        self, name: str, values: Vector, low: float = -np.inf, allow_nan: bool = False
    ) -> Floats:
        """Return one number per group, matched by key or else by position."""
        order = self._order
        values = self._in_row_order(values)
        if isinstance(values, Mapping) or self._has_group_labels(values, name):
            labels, values = split_keyed(values)
            order = self._locate(labels, name)
            return check_vector(name, numbers(values, name), None, low, allow_nan=allow_nan)[order]
        if np.ndim(values):
            values = numbers(values, name)
        return check_vector(name, values, len(order), low, allow_nan=allow_nan)[order]

    def _in_row_order(self, values: Vector) -> Any:
        """Put a pandas column in the table's row order, if it has the same index labels."""
        rows = self._index
        if rows is None or not isinstance(values, pd.Series | pd.DataFrame) or not rows.is_unique:
            return values
        same_rows = len(values) == len(rows) and rows.isin(values.index).all()
        return values.reindex(rows) if same_rows and values.index.names == rows.names else values

    def _locate(self, labels: Vector, name: str) -> Array:
        return locate_all(align_keys(labels, self.keys, name), self.keys, name)

    def _has_group_labels(self, values: Vector, name: str) -> bool:
        """A Series is matched by label, unless it is just another column of the same table."""
        if not isinstance(values, pd.Series | pd.DataFrame):
            return False
        index = values.index
        rows = self._index
        same_table = rows is not None and index.equals(rows)
        if same_table and (index.names == getattr(rows, "names", None) or not self._is_keys(index)):
            return False
        # pandas also makes a RangeIndex of keys that happen to be evenly spaced integers
        if not isinstance(index, pd.RangeIndex) or index.name is not None:
            return True
        if not self._is_keys(index):
            return False
        by_label = self._locate(index, name)
        if (index.start, index.step) == (0, 1) and not np.array_equal(by_label, self._order):
            raise ValueError(
                f"The index of {name} is 0, 1, 2, ..., which could be positions or group keys, and "
                "the two disagree. Pass an array to match by position, or a dict to match by key."
            )
        return True

    def _is_keys(self, index: pd.Index) -> bool:
        keys = read_keys(index)
        if len(keys.levels) != len(self.keys.levels) or not index.is_unique:
            return False
        return bool((keys.locate(self.keys) >= 0).all())

    def estimates(self, estimate: Vector) -> Floats:
        """Return the estimates, of which some may be missing."""
        values = self.vector("estimate", estimate, allow_nan=True)
        if np.isnan(values).all():
            raise ValueError("Every estimate is missing. Give at least one.")
        return values

    def require(self, name: str, values: Floats, known: Array) -> None:
        """Raise if a group that has an estimate lacks one of these values."""
        if (lacking := known & np.isnan(values)).any():
            raise ValueError(
                f"{name} is missing for the group {self.keys[lacking].describe()}. Give "
                "it, or set that estimate to NaN so that the other groups decide it."
            )

    def std_errors(self, std_error: Vector, variance: Vector) -> Floats | None:
        """Return the standard errors, from whichever was given."""
        if variance is None:
            warn_if_misnamed("std_error", std_error, "standard errors")
            return None if std_error is None else self.vector("std_error", std_error, 0, True)
        if std_error is not None:
            raise ValueError("Give std_error or sampling_variance, not both.")
        warn_if_misnamed("sampling_variance", variance, "variances")
        return np.sqrt(self.vector("sampling_variance", variance, 0, True))

    def intervals(
        self, estimate: Vector, lower: Vector, upper: Vector, level: float, ratio: bool
    ) -> tuple[Floats, Floats]:
        """Return the estimates and their standard errors, in logarithms if they are ratios."""
        z = ndtri((1 + check_number("level", level, 0, 1, strict=True)) / 2)
        middle = self.estimates(estimate)
        low = self.vector("lower", lower, allow_nan=True)
        high = self.vector("upper", upper, allow_nan=True)
        self.require("An end of the interval", low + high, ~np.isnan(middle))
        wrong = (low > middle) | (middle > high) | (ratio & (low <= 0))
        if wrong.any():
            order = "0 < lower <= estimate <= upper" if ratio else "lower <= estimate <= upper"
            raise ValueError(
                f"The group {self.keys[wrong].describe()} does not have {order}. Check the order "
                "of the columns."
            )

        if ratio:
            middle, low, high = np.log([middle, low, high])
        lopsided = np.abs(low + high - 2 * middle) > 0.2 * (high - low)
        if lopsided.any():
            advice = (
                "its standard error is rough" if ratio else "if they are ratios, pass ratio=True"
            )
            warn(
                f"The interval of the group {self.keys[lopsided].describe()} is lopsided; "
                f"{advice}.",
                InputWarning,
            )
        return middle, (high - low) / (2 * z)

    def counts(self, arm: str, count: Vector, events: Vector) -> ArmSummary:
        """Return one arm of a yes/no outcome."""
        count = self.vector(f"n_{arm}", count, low=0)
        events = self.vector(f"events_{arm}", events, low=0)
        wrong = (events > count) | (np.abs(events - np.rint(events)) > 1e-6)
        if wrong.any():
            raise ValueError(
                f"events_{arm} must be a whole number, at most n_{arm}, which it is not in the "
                f"group {self.keys[wrong].describe()}. Give counts of people, not rates."
            )
        rate = events / np.where(count > 0, count, 1)
        return ArmSummary(count, rate, events * (1 - rate))

    def shares(self, shares: PerGroup) -> Floats:
        values = None if shares is None else self.vector("shares", shares, low=0)
        return check_shares(values, len(self.keys))

    def covariance(self, covariance: Any, std_errors: Floats | None, known: Array) -> Floats:
        """Return the covariance in the groups' order, with 0 for those that have no estimate."""
        size = len(known)
        rows = columns = self._order
        matrix = np.array(covariance, dtype=float)
        if self._has_group_labels(covariance, "covariance"):
            rows, columns = (
                self._locate(labels, "covariance")
                for labels in (covariance.index, covariance.columns)
            )
        elif matrix.shape != (size, size):
            raise ValueError(f"covariance must have the shape {(size, size)}; got {matrix.shape}.")
        matrix = np.where(np.outer(known, known), matrix[np.ix_(rows, columns)], 0)
        return check_covariance(
            matrix, size, None if std_errors is None else np.where(known, std_errors, 0)
        )

    def arm(
        self, arm: str, count: Vector, mean: Vector, variance: Vector, std: Vector
    ) -> ArmSummary:
        """Return one arm's counts, means and sums of squares."""
        warn_if_misnamed(f"mean_{arm}", mean, "means", of_arm=True)
        count = self.vector(f"n_{arm}", count, low=0)
        mean = self.vector(f"mean_{arm}", mean, allow_nan=True)
        if (variance is None) == (std is None):
            raise TypeError(f"Give var_{arm} or std_{arm}, and not both.")
        warn_if_misnamed(f"var_{arm}", variance, "variances", of_arm=True)
        warn_if_misnamed(f"std_{arm}", std, "standard deviations", of_arm=True)
        if std is None:
            variance = self.vector(f"var_{arm}", variance, low=0, allow_nan=True)
        else:
            variance = self.vector(f"std_{arm}", std, low=0, allow_nan=True) ** 2
        if (lacking := (count > 0) & np.isnan(mean)).any():
            raise ValueError(
                f"mean_{arm} is missing for the group {self.keys[lacking].describe()}. Give it, or "
                f"set its n_{arm} to 0."
            )
        lacking = (count > 1) & np.isnan(variance)
        if lacking.any() and not (variance[count > 1] >= 0).any():
            raise ValueError(f"var_{arm} is missing for every group, so there is none to borrow.")
        if lacking.any():
            warn(
                f"var_{arm} is missing for the group {self.keys[lacking].describe()}; the arm's "
                "pooled variance is used there.",
                InputWarning,
            )
        squares = np.where(count > 1, variance * (count - 1), 0)
        return ArmSummary(count, np.nan_to_num(mean), squares)
