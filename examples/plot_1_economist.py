"""
An economist: who should get job training?
==========================================

The National JTPA Study offered training at random. The paper of Ishihara and Kurisu sorts the
applicants into 24 groups by sex, marriage, past work and race. Training costs $774. Which groups
should get it, and how much could that decision lose?

We assume that no group's true effect is more than κ = $500 from the average effect.
"""

from sklearn_shrinkpolicy import ShrinkagePolicy, analyze
from sklearn_shrinkpolicy.datasets import load_jtpa
from sklearn_shrinkpolicy.display import EffectsDisplay, KappaPathDisplay, MaxRegretDisplay

policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
EffectsDisplay.from_estimator(policy)

# %%
# The circles are the groups' own estimates, net of cost. Their intervals are thousands of dollars
# wide, so most of their scatter is noise. The triangles are the shrunk effects, which decide. The
# noisier an estimate, the further it is pulled toward the average. Four groups stay below zero.
#
# What is the worst case?
# -----------------------

MaxRegretDisplay.from_estimator(policy, [0, 250, 500, 750, 1000])

# %%
# Each line is a rule's largest expected loss per person, over all true effects that κ allows.
# Trusting each estimate (CES) risks much the same whatever κ is. One decision for all (pooling) is
# safe only if the groups hardly differ. Shrinkage is below both.
#
# Which decisions rest on the assumption?
# ---------------------------------------

KappaPathDisplay.from_estimator(policy)

# %%
# Nine groups change from treated to untreated as κ grows, each where its bar ends. The
# other 15 are decided alike under any κ, so a debate about κ is a debate about these nine.
#
# Does targeting pay at all?
# --------------------------

print(analyze(policy))

# %%
# The conclusion: if decisions must differ by group, treat these 20, with an expected loss of at
# most the bound above, under our assumption. But this trial is too small to show that doing so
# beats offering training to everyone, and a report should say that.
