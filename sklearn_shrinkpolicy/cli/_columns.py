"""How each raw column was read, in words."""

import re
from collections.abc import Sequence

import pandas as pd

from .._printable import printable
from .._text import fit_label, number_text
from ..parsing import ColumnFacts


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
    if column.dtype.kind == "M" and not is_stated:
        order = f", {facts.date_order}" if facts.date_order else ""
        return f"dates from {values.min():%Y-%m-%d} to {values.max():%Y-%m-%d}{order}"
    if column.dtype.kind in "iuf" and not is_stated:
        percent = ", from percentages" if facts.percent else ""
        return f"numbers from {number_text(values.min())} to {number_text(values.max())}{percent}"

    levels = values.astype(str).unique().tolist()
    text = f"{len(levels):,} levels, such as {fit_label(printable(levels[0]), 30, 1)}"
    is_text = not is_stated and pd.api.types.infer_dtype(values) == "string"
    if is_text and all(re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?", level) for level in levels):
        text += "; digits stored as text, so convert them if they are amounts"
    return text
