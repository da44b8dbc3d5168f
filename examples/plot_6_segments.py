"""
From raw columns to a report
============================

In this simulated trial a voucher costs 4, and pays off for older customers on the small plans.
``SegmentPolicy`` gets the columns as they are, and must find that out.
"""

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_shrinkpolicy import SegmentPolicy
from sklearn_shrinkpolicy.display import GainCurveDisplay, SegmentsDisplay, write_report
from sklearn_shrinkpolicy.evaluation import estimate_gain

rng, n = np.random.default_rng(0), 6000
X = pd.DataFrame(
    {
        "age": rng.integers(18, 80, n),
        "plan": rng.choice(["basic", "pro", "team", "trial"], n),
        "past_spend": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(3, 1, n)),
        "joined": pd.Timestamp("2022") + pd.to_timedelta(rng.integers(1000, size=n), "D"),
    }
)
voucher = rng.integers(2, size=n)
responds = (X["age"] > 50) & X["plan"].isin(["basic", "trial"])
spend = rng.normal(30 + X["age"] / 5 + voucher * (1 + 11 * responds), 12)

policy = SegmentPolicy(max_segments=4, cost=4).fit(X, spend, voucher)
print(policy.summary()[["shrunk_cate", "decision", "share"]].round(2))

# %%
# The curve ranks each person by segments that were found without them.
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
SegmentsDisplay.from_estimator(policy, ax=left)
GainCurveDisplay.from_estimator(policy, X, spend, voucher, ax=right)
plt.show()

# %%
# The report opens with this verdict, in words.
print(estimate_gain(policy, X, spend, voucher))
write_report(policy, Path(tempfile.mkdtemp(), "report.html"), X, spend, voucher, outcome="spend")
