"""Kinds of column: what a trial holds, and the forms in which new rows may bring the same thing."""

import datetime as dt
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

BLANK_WORDS = ["", " ", "NA", "n/a", "null", "."]
FAR_DATES = [dt.datetime(9999, 12, 31), dt.datetime(9999, 12, 30), dt.datetime(1700, 1, 1)]
MICROSECOND = dt.timedelta(microseconds=1)


class Form(NamedTuple):
    """A column's type in new rows, and its values. SQL must decide the ``plain`` ones."""

    type: pa.DataType
    plain: list
    awkward: list


class TrialColumn(NamedTuple):
    """``helped`` is 1 or -1 in each row. ``forms`` takes the thresholds that the fit chose."""

    values: pd.Series
    helped: np.ndarray
    codes: tuple[str, ...]
    forms: Callable[[list], list[Form]]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def _levels(rng, n_rows, levels, forms, codes=()):
    levels = pd.Series([*levels, None] if rng.random() < 0.4 else levels, dtype=object)
    drawn = rng.integers(len(levels), size=n_rows)
    signs = rng.permutation(np.resize([1, -1], len(levels)))
    return TrialColumn(levels[drawn].reset_index(drop=True), signs[drawn], codes, lambda _: forms)


def _respelled(texts):
    changes = [
        str.upper,
        str.title,
        " {} ".format,
        "{}\t".format,
        "{}\N{NO-BREAK SPACE}".format,
        lambda text: text.replace(" ", "  "),
        lambda text: unicodedata.normalize("NFD", text),
    ]
    return [change(text) for text in texts for change in changes]


def words(rng, n_rows):
    choices = [
        ["free", "basic", "pro", "New York"],
        ["o'dd", "back\\", "-- no", '"; drop table t; --', "${env:HOME}", "two\nlines", "50%_"],
        ["Zürich", "Genève", "Straße", "東京"],
        ["ab", "AB", "c", "d"],
        ["north", "south", "NA"],
    ]
    levels = pick(rng, choices)
    awkward = [*_respelled(levels), *BLANK_WORDS, "Ab", "REFUSED", "strasse", "Köln"]
    forms = [Form(pa.string(), [*levels, "unseen", "refused", None], awkward)]
    return _levels(rng, n_rows, levels, forms, ("refused",))


def postcodes(rng, n_rows):
    levels = ["02134", "00501", "10001", "60614"]
    awkward = [
        "2134",
        "2134.0",
        "002134",
        "+501",
        "5.01e+02",
        "10,001",
        " 60614",
        "0099",
        *BLANK_WORDS,
    ]
    forms = [
        Form(pa.string(), [*levels, "99999", "07777", "99", None], awkward),
        Form(pa.int64(), [], [2134, 501, 10001, 5, 99, None]),
        Form(pa.float64(), [], [2134.0, 501.0, 0.5, np.nan, None]),
    ]
    return _levels(rng, n_rows, levels, forms, ("99",))


def answers(rng, n_rows):
    levels = pick(rng, [["no", "yes"], [False, True], [0, 1]])
    forms = [
        Form(pa.array(levels).type, [*levels, None], []),
        Form(pa.string(), [], ["Yes", "N", "TRUE", "false", "1", "0", "1.0", "", "maybe"]),
        Form(pa.bool_(), [], [True, False, None]),
        Form(pa.int64(), [], [0, 1, 2, None]),
    ]
    return _levels(rng, n_rows, levels, forms)


def numbered(rng, n_rows):
    levels = pick(rng, [[1, 2, 3, 1250], [0.1, 0.7, 2.0, 33.3]])
    near = [float(f"{np.float32(level):.15g}") for level in levels] + [99.001, 0.1000001]
    texts = [
        *map(str, levels),
        "01",
        "2.0",
        ".7",
        "1.25e+03",
        "2e0",
        "1.4",
        "1,250",
        "1.250",
        "99",
        "x",
        *BLANK_WORDS,
    ]
    forms = [
        Form(pa.float64(), [*levels, *near, 7, 99, np.nan, None], []),
        Form(pa.float32(), [*levels, 7, 99, np.nan, None], []),
        Form(pa.string(), [], texts),
    ]
    return _levels(rng, n_rows, levels, forms, ("99",))


def identifiers(rng, n_rows):
    levels = [2**60 + step for step in range(4)]
    return _levels(rng, n_rows, levels, [Form(pa.int64(), [*levels, 2**60 + 9, 7], [])])


def days(rng, n_rows):
    times = [dt.datetime(2024, 1, 15), dt.datetime(2024, 2, 3), dt.datetime(2024, 3, 2)]
    iso = [f"{time:%Y-%m-%d}" for time in times]
    as_times = [*times, dt.datetime(2024, 4, 1), *FAR_DATES, None]
    as_text = [*iso, "2024-04-01", "9999-12-31", None]
    is_text = rng.random() < 0.5
    forms = [
        Form(pa.timestamp("us"), [] if is_text else as_times, [*times, times[0] + MICROSECOND]),
        Form(
            pa.string(),
            as_text if is_text else [],
            [*iso, "3 Feb 2024", "2024-03-02 00:00:00", "2024-02-30", *BLANK_WORDS],
        ),
        Form(pa.string(), [], ["15/01/2024", "03/02/2024", "02/03/2024"]),
        Form(pa.int64(), [], [20240115, 20240203, 45353, None]),
    ]
    return _levels(rng, n_rows, iso if is_text else times, forms, ("9999-12-31",))


def _number_forms(cuts):
    on_cuts = [float(cut) for cut in cuts]
    beside = [np.nextafter(cut, side) for cut in on_cuts for side in (-np.inf, np.inf)]
    through_files = [float(f"{np.float32(cut):.15g}") for cut in on_cuts]
    usual = [*on_cuts, 0.0, 12.5, 4000.0, -99.9, -99.901, -99.899, np.inf, -np.inf, np.nan, None]
    digits = [f"{cut:f}" for cut in on_cuts]
    blanks = [*BLANK_WORDS, "-99.9", None]
    return [
        Form(pa.float64(), [*usual, *beside, *through_files], []),
        Form(pa.float32(), usual, []),
        Form(pa.int64(), [*map(round, on_cuts), 0, 4000, None], []),
        Form(pa.string(), [], [*digits, *blanks]),
        Form(pa.string(), [], ["$12.50", "$1,250.00", "1.250", "(3)", "1e3", *digits, *blanks]),
        Form(pa.string(), [], ["12,5", "1.250", "2.500", "0,100", "7", ""]),
        Form(pa.string(), [], ["12", "1.250", "unknown"]),
    ]


def _with_blanks(rng, values):
    return values.mask(rng.random(len(values)) < rng.choice([0, 0.15]))


def numbers(rng, n_rows):
    scale = rng.choice([0.3, 10, 900])
    values = _with_blanks(rng, pd.Series((scale * rng.lognormal(0, 0.6, n_rows)).round(2)))
    helped = np.where(values.isna(), rng.choice([1, -1]), np.sign(values - 1.1 * scale))
    return TrialColumn(values, helped, ("-99.9",), _number_forms)


def amounts(rng, n_rows):
    column = numbers(rng, n_rows)
    return column._replace(values=column.values.map("${:.2f}".format, na_action="ignore"))


def bins(rng, n_rows):
    edges = [0.05, 0.1, 0.7, 10, 50]
    position = rng.integers(4, size=n_rows)
    intervals = pd.IntervalIndex.from_breaks(edges, closed=pick(rng, ["left", "right"]))
    values = _with_blanks(rng, pd.Series(pd.Categorical.from_codes(position, intervals, True)))
    helped = rng.permutation([1, -1, 1, -1])[position]
    return TrialColumn(values, helped, (), lambda _: _number_forms(edges)[:4])


def _date_forms(cuts, zone):
    epoch = dt.datetime(1970, 1, 1)
    on_cuts = [epoch + dt.timedelta(seconds=cut) for cut in cuts]
    hours = [dt.datetime(2024, 3, 29) + dt.timedelta(hours=7 * step) for step in range(24)]
    times = [*on_cuts, *hours, dt.datetime(1969, 12, 31, 23, 30)]
    beside = [time - MICROSECOND for time in times]
    plain = [*times, *(FAR_DATES[:2] if zone in (None, "UTC") else ()), None]
    blanks = [*BLANK_WORDS, "9999-12-31", None]
    in_days = [time and time.date() for time in plain]
    return [
        Form(pa.timestamp("us", zone), plain, beside),
        Form(pa.timestamp("ms", zone), plain, []),
        Form(pa.timestamp("us", None if zone else "UTC"), [], times),
        Form(pa.date32(), [] if zone else in_days, in_days),
        Form(pa.string(), [], [*map(str, times + beside), "2024-06-30T23:30:00-02:00", *blanks]),
        Form(pa.string(), [], [*(f"{time:%d/%m/%Y}" for time in times), "02/09/2024", *blanks]),
        Form(pa.string(), [], ["02/09/2024", "09/02/2024", "12/25/2024", "5 Mar 24", "45536"]),
        Form(pa.string(), [], ["2024-02-01", "2024-09-01", "2024-02-30", "now"]),
        Form(pa.int64(), [], [20240201, 20240901, 45536, None]),
    ]


def dates(rng, n_rows):
    minutes = pd.to_timedelta(rng.integers(365 * 1440, size=n_rows), "min")
    values = pd.Series(pd.Timestamp("2024-01-01") + minutes)
    zone = rng.choice([None, None, "UTC", "Europe/Berlin"])
    if zone:
        values = values.dt.tz_localize("UTC").dt.tz_convert(zone)
    clock = values.dt
    is_helped = pick(rng, [clock.day_of_year > 120, clock.day_of_week > 4, clock.hour > 16])
    values = _with_blanks(rng, values)
    if not zone and rng.random() < 0.25:
        values = values.dt.strftime(pick(rng, ["%m/%d/%Y", "%d/%m/%Y"]))
    helped = np.where(is_helped & values.notna(), 1, -1)
    return TrialColumn(values, helped, ("9999-12-31",), lambda cuts: _date_forms(cuts, zone))


def related(rng, n_rows):
    """Return two columns, of which only the ratio or the difference matters."""
    gap = rng.uniform(0.1, 0.9, n_rows)
    if rng.random() < 0.3:
        first = pd.Series(
            pd.Timestamp("2023") + pd.to_timedelta(rng.integers(700, size=n_rows), "D")
        )
        second = first + pd.to_timedelta((40 * gap).round(), "D")
        codes, forms = ("9999-12-31",), lambda cuts: _date_forms(cuts, None)
    else:
        first = pd.Series(rng.lognormal(3, 1, n_rows).round(1) + 1)
        second = (first * gap if rng.random() < 0.5 else first + gap).round(1)
        codes, forms = ("-99.9",), _number_forms
    return [TrialColumn(values, np.sign(gap - 0.5), codes, forms) for values in (first, second)]


LEVELS = [words, words, postcodes, answers, numbered, identifiers, days, bins]
RAW = [*LEVELS, numbers, numbers, amounts, dates, dates, dates]
