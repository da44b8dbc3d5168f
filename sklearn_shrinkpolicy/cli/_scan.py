"""A search of the file's other columns, and of its order, for a design that no flag states."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Array
from ..analysis import (
    SCANNED_ROWS,
    Columns,
    DesignScan,
    Repeats,
    find_repeats,
    named_columns,
    order_of,
    sampled_positions,
    split_changes,
    times_within_strata,
    unnamed_columns,
)
from ..io import reading
from ..moments import to_days
from ..policies import Fit
from ._experiment_file import ExperimentFile

SCANNED_COLUMNS = 200


def scan_file(data: ExperimentFile, fit: Fit, checked: Collection[str]) -> DesignScan:
    """Search a sample of the rows. The split has been tested against the ``checked`` columns."""
    sample = _FileSample(data, fit)
    found = [*sample.order, *sample.covariates(checked)]
    others = _OtherColumns(data)
    # A column that no flag names need not be readable.
    with quietly(), suppress(ValueError, StopIteration), reading(data.table.path):
        repeated, table = others.read(sample.position, to_the_end=sample.is_changing)
        return DesignScan(repeated, [*sample.among(table, {*checked, *data.covariates}), *found])
    return DesignScan(None, found)


class _FileSample:
    """The named columns of the rows at some ``position``, and their ``order`` as a column."""

    def __init__(self, data: ExperimentFile, fit: Fit) -> None:
        self._arms = fit.arms
        self._strata = data.strata
        self.position = sampled_positions(data.table.n_rows)
        labels, numbers = _sample(data, self.position)
        self._design = data.design(labels, numbers)
        with quietly():  # the fit has said it
            self._rows = data.rows(labels, numbers, fit.outcome_settings)
        self.order = order_of(self._rows, self._arms, self.position)

    @property
    def is_changing(self) -> bool:
        """Whether the split changes along the file."""
        return any(split_changes(order, self._arms) for order in self.order)

    def covariates(self, checked: Collection[str]) -> list[Columns]:
        """Return the covariates that have not been checked."""
        named = named_columns(self._design.covariates)
        unchecked = [(name, values) for name, values in named if name not in checked]
        return unnamed_columns(self._rows, self._arms, [], unchecked)

    def among(self, table: pd.DataFrame, checked: Collection[str]) -> list[Columns]:
        """Return those columns that could be a design. The table holds the sample's first rows."""
        used = np.flatnonzero(self._rows.usable[: len(table)])
        rows = self._rows.take(used)
        table = table.iloc[used]
        others = table.drop(columns=[*checked, *self._strata], errors="ignore")
        columns = ((name, _typed(values)) for name, values in others.items())
        return [
            *unnamed_columns(rows, self._arms, columns),
            *times_within_strata(rows, self._arms, table.filter(self._strata).items()),
        ]


class _OtherColumns:
    """The file's columns that could show a design, as the file holds them."""

    def __init__(self, data: ExperimentFile) -> None:
        self._source = data.table.source
        names = self._source.columns
        measured = data.measured
        self._strata = data.strata
        self._arm = names.index(data.treatment)
        unmeasured = [place for place, name in enumerate(names) if name not in measured]
        self._places = unmeasured[:SCANNED_COLUMNS]
        self._names = [names[place] for place in self._places]

    def read(self, position: Array, to_the_end: bool) -> tuple[list[Repeats] | None, pd.DataFrame]:
        """Return any identifiers in the first chunk, and the rows at these positions.

        Only the rows of the first chunk are returned, to save time. The whole file is read with
        ``to_the_end``, or if the strata hold times of day, since every day must then be tested.
        """
        chunks = (chunk for chunk, _ in self._source.read(sorted([self._arm, *self._places])))
        first = next(chunks)
        head = first[:SCANNED_ROWS].dropna(subset=self._arm)
        columns = self._named(head)
        unstated = columns.drop(columns=self._strata, errors="ignore")
        repeated = find_repeats(unstated.items(), pd.factorize(head[self._arm])[0])

        strata = columns.filter(self._strata).items()
        to_the_end |= any(to_days(cells).nunique() < cells.nunique() for _, cells in strata)

        parts = _rows_at(chain([first], chunks if to_the_end else []), position)
        return repeated, self._named(pd.concat(parts))

    def _named(self, chunk: pd.DataFrame) -> pd.DataFrame:
        return chunk[self._places].set_axis(self._names, axis=1)


def _sample(data: ExperimentFile, position: Array) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the labels and the numbers of these rows."""
    both = (
        pd.concat([labels, numbers.set_axis(labels.index)], axis=1, keys=["labels", "numbers"])
        for labels, numbers in data.table.chunks()
    )
    sample = pd.concat(_rows_at(both, position), ignore_index=True)
    return sample["labels"].astype("category"), sample["numbers"]


def _rows_at(chunks: Iterable[pd.DataFrame], position: Array) -> Iterator[pd.DataFrame]:
    start = 0
    for chunk in chunks:
        end = start + len(chunk)
        yield chunk.iloc[position[(position >= start) & (position < end)] - start]
        start = end


def _typed(column: pd.Series) -> pd.Series:
    """Read a text file's cells as numbers, if nearly all of them plainly are."""
    if column.dtype.kind != "O":
        return column
    with suppress(TypeError):  # lists and records
        start = column[:100].dropna()
        if pd.to_numeric(start, errors="coerce").notna().mean() > 0.9:
            return pd.to_numeric(column, errors="coerce").astype(float)
    return column
