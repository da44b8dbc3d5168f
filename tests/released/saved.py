"""Policies that a release saved, and what they decided then.

``python -m tests.released.saved NAME`` writes them into a folder, named for a release or a format.
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import sklearn_shrinkpolicy as sp
from sklearn_shrinkpolicy.parsing import ColumnFacts
from sklearn_shrinkpolicy.policies import with_spellings

DECIDED = "decided.json"


def people(n_rows, start=0):
    """Columns of every kind, from arithmetic, with missing values."""
    row = np.arange(start, start + n_rows)
    table = pd.DataFrame(
        {
            "age": 18.0 + row * 7 % 61,
            "plan": np.array(["free", "basic", "pro"], dtype=object)[row // 2 % 3],
            "joined": pd.Timestamp("2020-01-01") + pd.to_timedelta(row * 37 % 1409, unit="D"),
            "app": row // 5 % 2 == 1,
            "size": pd.Categorical.from_codes(row // 7 % 3, ["S", "M", "L"], ordered=True),
        }
    )
    table.loc[row % 23 == 0, "age"] = np.nan
    table.loc[row % 19 == 0, "plan"] = None
    return table


def new_people():
    table = people(60, start=5000)
    table.loc[::9, "plan"] = "unseen"
    table.loc[::11, "joined"] = pd.NaT
    table.loc[::13, "age"] = 140
    return table


def fit_policies():
    X, row = people(4000), np.arange(4000)
    three_arms = (np.abs(np.sin(row**2.0)) * 1e5).astype(int) % 3
    two_arms = np.minimum(three_arms, 1)
    effect = 1.0 * (X["age"] > 45) * X["app"] + (X["plan"] == "pro") - (X["joined"] < "2021-06-01")
    outcome = np.sin(row**3.0) + 1.0 * X["app"] + two_arms * effect
    outcome_of_three = outcome + (three_arms == 2) * ((X["size"] == "L") - 0.4)
    groups = X[["plan", "app", "size"]]
    of_two, of_three = (outcome, two_arms), (outcome_of_three, three_arms)
    written = [ColumnFacts(("140", "unseen"), decimal=",", date_order="day first")] * X.shape[1]
    on_weekends = np.sin(row**3.0) + two_arms * ((X["joined"].dt.day_of_week >= 5) - 0.5)
    is_yes = np.sin(row**3.0) + X["age"].fillna(40) / 30 + 0.3 * two_arms > 2
    metrics = pd.DataFrame({"paid": two_arms * X["age"].fillna(40) / 200, "left": is_yes})
    limits = {"max_spend": 0.08, "guardrails": {"left": 0.03}}
    return {
        "model_limits": sp.SegmentPolicy(max_segments=None, cost="paid", **limits).fit(
            X, *of_two, metrics=metrics
        ),
        "groups_limits": sp.EWMPolicy(sp.ShrinkagePolicy(1.0, cost="paid"), **limits).fit(
            groups, *of_two, metrics=metrics
        ),
        "segments_derived": sp.SegmentPolicy().fit(X, on_weekends, two_arms),
        "model_link": sp.SegmentPolicy(max_segments=None, cost=0.1).fit(X, is_yes, two_arms),
        "segments_codes": with_spellings(sp.SegmentPolicy(cost=0.1).fit(X, *of_two), written),
        "hierarchical": sp.HierarchicalPolicy(safeguard=2, cost=0.1).fit(groups, *of_two),
        "hierarchical_arms": sp.MultiArmPolicy(sp.HierarchicalPolicy()).fit(groups, *of_three),
        "hierarchical_budget": sp.EWMPolicy(sp.HierarchicalPolicy(), budget=0.3).fit(
            groups, *of_two
        ),
        "strata": sp.ShrinkagePolicy(0.5).fit(
            groups.assign(week=row // 500), *of_two, strata="week"
        ),
        "segments": sp.SegmentPolicy(cost=0.1).fit(X, *of_two),
        "segments_arms": sp.SegmentPolicy(cost={1: 0.1, 2: 0.2}).fit(X, *of_three),
        "segments_budget": sp.SegmentPolicy(budget=0.25).fit(X, *of_two),
        "segments_bound": sp.SegmentPolicy(sp.ShrinkagePolicy(1.0)).fit(X, *of_two),
        "model": sp.SegmentPolicy(max_segments=None, cost=0.1).fit(X, *of_two),
        "model_arms": sp.SegmentPolicy(max_segments=None).fit(X, *of_three),
    }


def decided(path):
    """Return what a saved policy decides for the new people, and by which effects."""
    policy = sp.load_policy(path)
    X = new_people()[policy.feature_names_in_]
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the unseen values
        results = {
            "predict": policy.predict(X).tolist(),
            "apply_policy": sp.apply_policy(policy, X)["decision"].tolist(),
            "summary": json.loads(policy.summary().reset_index().to_json(double_precision=12)),
        }
        if not path.stem.endswith("handed_on"):
            results["decision_function"] = policy.decision_function(X).tolist()
    return results


def record(folder):
    folder.mkdir()
    for name, policy in fit_policies().items():
        sp.save_policy(policy, folder / f"{name}.json")
        if name in ("hierarchical", "segments", "model"):
            sp.save_policy(policy, folder / f"{name}_handed_on.json", moments=False)
    lines = [f'"{path.name}": {json.dumps(decided(path))}' for path in sorted(folder.iterdir())]
    (folder / DECIDED).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(Path(__file__).with_name(sys.argv[1]))
