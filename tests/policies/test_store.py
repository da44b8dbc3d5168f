import datetime
import errno
import json
import os
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
    load_policy,
    save_policy,
)
from sklearn_shrinkpolicy._files import atomic_text
from sklearn_shrinkpolicy.exceptions import KappaWarning, NewRowsWarning
from tests.helpers import ignoring, trial, xy

DATA = trial(900)
DATA.loc[::7, "site"] = None
X, Y = xy(DATA)
NEW = pd.DataFrame({"site": ["a", "c", None, "unseen"] * 2, "age": [0] * 4 + [1] * 4})
KEYS = pd.MultiIndex.from_frame(
    pd.DataFrame(
        [(s, a) for s in ["a", "b", "c", None, "unseen"] for a in (0, 1)], columns=X.columns
    )
)
POLICIES = [
    ShrinkagePolicy(),
    ShrinkagePolicy(0.1, method="linear", cost=pd.Series(np.linspace(0, 1, 10), KEYS)),
    ShrinkagePolicy(0.1, location="share_regression", randomization=0.2, greater_is_better=False),
    ShrinkagePolicy(0.1, location=pd.DataFrame(0.1, KEYS, KEYS), cost=dict.fromkeys(KEYS, 0.3)),
    PoolingPolicy(location="regression", regressors=pd.DataFrame({"r": np.arange(10.0)}, KEYS)),
    CESPolicy(handle_unknown="control", variance="pooled"),
    JamesSteinPolicy(method="sure"),
    EWMPolicy(ShrinkagePolicy(), monotone={"age": (1, 0)}, budget=0.5),
    MultiArmPolicy(EWMPolicy(ignore=["age"]), cost={1: 0.1}),
]
FIXTURES = Path(__file__).with_name("saved")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "policy.json"


@pytest.mark.parametrize("policy", POLICIES, ids=range(len(POLICIES)))
@ignoring(NewRowsWarning)
def test_a_policy_comes_back_whole(policy, path):
    save_policy(policy.fit(X[:600], Y[:600]), path)
    loaded, text = load_policy(path), path.read_text()
    assert type(loaded) is type(policy)
    assert vars(loaded).keys() == vars(policy).keys()
    pd.testing.assert_frame_equal(loaded.summary(), policy.summary(), check_exact=True)
    assert_array_equal(loaded.decision_function(NEW), policy.decision_function(NEW))
    assert loaded.score(X, Y) == policy.score(X, Y)
    save_policy(loaded, path)
    assert path.read_text() == text
    # the parameters and the moments came back too
    for each in (loaded, policy):
        each.partial_fit(X[600:], Y[600:])
    pd.testing.assert_frame_equal(loaded.summary(), policy.summary())


@ignoring(NewRowsWarning)
@pytest.mark.slow
def test_a_new_process_makes_the_same_decisions(tmp_path):
    for at, policy in enumerate(POLICIES):
        save_policy(policy.fit(X, Y), tmp_path / f"{at}.json")
    script = f"""
import pandas as pd
from sklearn_shrinkpolicy import load_policy
nan = None
new = pd.DataFrame({NEW.to_dict("list")!r})
print([load_policy(f"{{at}}.json").predict(new).tolist() for at in range({len(POLICIES)})])
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert json.loads(run.stdout) == [policy.predict(NEW).tolist() for policy in POLICIES]


def test_keys_keep_their_types(path):
    keys = [
        "1", 1, 2.0, 0.1 + 0.2, 2**53 + 1, 10**30, False, None, np.inf, "NA", "é\n\ud800", b"\xff",
        Decimal("3.10"), datetime.date(2024, 2, 29), pd.Timestamp("2024-01-01 00:00:00.000000001"),
        pd.Timedelta(days=1), pd.Interval(0, 1.5), datetime.time(9, 30), pd.Period("2024Q1"),
    ]  # fmt: skip
    effects = GroupEffects.from_estimates(np.arange(len(keys)), 1, groups=keys)
    policy = CESPolicy(control=False, treated="on", handle_unknown="error").fit_effects(effects)
    save_policy(policy, path)
    loaded = load_policy(path)
    assert loaded.decision_function([[key] for key in keys]).tolist() == list(range(len(keys)))
    assert list(map(repr, loaded.groups_["x0"])) == list(map(repr, policy.groups_["x0"]))
    assert repr(loaded.arms_) == "(False, 'on')"


@ignoring(KappaWarning)
def test_clusters_and_an_outcome_model(path):
    design = {"cluster": np.arange(900) % 60, "covariates": DATA[["z"]]}
    policy = ShrinkagePolicy(0.2, outcome_model=Ridge()).fit(X, Y, **design)
    save_policy(policy, path)
    loaded = load_policy(path)
    assert loaded.max_regret().upper == policy.max_regret().upper
    with pytest.raises(ValueError, match=r"outcome_model must be .* got 'Ridge\(\)'"):
        loaded.fit(X, Y, **design)


@pytest.mark.parametrize("name", ["shrinkage", "ewm", "multi_arm"])
@ignoring(NewRowsWarning)
def test_version_one_files_still_open(name):
    policy = load_policy(FIXTURES / f"{name}_v1.json")
    expected = json.loads((FIXTURES / "expected.json").read_text())[name]
    assert policy.predict(NEW).tolist() == expected["predict"]
    assert_allclose(policy.decision_function(NEW), expected["decision_function"], rtol=1e-12)


@pytest.mark.parametrize("name", ["shrinkage", "ewm", "multi_arm"])
def test_version_one_files_take_new_batches(name):
    policy, data = load_policy(FIXTURES / f"{name}_v1.json"), trial(seed=5)
    before, arm = policy.summary()["n_control"].sum(), np.take(policy.arms_, data["t"])
    policy.partial_fit(data[["site", "age"]], data["y"], arm)
    added = (data["t"] == 0).sum() * (len(policy.arms_) - 1)
    assert policy.summary()["n_control"].sum() == before + added


@pytest.mark.parametrize("name", ["hierarchical", "capped_arms", "segments", "model", "handed_on"])
@ignoring(NewRowsWarning)
def test_version_two_files_still_open(name):
    policy = load_policy(FIXTURES / f"{name}_v2.json")
    expected = json.loads((FIXTURES / "expected_v2.json").read_text())[name]
    assert policy.predict(NEW).tolist() == expected["predict"]
    if "decision_function" in expected:
        assert_allclose(policy.decision_function(NEW), expected["decision_function"], rtol=1e-12)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "cut off or damaged"),
        (lambda text: "", "cut off or damaged"),
        (lambda text: text.replace('"greater_is_better": true,', ""), "greater_is_better' is miss"),
        (lambda text: text.replace('"version": 4', '"version": 5'), "newer than this release"),
        (lambda text: text.replace('"weights"', '"other"'), "'weights' is missing"),
        (lambda text: text.replace('"decisions": [0', '"decisions": [1'), "contradict"),
        (lambda text: text.replace('"cate": [', '"cate": [1, '), "shape"),
        (lambda text: text.replace('"arms": [0, 1]', '"arms": [0, null]'), "distinct labels"),
        (lambda text: text.replace("CESPolicy", "os.system"), "missing or unknown"),
        (lambda text: '{"model": "something else"}', "not a saved policy"),
        (lambda text: "[1, 2]", "not a saved policy"),
        (lambda text: "site,age\na,1\n", "not a saved policy"),
    ],
)
def test_bad_files_are_named(damage, message, path):
    save_policy(CESPolicy().fit(X, Y), path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        load_policy(path)


@pytest.mark.parametrize(
    ("name", "field"),
    [
        *(("hierarchical", field) for field in ("orders", "support", "logs", "higher", "dropped")),
        ("hierarchical", "prior_sensitivity"),
        ("hierarchical_budget", "prices"),
        *(("hierarchical_arms", field) for field in ("duels", "reference")),
        *(("segments", field) for field in ("lower", "conditions", "warning", "terms", "schema")),
    ],
)
def test_a_current_file_that_lacks_a_newer_field_does_not_pass_as_an_old_one(name, field, path):
    text = (FIXTURES.parents[1] / "released" / "fe6b7e2" / f"{name}.json").read_text("utf-8")
    path.write_text(text.replace(f'"{field}":', '"other":'), "utf-8")
    with pytest.raises(ValueError, match=f"'{field}' is missing"):
        load_policy(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@ignoring(NewRowsWarning)
def test_a_file_saved_again_by_an_editor_opens(encoding, path):
    policy = CESPolicy().fit(X, Y)
    save_policy(policy, path)
    path.write_text(path.read_text(), encoding=encoding, newline="\r\n")
    assert_array_equal(load_policy(path).predict(NEW), policy.predict(NEW))


def test_an_interrupted_write_leaves_the_old_file_whole(path, monkeypatch):
    save_policy(CESPolicy().fit(X, Y), path)
    before = path.read_bytes()

    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save_policy(PoolingPolicy().fit(X, Y), path)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_failed_write_names_its_file_and_keeps_its_number(path, monkeypatch):
    def fill_the_disk(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    with pytest.raises(OSError, match=f"Cannot write .*{path.name}: No space left") as raised:
        save_policy(CESPolicy().fit(X, Y), path)
    assert raised.value.errno == errno.ENOSPC


def test_what_cannot_be_saved_is_named(path):
    with pytest.raises(ValueError, match="not fitted"):
        save_policy(CESPolicy(), path)
    with pytest.raises(ValueError, match="got a Pipeline"):
        save_policy(make_pipeline(CESPolicy()).fit(X, Y), path)


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_draft_is_never_more_readable_than_the_file_it_replaces(tmp_path):
    (path := tmp_path / "p.json").touch(0o640)
    owner = (1234, 1234) if os.getuid() == 0 else (os.getuid(), os.getgid())
    os.chown(path, *owner)
    with atomic_text(path) as file:
        assert os.fstat(file.fileno()).st_mode & 0o077 == 0
    assert (path.stat().st_mode & 0o777, path.stat().st_uid, path.stat().st_gid) == (0o640, *owner)


@pytest.mark.parametrize("depth", [400, 5000])
def test_a_deeply_nested_file_is_refused(tmp_path, depth):
    save_policy(CESPolicy().fit(*xy(trial())), path := tmp_path / "p.json")
    path.write_text(path.read_text().replace('"arms": [0', '"arms": [' + "[" * depth + "]" * depth))
    with pytest.raises(ValueError, match="limit of 64 levels"):
        load_policy(path)
