"""Plots in scikit-learn's style, and an HTML report. Drawing needs the ``plot`` extra."""

from ._comparison import ComparisonDisplay
from ._curve import GainCurveDisplay
from ._effects import EffectsDisplay, WeightsDisplay
from ._kappa import KappaPathDisplay, MaxRegretDisplay
from ._report import write_report
from ._segment_tree import segment_tree
from ._segments import SegmentsDisplay
from ._terms import EffectTermsDisplay

__all__ = [
    "ComparisonDisplay",
    "EffectTermsDisplay",
    "EffectsDisplay",
    "GainCurveDisplay",
    "KappaPathDisplay",
    "MaxRegretDisplay",
    "SegmentsDisplay",
    "WeightsDisplay",
    "write_report",
]
