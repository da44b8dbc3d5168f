"""Plots in scikit-learn's style, and an HTML report. Drawing needs the ``plot`` extra."""

from ._comparison import ComparisonDisplay
from ._effects import EffectsDisplay, WeightsDisplay
from ._kappa import KappaPathDisplay, MaxRegretDisplay
from ._report import write_report

__all__ = [
    "ComparisonDisplay",
    "EffectsDisplay",
    "KappaPathDisplay",
    "MaxRegretDisplay",
    "WeightsDisplay",
    "write_report",
]
