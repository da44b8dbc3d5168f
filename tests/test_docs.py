"""Code in the docs that doctest does not run, and small runs of the benchmarks."""

import dataclasses
import importlib
import inspect
import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from sklearn_shrinkpolicy import load_policy

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    text = (ROOT / page).read_text(encoding="utf-8")
    found = re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    assert found
    return "".join(found)


def output(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    result = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.slow
def test_the_commands_in_the_guide_run_as_written(tmp_path):
    assert "sample_size" in output(["bash", "-ec", blocks("docs/command.md", "sh")], tmp_path)
    assert set(pd.read_csv(tmp_path / "decisions.csv")["decision"]) == {"discount", "none"}


@pytest.mark.slow
def test_the_commands_for_limits_run_as_written(tmp_path):
    output(["bash", "-ec", blocks("docs/limits.md", "sh")], tmp_path)
    assert (pd.read_csv(tmp_path / "picked.csv")["decision"] == "discount").sum() == 100


@pytest.mark.slow
def test_the_commands_for_following_up_go_round_the_loop(tmp_path):
    output(["bash", "-ec", blocks("docs/follow_up.md", "sh")], tmp_path)
    assert "Refit the policy." in (tmp_path / "month.html").read_text(encoding="utf-8")
    people = pd.DataFrame({"age": [30, 70], "plan": "free"})
    assert load_policy(tmp_path / "refitted.json").predict(people).tolist() == ["none", "discount"]


def test_the_page_of_flags_is_up_to_date():
    """If this fails, run `python docs/write_flags.py`."""
    writer = runpy.run_path(ROOT / "docs/write_flags.py")
    assert writer["PAGE"].read_text(encoding="utf-8") == writer["page"]()


@pytest.mark.slow
def test_the_readmes_commands_find_the_planted_rule(tmp_path):
    commands = re.search(r"(?s)shrinkpolicy example.*?--dialect \w+", blocks("README.md", "sh"))[0]
    assert "CASE" in output(["bash", "-ec", commands], tmp_path)
    decided = pd.read_csv(tmp_path / "decisions.csv")
    gains = (decided["age"] <= 45) & (decided["plan"] != "pro")
    assert (gains == (decided["decision"] == "discount")).mean() > 0.95
    assert (tmp_path / "report.html").exists()


@pytest.mark.parametrize(
    "module",
    ["", ".regret", ".evaluation", ".display", ".datasets", ".io", ".exceptions", ".testing"],
)
def test_the_api_page_lists_every_public_name(module):
    public = importlib.import_module(f"sklearn_shrinkpolicy{module}").__all__
    assert set(public) <= set((ROOT / "docs/api.rst").read_text().split())


@pytest.mark.benchmark
def test_an_econml_tree_is_scored_as_the_guide_says(tmp_path):
    printed = output([sys.executable, "-c", blocks("docs/workflows.md", "python")], tmp_path)
    assert printed.count("confidence_interval") == 2


@pytest.mark.benchmark
def test_shap_explains_a_persons_effect_as_the_guide_says(tmp_path):
    checks = """
assert abs(explanation.base_values[0] + parts.sum() - policy.decision_function(X)[person]) < 1e-9
assert set(parts.abs().nlargest(2).index) == {"age", "plan"}
"""
    code = blocks("docs/segments.md", "python") + checks
    assert "plan" in output([sys.executable, "-W", "error::UserWarning", "-c", code], tmp_path)


@pytest.mark.benchmark
@pytest.mark.parametrize(
    ("script", "column"),
    [
        ("speed", "peak, GB"),
        ("limits", "gain kept"),
        ("holdout", "added over hashlib"),
        ("follow_up", "told to refit"),
        ("worst_case", "gain %"),
        ("hierarchical", "flagged"),
        ("analysis", "a check fails"),
        ("strata", "stated over true"),
    ],
)
def test_the_timing_benchmarks_run(script, column):
    assert column in output([sys.executable, f"benchmarks/{script}.py", "--quick"], ROOT)


@pytest.mark.benchmark
@pytest.mark.parametrize("stage", ["choose", "priors", "apart", "report"])
def test_the_decisions_benchmark_runs(stage, data_dir):
    printed = output(
        [sys.executable, "benchmarks/decisions.py", stage, "--quick", "--jobs", "1"], ROOT
    )
    assert ("By heterogeneity" if stage == "apart" else "empirical Bayes") in printed
    assert "NaN" not in printed


@pytest.mark.benchmark
def test_the_files_benchmark_runs():
    assert "import pandas" in output(
        [sys.executable, "benchmarks/files.py", "--rows", "50000"], ROOT
    )


@pytest.mark.benchmark
def test_the_calibration_benchmark_runs(data_dir):
    printed = output([sys.executable, "benchmarks/calibration.py", "--trials", "4"], ROOT)
    assert "rows of the 11th" in printed


@pytest.mark.benchmark
def test_the_segments_benchmark_runs(data_dir):
    command = [sys.executable, "benchmarks/segments.py", "--quick", "--jobs", "1"]
    assert "Bayesian causal forest" in output(command, ROOT)


@pytest.mark.benchmark
def test_the_ablation_runs():
    command = [sys.executable, "benchmarks/ablation.py", "--quick", "--jobs", "1"]
    assert "tables over pairs" in output(command, ROOT)


@pytest.mark.benchmark
def test_a_seeded_part_of_the_audit_keeps_every_level():
    """The script fails if a statement is false too often. The cell is one that leaks break."""
    audit = [sys.executable, "benchmarks/audit.py", "--jobs", "1"]
    every_policy = output([*audit, "--trials", "2", "--again", "0", "--fix", "rows=400"], ROOT)
    assert every_policy.count("by pair of factors") == 10
    cell = [
        "rows=1500",
        "numbers=2",
        "stores=300",
        "explained=0.99",
        "outcome=normal",
        "effect=none",
    ]
    small = ["--trials", "10", "--cells", "1", "--again", "1", "--fix", "treatments=1", *cell]
    assert "fresh seeds" in output([*audit, "segments", *small], ROOT)


def public_functions_and_estimators():
    for folder in ["", ".regret", ".evaluation", ".display", ".datasets", ".io", ".testing"]:
        module = importlib.import_module(f"sklearn_shrinkpolicy{folder}")
        for name in module.__all__:
            public = getattr(module, name)
            if not dataclasses.is_dataclass(public):
                yield pytest.param(public, id=name)


@pytest.mark.parametrize("public", list(public_functions_and_estimators()))
def test_a_public_docstring_gives_each_default_an_example_and_related_names(public):
    text = inspect.getdoc(public)
    assert "See Also\n" in text
    assert "Examples\n" in text
    assert not re.search(r"(?m)^ *\$\w|As in :", text)
    for name, parameter in inspect.signature(public).parameters.items():
        assert parameter.annotation != "Any" or parameter.kind is parameter.VAR_KEYWORD
        if parameter.default is not parameter.empty:
            default = re.escape(repr(parameter.default).replace("'", '"'))
            assert re.search(rf"(?m)^(\w+, )*{name}(, \w+)* : .*default={default}$", text), name
