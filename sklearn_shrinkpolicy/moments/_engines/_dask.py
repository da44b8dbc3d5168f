"""Dask frames: our own kernel runs on each partition.

Dask's variance sums raw squares, which loses every digit for outcomes near 1e8.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._optional import require
from ..._typing import Table
from .._moments import Moments, merge
from .._roles import Roles
from ._assignment import Assignment, with_columns_at
from ._limits import check_size

_FAN_IN = 8


def _merge(summaries: list[Moments]) -> Moments:
    total = merge(summaries)
    check_size(len(total.keys))
    return total


class DaskFrame:
    """A ``dask.dataframe.DataFrame``. Tasks are pure, so those of a lost worker just run again."""

    library = "dask"

    def __init__(self, data: Table) -> None:
        self._data = data
        self.columns = list(data.columns)

    def summarise(self, roles: Roles) -> Moments:
        delayed = require("dask", "dask").delayed
        partitions = self._data[roles.columns(self.columns)].to_delayed()
        summaries = [delayed(roles.summarise)(partition) for partition in partitions]
        while True:
            summaries = [
                delayed(_merge)(summaries[start : start + _FAN_IN])
                for start in range(0, len(summaries), _FAN_IN)
            ]
            if len(summaries) == 1:
                return summaries[0].compute()

    def assign(self, task: Assignment) -> Any:
        """Decide each partition, together with the few rows that settle the table's spellings."""
        empty = self._data._meta  # noqa: SLF001
        in_doubt = [
            place
            for place, (name, schema) in enumerate(zip(task.by, task.schemas, strict=True))
            if schema.is_read_as_a_whole(empty[name].dtype)
        ]
        clues = self._clues(task, in_doubt) if in_doubt else None
        return self._data.map_partitions(partial(_decided, task), clues, meta=_decided(task, empty))

    def _clues(self, task: Assignment, places: list[int]) -> Any:
        """Return a delayed table of the rows that show how the columns at these places are read."""
        delayed = require("dask", "dask").delayed
        keep_clues = delayed(partial(_rows_with_clues, task, places))
        partitions = self._data[list(dict.fromkeys(task.by))].to_delayed()
        return keep_clues([keep_clues([partition]) for partition in partitions])


def _rows_with_clues(task: Assignment, places: list[int], tables: list[pd.DataFrame]) -> Any:
    table = pd.concat(tables, ignore_index=True)
    rows = [task.schemas[place].rows_with_clues(table[task.by[place]]) for place in places]
    return table.iloc[np.unique(np.concatenate(rows))]


def _decided(task: Assignment, partition: pd.DataFrame, clues: pd.DataFrame | None = None) -> Any:
    if not len(partition):
        return with_columns_at(partition, task.outputs, np.zeros(0, dtype=np.intp))
    rows = partition if clues is None else pd.concat([partition[clues.columns], clues])
    positions = task.decide_columns([rows[name] for name in task.by], len(rows))
    return with_columns_at(partition, task.outputs, positions[: len(partition)])
