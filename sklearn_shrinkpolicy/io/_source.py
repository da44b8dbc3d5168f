"""What every file format provides, and how wanted columns are found in a header."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..groups import check_columns, loose

CHUNK_CELLS = 1_000_000
HEADER_ROWS = 200  # how far down a header may be
MAX_COLUMNS = 20_000
MAX_GROUPS = 1_000_000
MAX_STREAMED_BYTES = 100 * 2**30
MAX_LOADED_BYTES = 2 * 2**30


@dataclass(frozen=True)
class Source:
    """A table in a file.

    ``read(positions)`` yields frames of those columns, labelled by position and indexed by the
    row numbers that the user sees, each with the fraction of the file done. ``typed`` says
    that the format stores types, so text is never taken for a number when it is a label.
    """

    columns: list[str]
    read: Callable[[list[int]], Iterator[tuple[pd.DataFrame, float]]]
    typed: bool
    delimiter: str | None = None
    value_labels: dict[int, dict[Any, str]] = field(default_factory=dict)


def tidy_name(cell: Any) -> str:
    """Return a header cell as a column name."""
    return "" if pd.isna(cell) else " ".join(str(cell).replace("\ufeff", "").split())


def _matches(name: str, columns: Sequence[str]) -> list[int]:
    for simplify in (str, loose, lambda text: loose(text).replace("_", " ")):
        wanted = simplify(name)
        if found := [at for at, column in enumerate(columns) if simplify(column) == wanted]:
            return found
    return []


def find_column(name: str, columns: Sequence[str]) -> int:
    """Return the position of the column that a user means."""
    found = _matches(name, columns)
    if len(found) > 1:
        raise ValueError(
            f"{name!r} could mean any of the columns {[columns[at] for at in found]}. Rename them, "
            "or give the exact name."
        )
    if not found:
        check_columns([name], [column for column in columns if column])
    return found[0]


def find_header(rows: Sequence[Sequence[Any]], wanted: Sequence[str]) -> tuple[int, int]:
    """Return the header's position among the first rows, and how many wanted names it holds.

    It is the first of the rows with the most wanted names and, among those, the most filled
    cells, which passes over any title.
    """
    best, most = 0, (-1, -1)
    for at, row in enumerate(rows[:HEADER_ROWS]):
        check_width(len(row))
        names = [tidy_name(cell) for cell in row]
        score = sum(bool(_matches(name, names)) for name in wanted), sum(map(bool, names))
        if score > most:
            best, most = at, score
    return best, max(most[0], 0)


def check_width(n_columns: int) -> None:
    """Refuse a table that is far wider than any experiment's."""
    if n_columns > MAX_COLUMNS:
        raise ValueError(
            f"The file has {n_columns:,} columns, and the limit is {MAX_COLUMNS:,}. Save only the "
            "columns needed."
        )


def check_bytes(size: int, limit: int) -> None:
    """Refuse a file that is too large for its format."""
    if size > limit:
        remedy = "Save it as Parquet or CSV, which are read in pieces."
        if limit == MAX_STREAMED_BYTES:
            remedy = "Use estimate_effects with DuckDB, Polars or Spark from Python."
        raise ValueError(f"The file holds more than the limit of {limit / 2**30:g} GiB. {remedy}")
