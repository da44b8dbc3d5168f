"""Who is held out of a policy, or given a random arm, by a hash of their identifier.

The MD5 digest of "SALT:IDENTIFIER" gives two numbers of 32 bits. The first number is the unit's
place on a line from 0 to 2³². Units at the start of the line are held out, and get the control.
Units at its end are explored, and get a random arm, which the second number picks. So raising
either share adds people to that set, and removes nobody from it.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from ..._checks import check_number
from ..._options import option
from ..._typing import Array, Floats, Label, Name, Vector
from ...moments import label_array, propensity_name

N_PLACES = 2**32
# A whole number, in any of its spellings. The first two groups hold its sign and its digits.
WHOLE_NUMBER = "^(-?)0*([0-9]+)([.]0*)?$"
_ROWS_AT_ONCE = 2**18
# What pandas infers for values whose text is the same everywhere. UUIDs count as "mixed".
_EXACT_KINDS = ("string", "integer", "mixed-integer", "decimal", "mixed", "empty")


@dataclass(frozen=True)
class Lottery:
    """The column that identifies a ``unit``, the shares held out and explored, and the salt."""

    unit: Name
    holdout: float
    explore: float
    salt: str
    arms: tuple[Label, ...]

    @classmethod
    def of(
        cls, unit: Name, holdout: float, explore: float, salt: str, arms: tuple[Label, ...]
    ) -> "Lottery | None":
        """Check a user's arguments. Return None if they ask for no lottery."""
        holdout = check_number("holdout", holdout, 0, 1)
        explore = check_number("explore", explore, 0, 1)
        if holdout + explore > 1:
            raise ValueError("holdout and explore add up to more than 1. Lower one of them.")
        if not isinstance(salt, str):
            raise ValueError(f"salt must be text, such as the campaign's name; got {salt!r}.")
        if unit is None and (holdout or explore or salt):
            raise ValueError(
                f"A holdout, exploration or salt needs {option('unit')}: the column that "
                "identifies each person."
            )
        return None if unit is None else cls(unit, holdout, explore, salt, arms)

    @property
    def propensity_names(self) -> list[str]:
        """The name of the column for each arm's propensity."""
        return list(map(propensity_name, self.arms))

    @property
    def propensities(self) -> Floats:
        """The probability of each arm (columns), given the policy's decision (rows)."""
        n_arms = len(self.arms)
        table = (1 - self.holdout - self.explore) * np.eye(n_arms) + self.explore / n_arms
        table[:, 0] += self.holdout
        return table.round(12).clip(0, 1)  # so that 0.9 + 0.1 is exactly 1

    @property
    def end_of_holdout(self) -> int:
        """The first place on the line that is not held out."""
        return round(self.holdout * N_PLACES)

    @property
    def start_of_explored(self) -> int:
        """The first place on the line that is explored."""
        return N_PLACES - round(self.explore * N_PLACES)

    @property
    def arm_starts(self) -> list[int]:
        """For each arm, the lowest value of the second hashed number that picks that arm."""
        return [N_PLACES * arm // len(self.arms) for arm in range(len(self.arms))]

    def positions(self, labels: Vector) -> Array:
        """Return each label's position in ``arms``, or −1 if it is none of them."""
        return pd.Index(label_array(self.arms)).get_indexer(np.asarray(labels))

    def propensity_columns(self, decisions: Array) -> dict[str, Floats]:
        """Return each arm's propensities by name, for decisions at these positions in ``arms``."""
        return dict(zip(self.propensity_names, self.propensities[decisions].T, strict=True))

    def assigned(self, units: Vector, decisions: Array) -> Array:
        """Return each row's position in ``arms``, given the position that the policy decided on."""
        place, pick = self._numbers(units).T.astype(np.int64)
        assigned = np.where(place < self.end_of_holdout, 0, decisions)
        is_explored = place >= self.start_of_explored
        assigned[is_explored] = np.searchsorted(self.arm_starts, pick[is_explored], "right") - 1
        return assigned

    def _numbers(self, units: Vector) -> Array:
        """Return each unit's two numbers, shape (n_rows, 2)."""
        identifiers = self._checked(units)
        prefix = f"{self.salt}:"
        digests = bytearray()
        for start in range(0, len(identifiers), _ROWS_AT_ONCE):
            spelled = _spelled(identifiers.iloc[start : start + _ROWS_AT_ONCE])
            if "" in spelled:
                raise self._unidentified("is blank in some rows")
            # This loops over the rows, since hashlib has no call for a whole array.
            digests += b"".join(
                [hashlib.md5(f"{prefix}{unit}".encode()).digest() for unit in spelled]
            )
        return np.frombuffer(digests, ">u4").reshape(-1, 4)[:, :2]

    def _checked(self, units: Vector) -> pd.Series:
        """Return the identifiers as whole numbers, or as values whose text is exact."""
        identifiers = units if isinstance(units, pd.Series) else pd.Series(np.asarray(units))
        if identifiers.isna().any():
            raise self._unidentified("is blank in some rows")
        if isinstance(identifiers.dtype, pd.CategoricalDtype):
            identifiers = identifiers.astype(identifiers.cat.categories.dtype)
        identifiers = identifiers.infer_objects()
        if identifiers.dtype.kind == "f":
            values = identifiers.to_numpy()
            is_exact = np.abs(values) < 2.0 ** (np.finfo(values.dtype).nmant + 1)
            if not is_exact.all() or (values % 1).any():
                raise self._unidentified("has fractions, or numbers that may have lost digits")
            return identifiers.astype(np.int64)
        if infer_dtype(identifiers) not in _EXACT_KINDS:
            raise self._unidentified(f"holds {infer_dtype(identifiers)} values")
        return identifiers

    def _unidentified(self, fault: str) -> ValueError:
        return ValueError(
            f"The unit column {self.unit!r} {fault}. Give every row an identifier, as text or as "
            "a whole number."
        )


def _spelled(identifiers: pd.Series) -> list[int] | list[str]:
    """Return values whose text is the same for 7, "7", " 007" and "7.0"."""
    if identifiers.dtype.kind in "iu":
        return identifiers.tolist()
    texts = identifiers.astype(str).str.strip(" ")
    may_change = texts.str.startswith(("0", "-0")) | texts.str.contains(".", regex=False)
    if may_change.any():
        texts[may_change] = texts[may_change].str.replace(WHOLE_NUMBER, r"\1\2", regex=True)
    return texts.to_numpy(object).tolist()
