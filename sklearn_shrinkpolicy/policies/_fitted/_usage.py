"""How much of a budget or a spending limit some new rows use."""

from dataclasses import dataclass, field

import numpy as np

from ..._checks import warn
from ..._typing import Array, Floats
from ...allocation import Limits
from ...exceptions import NewRowsWarning

_FEWEST_ROWS = 20  # fewer are no population
_BY_CHANCE = 3.0  # standard errors by which a sample of the fitted population may pass a limit


@dataclass(frozen=True)
class Usage:
    """Sums over ``n_rows`` of being treated and of the spend, and the ``largest`` of each."""

    n_rows: int = 0
    totals: Floats = field(default_factory=lambda: np.zeros(2))
    largest: Floats = field(default_factory=lambda: np.zeros(2))

    @classmethod
    def of(cls, choices: Array, spend: Floats) -> "Usage":
        """Take each row's arm, and what it costs."""
        totals = np.array([np.count_nonzero(choices), spend.sum()])
        return cls(len(choices), totals, np.array([1, spend.max(initial=0)]))

    def __add__(self, other: "Usage") -> "Usage":
        largest = np.maximum(self.largest, other.largest)
        return Usage(self.n_rows + other.n_rows, self.totals + other.totals, largest)

    def is_past(self, limits: Limits) -> tuple[bool, bool]:
        """Tell whether the budget, and ``max_spend``, are exceeded beyond chance."""
        if self.n_rows < _FEWEST_ROWS:
            return False, False
        treated, spend = self.totals / self.n_rows
        return (
            self._is_past(treated, limits.budget, 1),
            self._is_past(spend, limits.max_spend, self.largest[1]),
        )

    def warn_if_past(self, limits: Limits) -> None:
        """Warn of each limit that is exceeded beyond chance."""
        is_over_budget, is_overspent = self.is_past(limits)
        treated, spend = self.totals / max(self.n_rows, 1)
        if is_over_budget:
            _warn(f"{treated:.1%} of these rows are treated, and the budget is {limits.budget:.1%}")
        if is_overspent:
            _warn(
                f"These rows cost {spend:.4g} per person, and the limit max_spend is "
                f"{limits.max_spend:.4g}"
            )

    def _is_past(self, used: float, limit: float | None, largest: float) -> bool:
        if limit is None:
            return False
        std_error = np.sqrt(max(limit * (largest - limit), 0) / self.n_rows)
        return bool(used > limit + _BY_CHANCE * std_error + 1e-12 * abs(limit))


def _warn(fact: str) -> None:
    warn(
        f"{fact}: their mix of groups is not the trial's. Fit again with this population's shares "
        "or weights, or treat only the rows with the highest effects.",
        NewRowsWarning,
    )
