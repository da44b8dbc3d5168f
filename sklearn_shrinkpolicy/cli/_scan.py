"""A search of the file's other columns, and of its order, for a design that no flag states."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Array, Name, Vector
from ..analysis import (
    SCANNED_ROWS,
    DesignScan,
    find_repeats,
    named_columns,
    order_of,
    sampled_positions,
    split_changes,
    times_within_strata,
    unnamed_columns,
)
from ..groups import take_rows
from ..io import reading
from ..policies import Fit
from ._experiment_file import ExperimentFile

_SCANNED_COLUMNS = 200


def scan_file(data: ExperimentFile, fit: Fit, checked: Collection[str]) -> DesignScan:
    """Search a sample of the rows. The split has been tested against the ``checked`` columns.

    Only the start of the other columns is read, unless the split changes further on.
    """
    position = sampled_positions(data.table.n_rows)
    labels, numbers = _sample(data, position)
    with quietly():  # the fit has said it
        rows = data.rows(labels, numbers, fit.outcome_settings)
    order = order_of(rows, fit.arms, position)
    is_changing = any(split_changes(each, fit.arms) for each in order)

    design = data.design(labels, numbers)
    in_time = [*order, *times_within_strata(rows, fit.arms, named_columns(design.strata))]

    names = data.table.source.columns
    scanned = [place for place, name in enumerate(names) if name not in data.measured]
    scanned = scanned[:_SCANNED_COLUMNS]
    arm = names.index(data.treatment)
    # A column that no flag names need not be readable.
    with quietly(), suppress(ValueError, StopIteration), reading(data.table.path):
        chunks = (chunk for chunk, _ in data.table.source.read(sorted([arm, *scanned])))
        head = next(chunks)
        others = pd.concat(_rows_at(chain([head], chunks if is_changing else []), position))
        head = head[:SCANNED_ROWS].dropna(subset=arm)
        columns = ((names[place], head[place]) for place in scanned)
        repeated = find_repeats(columns, pd.factorize(head[arm])[0])

        used = np.flatnonzero(rows.usable[: len(others)])
        known = {*checked, *data.covariates}
        unnamed = [
            (names[place], _typed(others[place].iloc[used]))
            for place in scanned
            if names[place] not in known
        ]
        covariates: list[tuple[Name, Vector]] = [
            (name, take_rows(values, used))
            for name, values in named_columns(design.covariates)
            if name not in checked
        ]
        found = unnamed_columns(rows.take(used), fit.arms, unnamed, covariates)
        return DesignScan(repeated, [*found, *in_time])
    return DesignScan(None, in_time)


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
