"""
Who should get job training?
============================

The National JTPA Study offered training at random to adults, and measured their earnings over the
next 30 months. Training costs $774 a person. Which of 24 groups should get it?
"""

# %%
# Every interval covers 0, so each group's own estimate says little. If no true effect is further
# than $500 from their mean, the shrinkage rule leaves four groups untreated.
import matplotlib.pyplot as plt

from sklearn_shrinkpolicy import CESPolicy, EWMPolicy, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.display import EffectsDisplay, WeightsDisplay

effects = load_jtpa()
policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(effects)
print(policy.summary().query("decision == 0")[["cate", "std_error", "shrunk_cate"]].round())
EffectsDisplay.from_estimator(policy)

# %%
# The noisier an estimate is, the less it is trusted.
WeightsDisplay.from_estimator(policy)

# %%
# What can be lost, in dollars a person, against someone who knew the true effects?
print(f"the paper's bound: {policy.regret_bound_:.2f}")
worst = policy.max_regret()
print(f"the true maximum is between {worst.lower:.2f} and {worst.upper:.2f}")

# %%
# Suppose that decisions may not depend on race, and that training a man means training a woman
# who is otherwise like him. No regret bound holds under such constraints.
constrained = EWMPolicy(
    CESPolicy(cost=774), ignore=["race"], monotone={"sex": ["male", "female"]}
).fit_effects(effects)
print(constrained.groups_[constrained.decisions_ == 0])
plt.show()
