"""Files as people save them give the clean table's result, or a message."""

import bz2
import csv
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
import rdata
import xlwt
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy.io import (
    _arrow,
    _compressed,
    _formats,
    _json,
    _labels,
    _source,
    _statistical,
    _table_file,
    read_table,
)
from sklearn_shrinkpolicy.io._text import _delimited
from sklearn_shrinkpolicy.parsing import NumberFormat

FIT = "fit data --outcome net_pay --treatment offer --by region --format csv"
REGIONS = ["007", "7", "NA", "Zürich"]
_rng = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "region": np.repeat(REGIONS, 12),
        "offer": np.tile([0, 1], 24),
        "net_pay": _rng.normal(900, 1500, 48).round(2),
    }
)
CSV = DATA.to_csv(index=False, lineterminator="\n")
SWAP = str.maketrans(",.", ".,")


def text(sep=",", pay=str, offer=int):
    changed = DATA.assign(net_pay=DATA["net_pay"].map(pay), offer=DATA["offer"].map(offer))
    return changed.to_csv(index=False, sep=sep)


def xlsx(path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["region is where they live"]}).to_excel(book, sheet_name="About")
        DATA.to_excel(book, sheet_name="Data", startrow=3, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Results of the trial"


def xls(path):
    book = xlwt.Workbook()
    book.add_sheet("Empty")
    sheet = book.add_sheet("Data")
    for row, cells in enumerate([list(DATA), *DATA.to_numpy().tolist()]):
        for column, cell in enumerate(cells):
            sheet.write(row, column, cell)
    book.save(str(path))


def labelled(writer):
    coded = DATA.assign(region=DATA["region"].map(REGIONS.index))
    labels = {"region": dict(enumerate(REGIONS)), "offer": {0: "Waiting list", 1: "Offered"}}
    return lambda path: writer(coded, str(path), variable_value_labels=labels)


def merged(path, engine):
    with path.open("wb") as file, pd.ExcelWriter(file, engine=engine) as book:
        DATA.set_index(["region", DATA.index]).to_excel(book)


def with_cell(place, value):
    def write(path):
        with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
            DATA.to_excel(book, index=False)
            book.sheets["Sheet1"][place] = value

    return write


def without_addresses(write, tags):
    """Leave out the optional addresses of these XML tags, as some programs do."""

    def rewrite(path):
        write(path)
        content = io.BytesIO(path.read_bytes())
        with zipfile.ZipFile(content) as old, zipfile.ZipFile(path, "w") as new:
            for name in old.namelist():
                new.writestr(name, re.sub(rb'<(%s) r="\w+"' % tags, rb"<\1", old.read(name)))

    return rewrite


FORMS = {
    "csv": CSV,
    "tsv": text("\t"),
    "pipes": text("|"),
    "ragged whitespace": DATA.to_string(index=False),
    "gzip": gzip.compress(CSV.encode()),
    "parquet": DATA.to_parquet,
    "xlsx, second sheet": xlsx,
    "xls, second sheet": xls,
    "stata": labelled(pyreadstat.write_dta),
    "stata 114": lambda path: DATA.to_stata(path, write_index=False, version=114),
    "spss": labelled(pyreadstat.write_sav),
    "byte-order mark": CSV.encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 with no mark": CSV.encode("utf-16-le"),
    "utf-16 big-endian": CSV.encode("utf-16-be"),
    "windows code page": CSV.encode("cp1252"),
    "decomposed accents": CSV.replace("ü", "u\u0308"),
    "windows lines": CSV.replace("\n", "\r\n"),
    "old mac lines": CSV.replace("\n", "\r"),
    "decimal commas": text(";", lambda pay: str(pay).replace(".", ",")),
    "thousands": text(pay="{:,.2f}".format),
    "european thousands": text(";", lambda pay: f"{pay:,.2f} €".translate(SWAP)),
    "spaced thousands": text(";", lambda pay: f"{pay:,.2f}".replace(",", "\xa0").replace(".", ",")),
    "dollars": text(pay="${:,.2f}".format),
    "accounting": text(pay=lambda pay: f"(£{-pay:,.2f})" if pay < 0 else f"£{pay:,.2f}"),
    "title": "Trial of 2024, by region\n\n" + CSV,
    "excel's separator line": "sep=;\n" + text(";"),
    "empty rows": CSV.replace("\nNA", "\n\n,,\nNA") + "\n \n",
    "trailing delimiters": CSV.replace("\n", ",\n"),
    "stray spaces": CSV.replace(",", " , "),
    "other case in names": CSV.replace("region,offer,net_pay", " REGION,Offer ,Net Pay"),
    "yes and no": text(offer={0: "No", 1: "Yes"}.get),
    "true and false": text(offer={0: "FALSE", 1: "TRUE"}.get),
    "arms as floats": text(offer=float),
    "a trailing delimiter on some rows": CSV.replace("\n7,", ",\n7,"),
    "quotes after spaces": CSV.replace("\nNA,", '\n "NA",'),
    "a line break in the header": CSV.replace("net_pay", '"net\npay"'),
    "a title with a stray quote": '"Trial of 2024\n' + CSV,
    "quotes inside a note": DATA.assign(note="x").to_csv(sep="\t").replace("x", '"Big" Jo, 5"', 1),
    "notes over two lines": DATA.assign(note='one\n"two", three').to_csv(),
    "qualtrics": CSV.replace(
        "pay\n", "pay\nWhere?,Offer,Pay?\n" + ",".join(['"{""ImportId"":1}"'] * 3) + "\n"
    ),
    "r's row names": DATA.to_csv(sep=" ", quoting=csv.QUOTE_NONNUMERIC, index_label=False),
    "merged cells": lambda path: merged(path, "openpyxl"),
    "ods, merged": lambda path: merged(path, "odf"),
    "bz2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zstd": pa.compress(CSV.encode(), "zstd", asbytes=True),
    "zip": lambda path: DATA.to_csv(path, compression="zip"),
    "parquet in gzip": gzip.compress(DATA.to_parquet()),
    "feather": DATA.to_feather,
    "json records": DATA.to_json(orient="records"),
    "json columns": DATA.to_json(),
    "json by row": DATA.to_json(orient="index"),
    "json split": DATA.to_json(orient="split"),
    "json lines": DATA.to_json(orient="records", lines=True),
    "sas transport": lambda path: pyreadstat.write_xport(DATA, str(path)),
    "rds": lambda path: rdata.write_rds(path, DATA.astype({"region": object})),
    "rda": lambda path: rdata.write_rda(
        path, {"a": DATA.astype({"region": object}), "b": DATA[["offer"]]}
    ),
}


def save(content):
    if callable(content):
        content(Path("data"))
    else:
        Path("data").write_bytes(content.encode() if isinstance(content, str) else content)


def check_clean_result(result):
    found = result.table(dtype={0: str})
    cells = DATA.groupby(["offer", "region"])["net_pay"]
    assert found.iloc[:, 0].tolist() == REGIONS
    assert_allclose(found["cate"], cells.mean()[1] - cells.mean()[0])
    assert_allclose(found["std_error"], np.hypot(cells.sem()[1], cells.sem()[0]))


@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(run, form):
    save(FORMS[form])
    check_clean_result(run(FIT))


@pytest.mark.parametrize("form", ["csv", "gzip", "parquet", "european thousands", "empty rows"])
def test_streaming_gives_the_same_result_with_a_progress_bar(run, form, monkeypatch):
    for module in (_delimited, _arrow):
        monkeypatch.setattr(module, "CHUNK_CELLS", 15)
    monkeypatch.setattr(_table_file, "_LARGE_FILE", 0)
    monkeypatch.setattr(_table_file, "_KEPT_BYTES", 100)
    save(FORMS[form])
    result = run(FIT)
    check_clean_result(result)
    assert "100%" in result.err


def test_a_guessed_code_page_is_reported_and_can_be_named(run):
    save(CSV.replace("Zürich", "Омск").encode("cp1251"))
    assert "--encoding" in run(FIT).err
    assert run(FIT, "--encoding", "cp1251").table()["region"].iloc[-1] == "Омск"


def test_a_mark_with_two_readings_is_not_guessed(run):
    save("region;offer;net_pay\na;0;1.000\na;0;2.000\na;1;3.000\na;1;6.000\n")
    assert "thousands or decimals" in run(FIT).refusal()
    assert run(FIT, "--decimal", ",").table()["cate"].item() == 3000
    assert run(FIT, "--decimal", ".").table()["cate"].item() == 3


def test_labels_that_nearly_match_are_reported(run):
    save(CSV.replace("Zürich", "zürich", 4).replace("NA,", "NA ,", 4))
    result = run(FIT)
    assert len(result.table()) == 5
    assert "['zürich', 'Zürich']" in result.err
    assert "['NA ', 'NA']" in result.err


def test_a_row_of_totals_with_a_valid_arm_is_reported(run):
    save(CSV + "Total,0,900\n")
    assert "One row has 'Total' in column 'region'" in run(FIT).words


def two_sheets(path):
    with path.open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        DATA.assign(net_pay=0).to_excel(book, sheet_name="Old")
        DATA.to_excel(book, sheet_name="New")


def test_one_of_two_fitting_sheets_must_be_picked(run):
    save(two_sheets)
    assert "['Old', 'New']" in run(FIT).refusal()
    check_clean_result(run(FIT, "--sheet", "new"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("region,offer,net_pay\n", "no rows"),
        (CSV + "7,1,1,234.5\n", "Row 50 has 4 cells"),
        (CSV + "Source: the survey\n", "Row 50 has 1 cells"),
        (CSV + "7,1,lots\n", "row 50 has 'lots'"),
        (CSV + '7,1,"12,5"\n', "decimal mark"),
        (CSV + '"7,1,3\n7,0,2\n', "quotation mark"),
        (CSV + "7,1,$5\n7,0,€5\n", "mixes the units"),
        (CSV + "7,1,\n7,NA,4\n", "in 2 of the rows. Fill them in, or pass --missing 'drop'"),
        (CSV + "7,1,inf\n", "infinite"),
        (CSV + "Total,,43200\n", "missing"),
        (DATA.assign(Offer=1).rename(columns={"offer": "OFFER"}).to_csv(), "could mean any"),
        (text(offer={0: "A", 1: "B"}.get), "--control 'A' or --control 'B'"),
        (DATA.assign(net_pay=pd.Timestamp("2020")).to_parquet, "dates"),
        (gzip.compress(CSV.encode())[:-30], "cut off"),
        (b"PAR1 and nothing more", "cut off"),
        (b"PK\x03\x04 and nothing more", "cut off"),
        (b"<stata_dta><header>", "cut off"),
        (bytes(range(256)), "binary data"),
        (CSV + '"7,1,3\n7,0,2\n"7,1,3\n', "quotation mark in line 50"),
        (CSV.encode() + b"7,1,3\xe9\n", "at line 50"),
        ("a note\n" * 200 + CSV, "limit on rows above the header"),
        (CSV.partition("\n")[2], "no header, so its columns are named by position"),
        (with_cell("C5", "#DIV/0!"), "Cell C5 holds the error #DIV/0!"),
        (without_addresses(with_cell("C5", "#REF!"), b"c"), "Cell C5 holds the error #REF!"),
        (without_addresses(with_cell("C9", "#REF!"), b"c|row"), "Cell C9 holds the error #REF!"),
        (CSV + "Total,24,900\n", "only one row has 24. If that is a row of totals or of units"),
        (CSV.replace("\n", "\nname,yes/no,EUR\n", 1), "only one row has 'yes/no'. If that is a"),
        (CSV.replace("\n", "\n,,in euros\n", 1), "a row of totals or of units, remove it"),
        (with_cell("C5", "=1+1"), "Cell C5 holds a formula that was never calculated"),
        (with_cell("XFD1048576", "x"), "the limit is 25,000,000"),
        (b"%PDF-1.7 and so on", "is a PDF document"),
        (b"SQLite format 3\0", "is an SQLite database"),
        ('[{"region": "a"', "not valid JSON"),
        ("[" * 500_000, "could not be read"),
    ],
    ids=lambda value: value[-25:] if isinstance(value, str) else "",
)
def test_a_faulty_file_gets_its_cause_named(run, content, cause):
    save(content)
    assert cause in run(FIT).refusal()


@pytest.mark.parametrize(
    ("module", "limit", "form"),
    [
        (_formats, "MAX_STREAMED_BYTES", "csv"),
        (_compressed, "MAX_STREAMED_BYTES", "gzip"),
        (_json, "MAX_JSON_BYTES", "json lines"),
        (_statistical, "MAX_LOADED_CELLS", "spss"),
        (_formats, "MAX_LOADED_BYTES", "spss"),
        (_formats, "MAX_LOADED_BYTES", "xlsx, second sheet"),
        (_source, "MAX_COLUMNS", "csv"),
        (_source, "MAX_COLUMNS", "parquet"),
        (_labels, "MAX_GROUPS", "csv"),
        (_table_file, "MAX_GROUPS", "csv"),
    ],
)
def test_a_file_past_a_limit_is_refused(run, monkeypatch, module, limit, form):
    monkeypatch.setattr(module, limit, 2)
    save(FORMS[form])
    assert "limit" in run(FIT).refusal()


@pytest.mark.parametrize("form", ["bz2", "parquet in gzip", "merged cells"])
def test_a_file_that_expands_too_far_is_refused(run, monkeypatch, form):
    monkeypatch.setattr(_compressed, "_FREE_BYTES", 0)
    monkeypatch.setattr(_compressed, "MAX_EXPANSION", 1)
    save(FORMS[form])
    assert "expands more than" in run(FIT).refusal()


def test_running_out_of_memory_is_not_called_damage(run, monkeypatch):
    def exhausted(*_):
        raise pa.ArrowMemoryError("malloc failed")

    monkeypatch.setattr(_delimited, "parse_block", exhausted)
    save(CSV)
    message = run(FIT).refusal()
    assert "memory ran out" in message
    assert "damaged" not in message


def test_rows_between_two_stray_quotes_are_reported(run):
    lines = DATA.assign(note="x").to_csv(index=False).splitlines()
    lines[3], lines[6] = lines[3].replace("x", '"big'), lines[6].replace("x", 'tv 5"')
    save("\n".join(lines))
    assert "line 4 holds what looks like 3 more rows" in run(FIT).err


def test_broken_titles_and_merged_footnotes_do_no_harm(run):
    with Path("data").open("wb") as file, pd.ExcelWriter(file, engine="openpyxl") as book:
        DATA.to_excel(book, index=False, startrow=2)
        sheet = book.sheets["Sheet1"]
        sheet["A1"], sheet["C1"], sheet["A52"] = "#REF!", "=TODAY()", "Source: survey"
        sheet.merge_cells("A52:C52")
    check_clean_result(result := run(FIT, "--missing", "drop"))
    assert "Cell" not in result.err


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        (",a,b\nr1,x,y\nr2,z,w\nr3,u,v", {"a": ["x", "z", "u"], "b": ["y", "w", "v"]}),
        ("name\nNew York\nLos Angeles", {"name": ["New York", "Los Angeles"]}),
        ("v,code\n1.1,12E3\n1.10,13E3", {"v": ["1.1", "1.10"], "code": ["12E3", "13E3"]}),
        ("id,n\n9007199254740993,1\n,2", {"id": [2**53 + 1, None], "n": [1, 2]}),
    ],
)
def test_labels_and_identifiers_are_not_taken_for_something_else(text, expected, tmp_path):
    (tmp_path / "a").write_text(text)
    assert read_table(tmp_path / "a").to_dict("list") == expected


def test_columns_without_a_header_go_by_position(run):
    save(CSV.partition("\n")[2])
    check_clean_result(run("fit data --outcome V3 --treatment V2 --by V1 --format csv"))


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("form", [f for f in FORMS if f != "other case in names"])
def test_the_library_reads_every_form(form, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(FORMS[form])
    found = read_table("data", ["region", "net_pay"])
    assert found["region"].tolist() == DATA["region"].tolist()
    assert_allclose(found["net_pay"], DATA["net_pay"])


def test_the_library_finds_each_columns_type(tmp_path):
    (path := tmp_path / "a").write_text(
        "Title\n,id,n,day,us,ok,pay,where\n"
        "0,9007199254740993,1,2024-01-05,1/13/2024,true,$5,NA\n"
        "1,2,99,,2/1/2024,FALSE,NA,\n"
    )
    expected = {"id": [2**53 + 1, 2], "n": [1, np.nan], "day": pd.to_datetime(["2024-01-05", None])}
    expected |= {"us": pd.to_datetime(["2024-01-13", "2024-02-01"]), "ok": [True, False]}
    expected |= {"pay": [5, np.nan], "where": ["NA", None]}
    pd.testing.assert_frame_equal(
        read_table(path, missing_codes=[99]),
        pd.DataFrame(expected),
        check_dtype=False,
        check_exact=True,
    )


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=5),
    st.sampled_from(["", ",", " ", "'"]),
    st.booleans(),
    st.sampled_from(["{}", "${}", "{} €", "EUR {}"]),
)
def test_any_amount_is_read_back(cents, thousands, comma, pattern):
    cells = [f"{amount / 100:,.2f}".replace(",", thousands) for amount in cents]
    column = pd.Series([pattern.format(cell.translate(SWAP) if comma else cell) for cell in cells])
    reader = NumberFormat(None, ";")
    reader.observe("pay", column)
    reader.settle()
    assert reader.read("pay", column).tolist() == [amount / 100 for amount in cents]


def test_an_error_names_the_argument_and_leaves_a_files_name_alone(tmp_path):
    path = tmp_path / "--sheet 2.csv"
    path.write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"^sheet= is for workbooks .*--sheet 2\.csv is neither"):
        read_table(path, sheet="first")
