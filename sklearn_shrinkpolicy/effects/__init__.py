"""From sums, or a user's table, to :class:`GroupEffects`."""

from ._arm_means import ArmMeans, arm_means
from ._clusters import check_cluster_counts
from ._from_frame import estimate_effects
from ._group_effects import (
    GroupEffects,
    Origin,
    detached,
    from_rows,
    from_table,
    has_sample_shares,
    metric_effects,
    net_of,
    origin_of,
    padded,
    redrawn,
    whole,
    widened_std_errors,
    with_variance,
)
from ._inference import Estimate, PlainArms
from ._several_arms import aligned, joined_moments, read_arm_effects, shared_control
from ._strata import overall_degrees_of_freedom
from ._studies import pool_studies
from ._summary_checks import warn_if_odd, words_of_name
from ._support import HEAVY_TAILS, Support, events_by_arm
from ._survival import Times, column_behind_censoring, flag_named_as, survival_outcome
from ._variances import PRIOR_DEGREES_OF_FREEDOM, moderate
from ._within_strata import Residuals, WithinStrata

__all__ = ["GroupEffects", "estimate_effects", "survival_outcome"]
