"""New rows are read as the trial's were, and what cannot be is reported once."""

import json
import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sklearn_shrinkpolicy import (
    CESPolicy,
    SegmentPolicy,
    apply_policy,
    load_policy,
    save_policy,
    to_sql,
)
from sklearn_shrinkpolicy.exceptions import NewRowsWarning
from sklearn_shrinkpolicy.parsing import read_dates
from tests.helpers import ignoring

each_policy = pytest.mark.parametrize("kind", [CESPolicy, SegmentPolicy])
AGES = list(range(20, 70, 2))
DAYS = pd.date_range("2023-01-15", periods=24, freq="30D")


def rows(values, helped):
    """Treatment adds 4 where a value is ``helped``, and takes 4 elsewhere."""
    copies = 2 * max(120 // len(values), 3)
    X = pd.DataFrame({"x": pd.Series(values).repeat(copies).to_numpy()})
    arm = np.arange(len(X)) % 2
    return X, np.random.default_rng(0).normal(arm * np.where(np.repeat(helped, copies), 4, -4)), arm


def decide(policy, values):
    """Return the decisions, which apply_policy must share, and their warnings."""
    new = pd.DataFrame({"x": values})
    with warnings.catch_warnings(record=True, action="always") as caught:
        decisions = policy.predict(new).tolist()
        n_of_predict = len(caught)
        assert apply_policy(policy, new)["decision"].tolist() == decisions
    messages = [str(warning.message) for warning in caught]
    assert messages[:n_of_predict] == messages[n_of_predict:]
    return decisions, messages[:n_of_predict]


@each_policy
@pytest.mark.parametrize(
    ("fitted", "new"),
    [
        (["New York", "Boston"], [" NEW  york", "boston"]),
        (["yes", "no"], [True, False]),
        (["Y", "N"], [1, 0]),
        ([True, False], ["Yes", "FALSE"]),
        ([1, 0], ["true", "no"]),
        (["02134", "10001"], [2134, 10001]),
        (["02134", "10001"], [2134.0, 10001.0]),
        ([2134, 10001], ["02134", "10001"]),
        ([None, "pro"], ["NA", "pro"]),
        (["45%", "60%"], [0.45, 60]),
        ([1125, 7], ["1,125", "7"]),
        (DAYS[:2], ["15JAN2023:00:00:00", "2023-Feb-14"]),
        (DAYS[:2], ["15. 01. 2023", "14. 02. 2023"]),
        (DAYS[:2], ["Jan 15, 2023", "14-Feb-23"]),
        (DAYS[:2], [44941, 44971]),
        (["15/01/2023", "03/02/2023"], ["2023-01-15", "2023-02-03"]),
    ],
    ids=str,
)
def test_a_value_that_can_mean_only_one_level_is_that_level(kind, fitted, new, tmp_path):
    for helped in [1, 0], [0, 1]:
        save_policy(kind().fit(*rows(fitted, helped)), tmp_path / "p.json", moments=helped[0] == 1)
        assert decide(load_policy(tmp_path / "p.json"), new) == (helped, [])


@each_policy
def test_a_value_that_could_mean_two_levels_is_unseen_and_counted(kind):
    policy = kind().fit(*rows(["ab", "AB", "007", "7"], [1, 0, 1, 0]))
    decisions, (message,) = decide(policy, ["ab", "AB", "Ab", "Ab", "07"])
    assert decisions[:2] == [1, 0]
    assert (
        "'x' is not as it was in fit. 3 of 5 rows have a level that the fit never saw, such as 'Ab'"
        in message
    )


@each_policy
def test_a_blank_is_the_level_that_stood_for_it_and_that_is_said(kind):
    decisions, (message,) = decide(kind().fit(*rows(["a", "b", "NA"], [0, 0, 1])), ["a", None])
    assert decisions == [0, 1]
    assert "1 of 2 rows are blank, and are decided as the level 'NA'" in message


@pytest.mark.parametrize(
    ("new", "fact"),
    [
        ([np.nan] * 50, "50 of 50 rows are blank, against none"),
        ([0.3, 0.6, 0.5], "3 of 3 rows, such as 0.3, lie outside its range of about 20 to 68"),
        ([30] * 19 + [999], "1 of 20 rows, such as 999"),
        ([30] * 7 + [99] * 3, "3 of 10 rows, such as 99"),
        ([30] * 19 + [np.nan], "1 of 20 rows are blank"),
        ([76, 20, 56], "76, the sum of the others"),
    ],
)
def test_blanks_and_other_scales_are_reported(new, fact):
    policy = SegmentPolicy().fit(*rows(AGES, np.array(AGES) > 45))
    (message,) = decide(policy, new)[1]
    assert fact in message
    assert decide(policy, [18, 30, 47, 60, 71]) == ([0, 0, 1, 1, 1], [])


@pytest.mark.parametrize("divisor", [12, 100, 1000])
def test_a_smaller_scale_inside_the_trials_range_is_reported(divisor):
    values = np.arange(0, 100, 4)
    policy = SegmentPolicy().fit(*rows(values, values > 50))
    (message,) = decide(policy, values / divisor)[1]
    assert "another scale" in message
    assert decide(policy, [0, 0, 0, 4]) == ([0] * 4, [])


@pytest.mark.parametrize(
    ("values", "new"), [(AGES, ["33", 55]), (DAYS.strftime("%d/%m/%y"), ["1 Feb 2023", "01/08/24"])]
)
@ignoring(NewRowsWarning)
def test_a_stray_word_is_named_at_fit_and_missing_from_then_on(values, new, tmp_path):
    X, y, arm = rows(values, np.arange(len(values)) >= 13)
    X = X.astype(str)
    X.loc[5, "x"] = "unknown"
    with pytest.warns(UserWarning, match=r"'x' is read as .* 1 cell\(s\) with 'unknown'"):
        policy = SegmentPolicy().fit(X, y, arm)
    assert policy.predict(pd.DataFrame({"x": [*new, "unknown"]})).tolist()[:2] == [0, 1]
    with pytest.raises(ValueError, match=r"'x' held .* 'pending'"):
        policy.predict(pd.DataFrame({"x": ["pending"]}))
    save_policy(policy, tmp_path / "p.json", moments=False)
    (entry,) = json.loads((tmp_path / "p.json").read_text())["schema"]
    assert (entry["stray_words"], entry["range"], entry["blank_share"]) == ([], None, None)


@pytest.mark.parametrize(
    "command", ["fit --by", "segment --using", "segment --max-segments 0 --using"]
)
def test_a_missing_code_is_followed_by_predict_an_engine_and_sql(run, command):
    X, y, arm = rows([1, 2, 3, 4, 5, 99], [0, 0, 0, 1, 1, 0])
    X.assign(y=y, t=arm).to_csv("a.csv", index=False)
    assert (
        run(f"{command} x --outcome y --treatment t a.csv --out p.json --missing-codes 99").status
        == 0
    )
    policy, new = load_policy("p.json"), pd.DataFrame({"x": [1, 5, 99, np.nan]})
    new.to_csv("b.csv")
    database = sqlite3.connect(":memory:")
    new.to_sql("people", database)
    query = f"SELECT {to_sql(policy, dialect='sqlite')} FROM "
    for decisions in (
        policy.predict(new),
        run("predict p.json b.csv").table()["decision"],
        apply_policy(policy, pl.from_pandas(new).lazy()).collect()["decision"],
        [row[0] for row in database.execute(query + "people")],
    ):
        assert list(decisions) == [0, 1, 0, 0]
    with pytest.raises(sqlite3.OperationalError, match="no such column"):
        database.execute(query + "(SELECT x AS other FROM people)")
    database.close()


@given(
    st.dates(pd.Timestamp("1950-01-01").date(), pd.Timestamp("2049-12-31").date()),
    st.sampled_from(
        ["%d/%m/%y", "%d.%m.%Y", "%Y/%m/%d", "%d%b%Y", "%B %d, %Y", "%a, %d %b %y", "%d-%b-%y"]
    ),
)
def test_dates_come_back_from_any_common_spelling(day, spelling):
    assert read_dates([day.strftime(spelling)], "x", order="day first") == [pd.Timestamp(day)]


@pytest.mark.parametrize(
    "text", ["1.2.10", "18-24", "31/31/2024", "2024-13-01", "5 Marble 2024", "May 2024"]
)
def test_other_texts_are_no_dates(text):
    assert read_dates([text], "x") is None


@each_policy
def test_truth_values_are_yes_and_no_beside_a_third_answer(kind):
    policy = kind().fit(*rows(["yes", "no", "unknown"], [1, 0, 1]))
    assert decide(policy, [True, False]) == ([1, 0], [])


def test_two_digit_years_are_read_about_the_trials_dates():
    born = pd.date_range("1935-03-15", periods=28, freq="730D")
    for fitted in born, born.strftime("%d/%m/%y"):
        policy = SegmentPolicy().fit(*rows(fitted, born < "1960"))
        assert decide(policy, ["15/03/40", "15/03/85"]) == ([1, 0], [])


@pytest.mark.parametrize("new", [["24-06-28", "24-01-13"], [19882, 19900], [10001, 60614]])
def test_dates_far_from_the_trials_are_reported(new):
    policy = SegmentPolicy().fit(*rows(DAYS, DAYS > "2024"))
    (message,) = decide(policy, new)[1]
    assert "outside its range of about 2023-01-15 to 2024-12-05" in message
    assert decide(policy, ["2022-06-01", "2031-01-01"]) == ([0, 1], [])


def test_an_impossible_date_is_the_cell_that_is_named():
    X, y, arm = rows(DAYS.strftime("%Y-%m-%d"), DAYS > "2024")
    X.loc[3, "x"] = "0000-00-00"
    with pytest.warns(UserWarning, match="read as dates.*0000-00-00"):
        policy = SegmentPolicy().fit(X, y, arm)
    with pytest.raises(ValueError, match="now has '2024-02-30'"):
        decide(policy, ["2023-01-15", "2024-02-30"])
    with pytest.warns(UserWarning, match="time zone here"):
        policy.predict(pd.DataFrame({"x": ["2024-01-01T00:00+09:00"]}))


def test_amounts_as_text_are_read_in_the_trials_range():
    values = np.arange(1000, 9000, 250)
    policy = SegmentPolicy().fit(*rows(values, values > 5000))
    for new in ["2.250", "7.500"], ["$2,250.00", "$7,500.00"], ["2 250,5", "7 500,5"]:
        assert decide(policy, new) == ([0, 1], [])
    with pytest.raises(ValueError, match="now has 'N'"):
        decide(policy, ["2000", "N"])


def test_one_code_with_a_leading_zero_keeps_a_column_of_levels():
    codes = ["02134", *map(str, range(10001, 10024))]
    policy = SegmentPolicy().fit(*rows(codes, np.arange(24) % 2 == 0))
    assert decide(policy, codes[:4]) == ([1, 0, 1, 0], [])


def in_sqlite(policy, values):
    with closing(sqlite3.connect(":memory:")) as database:
        pd.DataFrame({"x": values}).to_sql("people", database)
        query = f"SELECT {to_sql(policy, dialect='sqlite')} FROM people"
        return [row[0] for row in database.execute(query)]


@each_policy
@pytest.mark.parametrize(("blank", "new"), [("NA", [None, "NA"]), (None, ["", "NA"])])
def test_sql_reads_blanks_as_predict_does(kind, blank, new):
    policy = kind().fit(*rows(["a", "b", "c", blank], [0, 0, 0, 1]))
    assert in_sqlite(policy, ["a", *new]) == decide(policy, ["a", *new])[0] == [0, 1, 1]


def test_sqlite_gives_no_arm_to_a_date_that_it_cannot_read():
    policy = SegmentPolicy().fit(*rows(DAYS, DAYS > "2024"))
    assert in_sqlite(policy, ["2023-02-01", "2024-06-01", "01/06/2024"]) == [0, 1, None]


@pytest.mark.slow
def test_a_date_that_means_missing_is_followed_in_any_spelling(run):
    X, y, arm = rows([*DAYS, pd.Timestamp("2099-12-31")], [*(DAYS > "2024"), False])
    X.assign(y=y, t=arm).to_parquet("a.parquet")
    flags = "--using x --outcome y --treatment t --out p.json --missing-codes 2099-12-31"
    assert run(f"segment a.parquet {flags}").status == 0
    policy, new = load_policy("p.json"), ["2024-06-01", "2099-12-31"]
    for values in new, pd.to_datetime(new), ["01/06/2024", "31/12/2099"]:
        assert decide(policy, values)[0] == [1, 0]
    assert in_sqlite(policy, new) == [1, 0]


def test_apply_policy_says_that_a_row_is_labelled_as_totals():
    policy = SegmentPolicy().fit(*rows(AGES, np.array(AGES) > 45))
    table = {"name": ["Ann", "Bo", "Total (2 rows)"], "x": [30, 60, 45]}
    for frame in pd.DataFrame(table), pl.DataFrame(table):
        with pytest.warns(UserWarning, match="If it holds totals"):
            apply_policy(policy, frame)


def test_extreme_dates_and_integers_are_decided_with_a_warning():
    by_date = SegmentPolicy().fit(*rows(DAYS, DAYS > "2024"))
    assert decide(by_date, ["0001-01-01", "45500", "9999-12-31"])[0] == [0, 1, 1]
    by_age = SegmentPolicy().fit(*rows(AGES, np.array(AGES) > 45))
    decisions, (message,) = decide(by_age, pd.Series([20, 10**400], dtype=object))
    assert decisions == [0, 1]
    assert "outside its range" in message


def test_an_infinite_value_is_not_taken_for_a_row_of_totals():
    rng = np.random.default_rng(0)
    X, arm = rng.normal(size=(2000, 1)), rng.integers(2, size=2000)
    policy = SegmentPolicy().fit(X, rng.normal(arm * np.sign(X[:, 0])), arm)
    X[0] = np.inf
    assert policy.predict(X)[0] == 1  # any warning is an error


@pytest.mark.parametrize(
    ("spell", "cut"),
    [
        ("${:,.2f}".format, "5000"),
        (lambda number: f"{number:.2f} €".replace(".", ","), "5000"),
        (lambda number: f"{number / 100}%", "0.5"),
        ("{:.2f}".format, "5000"),
    ],
)
def test_amounts_as_text_are_numbers_in_a_fit_as_in_a_file(spell, cut):
    values = np.arange(500, 9000, 250)
    policy = SegmentPolicy().fit(*rows(list(map(spell, values)), values > 5000))
    assert policy.rules_ == [f"x > {cut}", f"x <= {cut}"]
    assert decide(policy, [spell(4990), spell(5010)]) == ([0, 1], [])


@pytest.mark.parametrize(
    "labels",
    [
        [str(number) for number in range(100, 124)],
        [f"{'$€'[number % 2]}{number}" for number in range(100, 124)],
        ["$5", "$10", "$20", "$50"],
    ],
    ids=["digits alone", "two currencies", "few amounts"],
)
def test_other_text_with_digits_stays_levels(labels):
    policy = SegmentPolicy().fit(*rows(labels, np.arange(len(labels)) % 2 == 0))
    assert all(rule.startswith("x in (") for rule in policy.rules_)


def test_dates_in_both_orders_are_refused_with_an_example_of_each():
    policy = SegmentPolicy().fit(*rows(DAYS, DAYS > "2024"))
    with pytest.raises(ValueError, match=r"day first, such as '25/01/2024'.*'01/26/2024'"):
        decide(policy, ["25/01/2024", "01/26/2024"])
