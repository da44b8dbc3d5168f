"""One analysis of an experiment: what to do, what it gains, whether to trust it, and what next."""

from ._analysis import Analysis, answers_of
from ._analyze import (
    analysis_of_folds,
    analysis_of_groups,
    analysis_of_table,
    analyze,
    check_policy,
)
from ._columns import SCANNED_ROWS, Columns, named_columns
from ._context import Check, Context, Line, quoted
from ._evidence import as_it_was_fitted, last_fit
from ._findings import has_tuned_kappa
from ._follow_up import analysis_of_logs
from ._repeats import Repeats, find_repeats
from ._scorecard import overall_table
from ._segment_rows import SegmentRow, segment_rows
from ._split_check import split_changes
from ._times import checks_of_times, notes_on_times
from ._trial import DesignScan, trial_of_rows
from ._trust import run_checks
from ._unstated import order_of, sampled_positions, times_within_strata, unnamed_columns

__all__ = ["Analysis", "analyze"]
