"""From rows to mergeable sums, in memory or in an engine."""

from ._accumulate import accumulate, numbered_table
from ._arm_table import ArmTable, ClusterCells, StratumCells, arm_table, warn_if_arms_lack
from ._arms import (
    MAX_ARMS,
    TooFewRowsError,
    check_labels,
    control_first,
    control_label,
    find_control,
    find_pair,
    label_array,
    refuse_lone_label,
)
from ._assigned import Assigned
from ._attrition import Attrition, warn_of_attrition
from ._balance import LevelSplit, Units, arms_p_values
from ._cross_fit import check_outcome_model, cross_fit, predicted_by_covariates, predicted_by_model
from ._design import NO_DESIGN, DesignRecord, RowDesign
from ._engines import find_engine
from ._engines._assignment import Assignment, KeySource, RangeKey, balanced, with_columns_at
from ._fingerprint import Fingerprint
from ._folds import N_FOLDS, content_hash, shuffled_ranks, split_into_folds
from ._implied_strata import with_implied_strata
from ._moments import Moments, merge
from ._named_columns import NO_NAMES, NamedColumns
from ._never_given import (
    NEVER_GIVEN_LEVEL,
    NeverGiven,
    count_clusters,
    describe_never_given,
    groups_never_given,
    hides_the_gain,
    is_never_given,
    unrandomised_groups,
)
from ._overlap import Overlap
from ._propensity import propensity_name, spelled_out
from ._roles import Roles, check_roles
from ._row_counts import RowCounts
from ._rows import (
    STRATA_RULE,
    Rows,
    Weights,
    metric_columns,
    randomised_only,
    read_rows,
    warn_if_shuffled,
)
from ._strata import (
    Strata,
    clusters_across_strata,
    number_strata,
    varies_within,
    weighted_by_strata,
    with_propensities,
)
from ._stratum_columns import read_strata, to_days
from ._sums import Sums, symmetric
from ._target import outcome_name, split_target

__all__: list[str] = []
