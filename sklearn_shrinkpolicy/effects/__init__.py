"""From rows to :class:`GroupEffects`."""

from ._estimate import estimate_effects
from ._group_effects import GroupEffects

__all__ = ["GroupEffects", "estimate_effects"]
