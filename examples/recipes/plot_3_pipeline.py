"""
Binning a continuous column, and tuning κ and the bins
======================================================

A policy needs groups, so a Pipeline cuts age into bins first. In this simulated trial the treatment
helps people under 50 and harms the others.
"""

# %%
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import KBinsDiscretizer

from sklearn_shrinkpolicy import ShrinkagePolicy
from sklearn_shrinkpolicy.exceptions import KappaWarning

rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.uniform(20, 70, 8000)})
treatment = rng.integers(2, size=len(X))
outcome = treatment * (50 - X["age"]) / 40 + rng.normal(size=len(X))

# %%
# With the treatment as the second column of ``y``, every scikit-learn tool passes it along. The
# grid includes values of κ that the data reject, so we silence the warning that each of those fits
# gives.
warnings.simplefilter("ignore", KappaWarning)
bins = KBinsDiscretizer(encode="ordinal", quantile_method="averaged_inverted_cdf")
search = GridSearchCV(
    Pipeline([("bins", bins), ("policy", ShrinkagePolicy())]),
    {"bins__n_bins": [2, 3, 5, 10, 20, 50], "policy__kappa": [0.01, 0.1, 0.75]},
    cv=KFold(5, shuffle=True, random_state=0),
).fit(X, np.column_stack([outcome, treatment]))
print(search.best_params_)
print(search.predict(pd.DataFrame({"age": [25, 45, 55, 65]})))

# %%
# A κ picked from the data is no longer an assumption, so the winner's ``regret_bound_`` is not a
# guarantee. Its score is a little flattering too; nested cross-validation removes that.
scores = pd.DataFrame(search.cv_results_).pivot(
    index="param_bins__n_bins", columns="param_policy__kappa", values="mean_test_score"
)
_, ax = plt.subplots(layout="constrained")
for kappa, marker in zip(scores, "os^", strict=True):
    ax.semilogx(scores[kappa], marker=marker, fillstyle="none", label=f"κ = {kappa}")
ax.set(xlabel="Bins", ylabel="Held-out welfare")
ax.set_xticks(scores.index, scores.index)
ax.minorticks_off()
ax.legend()
plt.show()
