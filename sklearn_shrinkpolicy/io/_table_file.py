"""A file's columns as clean labels and numbers.

The file is read twice: first to learn what its cells mean, since the last row can change that,
and then to convert them. Neither pass holds more than a chunk.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
from rich.console import Console
from rich.progress import Progress

from ._formats import open_source, reading
from ._labels import Labels
from ._numbers import NumberFormat
from ._source import MAX_GROUPS, find_column

_LARGE_FILE = 5 * 2**20


@dataclass(frozen=True)
class ReadOptions:
    """How a file is read. What is left at None is detected."""

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None


class TableFile:
    """``labels[name]`` must be settled or matched by the caller before ``chunks`` is read.

    With ``rest``, every column that is not a label is a number.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        labels: Sequence[str],
        numbers: Sequence[str] = (),
        *,
        rest: bool = False,
    ) -> None:
        self.path = path
        self.source = source = open_source(
            path,
            [*labels, *numbers],
            encoding=options.encoding,
            delimiter=options.delimiter,
            sheet=options.sheet,
        )
        self._labels = {name: find_column(name, source.columns) for name in labels}
        if rest:
            numbers = [
                n for at, n in enumerate(source.columns) if n and at not in self._labels.values()
            ]
        self._numbers = {name: find_column(name, source.columns) for name in numbers}
        self.labels = {
            name: Labels(source.columns[at], source.typed, source.value_labels.get(at))
            for name, at in self._labels.items()
        }
        self._format = NumberFormat(options.decimal, source.delimiter)
        self._positions = sorted({*self._labels.values(), *self._numbers.values()})
        self._only: pd.DataFrame | None = None
        self.n_rows = 0
        for count, chunk in enumerate(self._read(self._positions, "Checking")):
            self._only = None if count else chunk
            self.n_rows += len(chunk)
            for name, at in self._labels.items():
                self.labels[name].observe(chunk[at])
            for at in self._numbers.values():
                self._format.observe(source.columns[at], chunk[at])
        if self.n_rows == 0:
            raise ValueError(f"{path} has column names but no rows. Check that it was saved whole.")
        self._format.settle()
        self.decimal = self._format.decimal or "."

    def name(self, typed: str) -> str:
        """Return the file's own spelling of a column's name."""
        return self.source.columns[(self._labels | self._numbers)[typed]]

    def _read(self, positions: list[int], activity: str) -> Iterator[pd.DataFrame]:
        shown = self.path.stat().st_size > _LARGE_FILE
        console = Console(file=sys.stderr)
        progress = Progress(
            console=console, disable=not shown, redirect_stdout=False, redirect_stderr=False
        )
        with progress, reading(self.path):
            task = progress.add_task(activity, total=1)
            for chunk, done in self.source.read(positions):
                if len(chunk):
                    yield chunk
                progress.update(task, completed=done)
            progress.update(task, completed=1)

    def _convert(self, chunk: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        labels = {
            self.name(name): self.labels[name].read(chunk[at]) for name, at in self._labels.items()
        }
        numbers = {
            self.name(name): self._format.read(self.name(name), chunk[at])
            for name, at in self._numbers.items()
        }
        return pd.DataFrame(labels, dtype=object), pd.DataFrame(numbers)

    def chunks(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the labels and the numbers, under the file's own column names."""
        raw = self._read(self._positions, "Reading") if self._only is None else [self._only]
        return map(self._convert, raw)

    def with_all_columns(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the labels, and every column as the file holds it."""
        for chunk in self._read(list(range(len(self.source.columns))), "Deciding"):
            yield self._convert(chunk)[0], chunk.set_axis(self.source.columns, axis=1)

    def whole(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return all the labels and numbers of a table with one row per group."""
        check_groups(self.n_rows)
        labels, numbers = (
            pd.concat(parts, ignore_index=True) for parts in zip(*self.chunks(), strict=True)
        )
        return labels, numbers


def check_groups(count: int) -> None:
    """Refuse more groups than the command handles."""
    if count > MAX_GROUPS:
        raise ValueError(
            f"There are more than {MAX_GROUPS:,} groups, which is the limit. Use fewer columns in "
            "--by, or bin them."
        )
