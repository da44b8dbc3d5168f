"""Results on standard output, and messages on standard error."""

import datetime
import json
import re
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._files import writing
from .._printable import printable
from .._text import level_text, number_text
from ..groups import objects, plain
from ..parsing import widen
from ._latex import latex_table

_FORMULA = re.compile(r"\s*[-=+@＝＋－＠]|[\t\r]")
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")


def _inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    if not isinstance(cell, str):
        return cell
    guarded = "'" + cell if _FORMULA.match(cell) and not _NUMBER.fullmatch(cell) else cell
    return printable(guarded) if sys.stdout.isatty() else guarded


def _flat(cell: Any) -> Any:
    """Write a list or a record in full, as JSON."""
    return json.dumps(jsonable(cell), ensure_ascii=False) if isinstance(cell, list | dict) else cell


def _csv(table: pd.DataFrame, header: bool) -> str:
    columns = {}
    for position, (_, column) in enumerate(table.items()):
        if column.dtype == object and pd.api.types.infer_dtype(column).startswith("mixed"):
            column = pd.Series(objects(list(map(_flat, column))))
        if column.dtype.kind == "O":
            codes, distinct = pd.factorize(column.astype(str).where(column.notna()))
            column = pd.Series(np.array([*map(_inert, distinct), ""], dtype=object)[codes])
        columns[position] = column.reset_index(drop=True)
    names = [_inert(str(name)) for name in table.columns]
    # with this terminator the writer also quotes a lone carriage return
    return pd.DataFrame(columns).to_csv(index=False, header=header and names, lineterminator="\r\n")


def jsonable(value: Any) -> Any:
    """Return a value that strict JSON can hold."""
    if isinstance(value, dict):
        return {str(key): jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(jsonable, value))
    if type(value) is datetime.date:
        return str(value)
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return None
    value = plain(value)
    exact = isinstance(value, bool | int | str) or (isinstance(value, float) and np.isfinite(value))
    return value if exact else str(value)


def _aligned(table: pd.DataFrame, n_labels: int) -> str:
    columns = [
        _padded(name, column, is_label=position < n_labels)
        for position, (name, column) in enumerate(table.items())
    ]
    return "".join("  ".join(cells).rstrip() + "\n" for cells in zip(*columns, strict=True))


def _padded(name: Any, column: pd.Series, is_label: bool) -> pd.Series:
    """Return the name and the cells as text of one width, with numbers set right."""
    as_text = number_text if not is_label and column.dtype.kind == "f" else level_text
    cells = pd.Series([printable(name), *map(as_text, column)])
    width = cells.str.len().max()
    if not is_label and column.dtype.kind in "fi":
        return cells.str.rjust(width)
    return cells.str.ljust(width)


def _distinct(names: Iterable[Any]) -> list[str]:
    """Rename repeats, which JSON's objects cannot hold; the last keeps its name."""
    kept: list[str] = []
    for name in reversed([str(name) for name in names]):
        while name in kept:
            name += "_"
        kept.append(name)
    return kept[::-1]


def write_tables(tables: Iterable[pd.DataFrame], form: str, n_labels: int = 0) -> None:
    """Print the pieces of one table as "table", "latex", "csv" or "json" (a list of records)."""
    for number, table in enumerate(tables):
        if form == "csv":
            write_text(_csv(table, header=number == 0))
        elif form == "table":
            write_text(_aligned(table, n_labels))
        elif form == "latex":
            write_text(latex_table(table, n_labels))
        else:
            write_text(("[\n" if number == 0 else ",\n") + _json_records(table))
    if form == "json":
        write_text("\n]\n")


def write_text(text: str) -> None:
    """Write to the standard output, which may lead to a file on a full disk."""
    with writing("the standard output"):
        sys.stdout.write(text)
        sys.stdout.flush()


def _json_records(table: pd.DataFrame) -> str:
    names = _distinct(table.columns)
    for position in np.flatnonzero(table.dtypes == np.float32):
        table.isetitem(position, widen(table.iloc[:, position].to_numpy()))
    rows = table.itertuples(index=False, name=None)
    return ",\n".join(json.dumps(dict(zip(names, map(jsonable, row), strict=True))) for row in rows)
