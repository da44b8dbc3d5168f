"""Fitting the effect model: shrunk terms, each refitted in turn to what the others leave."""

from ._baseline import Baseline, CrossFit
from ._learn import Learned, learn
from ._metric import LearnedMetric, learn_metric

__all__: list[str] = []
