"""The hierarchical model: arrays in, arrays out."""

from ._blocks import Block, fit_blocks
from ._groups import Posterior, group_posterior, posterior_means
from ._terms import Factor

__all__: list[str] = []
