"""A table for a paper, and a plain A/B test."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import ttest_ind

from sklearn_shrinkpolicy.cli._latex import latex_table

PLAIN = "fit trial.csv --outcome y --treatment t"


def write_trial(n_arms=2):
    rng = np.random.default_rng(0)
    arm = rng.integers(n_arms, size=900)
    data = pd.DataFrame({"t": arm, "y": rng.normal(10 + arm)})
    data.to_csv("trial.csv", index=False)
    return data


def test_latex_rounds_by_the_standard_error_and_keeps_text_as_text():
    table = pd.DataFrame(
        {
            "site_id": [r"\input{x} 5% & $", "[a]"],
            "n": [12000, 8],
            "share": [0.12345, 0.87655],
            "cate": [-1234.567, -0.01],
            "std_error": [2.345, np.nan],
        }
    )
    assert latex_table(table, 1).splitlines() == [
        r"\begin{tabular}{lrrrr}",
        r"\toprule",
        r"site\_id & N & Share & Net effect & Std. error \\",
        r"\midrule",
        r"\textbackslash{}input\{x\} 5\% \& \$ & 12,000 & 0.123 & $-$1,234.6 & 2.3 \\",
        r"{[}a{]} & 8 & 0.877 & 0.0 & -- \\",
        r"\bottomrule",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(("n_arms", "flags"), [(2, ""), (3, " --multi-arm")])
def test_a_plain_test_gives_welchs_interval(run, n_arms, flags):
    data = write_trial(n_arms)
    result = run(f"{PLAIN}{flags} --format csv --report report.html")
    last = result.table().iloc[-1]
    by_arm = [rows["y"] for _, rows in data.groupby("t")]
    expected = ttest_ind(by_arm[-1], by_arm[0], equal_var=False).confidence_interval()
    assert last[["lower", "upper"]].tolist() == pytest.approx(list(expected))
    assert "the overall effect decides" in result.words
    assert "appa" not in result.words
    assert run(f"{PLAIN}{flags} --format latex").out.count(r"\\") == n_arms


@pytest.mark.parametrize("flag", ["--kappa 1", "--rule hierarchical", "--out policy.json"])
def test_a_plain_test_refuses_what_needs_groups(run, flag):
    write_trial()
    assert f"{flag.split()[0]} is for a policy" in run(f"{PLAIN} {flag}").refusal()


def test_latex_never_prints_a_p_value_as_0():
    lines = latex_table(pd.DataFrame({"pvalue": [1e-9, 0.02]}), 0).splitlines()
    assert lines[4:6] == [r"$<$0.001 \\", r"0.020 \\"]
