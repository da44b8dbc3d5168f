"""What an analysis is asked, and by whom."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._checks import check_choice, check_number
from .._options import option
from .._text import level_text
from .._typing import Floats, Label
from ..groups import is_keyed


class Line(NamedTuple):
    """One labelled statement."""

    label: str
    text: str


class Check(NamedTuple):
    """A failed check's ``message`` names the place, the likely cause and the remedy.

    A check that was not ``tested``, or not in full, has found no fault, so it counts as ``passed``.
    """

    passed: bool
    message: str
    tested: bool = True

    @classmethod
    def untested(cls, message: str) -> "Check":
        """Return a check that could not be made, for the reason in the message."""
        return cls(passed=True, message=message, tested=False)


@dataclass(frozen=True)
class Context:
    """The arguments of ``analyze``, and what the wording depends on.

    ``saved_as`` is the command's ``--out``. ``notes`` say what the outcome is, or how it was read.
    ``checks`` were made on what the outcome came from, and overrule those of the outcome itself.
    ``is_summary`` tells that the user gave a summary table, for which no design can be stated.
    ``is_plain_test`` tells that the command was given no groups.
    """

    planned_split: float | Mapping[Label, float] | None = None
    require_evidence: bool = False
    alpha: float = 0.05
    random_state: int | None = 0
    outcome: str | None = None
    is_summary: bool = False
    is_plain_test: bool = False
    saved_as: str | None = None
    notes: Sequence[Line] = ()
    checks: Mapping[str, Check] = field(default_factory=dict)
    population: int | None = None

    def __post_init__(self) -> None:
        check_number("alpha", self.alpha, 0, 0.5, strict=True)
        check_choice("require_evidence", self.require_evidence, (True, False))
        if self.population is not None:
            check_number(option("population").rstrip("="), self.population, 1)
        split = self.planned_split
        if split is not None:
            for share in dict(split).values() if is_keyed(split) else [split]:  # type: ignore[arg-type]
                check_number(option("planned_split").rstrip("="), share, 0, 1, strict=True)

    @property
    def confidence(self) -> str:
        """The level of the bounds and intervals, as text."""
        return f"{100 * (1 - self.alpha):g}%"

    def planned_shares(self, arms: tuple[Label, ...], labels: Sequence[Label]) -> Floats | None:
        """Return each of the compared ``arms``' planned share of them, among all the ``labels``."""
        split: Any = self.planned_split
        if split is None:
            return None
        name = option("planned_split").rstrip("=")
        if not is_keyed(split) and len(labels) > 2:
            raise ValueError(f"With {len(labels)} arms, {name} needs a share for each label.")
        planned = dict(split) if is_keyed(split) else {arms[1]: split}
        unstated = [label for label in labels if label not in planned]
        rest = 1 - sum(planned.values())
        if set(planned) - set(labels) or len(unstated) > 1 or (abs(rest) > 0.02 and not unstated):
            raise ValueError(
                f"{name} gives {planned}, and the arms are {list(labels)}. Give shares that sum to "
                "1; one arm may be left out."
            )
        if unstated and rest <= 0:
            raise ValueError(
                f"{name} leaves no share for the arm {unstated[0]!r}. Lower the others."
            )
        shares = np.array([planned.get(arm, rest) for arm in arms])
        return shares / shares.sum()


def quoted(label: Label) -> str:
    """Return a user's label as harmless text, in quotes."""
    return f"“{level_text(label)}”"


def p_text(p_value: float) -> str:
    """Return a p-value as it is written in a message."""
    return "p < 0.0001" if p_value < 1e-4 else f"p = {min(p_value, 1):.2g}"
