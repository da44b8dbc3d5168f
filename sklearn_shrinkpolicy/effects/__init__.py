"""From sums, or a user's table, to :class:`GroupEffects`."""

from ._from_frame import estimate_effects
from ._group_effects import (
    GroupEffects,
    Origin,
    from_rows,
    from_table,
    origin_of,
    redrawn,
    whole,
    with_variance,
)
from ._support import HEAVY_TAILS, Support
from ._variances import PRIOR_FREEDOM, VARIANCES, moderate

__all__ = ["GroupEffects", "estimate_effects"]
