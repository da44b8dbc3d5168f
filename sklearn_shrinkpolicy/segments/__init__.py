"""Learn a model of the treatment effect from raw columns, and a few readable segments from it.

The steps, in order:

1. Read each column as numbers, dates or levels (``_columns``). Merge identical rows into weighted
   "entries", and put the entries in folds (``_sample``).
2. Bin the columns (``_prepare``, ``_features``, ``_thresholds``), and add derived columns such as
   weekdays and ratios (``_offers``, ``_derived``). A binned column is called a "feature".
3. Fit the model of each row's effect, by cross-fitting and the R-learner (``_learn/``).
4. Grow a small tree on the model's effects (``_tree/``). Its leaves are the segments
   (``_segment``).
5. Check each segment's modelled effect against the rows in that segment (``_measure``).
6. Write the segments as rules (``_words``), and the model as an expression (``_formula``).

The fitted model is defined in ``_terms``, ``_model`` and ``_model_sum``. ``_what_if`` and
``_profiles`` explain it, by importances and partial dependence. ``_overlooked`` looks for small
groups that get the wrong arm, and ``_assignment_search`` for people who were not randomised.
``_sizes`` holds the size limits that several steps share.
"""

from ._assignment_search import AssignmentSearch
from ._columns import RawColumn, raw_columns, read_column, read_columns
from ._derived import SECONDS_IN_DAY, DatePart, Relation
from ._features import MAX_LEVELS, Feature, level_keys
from ._formula import Algebra, effect_formula, sum_formula
from ._learn import Baseline, CrossFit, Learned, LearnedMetric, learn, learn_metric
from ._measure import OwnRows, chance_z, corrections, measure
from ._model import EffectModel, Linked
from ._model_sum import ModelSum
from ._overlooked import Overlooked, OverlookedSearch
from ._prepare import bin_columns, placeholder, stratum_column
from ._profiles import Profile, profiles
from ._sample import Sample, fold_shares, group_means, make_sample, sums_by
from ._segment import MAX_SEGMENTS, Segment, assign
from ._terms import Lookup, Term, TermSum
from ._tree import TreeSearch
from ._what_if import importances
from ._words import Words, bin_text, describe_all

__all__: list[str] = []
