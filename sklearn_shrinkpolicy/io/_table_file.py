"""A file's columns as clean labels and numbers.

A first pass learns what the cells mean, since the last row can change that. It keeps them in
compact form while they fit a fixed allowance; a larger file is read again to convert them.
"""

import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from contextvars import copy_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals
from rich.console import Console
from rich.progress import Progress

from .._checks import warn
from .._options import option
from .._typing import Floats
from ..exceptions import InputWarning
from ..groups import objects
from ..parsing import ColumnFacts, NumberFormat
from ._formats import open_source, reading
from ._labels import Labels, without_declared
from ._source import MAX_GROUPS, MAX_LOADED_CELLS, ReadOptions, Source, check_cells, find_column

_LARGE_FILE = 5 * 2**20
_KEPT_BYTES = 2**28


class TableFile:
    """Reads some of a file's columns as ``labels``, and some as ``numbers``.

    Before reading ``chunks``, the caller must say what each label column's cells mean, by calling
    ``settle`` or ``match`` on ``labels[name]``.

    With ``rest``, every named column that is not a label is a number. The columns in ``unsigned``
    may hold numbers in brackets, which then do not mean a negative number. ``known`` says how a
    trial wrote some of the columns. ``coarsen`` maps label columns to functions that change their
    cells as they are read, so that only the results count toward the limit on levels.
    """

    def __init__(
        self,
        path: Path,
        options: ReadOptions,
        labels: Sequence[str],
        numbers: Sequence[str] = (),
        *,
        rest: bool = False,
        source: Source | None = None,
        unsigned: Sequence[str] = (),
        known: Mapping[str, ColumnFacts] | None = None,
        coarsen: Mapping[str, Callable[[pd.Series], pd.Series]] | None = None,
    ) -> None:
        known = known or {}
        self.path = path
        self.source = source = source or open_source(path, [*labels, *numbers], options)
        self._labels = {name: find_column(name, source.columns) for name in labels}
        if rest:
            others = set(range(len(source.columns))) - set(self._labels.values())
            numbers = list(filter(None, (source.columns[position] for position in sorted(others))))
        self._numbers = {name: find_column(name, source.columns) for name in numbers}
        self._unsigned = {self._numbers[name] for name in unsigned}
        self._coarsen = {self._labels[name]: change for name, change in (coarsen or {}).items()}
        self._positions = sorted({*self._labels.values(), *self._numbers.values()})
        check_cells_are_whole(source, self._positions, options)

        self.labels = {
            name: Labels(
                source.columns[position],
                source.typed,
                source.notes_of(position),
                options.missing_codes + known.get(name, ColumnFacts()).absent,
            )
            for name, position in self._labels.items()
        }
        self._format = NumberFormat(options.decimal, source.delimiter, options.missing_codes)
        self._format.known = {self.name(name): facts for name, facts in known.items()}
        self.n_rows = 0
        self._kept: list[pd.DataFrame] = []
        self._first_pass()
        self.decimal = self._format.decimal or "."

    def _first_pass(self) -> None:
        size = 0
        for chunk in self.read(self._positions, "Reading"):
            compact = self._observe(chunk)
            self.n_rows += len(chunk)
            size += compact.memory_usage(index=False).sum()
            self._kept.append(compact)
            if size > _KEPT_BYTES:
                self._kept.clear()
        if self.n_rows == 0:
            raise ValueError(
                f"{self.path} has column names but no rows. Check that it was saved whole."
            )
        self._format.settle()

    def _observe(self, chunk: pd.DataFrame) -> pd.DataFrame:
        compact = {}
        for position in self._numbers.values():
            column = self._unbracketed(position, chunk[position])
            self._format.observe(self.source.columns[position], column)
            compact[position] = self._format.quickly(column)
        for name, position in self._labels.items():
            compact[position] = self.labels[name].observe(chunk[position])
        frame = pd.DataFrame(compact, copy=False)
        first, last = frame.index[[0, -1]]
        return (
            frame.set_axis(pd.RangeIndex(first, last + 1)) if last - first < len(frame) else frame
        )

    def is_padded(self, typed: str) -> bool:
        """Tell whether a column of numbers is written with leading zeros, as codes are."""
        return self.name(typed) in self._format.padded

    def name(self, typed: str) -> str:
        """Return the file's own spelling of a column's name."""
        return self.source.columns[(self._labels | self._numbers)[typed]]

    def read(self, positions: list[int], activity: str) -> Iterator[pd.DataFrame]:
        """Yield these columns as the file holds them, with a progress bar if it is large."""
        large = self.path.stat().st_size > _LARGE_FILE
        chunks = self.source.read(positions)
        console = Console(file=sys.stderr)
        progress = Progress(
            console=console, disable=not large, redirect_stdout=False, redirect_stderr=False
        )
        # in rich 13, even a disabled bar ends with a line break
        with progress if large else nullcontext(), reading(self.path):
            task = progress.add_task(activity, total=1)
            for chunk, done in _one_ahead(chunks) if large else chunks:
                if len(chunk):
                    for position in self._coarsen.keys() & positions:
                        chunk[position] = self._coarsen[position](chunk[position])
                    yield chunk
                progress.update(task, completed=done)
            progress.update(task, completed=1)

    def _convert(self, chunk: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        labels = {
            self.name(name): self.labels[name].read(chunk[position])
            for name, position in self._labels.items()
        }
        numbers = {
            self.name(name): self._number(position, chunk[position])
            for name, position in self._numbers.items()
        }
        return pd.DataFrame(labels, copy=False), pd.DataFrame(numbers, copy=False)

    def _unbracketed(self, position: int, column: pd.Series) -> pd.Series:
        """Strip the brackets in an ``unsigned`` column, such as a paper's standard errors.

        In any other column, brackets mark a negative amount.
        """
        if position not in self._unsigned:
            return column
        return column.map(
            lambda cell: cell.strip().strip("()[]") if isinstance(cell, str) else cell
        )

    def _number(self, position: int, column: pd.Series) -> Floats:
        name = self.source.columns[position]
        notes = self.source.notes_of(position)
        column = self._unbracketed(position, column)
        if notes.missing:
            column = without_declared(column, notes)
        values = self._format.read(name, column)
        if notes.value_labels:
            _warn_of_codes(name, values, notes.value_labels)
        return values

    def chunks(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the labels and the numbers, under the file's own column names."""
        return map(self._convert, self._kept or self.read(self._positions, "Converting"))

    def with_all_columns(self) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
        """Yield the labels and numbers, and every column as the file shows it."""
        for chunk in self.read(list(range(len(self.source.columns))), "Deciding"):
            labels, numbers = self._convert(chunk)
            for position, notes in self.source.notes.items():
                if named := notes.value_labels:
                    chunk[position] = objects(
                        [named.get(cell, cell) for cell in chunk[position].astype(object)]
                    )
            yield pd.concat([labels, numbers], axis=1), chunk.set_axis(self.source.columns, axis=1)

    def whole(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return all the labels and numbers."""
        check_cells(self.n_rows * len(self._positions), MAX_LOADED_CELLS)
        labels, numbers = zip(*self.chunks(), strict=True)
        joined = {name: union_categoricals([part[name] for part in labels]) for name in labels[0]}
        return pd.DataFrame(joined), pd.concat(numbers, ignore_index=True)


def _one_ahead(chunks: Iterator[Any]) -> Iterator[Any]:
    """Parse each chunk in a second thread, while the caller works on the one before."""
    context = copy_context()  # which says how messages spell an option

    def parse_next() -> Any:
        return context.run(next, chunks, None)

    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(parse_next)
        while (chunk := coming.result()) is not None:
            coming = pool.submit(parse_next)
            yield chunk


def check_groups(count: int) -> None:
    """Refuse more groups than the command handles."""
    if count > MAX_GROUPS:
        raise ValueError(
            f"There are more than {MAX_GROUPS:,} groups, which is the limit. Use fewer columns in "
            "--by, or bin them."
        )


def check_cells_are_whole(source: Source, positions: Sequence[int], options: ReadOptions) -> None:
    """Refuse a spreadsheet's errors in these columns, which would pass for missing values."""
    for position in positions:
        if broken := source.notes_of(position).broken:
            message = f"{broken}, in column {source.columns[position]!r}."
            if not options.lenient:
                raise ValueError(
                    f"{message} Mend it in a spreadsheet program and save the file, or "
                    "empty the cell."
                )
            warn(f"{message} It counts as missing.", InputWarning)


def _warn_of_codes(name: str, values: Floats, labels: dict[Any, str]) -> None:
    """Warn of a labelled code that is read as a number, but probably means "no answer".

    A scale labels its points or its ends. So a code is suspect if it lies far from the other
    values, or if its label has a word such as "refused".
    """
    distinct = np.unique(values[~np.isnan(values)])
    plain_values = [value for value in distinct.tolist() if value not in labels]
    for code in set(distinct.tolist()) & labels.keys():
        others = plain_values or [v for v in distinct.tolist() if abs(v) < abs(code) or v == 0]
        reach = max(np.ptp(others) / 2, 2) if others else np.inf
        apart = bool(others) and not min(others) - reach <= code <= max(others) + reach
        if apart or re.search(
            r"(?i)refus|know|missing|applicable|not asked|answer|n/a", labels[code]
        ):
            written = code if code % 1 else int(code)
            warn(
                f"Column {name!r} has the code {code:g}, labelled {labels[code]!r}, which is read "
                f"as a number. If it means missing, pass {option('missing_codes', [written])}.",
                InputWarning,
            )
