"""
How tight is the bound?
=======================

The true maximum regret and the paper's bound on it, when every group has the weight w, a standard
error of 1 and an equal share. The paper searched for the maximum at random; here it is certified.
"""

# %%
import matplotlib.pyplot as plt
import numpy as np

from sklearn_shrinkpolicy.regret import max_regret, regret_bound

KAPPAS = (0, 0.25, 0.5, 0.75)
weights = np.linspace(0, 1, 41)


def draw(size):
    """Draw the two curves at each κ, and return their ratios."""
    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(8, 6), layout="constrained")
    ratios = []
    for ax, kappa in zip(axes.flat, KAPPAS, strict=True):
        true = np.array([max_regret(w, np.ones(size), kappa).lower for w in weights])
        bound = np.array([regret_bound(w, np.ones(size), kappa) for w in weights])
        ax.plot(weights, true, label=f"true maximum, least {true.min():.3f}")
        ax.plot(weights, bound, "--", label=f"bound, least {bound.min():.3f}")
        ax.set_title(f"K = {size}, κ = {kappa}")
        ax.legend()
        ratios.append(bound / true)
    figure.supxlabel("Weight, w")
    figure.supylabel("Regret")
    return ratios


ratios = {20: draw(20)}

# %%
# The appendix repeats this for 4 and 100 groups.
ratios |= {4: draw(4), 100: draw(100)}

# %%
# The bound divided by the true maximum. For an even K, Proposition 1 keeps it below 2.
figure, axes = plt.subplots(1, 3, sharey=True, figsize=(10, 3.6), layout="constrained")
for ax, size in zip(axes, sorted(ratios), strict=True):
    for kappa, ratio, style in zip(KAPPAS, ratios[size], ("-", "--", ":", "-."), strict=True):
        ax.plot(weights, ratio, style, label=f"κ = {kappa}")
    ax.set(title=f"K = {size}, at most {np.max(ratios[size]):.2f}", xlabel="Weight, w")
axes[0].set_ylabel("Bound / true maximum")
axes[-1].legend()
plt.show()
