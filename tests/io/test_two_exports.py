"""A policy is fitted on one export of a table, and applied to another."""

import errno
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xlsxwriter
import xlwt
from hypothesis import HealthCheck, given, settings

from sklearn_shrinkpolicy.cli import main
from sklearn_shrinkpolicy.io import read_table
from tests.helpers import seeds
from tests.policies.test_schema import AGES, rows

ROLES = "--outcome y --treatment t --out p.json"
VALUES = {
    "city": ["New York", "Boston", "Denver", None],
    "member": [True, False],
    "income": [1125.5, 1250.0, 2125.25, 2500.0, np.nan],
    "joined": pd.to_datetime(["2023-02-03", "2023-05-21", "2024-06-07", "2024-09-23"]),
    "postcode": ["02134", "07030", "10001", "60614"],
}
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y"]


def export(table, path, rng, may_be_serial):
    """Write the column x in a random way."""
    column, blank = table["x"], rng.choice(["", "NA", "n/a", "NULL"])
    form = rng.choice(["text", "text", "xlsx", "parquet"])
    if column.dtype.kind == "M" and may_be_serial and rng.random() < 0.2:
        column = (column - pd.Timestamp("1899-12-30")).dt.days
    elif column.dtype.kind == "M" and rng.random() < 0.8:
        column = column.dt.strftime(str(rng.choice(DATES)))
    elif column.dtype.kind == "b":
        no, yes = [("no", "yes"), ("FALSE", "TRUE"), (0, 1), ("N", "Y")][rng.integers(4)]
        column = column.map({False: no, True: yes})
    elif column.dtype.kind == "O" and column.str.isdigit().eq(True).all() and rng.random() < 0.5:
        column = column.astype(int)
    elif column.dtype.kind == "O":
        column = column.map([str, str.upper, str.lower][rng.integers(3)], na_action="ignore")
    table = table.assign(x=column, row=range(len(table)))
    if form == "text":
        separator, decimal = [(",", "."), (";", ","), ("\t", "."), ("\t", ",")][rng.integers(4)]
        table.to_csv(path, sep=separator, decimal=decimal, na_rep=blank, index=False)
    elif form == "xlsx":
        with open(path, "wb") as file:
            table.to_excel(file, na_rep=blank, index=False, engine="openpyxl")
    else:
        table.to_parquet(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "command", ["fit --rule ces --by", pytest.param("segment --using", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("name", VALUES)
@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seeds)
def test_the_clean_decisions_come_out_or_a_message_names_the_column(run, command, name, seed):
    rng, values = np.random.default_rng(seed), VALUES[name]
    helped = (np.arange(len(values)) >= len(values) // 2).astype(int)
    X, y, arm = rows(values, helped)
    export(X.assign(y=y.round(3), t=arm), "a", rng, may_be_serial=False)
    export(pd.DataFrame({"x": values}), "b", rng, may_be_serial=True)
    assert run(f"{command} x {ROLES} a").status == 0
    result = run("predict p.json b")
    if result.status:
        assert "'x'" in result.refusal()
    else:
        assert result.table()["decision"].tolist() == helped.tolist()


def fit_and_predict(run, values, helped, new, flags=""):
    X, y, arm = rows(values, helped)
    X.assign(y=y.astype(int), t=arm).to_csv("a.csv", index=False)
    pd.DataFrame({"name": [*["Ann"] * (len(new) - 1), "Bo"], "x": new}).to_csv("b.csv", index=False)
    return run(f"segment a.csv --using x {ROLES} {flags}"), run("predict p.json b.csv")


@pytest.mark.parametrize(
    ("values", "flags", "new", "read_as"),
    [
        (
            ["1.125", "1.250", "2.250", "2.500"],
            "--decimal ,",
            ["1.125", "2.250"],
            "numbers from 1,125",
        ),
        (
            ["15/01/23", "20/05/23", "15/04/24", "28/09/24"],
            "",
            ["05/02/23", "01/08/24"],
            "2024-09-28, day first",
        ),
        ([101, 104, 102, 103], "--categorical x", [104, 102], "4 levels"),
    ],
)
def test_what_settled_the_trials_reading_settles_the_next_files(run, values, flags, new, read_as):
    fitted, predicted = fit_and_predict(run, values, [0, 0, 1, 1], new, flags)
    assert read_as in fitted.err
    assert (predicted.table()["decision"].tolist(), predicted.err) == ([0, 1], "")


def test_percentages_that_lost_their_sign_are_reported(run):
    predicted = fit_and_predict(run, ["10%", "20%", "60%", "80%"], [0, 0, 1, 1], [10, 20, 80])[1]
    assert (
        "3 of 3 rows, such as 80, lie outside its range of about 0.1 to 0.8. It held perc"
        in predicted.err
    )


@pytest.mark.slow
def test_a_spreadsheets_error_among_numbers_is_named(run):
    fitted, predicted = fit_and_predict(
        run, [*AGES, "#DIV/0!"], np.arange(26) > 12, [33, "#DIV/0!", 55]
    )
    assert "'x' is read as numbers, and its 8 cell(s) with '#DIV/0!'" in fitted.err
    assert predicted.table()["decision"].tolist() == [0, 1, 1]


@pytest.mark.slow
def test_a_totals_row_gets_no_decision(run):
    fit_and_predict(run, AGES, np.array(AGES) > 45, [1])
    Path("b.csv").write_text("name,x\nAnn,30\nBo,60\nTotal,90\n")
    result = run("predict p.json b.csv")
    assert result.out.splitlines()[1:] == ["Ann,30,0", "Bo,60,1", "Total,90,"]
    assert "taken for totals" in result.err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "decisions"),
    [("Summe,45\nSource: CRM,\n", ["", ""]), ("Total,45\nCy,60\n", ["0", "1"])],
)
def test_totals_before_the_last_row_are_reported(run, ending, decisions):
    fit_and_predict(run, AGES, np.array(AGES) > 47, [1])
    Path("b.csv").write_text("name,x\nAnn,30\nBo,60\n" + ending)
    result = run("predict p.json b.csv")
    assert [line.split(",")[-1] for line in result.out.splitlines()[3:]] == decisions
    assert "totals" in result.err


@pytest.mark.slow
def test_a_files_own_missing_code_is_saved_with_the_policy(run):
    X, y, arm = rows([*AGES, 99], [*(np.array(AGES) > 45), False])
    declared = {"missing_ranges": {"x": [99]}, "variable_value_labels": {"x": {99: "Refused"}}}
    pyreadstat.write_sav(X.assign(y=y, t=arm), "a.sav", **declared)
    assert run(f"segment a.sav --using x {ROLES}").status == 0
    Path("b.csv").write_text("x\n20\n60\n99\nRefused\n")
    assert run("predict p.json b.csv").table()["decision"].tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("flag", ["", " --decimal ,"])
def test_a_thousand_is_not_merged_with_one(run, flag):
    X, y, arm = rows(["1", "500", "1.000"], [0, 0, 1])
    X.assign(y=y.round().astype(int), t=arm).to_csv("a.csv", index=False, sep=";")
    assert run(f"fit a.csv --by x {ROLES}{flag}").status == 0
    Path("b.csv").write_text("x\n1\n1000\n")
    assert run("predict p.json b.csv").table()["decision"].tolist() == [0, 1]


def test_a_mark_in_doubt_is_settled_by_the_trials_range(run):
    values = np.arange(1.25, 2.8, 0.125)
    fit_and_predict(run, values, values > 2, [1])
    Path("b.csv").write_text("name;x\nAnn;1,250\nBo;2,500\n")
    assert run("predict p.json b.csv").table()["decision"].tolist() == [0, 1]


@pytest.mark.slow
def test_r_columns_with_titles_missing_levels_and_endless_dates():
    # written by R, with Hmisc's class "labelled", addNA, Inf as a date, and as.POSIXlt
    table = read_table(Path(__file__).with_name("titled.rds")).astype(object)
    days = [pd.Timestamp("2023-01-15"), None, pd.Timestamp("9999-12-31")]
    assert table.where(table.notna(), None).to_dict("list") == {
        "region": ["N", "S", "N"],
        "joined": days,
        "plan": ["a", None, "b"],
        "seen": [pd.Timestamp("2024-06-01 12:30"), None, pd.Timestamp("2024-01-01")],
        "age": [10, None, None],
    }


def test_codes_given_as_a_covariate_are_reported(run):
    X, y, arm = rows(["a", "b"], [1, 0])
    X.assign(y=y, t=arm, block=[f"{row % 7:03}" for row in X.index]).to_csv("a.csv", index=False)
    assert "'block' has leading zeros" in run(f"fit a.csv --by x {ROLES} --covariates block").err


def test_a_line_break_stays_in_a_name(run):
    X, y, arm = rows(["a", "b"], [1, 0])
    X.assign(y=y, t=arm).rename(columns={"x": "home\nregion"}).to_csv("a.csv", index=False)
    run(f"fit a.csv {ROLES} --by", "home region")
    assert '"home\nregion"' in run("sql p.json").out


def test_r_classes():
    # written by R, with haven's and bit64's classes, scale(age) and matrix(1:6, 3)
    table = read_table(Path(__file__).with_name("classes.rds"))
    assert table["region"].tolist() == ["North", "South", "North"]
    assert table["score"].fillna(0).tolist() == [1.5, 0, 0]
    assert table["account"].fillna(0).tolist() == [7, 2**32 + 5, 0]
    assert table[["scaled", "pair.2"]].to_dict("list") == {
        "scaled": [-1, 0, 1],
        "pair.2": [4, 5, 6],
    }


@pytest.mark.parametrize("labels", [{}, {"a": "Refused", "b": "Not asked"}])
def test_statas_extended_missing_values_leave_a_column_of_numbers(tmp_path, labels):
    table = pd.DataFrame({"dose": pd.Series([1.5, "a", "b", 4.0], dtype=object)})
    options = {
        "missing_user_values": {"dose": ["a", "b"]},
        "variable_value_labels": {"dose": labels},
    }
    pyreadstat.write_dta(table, tmp_path / "a.dta", **options)
    assert read_table(tmp_path / "a.dta")["dose"].fillna(0).tolist() == [1.5, 0, 0, 4]


def test_statas_display_formats_are_dates(tmp_path):
    table = pd.DataFrame({"day": [23390.0], "time": [23390 * 86_400_000.0 + 3_600_000]})
    formats = {"day": "%tdMonth_dd,_CCYY", "time": "%tcDDmonCCYY_HH:MM"}
    pyreadstat.write_dta(table, tmp_path / "a.dta", variable_format=formats)
    row = read_table(tmp_path / "a.dta").iloc[0].map(pd.Timestamp)
    assert row.tolist() == [pd.Timestamp("2024-01-15"), pd.Timestamp("2024-01-15 01:00")]


def test_a_legacy_workbook_may_hold_a_zip(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("trial")
    sheet.write(0, 0, "y")
    sheet.write(1, 0, 1.5)
    book.save(tmp_path / "a.xls")
    with zipfile.ZipFile(tmp_path / "a.xls", "a") as theme:
        theme.writestr("theme1.xml", "<theme/>")
    content = (tmp_path / "a.xls").read_bytes()
    (tmp_path / "a.xls").write_bytes(content + bytes(-len(content) % 512))
    assert read_table(tmp_path / "a.xls").to_dict("list") == {"y": [1.5]}


def test_formulas_that_all_hold_0_were_never_calculated(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "a.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["stale", "stored"])
        for row in 1, 2:
            sheet.write_formula(row, 0, "=1+1")
            sheet.write_formula(row, 1, f"={row}-1", value=row - 1)
    assert read_table(tmp_path / "a.xlsx", "stored")["stored"].tolist() == [0, 1]
    with pytest.raises(ValueError, match="never calculated, in column 'stale'"):
        read_table(tmp_path / "a.xlsx")


@pytest.mark.slow
def test_parquet_periods_are_periods_in_a_new_process(tmp_path):
    pd.DataFrame({"month": pd.period_range("2024-01", periods=2, freq="M")}).to_parquet(
        tmp_path / "a"
    )
    code = "from sklearn_shrinkpolicy.io import read_table; print(*read_table('a')['month'])"
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path).split() == [
        b"2024-01",
        b"2024-02",
    ]


@pytest.mark.parametrize("kind", ["zip", "gztar", "tar"])
def test_a_member_of_an_archive_is_picked_by_name(tmp_path, kind):
    (tmp_path / "waves").mkdir()
    for number, name in enumerate(["spring.csv", "autumn.csv"]):
        (tmp_path / "waves" / name).write_text(f"g,y\na,{number}\n")
    archive = shutil.make_archive(tmp_path / "all", kind, tmp_path, "waves")
    assert read_table(archive, member="autumn.csv")["y"].tolist() == [1]
    with pytest.raises(ValueError, match=r"2 files: .*spring.csv.* Name one with member="):
        read_table(archive)
    with pytest.raises(ValueError, match="is for zip and tar archives"):
        read_table(tmp_path / "waves" / "spring.csv", member="a")


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 2)])
def test_a_closed_pipe_is_quiet_as_windows_reports_it(monkeypatch, tmp_path, platform, status):
    def refuse(*_):
        raise OSError(errno.EINVAL, "Invalid argument")

    with open(tmp_path / "out", "w") as output, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", output)
        patch.setattr("sklearn_shrinkpolicy.cli._no_file.write_tables", refuse)
        patch.setattr(sys, "platform", platform)
        assert (
            main(["plan", "--size", "99", "--groups", "2", "--outcome-std", "1", "--kappa", "1"])
            == status
        )
