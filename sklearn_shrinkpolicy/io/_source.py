"""What every file format provides, and how wanted columns are found in a header."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from ..groups import check_columns
from ..parsing import loose

CHUNK_CELLS = 1_000_000
HEADER_ROWS = 200  # how far down a header may be
MAX_COLUMNS = 20_000
MAX_GROUPS = 1_000_000
MAX_STREAMED_BYTES = 100 * 2**30
MAX_LOADED_BYTES = 2 * 2**30
MAX_LOADED_CELLS = 200_000_000


@dataclass(frozen=True)
class ReadOptions:
    """How a file is read. What is left at None is detected.

    ``lenient`` turns a workbook's broken cells into missing values, with a warning.
    """

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    missing_codes: tuple[str, ...] = ()
    lenient: bool = False
    member: str | None = None


@dataclass(frozen=True)
class ColumnNotes:
    """What a format says of a column, beside its cells."""

    value_labels: dict[Any, str] = field(default_factory=dict)
    missing: tuple[tuple[Any, Any], ...] = ()  # ranges of codes
    order: tuple[Any, ...] = ()  # of ordered categories
    categorical: bool = False
    broken: str | None = None  # describes a cell that holds an error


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
    notes: dict[int, ColumnNotes] = field(default_factory=dict)

    def notes_of(self, position: int) -> ColumnNotes:
        """Return what is known of one column."""
        return self.notes.get(position, ColumnNotes())


def loaded_source(frame: pd.DataFrame, notes: dict[int, ColumnNotes] | None = None) -> Source:
    """Wrap a typed table that is already in memory."""
    check_width(frame.shape[1])
    names = [tidy_name(name) for name in frame.columns]
    frame = frame.set_axis(range(len(names)), axis=1).set_axis(range(1, len(frame) + 1))
    notes = category_notes(frame) | (notes or {})
    return Source(names, lambda positions: iter([(frame[positions], 1.0)]), True, None, notes)


def category_notes(frame: pd.DataFrame) -> dict[int, ColumnNotes]:
    """Note which columns are categorical, and their order if they have one."""
    return {
        position: ColumnNotes(
            order=tuple(dtype.categories) if dtype.ordered else (), categorical=True
        )
        for position, dtype in enumerate(frame.dtypes)
        if isinstance(dtype, pd.CategoricalDtype)
    }


def tidy_name(cell: Any) -> str:
    """Return a header cell as a column name. A database would keep a line break in it."""
    text = "" if pd.isna(cell) else str(cell).replace("\ufeff", "").strip()
    return text if "\n" in text else " ".join(text.split())


def simplest(name: str) -> str:
    """Return a name without any difference that is overlooked when columns are matched."""
    return loose(name).replace("_", " ")


def _matches(name: str, columns: Sequence[str]) -> list[int]:
    for simplify in (str, loose, simplest):
        wanted = simplify(name)
        if positions := [
            position for position, column in enumerate(columns) if simplify(column) == wanted
        ]:
            return positions
    return []


def find_column(name: str, columns: Sequence[str]) -> int:
    """Return the position of the column that a user means."""
    matches = _matches(name, columns)
    if len(matches) > 1:
        names = [columns[position] for position in matches]
        raise ValueError(
            f"{name!r} could mean any of the columns {names}. Rename them, or give the exact name."
        )
    if not matches:
        check_columns([name], [column for column in columns if column])
    return matches[0]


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


def check_cells(count: int, limit: int, what: str = "The table") -> None:
    """Refuse a table that is too large to load whole."""
    if count > limit:
        raise ValueError(
            f"{what} spans {count:,} cells, and the limit is {limit:,}. Delete any stray cell far "
            "from the data, or save it as CSV or Parquet."
        )
