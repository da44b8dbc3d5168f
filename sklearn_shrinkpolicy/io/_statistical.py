"""Stata, SPSS and SAS files, with their labels and missing codes."""

import re
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import pandas as pd

from .._optional import require
from ._source import (
    MAX_LOADED_CELLS,
    ColumnNotes,
    Source,
    check_cells,
    check_width,
)

# Stata counts these from 1960
_PERIODS = {
    "%tm": (12, "{}-{:02}"),
    "%tq": (4, "{}-Q{}"),
    "%th": (2, "{}-H{}"),
    "%tw": (52, "{}-W{:02}"),
}


def open_labelled(path: Path, reader: str, encoding: str | None) -> Source:
    """Open a file that pyreadstat's function ``reader`` reads."""
    load = partial(getattr(require("pyreadstat", "files"), reader), str(path), encoding=encoding)
    if reader != "read_xport":
        load = partial(load, user_missing=True)
    _try_apart(path, reader)
    meta = load(metadataonly=True)[1]
    names = meta.column_names
    check_width(len(names))
    if reader == "read_dta":
        load = partial(load, **_stata_date_formats(meta))

    def read(positions: list[int]) -> Iterator[tuple[pd.DataFrame, float]]:
        check_cells((meta.number_rows or 0) * len(positions), MAX_LOADED_CELLS)
        chosen = [names[position] for position in positions]
        frame = load(usecols=chosen)[0][chosen]
        frame = frame.apply(lambda column: _whole(_without_bare_letters(column, meta)))
        yield frame.set_axis(positions, axis=1).set_axis(range(1, len(frame) + 1)), 1.0

    notes = {position: _notes(name, meta) for position, name in enumerate(names)}
    return Source(list(names), read, typed=True, notes=notes)


def _stata_date_formats(meta: Any) -> dict[str, list[str]]:
    """Name the formats that go on to say how a date is shown, which pyreadstat does not know."""
    formats = set(map(str, meta.original_variable_types.values()))
    return {
        "extra_date_formats": [form for form in formats if re.match(r"%-?t?d", form)],
        "extra_datetime_formats": [form for form in formats if re.match(r"%-?t[cC]", form)],
    }


def _notes(name: str, meta: Any) -> ColumnNotes:
    """Return a column's value labels, and the ranges that mean missing."""
    display_format = str(meta.original_variable_types.get(name)).replace("%-", "%")
    labels = meta.variable_value_labels.get(name) or _period_labels(display_format[:3])
    ranges = [(span["lo"], span["hi"]) for span in meta.missing_ranges.get(name, ())]
    if meta.readstat_variable_types[name] != "string":  # .a to .z arrive as letters
        ranges += [("A", "z")]
    return ColumnNotes(labels, tuple(ranges))


def _try_apart(path: Path, reader: str) -> None:
    """Read one row in a child process first, because a damaged header can crash the interpreter."""
    call = f"pyreadstat.{reader}(sys.argv[1], row_limit=1, output_format='dict')"
    with suppress(OSError):  # no process can be started here
        command = [sys.executable or "", "-P", "-c", f"import sys, pyreadstat; {call}", str(path)]
        child = subprocess.run(command, capture_output=True)
        if child.returncode not in (0, 1):
            raise RuntimeError("its header crashes the reader")
        if b"ReadstatError: Unable to allocate" in child.stderr:  # for one row, which is small
            raise RuntimeError("its header states an impossible size")


def _without_bare_letters(column: pd.Series, meta: Any) -> pd.Series:
    """Blank the missing values .a to .z, unless a label makes one a level of its own."""
    if column.dtype.kind != "O" or meta.readstat_variable_types[column.name] == "string":
        return column
    labels = meta.variable_value_labels.get(column.name, {})
    letters = [cell for cell in column.unique() if isinstance(cell, str) and cell not in labels]
    return column.astype(object).mask(column.isin(letters)).infer_objects() if letters else column


def _whole(column: pd.Series) -> pd.Series:
    """Convert floats that are all whole to integers, since these formats store most as floats."""
    if column.dtype.kind != "f":
        return column
    values = column.dropna()
    return column.astype("Int64") if ((values % 1 == 0) & (values.abs() < 2**53)).all() else column


@cache
def _period_labels(form: str) -> dict[Any, str]:
    count, pattern = _PERIODS.get(form, (0, ""))
    return {
        n: pattern.format(1960 + n // count, 1 + n % count)
        for n in range(-160 * count, 240 * count)
    }
