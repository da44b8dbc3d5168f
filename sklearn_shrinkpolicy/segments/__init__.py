"""From raw columns to a model of the effect, and to a few readable segments."""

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
