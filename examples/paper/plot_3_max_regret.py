"""
The maximum regret of each rule
===============================

In the balanced design all standard errors are 1 and all shares equal. In the unbalanced one, half
of the groups are half as large as the rest, with a standard error of √2. James-Stein's weights
depend on the data, so its curve is simulated; the others are certified.
"""

# %%
from functools import cache

import matplotlib.pyplot as plt
import numpy as np

from sklearn_shrinkpolicy import GroupEffects, JamesSteinPolicy
from sklearn_shrinkpolicy.display import MaxRegretDisplay
from sklearn_shrinkpolicy.regret import max_regret, shrinkage_weights

KAPPAS = np.linspace(0, 1, 11)


@cache
def james_stein(size):
    effects = GroupEffects.from_estimates(np.arange(size), 1)  # only the design matters
    policy = JamesSteinPolicy(method="classic").fit_effects(effects)
    return [policy.max_regret(kappa) for kappa in KAPPAS]


def draw(ax, size, balanced=True, multiple=1):
    """Draw one panel, with weights computed for ``multiple`` times the true κ."""
    shares = np.repeat([1, 1 if balanced else 0.5], size // 2)
    std_error = shares**-0.5
    rules = {
        "shrinkage": lambda kappa: shrinkage_weights(std_error, multiple * kappa),
        "CES": lambda kappa: 1,
        "pooling": lambda kappa: 0,
    }
    regrets = {
        name: [max_regret(rule(kappa), std_error, kappa, shares=shares) for kappa in KAPPAS]
        for name, rule in rules.items()
    }
    if balanced and size > 3:
        regrets["James-Stein"] = james_stein(size)
    MaxRegretDisplay(KAPPAS, regrets).plot(ax)
    design = "balanced" if balanced else "unbalanced"
    ax.set(title=f"K = {size}, {design}" if multiple == 1 else f"κ′ = {multiple} κ", xlabel="κ")


def panels(*cases):
    _, axes = plt.subplots(2, 2, sharey=True, figsize=(9, 7), layout="constrained")
    for ax, case in zip(axes.flat, cases, strict=True):
        draw(ax, *case)
    axes[0, 0].set_ylim(0, 0.6)


panels((10, True), (100, True), (10, False), (100, False))

# %%
# With 10 balanced groups, when the weights assume κ′ and the truth is κ.
panels(*[(10, True, multiple) for multiple in (0.5, 0.8, 1.2, 2)])

# %%
# The appendix's small designs. James-Stein needs more than three groups.
panels((4, True), (4, False), (2, True), (2, False))
plt.show()
