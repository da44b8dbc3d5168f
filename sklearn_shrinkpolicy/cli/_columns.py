"""How each raw column was read, in words."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._checks import quietly
from .._printable import printable
from .._text import fit_label, number_text
from ..parsing import ColumnFacts, from_seconds
from ..segments import RawColumn, read_column


def describe_columns(
    X: pd.DataFrame, spellings: Sequence[ColumnFacts], stated: Sequence[str]
) -> str:
    """Return a line for each column. Those that are ``stated`` hold levels."""
    lines = ["How the columns were read"]
    for (name, column), facts in zip(X.items(), spellings, strict=True):
        text = _kind(column, facts, name in stated)
        if n_blank := column.isna().sum():
            text += f"; {n_blank:,} missing"
        lines.append(f"  {fit_label(printable(name), 30, 1):<15} {text}")
    return "\n".join([*lines, ""])


def _kind(column: pd.Series, facts: ColumnFacts, is_stated: bool) -> str:
    values = column.dropna()
    if values.empty:
        return "no values"
    read = None if is_stated else _read_quietly(values)
    if read is not None and read.kind == "date":
        first, last = (from_seconds(end, read.zone).date() for end in _extent(read))
        order = facts.date_order or read.written.date_order
        return f"dates from {first} to {last}" + (f", {order}" if order else "")
    if read is not None and read.kind == "number":
        low, high = map(number_text, _extent(read))
        percent = ", from percentages" if facts.percent or read.written.percent else ""
        return f"numbers from {low} to {high}{' days' if read.unit == 'days' else ''}{percent}"

    levels = values.astype(str).unique().tolist()
    text = f"{len(levels):,} levels, such as {fit_label(printable(levels[0]), 30, 1)}"
    is_text = not is_stated and pd.api.types.infer_dtype(values) == "string"
    if is_text and all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", level) for level in levels):
        text += "; digits stored as text, so convert them if they are amounts"
    return text


def _read_quietly(values: pd.Series) -> RawColumn:
    """Read a column as the fit will, which then gives any warning."""
    with quietly():
        return read_column(values, values.name)


def _extent(column: RawColumn) -> tuple[float, float]:
    values = column.numbers()
    return float(np.nanmin(values)), float(np.nanmax(values))
