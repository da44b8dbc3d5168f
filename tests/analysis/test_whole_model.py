"""The analysis says when the effect model decides better than its segments."""

import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_shrinkpolicy import SegmentPolicy, analyze

pytestmark = pytest.mark.filterwarnings("ignore:People with")


def trial(effect_of, n_rows=1500):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n_rows, 5))).add_prefix("x")
    arm = rng.integers(2, size=n_rows)
    return X, rng.normal(arm * effect_of(X)), arm


def index(X):
    return 0.6 * X.sum(axis=1)


def advice(analysis):
    lines = analysis.to_dict()["answers"]["What does it gain?"]
    return next((line["text"] for line in lines if line["label"] == "Whole model"), None)


@pytest.mark.slow
@pytest.mark.parametrize("in_pipeline", [False, True])
def test_the_stated_lead_is_near_the_true_one(in_pipeline):
    X, y, arm = trial(index)
    policy = SegmentPolicy(max_segments=3)
    analysis = analyze(
        make_pipeline(StandardScaler(), policy) if in_pipeline else policy, X, y, arm
    )
    assert "Pass max_segments=None" in str(analysis).split("What next?")[1]

    new = trial(index, 50_000)[0]
    by_model = SegmentPolicy(max_segments=None).fit(X, y, arm).predict(new)
    true_lead = np.mean(index(new) * (by_model - analysis.policy.predict(new)))
    stated = float(advice(analysis).split("about ")[1].split()[0])
    assert stated == pytest.approx(true_lead, rel=0.35)


@pytest.mark.slow
def test_nothing_is_said_where_one_rule_is_the_whole_story():
    assert advice(analyze(SegmentPolicy(), *trial(lambda X: np.sign(X["x0"])))) is None


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"max_segments": None}, {"max_segments": 2, "budget": 0.3}])
def test_nothing_is_said_where_the_setting_could_not_be_used(settings):
    assert advice(analyze(SegmentPolicy(**settings), *trial(index, 800))) is None


@pytest.mark.slow
def test_the_command_names_its_own_flag(run):
    X, y, arm = trial(index)
    X.assign(y=y, t=arm).to_csv("a.csv", index=False)
    result = run("segment a.csv --outcome y --treatment t --max-segments 2 --using", *X)
    assert "Pass --max-segments 0 to let the whole model decide" in " ".join(
        (result.out + result.err).split()
    )
