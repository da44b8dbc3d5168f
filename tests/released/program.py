"""A small user's program, which uses public names only. Its data come from arithmetic."""

import contextlib
import io
import json
import re
import sqlite3

import numpy as np
import pandas as pd
import pytest

import sklearn_shrinkpolicy as sp
from sklearn_shrinkpolicy import evaluation
from sklearn_shrinkpolicy.cli import main
from sklearn_shrinkpolicy.datasets import load_eight_schools, load_jtpa
from sklearn_shrinkpolicy.io import read_table
from sklearn_shrinkpolicy.policies._rule import Rule

ROW = np.arange(720)
DATA = pd.DataFrame({"site": np.array(list("abc"))[ROW % 3], "age": ROW // 3 % 2})
DATA["t"], DATA["arm"] = ROW // 6 % 2, ROW // 6 % 3
DATA["y"] = np.round(np.sin(ROW**2) + DATA["t"] * (ROW % 3 - 1.1 + 0.3 * DATA["age"]) / 4, 3)
DATA["z"] = np.round(DATA["y"] + 2 * np.sin(ROW**3), 3)
X, NEW = DATA[["site", "age"]], pd.DataFrame({"site": list("abcd"), "age": [0, 1, 1, 0]})


class PriorPolicy(Rule):
    """The example of a user's own rule in CONTRIBUTING."""

    def _weights(self, problem):
        return 1 / (1 + (problem.design.std_error / 1000) ** 2)


def columns(table):
    return json.loads(pd.Series(table.to_dict("list")).to_json(double_precision=12))


def use(policy, arm="t"):
    policy.fit(X, DATA["y"], DATA[arm])
    sp.save_policy(policy, "policy.json")
    numbers = {
        name: np.nan_to_num(value, nan=-1).tolist()
        for name, value in vars(policy).items()
        if name.endswith("_") and np.asarray(value).dtype.kind in "if"
    }
    return numbers | {
        "attributes": dict.fromkeys(name for name in vars(policy) if name.endswith("_")),
        "summary": columns(policy.summary().reset_index()),
        "predict": policy.predict(NEW).tolist(),
        "decision_function": policy.decision_function(NEW).tolist(),
        "score": policy.score(X, DATA[["y", arm]]),
        "loaded": sp.apply_policy(sp.load_policy("policy.json"), NEW)["decision"].tolist(),
    }


def use_learner(policy, arm="t"):
    """Return names and shapes alone, for a policy whose fitted numbers may improve."""
    policy.fit(X, DATA["y"], DATA[arm])
    summary = policy.summary()
    learned = {name: value for name, value in vars(policy).items() if name.endswith("_")}
    return {
        "dimensions": {name: np.ndim(value) for name, value in learned.items()},
        "summary": dict.fromkeys([*summary.index.names, *summary.columns]),
        "decisions are by row of summary": len(summary) % len(policy.decisions_) == 0,
        "feature_importances": list(np.shape(learned.get("feature_importances_", 0))),
        "predict": list(policy.predict(NEW).shape),
        "decision_function": list(policy.decision_function(NEW).shape),
        "score": type(policy.score(X, DATA[["y", arm]])).__name__,
    }


def use_learners():
    results = {
        "hierarchical": use_learner(sp.HierarchicalPolicy(safeguard=2)),
        "hierarchical arms": use_learner(sp.MultiArmPolicy(sp.HierarchicalPolicy()), "arm"),
        "segments": use_learner(sp.SegmentPolicy()),
        "segments arms": use_learner(sp.SegmentPolicy(cost={1: 0.01, 2: 0.02}), "arm"),
        "segments model": use_learner(sp.SegmentPolicy(max_segments=None)),
        "segments bound": use_learner(sp.SegmentPolicy(sp.ShrinkagePolicy(0.2))),
    }
    commands = [
        "fit trial.csv --outcome y --treatment t --by site age --rule hierarchical",
        "segment trial.csv --outcome y --treatment t --using site age --out segments.json",
        "predict segments.json new.csv",
    ]
    for words in commands:
        results[words] = {form: dict.fromkeys(command(words, form)) for form in ("csv", "json")}
    return results


def use_evaluation():
    policy, y = sp.CESPolicy(cost=0.02), DATA[["y", "t"]]
    rules = {"ces": policy, "pooling": sp.PoolingPolicy(cost=0.02)}
    gain = evaluation.estimate_gain(policy, X, y)
    return {
        "compare": columns(evaluation.compare_policies(rules, X, y).table[["value", "difference"]]),
        "curve": columns(evaluation.gain_curve(policy, X, y).table[["share", "spend", "gain"]]),
        "gain": [gain.over_all.value, gain.over_none.value],
    }


def use_deployment():
    policy = sp.EWMPolicy(sp.CESPolicy(cost=0.02), max_spend=0.008).fit(X, DATA[["y", "t"]])
    with sqlite3.connect(":memory:") as database:
        NEW.to_sql("people", database)
        query = f"SELECT {sp.to_sql(policy, dialect='sqlite')} AS decision FROM people"
        decisions = pd.read_sql(query, database)
    database.close()
    return {
        "spending": columns(policy.spending_.fillna(-1)),
        "sql": columns(decisions),
        "read_table": columns(read_table("new.csv")),
    }


def command(words, form):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*words.split(), "--format", form]) == 0
    text = output.getvalue()
    if form == "table":
        cells = (re.split(r"\s{2,}", line.strip()) for line in text.splitlines())
        return {name: rest for name, *rest in zip(*cells, strict=True)}
    return columns(
        pd.read_csv(io.StringIO(text)) if form == "csv" else pd.DataFrame(json.loads(text))
    )


def run():
    """Return all that the program computes and prints. It writes into the current folder."""
    policies = {
        "shrinkage": sp.ShrinkagePolicy(),
        "stated": sp.ShrinkagePolicy(0.03, cost=0.02, variance="pooled"),
        "linear": sp.ShrinkagePolicy(0.03, method="linear"),
        "regression": sp.ShrinkagePolicy(0.03, location="share_regression", randomization=0.1),
        "ces": sp.CESPolicy(greater_is_better=False),
        "pooling": sp.PoolingPolicy(),
        "james-stein": sp.JamesSteinPolicy(),
        "ewm": sp.EWMPolicy(monotone={"age": [1, 0]}, budget=0.4),
    }
    found = {name: use(policy) for name, policy in policies.items()}
    found["multi-arm"] = use(sp.MultiArmPolicy(sp.CESPolicy(), cost={1: 0.01, 2: 0.02}), "arm")
    found["own rule"] = PriorPolicy(cost=774).fit_effects(load_jtpa()).shrunk_cate_.tolist()
    adjusted = sp.estimate_effects(DATA, outcome="y", treatment="t", by="site", covariates="z")
    found["effects"] = columns(adjusted.to_frame())
    found["value"] = evaluation.policy_value(policies["ces"], X, DATA[["y", "t"]]).value
    found["statistic"] = evaluation.kappa_test(load_jtpa(), 500).statistic

    DATA.to_csv("trial.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    load_eight_schools(as_frame=True).to_csv("schools.csv", index=False)
    commands = [
        "fit trial.csv --outcome y --treatment t --by site age --kappa 0.2 --out saved.json",
        "predict saved.json new.csv",
        "fit-summary schools.csv --by school --estimate estimate --std-error std_error --cost 7",
        "plan --target 150 --groups 24 --outcome-std 16767 --kappa 250",
        "demo",
    ]
    for words in commands:
        found[words] = {form: command(words, form) for form in ("table", "csv", "json")}
    found["learners"] = use_learners()
    found["evaluation"] = use_evaluation()
    found["deployment"] = use_deployment()
    return found


def output_breaks(released, present, path="output"):
    """Name each released result that is gone or has changed; new fields are allowed."""
    if isinstance(released, dict):
        for key, value in released.items():
            if key in present:
                yield from output_breaks(value, present[key], f"{path}/{key}")
            else:
                yield f"{path}/{key} is gone"
    elif isinstance(released, list) and len(released) == len(present):
        for at, pair in enumerate(zip(released, present, strict=True)):
            yield from output_breaks(*pair, f"{path}/{at}")
    elif present != (pytest.approx(released, 1e-6, 1e-9) if type(released) is float else released):
        yield f"{path} was {released} and is {present}"
