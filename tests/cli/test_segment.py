import os
import subprocess
import sys

import numpy as np
import pytest

from tests.policies.test_segments import older_on_small_plans, planted
from tests.policies.test_segments_at_scale import trial

SEGMENT = (
    "segment a.csv --outcome y --treatment t --using age plan spend joined mobile --format csv"
)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags",
    ["", pytest.param(" --kappa 5 --no-moments", marks=pytest.mark.slow), " --max-segments 0"],
)
def test_from_raw_columns_to_decisions_for_new_rows(run, flags):
    def chosen(X):
        return (X["joined"] >= "2024-01-01") | ((X["plan"] == "pro") & (flags == ""))

    X, y, arm = planted(chosen, 1200)
    X.assign(y=y, t=arm).to_csv("a.csv", index=False)
    result = run(SEGMENT + " --out p.json --report r.html" + flags)
    assert "Targeting beats one decision for everyone" in result.err
    assert ("the expected loss against" in result.words) == ("kappa" in flags)
    X.to_parquet("b")
    for name in "a.csv", "b":
        found = run(f"predict p.json {name} --segment why").table()
        assert np.mean(found["decision"] == chosen(X)) > 0.97
        assert set(found["why"]) == set(result.table()["rule"])


def test_the_outcome_cannot_define_segments(run):
    X, y, arm = planted(older_on_small_plans, 50)
    X.assign(y=y, t=arm).to_csv("a.csv", index=False)
    assert "measured before" in run(SEGMENT + " --using Y").refusal()


def test_help_imports_nothing_heavy():
    code = "import sys; from sklearn_shrinkpolicy.cli import main; main(['fit', '--kapa']); "
    code += "print({'numpy', 'pandas', 'sklearn'} & set(sys.modules))"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (result.stdout, "did you mean --kappa" in result.stderr) == ("set()\n", True)


def test_a_loop_of_links_is_refused(run):
    os.symlink("loop", "loop")
    assert "must name a file" in run("demo --out loop").refusal()


@pytest.mark.slow
def test_the_tree_fits_100_columns_and_cuts_long_lists_short(run):
    X, y, arm, _ = trial(8000, lambda X: np.where((X["store"] % 3 == 2) & (X["age"] > 50), 4, -2))
    X = X.assign(store=X["store"] % 60, y=y + 0.0, t=arm)
    X.rename(columns={"store": "[red]store"}).to_csv("a.csv", index=False)
    line = "segment a.csv --outcome y --treatment t --using age [red]store --categorical [red]store"
    lines = run(line).out.splitlines()
    assert max(map(len, lines)) <= 100
    assert any(line.startswith("  ") for line in lines)
    first_column = " ".join(line[: lines[0].index("decision")].strip() for line in lines)
    assert "[red]store in (2, 5, 8, 11, 14, 17, 20, 23 and 12 more)" in first_column
    rules = run(line + " --format csv").table()["rule"]
    assert ", ".join(map(str, range(2, 60, 3))) in rules[0]
    assert "Add that column to --using" in run(line + " y").refusal()


@pytest.mark.slow
def test_columns_are_described_as_the_fit_reads_them(run):
    X, y, arm = planted(older_on_small_plans, 600)
    X = X.assign(joined=X["joined"].dt.date, age=X["age"].map("${}".format))
    X.assign(y=y, t=arm).to_parquet("a.csv")
    words = run(SEGMENT).words
    assert f"joined dates from {X['joined'].min()} to {X['joined'].max()}" in words
    assert "age numbers from 18 to" in words
