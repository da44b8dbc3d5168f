"""From rows to mergeable sums, in memory or in an engine."""

from ._accumulate import accumulate
from ._arm_table import ArmTable, arm_table, warn_if_thin
from ._arms import (
    MAX_ARMS,
    TooFewRowsError,
    check_labels,
    control_label,
    find_control,
    find_pair,
    label_array,
)
from ._cross_fit import check_outcome_model, cross_fit
from ._engines import find_engine
from ._engines._assignment import Assignment
from ._folds import content_hash, deal, shuffled_ranks
from ._moments import Moments, merge
from ._roles import Roles, check_roles
from ._rows import Rows, read_rows, split_target
from ._sums import Sums, symmetric

__all__: list[str] = []
