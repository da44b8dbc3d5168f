"""
The JTPA figures
================

The groups have the paper's numbers, and effects are in dollars, net of the cost of 774.
"""

# %%
# The estimates, with 95% intervals.
import matplotlib.pyplot as plt
import numpy as np

from sklearn_shrinkpolicy import JamesSteinPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.display import WeightsDisplay

effects, numbers = load_jtpa(), np.arange(1, 25)
james_stein = JamesSteinPolicy(cost=774).fit_effects(effects)
policies = [ShrinkagePolicy(kappa, cost=774).fit_effects(effects) for kappa in (500, 1000)]


def group_axes(title):
    _, ax = plt.subplots(figsize=(9, 4.4), layout="constrained")
    ax.axhline(0, color="tab:blue", linewidth=1)
    ax.set(title=title, xlabel="Group", ylabel="Net effect", xticks=numbers)
    return ax


_ = group_axes("Estimates").errorbar(
    numbers, james_stein.cate_, 1.96 * james_stein.std_error_, fmt="ko", capsize=3
)

# %%
# The weights.
_, axes = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
for ax, policy in zip(axes, policies, strict=True):
    WeightsDisplay.from_estimator(policy, ax=ax)
    ax.set_title(f"κ = {policy.kappa:,}")

# %%
# The shrunk estimates. A group is treated when its open circle is on or above 0.
for policy in policies:
    ax = group_axes(f"κ = {policy.kappa:,}")
    ax.axhline(policy.cate_.mean(), color="tab:orange", linestyle="--", label="mean")
    ax.plot(numbers, policy.cate_, "ko", markersize=4, label="estimate")
    ax.plot(numbers, policy.shrunk_cate_, "ko", markersize=9, fillstyle="none", label="shrinkage")
    ax.plot(numbers, james_stein.shrunk_cate_, "ks", fillstyle="none", label="James-Stein")
    ax.legend(loc="upper left")
plt.show()
