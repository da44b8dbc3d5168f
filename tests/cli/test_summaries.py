"""Summary tables as papers and dashboards print them."""

from pathlib import Path

import pytest

from sklearn_shrinkpolicy import load_policy
from sklearn_shrinkpolicy.display import write_report

SUM = "fit-summary a.csv --by site --rule ces --format csv "
PLAIN = "--estimate effect --std-error se"


@pytest.mark.parametrize(
    ("table", "flags", "estimate", "error"),
    [
        ("site,effect,se\nA,1.5,(0.4)", PLAIN, 1.5, 0.4),
        (
            "site,effect,variance\nA,1.5,0.04",
            "--estimate effect --sampling-variance variance",
            1.5,
            0.2,
        ),
        ("site;effect;se\nA;1;[0,4]", PLAIN, 1, 0.4),
        ("site,e,lo,hi\nA,1,-0.96,2.96", "--estimate e --interval lo hi", 1, 1),
        ("site,e,lo,hi\nA,1,-0.645,2.645", "--estimate e --interval lo hi --level 0.9", 1, 1),
        (
            "site,HR,lo,hi\nA,0.5,0.25,1",
            "--estimate HR --interval lo hi --ratio",
            -0.6931,
            0.6931 / 1.96,
        ),
        (
            "site,n,a,sd,b\nA,100,51,20,50",
            "--treated-moments n a sd --control-moments n b sd --deviations",
            1,
            2.828,
        ),
        ("site,n,a,b\nA,101,0,101", "--treated-counts n b --control-counts n a", 1, 0.0705),
        (
            "site,n,a,b\nA,1000,100,200",
            "--treated-counts n b --control-counts n a",
            0.1,
            (0.25 / 999) ** 0.5,
        ),
        (
            "site,t,n,k\nA,0,400,40\nA,0,600,60\nA,1,1000,200",
            "--counts n k --treatment t",
            0.1,
            (0.25 / 999) ** 0.5,
        ),
    ],
)
def test_each_layout_matches_a_hand_calculation(run, table, flags, estimate, error):
    Path("a.csv").write_text(table)
    found = run(SUM + flags).table()
    assert found.loc[0, ["cate", "std_error"]].tolist() == pytest.approx(
        [estimate, error], rel=2e-3
    )


@pytest.mark.parametrize(
    ("table", "flags", "warning"),
    [
        ("site,effect,se\nTotal,1,1\nA,-4,2\nB,9,3", PLAIN, "'Total' was read as a group"),
        (
            "site,effect,se\nA,-4,2\nAlle,2.02,0.82\nB,0,2\nC,4,1",
            PLAIN,
            "'Alle' was read as a group",
        ),
        (
            "site,n,a,b\nA,500,50,90\nB,500,60,50\nBoth,1000,110,140",
            "--treated-counts n b --control-counts n a",
            "'Both' was read",
        ),
        ("site,effect,se\nA,-3,1\nRef,0,0", PLAIN, "error is 0 in the group 'Ref'"),
        ("site,effect,se\nA,0.8,0.1\nB,1.1,0.1\nC,0.7,0.1", PLAIN, "as ratios do"),
        ("site,odds_ratio,se\nA,3,1", "--estimate odds_ratio --std-error se", "suggests ratios"),
        (
            "site,effect,var\nA,3,1",
            "--estimate effect --std-error var",
            "--sampling-variance takes",
        ),
        (
            "site,n,a,sd_1\nA,9,1,2",
            "--treated-moments n a sd_1 --control-moments n a sd_1",
            "--deviations takes",
        ),
        ("site,e,lo,hi\nA,2,1,4", "--estimate e --interval lo hi", "pass --ratio"),
    ],
)
def test_a_suspect_table_gets_a_warning(run, table, flags, warning):
    Path("a.csv").write_text(table)
    assert warning in run(SUM + flags).err


@pytest.mark.slow
def test_a_plain_table_gets_none_and_logs_are_announced(run):
    Path("a.csv").write_text(
        "site,log_hr,se,hr,lo,hi\nA,-0.7,0.3,0.5,0.25,1\nB,0,0.3,1,0.5,2\nC,1,0.3,2,1,4"
    )
    assert "warning" not in run(SUM + "--estimate log_hr --std-error se").err
    assert "log units" in run(SUM + "--estimate hr --interval lo hi --ratio --out p.json").words
    write_report(load_policy("p.json"), "r.html")
    assert "Effects, kappa and costs are in log units" in Path("r.html").read_text("utf-8")


def test_several_arms_under_a_spending_cap_from_counts(run):
    rows = "A,no,1000,100 A,call,1000,500 A,mail,1000,250 "
    rows += "B,no,1000,100 B,call,1000,400 B,mail,1000,300"
    Path("a.csv").write_text("\n".join(["site,t,n,k", *rows.split()]))
    flags = "--counts n k --treatment t --control no --multi-arm "
    flags += "--arm-cost call=0.1 --arm-cost mail=0.02"
    result = run(SUM + flags + " --max-spend 0.07")
    assert result.table().query("decision == 1")["arm"].tolist() == ["call", "mail"]
    assert "At most 0.07 per person may be spent; 0.06 is, and 0.01 is left." in result.words


# Cooper et al. (2003) on modified school calendars, as tabled by Konstantopoulos (2011)
STUDIES = (
    f"fit-summary {Path(__file__).with_name('school_calendars.csv')} --by district --format csv"
)
STUDIES += " --study study --estimate yi --sampling-variance vi"


def test_studies_are_pooled_as_by_metafor(run):
    # rma(yi, vi, mods = ~ factor(district) - 1): tau² is 0.0318926
    result = run(STUDIES + " --rule ces")
    table = result.table()
    assert list(table["cate"][[0, 6, 10]]) == pytest.approx(
        [-0.124084, 0.841503, 0.167422], abs=1e-6
    )
    assert list(table["std_error"][[0, 6, 10]]) == pytest.approx(
        [0.201156, 0.120816, 0.163484], abs=1e-6
    )
    assert list(table["share"]) == pytest.approx([1 / 11] * 11)
    assert "0.1786" in result.words


def test_districts_are_shrunk_about_as_in_the_three_level_model(run):
    # rma.mv(yi, vi, random = ~ 1 | district / study): the mean plus each district's prediction
    expected = [-0.005, 0.1, 0.325, 0.425, 0.077, -0.052, 0.719, -0.016, 0.242, 0.043, 0.173]
    table = run(STUDIES + " --rule hierarchical").table()
    assert ((table["shrunk_cate"] - expected).abs() < 0.6 * table["posterior_std"]).all()


@pytest.mark.parametrize("flags", ["--treated b", "--multi-arm"])
def test_studies_given_as_counts_agree_when_they_are_alike(run, flags):
    rows = [f"{site},{study},{arm},1000,{events}" for site in "AB" for study in (1, 2)
            for arm, events in {"a": 100, "b": 150, "c": 120}.items()]  # fmt: skip
    Path("a.csv").write_text("\n".join(["site,id,arm,n,k", *rows]))
    table = run(f"{SUM}--study id --counts n k --treatment arm --control a {flags}").table()
    assert table["cate"][0] == pytest.approx(0.05)
    assert table["std_error"][0] == pytest.approx(((0.09 + 0.1275) / 2000) ** 0.5, rel=1e-3)


def test_a_study_that_is_listed_twice_or_is_a_group_is_refused(run):
    Path("a.csv").write_text("site,id,effect,se\nA,1,1,1\nA,1,2,1")
    assert "('A', 1)" in run(f"{SUM}{PLAIN} --study id").refusal()
    assert "--by" in run(f"{SUM}{PLAIN} --study site").refusal()


def test_a_precise_row_with_a_twin_is_no_totals_row(run):
    Path("a.csv").write_text("site,effect,se\nA,1,0.05\nB,1,0.05\nC,-5,2")
    assert "read as a group" not in run(SUM + PLAIN).err
