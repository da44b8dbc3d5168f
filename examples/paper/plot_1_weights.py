"""
η, the weights, and where shrinkage beats both rivals
=====================================================

All standard errors are 1, and all shares are equal.
"""

# %%
# η(a) is the worst regret of a decision made on an estimate with variance 1 and bias a.
import matplotlib.pyplot as plt
import numpy as np

from sklearn_shrinkpolicy import GroupEffects, JamesSteinPolicy
from sklearn_shrinkpolicy.regret import dominance_range, eta, shrinkage_weights

bias = np.linspace(-3, 3, 200)
_, ax = plt.subplots(layout="constrained")
ax.plot(bias, eta(bias), color="black")
ax.annotate(f"η(0) = {eta(0):.3f}", (0, eta(0)), (-1.5, 0.5), arrowprops={"arrowstyle": "->"})
_ = ax.set(xlabel="a", ylabel="η(a)")

# %%
# Between the two curves, shrinkage is proved to have a lower maximum regret than CES and pooling.
sizes = np.arange(4, 121)
low, high = np.array([dominance_range(size) for size in sizes]).T
_, ax = plt.subplots(layout="constrained")
ax.plot(sizes, high, "--", label="beats CES below")
ax.plot(sizes, low, ":", label="beats pooling above")
for size in (20, 50, 100):
    ends = dominance_range(size)
    ax.vlines(size, *ends, color="black")
    ax.text(size + 1.5, np.mean(ends), "{:.3f} to {:.3f}".format(*ends))
ax.set(xlabel="Groups, K", ylabel="κ / σ", xlim=(0, 130))
_ = ax.legend()

# %%
# The weight on a group's own estimate, beside the median of the classic James-Stein factor when
# half of 100 effects are κ and half are −κ.
kappas = np.linspace(0, 1, 101)
_, ax = plt.subplots(layout="constrained")
for size, style in ((2, "-"), (5, "--"), (100, ":")):
    weights = [shrinkage_weights(np.ones(size), kappa)[0] for kappa in kappas]
    ax.plot(kappas, weights, style, label=f"K = {size}")

noise, signs = np.random.default_rng(0).normal(size=(2001, 100)), (-1) ** np.arange(100)
medians = []
for kappa in kappas:
    draws = signs * kappa + noise
    middle = draws[draws.var(axis=1).argsort()[1000]]  # the factor rises with the draw's variance
    effects = GroupEffects.from_estimates(middle, 1)
    medians.append(JamesSteinPolicy(method="classic").fit_effects(effects).weights_[0])
ax.plot(kappas, medians, "-.", color="black", label="James-Stein, K = 100")
ax.set(xlabel="κ", ylabel="Weight")
ax.legend()
plt.show()
