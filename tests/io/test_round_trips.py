"""One value is one group, whichever files carry it."""

import datetime
import json
import re
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
from hypothesis import HealthCheck, given, settings

from sklearn_shrinkpolicy import CESPolicy, apply_policy, save_policy
from sklearn_shrinkpolicy.display import write_report
from sklearn_shrinkpolicy.exceptions import FewRowsWarning, NewRowsWarning
from sklearn_shrinkpolicy.io import read_table
from tests.helpers import ignoring, seeds

FIT = "fit a --outcome y --treatment t --by g --rule ces --out p.json"


def sheet(engine):
    def write(data, path):
        with open(path, "wb") as file:
            data.to_excel(file, engine=engine, index=False)

    return write


WRITERS = {
    "csv": partial(pd.DataFrame.to_csv, index=False),
    "tsv in xz": partial(pd.DataFrame.to_csv, index=False, sep="\t", compression="xz"),
    "parquet": pd.DataFrame.to_parquet,
    "feather": pd.DataFrame.to_feather,
    "json": partial(pd.DataFrame.to_json, orient="records", date_format="iso", double_precision=15),
    "xlsx": sheet("openpyxl"),
    "ods": sheet("odf"),
    "stata": partial(pd.DataFrame.to_stata, write_index=False, version=118),
    "spss": pyreadstat.write_sav,
    "sas": pyreadstat.write_xport,
    "rds": lambda data, path: rdata.write_rds(
        path,
        data.assign(g=data["g"].astype(str).astype(object))
        if data["g"].dtype.kind in "OM"
        else data.astype(float),
    ),
}
LEVELS = [
    np.array(["Zürich", "a, b", 'say "hi"', "007"]),
    np.array([-3, 0, 7, 1000]),
    np.array([0.1, 0.2, 2.5, 33.3]),
    np.array([0.1, 0.2, 2.5, 33.3], dtype=np.float32),
    np.array(["2024-01-05", "2024-02-05", "2023-12-31", "2024-03-01"], dtype="M8[ns]"),
]


def experiment(levels, signs=(1, -1, -1, 1)):
    group, arm = np.repeat(np.arange(len(levels)), 8), np.tile([0, 1], 4 * len(levels))
    y = np.random.default_rng(0).normal(5 * arm * np.take(signs, group), 0.3).round(2)
    return pd.DataFrame({"g": levels[group], "t": arm, "y": y})


@pytest.mark.slow
@pytest.mark.parametrize("first", WRITERS)
@settings(max_examples=6, suppress_health_check=list(HealthCheck))
@given(seeds)
def test_fit_on_one_format_and_predict_on_another(run, first, seed):
    rng = np.random.default_rng([seed, len(first), ord(first[-1])])
    signs, second = rng.permutation([1, 1, -1, -1]), rng.choice(list(WRITERS))
    data = experiment(LEVELS[rng.integers(len(LEVELS))], signs)
    WRITERS[first](data, "a")
    WRITERS[second](data, "b")
    assert run(FIT).status == 0
    result = run("predict p.json b")
    assert result.table()["decision"].tolist() == np.repeat(signs > 0, 8).tolist(), second
    assert result.err == ""


@ignoring(FewRowsWarning)
def test_codes_match_their_labels_and_other_columns_come_back_whole(run):
    data = experiment(np.array([1.0, 2, 98, 99]))
    labels = {"g": {1: "North", 2: "South", 98: "Refused", 99: "Not asked"}}
    pyreadstat.write_sav(data, "a", variable_value_labels=labels, missing_ranges={"g": [98, 99]})
    assert len(run(FIT, "--format", "csv").table()) == 4
    data.to_csv("b", index=False)
    assert run("predict p.json b").table()["decision"][::8].tolist() == [1, 0, 0, 1]
    assert run("predict p.json a").out.splitlines()[17].startswith("Refused,0,")
    policy = CESPolicy().fit((table := read_table("a"))[["g"]], table[["y", "t"]])
    assert policy.predict(pd.DataFrame({"g": [2, 99]})).tolist() == [0, 1]


def test_stata_months_are_named(run):
    pyreadstat.write_dta(experiment(np.array([768.0, 769])), "a", variable_format={"g": "%tm"})
    assert run(FIT, "--format", "csv").table()["g"].tolist() == ["2024-01", "2024-02"]


def test_a_labelled_code_in_an_outcome_is_pointed_out_and_can_be_declared(run):
    data = experiment(np.array(["a", "b"]))
    data.loc[0, "y"] = 99
    pyreadstat.write_sav(data, "a", variable_value_labels={"y": {99: "Declined"}})
    assert re.search("code 99, labelled 'Declined'.*--missing-codes 99", run(FIT).err)
    result = run(FIT + " --missing-codes 99 --missing drop --format csv")
    assert result.table()["decision"].tolist() == [1, 0]
    assert "Declined" not in result.err


def test_lists_integers_and_far_dates_pass_through(run):
    experiment(np.array(["a", "b"])).to_csv("a")
    run(FIT)
    columns = {"g": ["a", "b"], "v": [list(range(1500)), []], "n": [2**60 + 1, None]}
    columns |= {
        "until": [datetime.datetime(9999, 12, 31), None],
        "x": pa.array([0.1, 1], "float32"),
    }
    pq.write_table(pa.table(columns), "b", use_deprecated_int96_timestamps=True, store_schema=False)
    first = json.loads(run("predict p.json b --format json").out)[0]
    assert (first["v"], first["n"], first["until"][:10], first["x"]) == (
        columns["v"][0],
        2**60 + 1,
        "9999-12-31",
        0.1,
    )
    assert json.loads(run("predict p.json b").table()["v"][0]) == columns["v"][0]


@pytest.mark.parametrize(
    ("later", "cause"),
    [
        (["05/01/2024", "05/02/2024"], "either way round"),
        (["2024-01-05T00:00Z"], "has a time zone"),
    ],
)
def test_an_ambiguous_date_is_refused(run, later, cause):
    experiment(LEVELS[-1]).to_parquet("a")
    run(FIT)
    pd.DataFrame({"g": later}).to_csv("b", index=False)
    assert cause in run("predict p.json b").refusal()


@ignoring(FewRowsWarning, NewRowsWarning)
def test_raw_numbers_fall_into_saved_bins(run):
    data = experiment(np.array([25, 35.5, 50, 65]))
    policy = CESPolicy().fit(pd.cut(data["g"], [20, 30, 40, 50, 70]).to_frame(), data[["y", "t"]])
    save_policy(policy, "p.json")
    data.to_csv("b")
    assert run("predict p.json b").table()["decision"][::8].tolist() == [1, 0, 0, 1]
    assert apply_policy(policy, data)["decision"][::8].tolist() == [1, 0, 0, 1]
    with pytest.warns(UserWarning, match="such as 90 outside the fitted bins"):
        assert policy.predict(pd.DataFrame({"g": [30, 31, 90]}))[:2].tolist() == [1, 0]


def test_a_group_that_loses_every_row_is_named_in_the_report_too(run):
    data = experiment(np.array(["North", "South", "West"]))
    data.assign(y=data["y"].where(data["g"] != "South")).to_csv("a")
    assert "in the group 'South'" in run(FIT + " --missing drop --report r.html").err
    assert "treatment in: South." in Path("r.html").read_text("utf-8")


@ignoring(FewRowsWarning)
def test_ordered_categories_keep_their_order_for_display_alone(tmp_path):
    sizes = ["low", "mid", "high"]
    data = experiment(pd.Categorical(sizes, sizes, ordered=True), [1, 1, 1])
    policy = CESPolicy().fit(data[["g"]], data[["y", "t"]])
    assert policy.groups_["g"].tolist() == sorted(sizes)
    assert policy.summary().sort_index().index.tolist() == sizes
    write_report(policy, tmp_path / "r.html")
    assert "<li>low</li><li>mid</li><li>high</li>" in (tmp_path / "r.html").read_text("utf-8")


def test_a_code_with_a_new_label_is_a_new_group_and_a_missing_arm_is_no_third(run):
    data = experiment(np.array([1.0, 2, 3]), [1, -1, 1])
    data.loc[0, "t"] = 9
    labels = {"g": {1: "North", 2: "South", 3: "East"}, "t": {0: "Waiting", 1: "Offered"}}
    pyreadstat.write_sav(data, "a", variable_value_labels=labels, missing_ranges={"t": [9]})
    assert run(FIT + " --missing drop").status == 0
    pyreadstat.write_sav(data, "b", variable_value_labels={"g": labels["g"] | {2: "West"}})
    assert "8 of 24 rows are in groups that" in run("predict p.json b").err


def test_dates_match_beside_other_text_and_decimal_commas_after_tabs(run):
    experiment(LEVELS[-1]).to_parquet("a")
    run(FIT)
    Path("b").write_text("g,n\n2024-02-05,1\nNA,2\n2024-01-05,3")
    assert run("predict p.json b").table()["decision"][::2].tolist() == [0, 1]
    experiment(LEVELS[2]).to_csv("a", sep="\t", decimal=",")
    run(FIT)
    assert run("predict p.json a").table()["decision"][::8].tolist() == [1, 0, 0, 1]


def test_a_header_that_crashes_the_reader_is_refused(tmp_path):
    data, path = pd.DataFrame({"g": [1.0, 2.0] * 20}), tmp_path / "a.sav"
    pyreadstat.write_sav(data, path, variable_value_labels={"g": {1.0: "North"}})
    content = bytearray(path.read_bytes())
    content[180] = 8  # the first column becomes text, though its labels are for numbers
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


def test_a_false_count_of_columns_is_damage_and_not_a_lack_of_memory(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"g": [1.0, 2.0]}), path := tmp_path / "a.xpt")
    content = bytearray(path.read_bytes())
    content[608:618] = b"0000000000"  # the count of columns
    path.write_bytes(content)
    with pytest.raises(ValueError, match="impossible size"):
        read_table(path)


def test_a_false_size_of_a_compressed_buffer_is_damage_too(tmp_path):
    pa.feather.write_feather(pa.table({"g": np.zeros(100)}), path := tmp_path / "a", "lz4")
    frame = b"\x04\x22\x4d\x18"  # an LZ4 frame starts so, after its unpacked size
    true, false = (size.to_bytes(8, "little") + frame for size in (800, 2**62))
    path.write_bytes(path.read_bytes().replace(true, false))
    with pytest.raises(ValueError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize("write", [pq.write_table, pa.feather.write_feather])
def test_damaged_text_in_an_arrow_file_is_named(tmp_path, write):
    broken = pa.array([b"Z\xfcrich", b"Bern"]).view(pa.string())
    write(pa.table({"g": broken}), tmp_path / "a")
    with pytest.raises(ValueError, match="damaged"):
        read_table(tmp_path / "a")
