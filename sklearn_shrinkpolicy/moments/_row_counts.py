"""How many rows were read and used, and whether one arm lacks more outcomes than another."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.stats import fisher_exact

from .._checks import warn
from .._text import level_text
from .._typing import Array, Label
from ..exceptions import DesignWarning
from ..groups import as_objects
from ._overlap import Overlap
from ._rows import Rows

_LEVEL = 0.004  # the probability of a false alarm about missing outcomes


@dataclass(frozen=True)
class RowCounts:
    """The rows that were ``read``, the usable ones by arm, and those that lack something.

    ``no_outcome`` counts, by arm, the people who lack the outcome, and ``with_outcome`` those who
    have it. A row may stand for several people. Counts of batches are added.
    """

    read: int = 0
    missing: int = 0
    usable: Counter[Label] = field(default_factory=Counter)
    no_outcome: Counter[Label] = field(default_factory=Counter)
    with_outcome: Counter[Label] = field(default_factory=Counter)
    overlap: Overlap = field(default_factory=Overlap)

    @classmethod
    def of(cls, rows: Rows) -> "RowCounts":
        """Count one batch."""
        used = slice(None) if rows.keep is None else rows.keep
        missing = 0
        no_outcome: Counter[Label] = Counter()
        if rows.keep is not None:
            lacks_outcome = ~np.isfinite(rows.outcome)
            missing = int((rows.arm.is_missing() | lacks_outcome).sum())
            no_outcome = _by_arm(rows, lacks_outcome, rows.frequency)
        usable = _by_arm(rows, used)
        with_outcome = usable if rows.frequency is None else _by_arm(rows, used, rows.frequency)
        return cls(len(rows), missing, usable, no_outcome, with_outcome, Overlap.of(rows))

    def __add__(self, other: "RowCounts") -> "RowCounts":
        return RowCounts(
            self.read + other.read,
            self.missing + other.missing,
            self.usable + other.usable,
            self.no_outcome + other.no_outcome,
            self.with_outcome + other.with_outcome,
            self.overlap + other.overlap,
        )

    def by_reason(self, arms: tuple[Label, ...]) -> dict[str, int]:
        """Return the rows read, and the parts that add up to them."""
        used = sum(self.usable[arm] for arm in arms)
        return {
            "read": self.read,
            "used": used,
            "missing": self.missing,
            "other_arms": self.usable.total() - used,
            "zero_weight": self.read - self.missing - self.usable.total(),
        }

    def missing_by_arm(self, arms: Sequence[Label]) -> str:
        """Say how many in each arm lack an outcome."""
        return ", ".join(f"{self.no_outcome[arm]:,} of “{level_text(arm)}”" for arm in arms)

    def attrition(self, arms: Sequence[Label]) -> str | None:
        """Give the cause and the remedy if a treatment and the control lose outcomes unequally."""
        control, *treatments = ([self.no_outcome[arm], self.with_outcome[arm]] for arm in arms)
        p_value = min(fisher_exact([control, treatment]).pvalue for treatment in treatments)
        if p_value * len(treatments) >= _LEVEL:
            return None
        return (
            "Rows lack an outcome more often in one arm than in another: "
            f"{self.missing_by_arm(arms)}. If the treatment affects who goes missing, leaving "
            "those rows out biases the effects. Recover their outcomes, or fill in a value that "
            "was fixed in advance, such as 0 for no purchase."
        )


def _by_arm(rows: Rows, chosen: Array | slice, frequency: Array | None = None) -> Counter[Label]:
    """Count the chosen rows of each arm, or their people if a ``frequency`` is given."""
    people = None
    if frequency is not None:  # that of a row with no outcome has not been checked
        people = np.nan_to_num(frequency[chosen].astype(float), nan=1, posinf=1).clip(min=0)
    counts = np.bincount(rows.arm.positions(chosen), people).round().astype(np.int64).tolist()
    return Counter(dict(zip(as_objects(rows.arm.levels), counts, strict=False)))


def warn_of_attrition(rows: Rows, arms: Sequence[Label]) -> None:
    """Warn if rows were dropped for lack of an outcome more often in one of these arms."""
    if rows.missing is not None and (problem := RowCounts.of(rows).attrition(arms)):
        warn(problem, DesignWarning)
