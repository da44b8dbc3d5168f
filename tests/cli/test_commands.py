import csv
import io
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import (
    CESPolicy,
    EWMPolicy,
    GroupEffects,
    HierarchicalPolicy,
    JamesSteinPolicy,
    MultiArmPolicy,
    PoolingPolicy,
    ShrinkagePolicy,
    load_policy,
)
from sklearn_shrinkpolicy.exceptions import (
    DesignWarning,
    FewRowsWarning,
    KappaWarning,
    NewRowsWarning,
)
from tests.helpers import JTPA, ignoring, trial, xy

FIT = "fit trial.csv --outcome y --treatment t --by site age"
DATA = trial().assign(
    count=np.tile([1, 2, 3], 200), chance=np.tile([0.4, 0.6], 300), school=np.arange(600) // 10
)


@pytest.fixture(autouse=True)
def _trial_file(run):
    DATA.to_csv("trial.csv", index=False)


def check_same(result, policy):
    expected, found = policy.summary(), result.table()
    assert list(found.columns[expected.index.nlevels :]) == list(expected.columns)
    numbers = expected.select_dtypes("number")
    assert_allclose(found[numbers.columns], numbers.to_numpy(float), rtol=1e-6, atol=1e-12)


@pytest.mark.slow
def test_the_module_prints_the_papers_decisions():
    command = [sys.executable, "-m", "sklearn_shrinkpolicy", "demo"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    decisions = [line.split()[-1] for line in done.stdout.splitlines()[1:]]
    assert [at + 1 for at, each in enumerate(decisions) if each == "0"] == [3, 5, 15, 16]
    assert "at most 177.7 per person" in done.stderr


@pytest.mark.parametrize(
    ("flags", "policy", "extras"),
    [
        ("", ShrinkagePolicy(), {}),
        ("--kappa 0.05 --cost -0.2", ShrinkagePolicy(0.05, cost=-0.2), {}),
        ("--kappa 0.05 --method linear", ShrinkagePolicy(0.05, method="linear"), {}),
        ("--kappa 0.05 --method refined", ShrinkagePolicy(0.05, method="refined"), {}),
        ("--kappa 0.1 --randomization 1", ShrinkagePolicy(0.1, randomization=1), {}),
        ("--rule ces --lower-is-better", CESPolicy(greater_is_better=False), {}),
        ("--rule ces --control 1 --variance pooled", CESPolicy(control=1, variance="pooled"), {}),
        ("--rule pooling --location regression", PoolingPolicy(location="regression"), {}),
        ("--rule james-stein --method sure", JamesSteinPolicy(method="sure"), {}),
        ("--rule ces --ignore SITE", EWMPolicy(ignore=["site"]), {}),
        ("--rule ces --monotone site=c,a", EWMPolicy(monotone={"site": ["c", "a"]}), {}),
        ("--rule ces --budget 0.2", EWMPolicy(budget=0.2), {}),
        ("--sample-weight count", ShrinkagePolicy(), {"sample_weight": DATA["count"]}),
        ("--survey-weight count", ShrinkagePolicy(), {"survey_weight": DATA["count"]}),
        ("--propensity chance", ShrinkagePolicy(), {"propensity": DATA["chance"]}),
        ("--propensity 0.5", ShrinkagePolicy(), {"propensity": 0.5}),
        ("--covariates z", ShrinkagePolicy(), {"covariates": DATA[["z"]]}),
        ("--cluster school", ShrinkagePolicy(), {"cluster": DATA["school"]}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@ignoring(KappaWarning)
def test_a_flag_gives_the_librarys_result(run, flags, policy, extras):
    check_same(run(f"{FIT} {flags} --format csv"), policy.fit(*xy(DATA), **extras))


@pytest.mark.slow
def test_values_per_group_are_matched_by_key(run):
    keys = pd.MultiIndex.from_product([["c", "b", "a"], [1, 0]], names=["site", "age"])
    table = pd.DataFrame({"cost": np.arange(6) / 5, "share": [1, 5, 2, 2, 7, 3]}, keys)
    table.to_csv("groups.csv")
    flags = "--costs groups.csv --shares groups.csv --regressors groups.csv --location regression"
    policy = ShrinkagePolicy(
        cost=table["cost"], shares=table["share"], regressors=table, location="regression"
    )
    check_same(run(f"{FIT} {flags} --format csv"), policy.fit(*xy(DATA)))


def test_json_is_strict_and_keeps_key_types(run):
    DATA.query("site != 'a' or t == 1").to_csv("trial.csv")
    first = json.loads(run(f"{FIT} --format json").out, parse_constant=pytest.fail)[0]
    assert (first["site"], first["age"], first["cate"]) == ("a", 0, None)


@ignoring(NewRowsWarning)
def test_predict_keeps_every_cell_and_adds_the_policys_decision(run):
    assert run(f"{FIT} --out policy.json --report report.html").status == 0
    assert "Whom to treat" in Path("report.html").read_text("utf-8")
    Path("new.csv").write_text("id;Age;site\n007;1,0;c\n008;0;a\n009;1;z\n010;;a\n")
    result = run("predict policy.json new.csv")
    new = pd.DataFrame({"site": ["c", "a", "z", "a"], "age": [1, 0, 1, None]})
    found = result.table(dtype={"id": str})
    assert found["decision"].tolist() == ShrinkagePolicy().fit(*xy(DATA)).predict(new).tolist()
    assert found["decision"].tolist()[:2] == [1, 0]
    assert found["id"].tolist() == ["007", "008", "009", "010"]
    assert "2 of 4 rows are in groups that the policy was not fitted on" in result.err


def test_a_file_of_digits_still_matches_text_labels(run):
    DATA.replace({"site": {"a": "7", "c": "007"}}).to_csv("trial.csv")
    run(f"{FIT} --out policy.json --handle-unknown error")
    Path("new.csv").write_text("site,age\n7,0\n")
    assert run("predict policy.json new.csv").table()["decision"].tolist() == [0]


def test_labels_cannot_run_in_a_spreadsheet_or_a_terminal(run):
    labels = {"a": "=1+1", "b": "@SUM(A1)", "c": "\x1b[31m[bold]red"}
    DATA.replace({"site": labels}).rename(columns={"z": "+z"}).to_csv("trial.csv", index=False)
    table = run(f"{FIT} --out policy.json").out
    assert "\x1b" not in table
    assert r"\x1b[31m[bold]red" in table
    assert sorted(load_policy("policy.json").groups_["site"].unique()) == sorted(labels.values())
    for command in (f"{FIT} --format csv", "predict policy.json trial.csv"):
        cells = {cell for row in csv.reader(io.StringIO(run(command).out)) for cell in row}
        assert {"'=1+1", "'@SUM(A1)"} <= cells
        assert not any(cell.startswith(("=", "@", "+", "'-")) for cell in cells)


def test_plan_gives_the_reference_sizes_and_their_bound(run):
    shares = np.add(JTPA["n_treated"], JTPA["n_control"])
    plan = f"plan --outcome-std 16767 --kappa 250 --treated-fraction {2 / 3} --format csv"
    sizes = run(f"{plan} --target 150 --shares", *shares).table()["sample_size"]
    assert_allclose(sizes[:2], [8217, 32727], rtol=1e-3)
    bound = run(f"{plan} --size 8217 --shares", *shares).table()["regret_bound"][0]
    assert bound == pytest.approx(150, rel=1e-3)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("", "COMMAND"),
        ("fit trial.csv --outcome y --treatment t --by stie", "Did you mean 'site'"),
        ("fit nowhere.csv --outcome y --treatment t --by site", "does not exist"),
        ("fit trial.csv --outcome y --treatment t --by site t", "'t'"),
        ("fit trial.csv --outcome y --treatment school --by site", "--multi-arm"),
        (f"{FIT} --kapa 3", "did you mean --kappa"),
        (f"{FIT} --kappa -1", "kappa must be"),
        (f"{FIT} --kappa many", "kappa must be"),
        (f"{FIT} --cost nan", "cost"),
        (f"{FIT} --rule ces --kappa 1", "does not apply"),
        (f"{FIT} --control yes", "not among the treatment labels"),
        (f"{FIT} --monotone site", "COLUMN=FIRST,SECOND"),
        (f"{FIT} --out trial.csv", "would overwrite"),
        (f"{FIT} --out same --report same", "would overwrite"),
        (f"{FIT} --report nowhere/report.html", "folder that exists"),
        ("fit-summary trial.csv --by site --estimate y", "--std-error"),
        ("fit-summary trial.csv --by site --estimate y --std-error count", "more than once"),
        ("predict trial.csv trial.csv", "not a saved policy"),
        ("plan --target 0 --groups 3 --outcome-std 1 --kappa 1", "target"),
        ("plan --target 1 --groups 0 --outcome-std 1 --kappa 1", "groups"),
    ],
)
def test_a_mistake_gets_one_message(run, command, cause):
    assert cause in run(command).refusal()


def test_a_missing_extra_is_named(run, monkeypatch):
    DATA.to_stata("trial.csv")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    assert "[files]" in run(FIT).refusal()


def test_jtpa(run, data_dir):
    by, data = ["V5", "V7", "V8"], pd.read_csv(data_dir / "jtpa.tab", sep="\t")
    flags = "--outcome V2 --treatment V3 --kappa 500 --cost 774 --format csv --by"
    policy = ShrinkagePolicy(500, cost=774).fit(data[by], data[["V2", "V3"]])
    check_same(run("fit", data_dir / "jtpa.tab", *flags.split(), *by), policy)


def test_the_papers_jtpa_groups(run, jtpa_rows):
    jtpa_rows.to_csv("jtpa.csv")
    flags = "--outcome earnings --treatment assigned --kappa 500 --cost 774 --format csv"
    table = run(f"fit jtpa.csv {flags} --by sex married worked_le_12 race").table()
    assert (table.index[table["decision"] == 0] + 1).tolist() == [3, 5, 15, 16]


@pytest.mark.slow
@ignoring(FewRowsWarning)
def test_hillstrom(run, data_dir, hillstrom):
    by = ["history_segment", "newbie"]
    flags = ["--outcome", "spend", "--treatment", "treatment", "--format", "csv", "--by", *by]
    flags += [
        "--control",
        "no e-mail",
        "--multi-arm",
        "--arm-cost",
        "Mens E-Mail=0.5",
        "--cost",
        "0",
    ]
    costs = {"Mens E-Mail": 0.5, "Womens E-Mail": 0}
    policy = MultiArmPolicy(ShrinkagePolicy(), control="No E-Mail", cost=costs)
    result = run("fit", data_dir / "hillstrom.csv", *flags)
    check_same(result, policy.fit(hillstrom[by], hillstrom[["spend", "treatment"]]))
    assert result.table()["decision"].tolist() == policy.summary()["decision"].tolist()


def test_pennsylvania(run, data_dir, penn):
    by = ["female", "black", "agelt35", "dep"]
    flags = "--outcome inuidur1 --treatment tg --treated 4 --lower-is-better --format csv --by"
    policy = ShrinkagePolicy(treated=4, greater_is_better=False)
    result = run("fit", data_dir / "penn_jae.dat", *flags.split(), *by)
    check_same(result, policy.fit(penn[by], penn[["inuidur1", "tg"]]))


@ignoring(DesignWarning, FewRowsWarning)
def test_thornton(run, data_dir, thornton):
    flags = "--outcome got --treatment any --by villnum --missing drop --format csv"
    with pytest.warns(UserWarning, match="no row in the group 28"):
        policy = ShrinkagePolicy(missing="drop").fit(
            thornton[["villnum"]], thornton[["got", "any"]]
        )
    check_same(run("fit", data_dir / "thornton_hiv.dta", *flags.split()), policy)


def test_eight_schools(run, data_dir):
    path = data_dir / "eight_schools.csv"
    table = pd.read_csv(path)
    school, effect, error = table
    effects = GroupEffects.from_estimates(table[effect], table[error], groups=table[[school]])
    flags = ["--by", school, "--estimate", effect, "--std-error", error]
    result = run("fit-summary --kappa 5 --format csv", path, *flags)
    check_same(result, ShrinkagePolicy(5).fit_effects(effects))


def test_asos(run, data_dir):
    table = pd.read_csv(data_dir / "asos_digital_experiments_dataset.csv", dtype={0: str})
    table = table.query("metric_id == 2").sort_values("time_since_start", kind="stable")
    table = table.groupby("experiment_id").tail(1)
    table.to_csv("asos.csv", index=False)
    columns = {
        f"{moment}_{arm}": table[f"{name}_{arm[0]}"]
        for moment, name in (("n", "count"), ("mean", "mean"), ("var", "variance"))
        for arm in ("treated", "control")
    }
    with pytest.warns(UserWarning, match="is missing for the group"):
        effects = GroupEffects.from_moments(**columns, groups=table[["experiment_id"]])
    result = run(
        "fit-summary asos.csv --by experiment_id --format csv --treated-moments count_t mean_t "
        "variance_t --control-moments count_c mean_c variance_c"
    )
    check_same(result, ShrinkagePolicy().fit_effects(effects))
    assert "is missing for the group" in result.err


def test_a_kappa_that_the_data_reject_gets_a_warning(run):
    assert "The data contradict that kappa" in run(f"{FIT} --kappa 0.01").words
    assert "contradict" not in run(f"{FIT} --kappa 2").err


def test_no_arm_is_dropped_or_left_free_in_silence(run):
    DATA.assign(t=np.arange(600) % 3).to_csv("trial.csv", index=False)
    assert "--treated is given twice" in run(f"{FIT} --treated 1 --treated 2").refusal()
    assert "used 400; 200 are in other arms" in run(f"{FIT} --treated 2").words
    assert "no cost for the arms [2]" in run(f"{FIT} --multi-arm --arm-cost 1=3").refusal()


def test_percentages_are_read_as_fractions_with_a_warning(run):
    DATA.assign(y=[f"{100 * y!r}%" for y in DATA["y"]]).to_csv("trial.csv", index=False)
    result = run(f"{FIT} --format csv")
    assert "25% is 0.25" in result.err
    check_same(result, ShrinkagePolicy().fit(*xy(DATA)))


@pytest.mark.slow
def test_the_hierarchical_rule_is_suggested_only_without_a_kappa(run):
    data = trial()
    data.to_csv("a.csv", index=False)
    fit = "fit a.csv --outcome y --treatment t --by site age --format csv"
    assert "--rule hierarchical" in run(fit).words
    for flags in "--rule ces", "--kappa 1":
        assert "--rule hierarchical" not in run(f"{fit} {flags}").words
    result = run(f"{fit} --rule hierarchical --safeguard 2")
    assert "Whatever the true effects" in result.words
    expected = HierarchicalPolicy().fit(data[["site", "age"]], data[["y", "t"]]).probability_
    assert result.table()["probability"].to_numpy() == pytest.approx(expected)
