"""
After the launch: does the policy still work?
=============================================

A simulated shop tests an offer that costs 3 a customer, launches a policy with a holdout, and
checks it each month. In the second month the customers who respond are no longer the same.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sklearn_shrinkpolicy import SegmentPolicy, analyze, apply_policy

rng = np.random.default_rng(0)
COLUMNS = ["tenure", "plan"]


def customers(first_id, n_customers):
    return pd.DataFrame(
        {
            "id": first_id + np.arange(n_customers),
            "tenure": rng.integers(60, size=n_customers),
            "plan": rng.choice(["free", "basic", "pro"], n_customers),
        }
    )


def revenue(rows, responds):
    """Simulate a month, in which the offer raises the revenue of those who respond by 8."""
    return pd.Series(rng.normal(20 + 8 * rows["assigned"] * responds, 10), name="revenue")


trial = customers(0, 10_000).assign(assigned=rng.integers(2, size=10_000))
earned = revenue(trial, trial["tenure"] < 18)
policy = analyze(SegmentPolicy(cost=3), trial[COLUMNS], earned, trial["assigned"]).policy
print(policy.summary()[["shrunk_cate", "decision", "share"]].round(2))

# %%
# The trial says to treat new customers. At the launch, a tenth of the customers are held out, and
# another tenth get a random arm. In the first month the world is as it was in the trial.

lottery = {"unit": "id", "holdout": 0.1, "explore": 0.1, "salt": "offer"}
logs = apply_policy(policy, customers(100_000, 30_000), **lottery)
first = analyze(policy, logs, revenue(logs, logs["tenure"] < 18), "assigned", refit=False)
print(first)

# %%
# In the second month, new customers stop responding, and those of long standing start to.

logs = apply_policy(policy, customers(200_000, 30_000), **lottery)
earned = revenue(logs, logs["tenure"] > 40)
second = analyze(policy, logs, earned, "assigned", refit=False)
print(second)

# %%
# The policy now loses money. The holdout shows that, and the exploration shows who responds now.
# The trial is out of date, so we refit on this month's logs alone, with their propensities. A third
# month then tests the new policy on customers whom it has not seen.

refit = analyze(policy, logs, earned, "assigned").policy
print(refit.summary()[["shrunk_cate", "decision", "share"]].round(2))

logs = apply_policy(refit, customers(300_000, 30_000), **lottery)
third = analyze(refit, logs, revenue(logs, logs["tenure"] > 40), "assigned", refit=False)

months = {"month 1": first, "month 2:\nthe effect has moved": second, "month 3:\nrefitted": third}
gains = pd.DataFrame([vars(month.gain.over_none) for month in months.values()])
figure, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
ax.bar(list(months), gains["value"], color=np.where(gains["value"] > 0, "#0072B2", "#D55E00"))
ax.vlines(range(3), gains["lower"], gains["value"], color="black")
ax.axhline(0, color="black", linewidth=0.8)
ax.set_ylabel("Gain per customer over treating no one")

# %%
# Each bar is the gain of the policy that ran in that month, net of cost. The black line reaches
# down to its one-sided 95% confidence bound. The refit has won back what the change took away.
