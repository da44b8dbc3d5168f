"""From sums, or a user's table, to :class:`GroupEffects`."""

from ._from_frame import estimate_effects
from ._group_effects import (
    VARIANCES,
    GroupEffects,
    Origin,
    from_rows,
    from_table,
    origin_of,
    whole,
    with_variance,
)

__all__ = ["GroupEffects", "estimate_effects"]
