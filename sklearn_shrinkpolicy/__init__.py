"""Decide which subgroups to treat after an experiment, with a bound on the regret."""

from . import effects, policies
from .effects import *  # noqa: F403
from .policies import *  # noqa: F403

__version__ = "0.1.0"

__all__ = [*effects.__all__, *policies.__all__]
