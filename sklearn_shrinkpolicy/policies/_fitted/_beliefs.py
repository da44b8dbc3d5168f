"""What the hierarchical model says of the groups, beyond their posterior means."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..._typing import Floats
from ...groups import Keys


@dataclass(frozen=True, eq=False)
class Beliefs:
    """Each field is the attribute of that name of :class:`HierarchicalPolicy`."""

    posterior_std: Floats  # (n_groups,)
    probability: Floats  # (n_groups,)
    feature_importances: Floats  # (n_columns,)
    expected_regret: float = np.nan
    prior_sensitivity: float = np.nan

    @classmethod
    def unknown(cls, groups: Keys) -> Self:
        """Return the beliefs about groups of which none has an estimate."""
        unknown = np.full(len(groups), np.nan)
        return cls(unknown, unknown, np.zeros(len(groups.levels)))
