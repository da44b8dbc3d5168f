"""From raw columns to a model of the effect, and to a few readable segments."""

from ._features import Feature, level_keys, raw_columns
from ._model import EffectModel, fit_model
from ._prepare import placeholder, prepare
from ._sample import Sample, group_means
from ._tree import Segment, assign, find_segments
from ._words import describe_all

__all__: list[str] = []
