"""A fit on given groups, made again on other estimates of the same table."""

from dataclasses import replace

import numpy as np

from .._typing import Floats
from ..effects import redrawn
from ._fitted._multi_arm_fit import MultiArmFit
from ._fitted._rule_fit import PairFit, TableFit


def refit(fit: TableFit, estimates: Floats, scale: float) -> TableFit:
    """Fit on other estimates (n_groups, n_treatments), with ``scale`` times the noise."""

    def of_pair(pair: TableFit, estimate: Floats) -> PairFit:
        effects = redrawn(pair.rules[0].effects, estimate, scale)
        return pair.settings.recipe.build()._learn_effects(effects)

    if not isinstance(fit, MultiArmFit):
        return of_pair(fit, estimates[:, 0])
    reference = fit.reference - 1
    gaps = np.delete(estimates - estimates[:, [reference]], reference, axis=1)
    by_arm = tuple(map(of_pair, fit.by_arm, estimates.T))
    duels = tuple(map(of_pair, fit.duels, gaps.T))
    return replace(fit, by_arm=by_arm, duels=duels).within_limits()
