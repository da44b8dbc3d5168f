"""Dask frames: our own kernel runs on each partition.

Dask's variance sums raw squares, which loses every digit for outcomes near 1e8.
"""

from typing import Any

from ..._optional import require
from ..._typing import Table
from .._moments import Moments, merge
from .._roles import Roles
from ._assignment import Assignment
from ._limits import check_size

_FAN_IN = 8


def _merge(parts: list[Moments]) -> Moments:
    total = merge(parts)
    check_size(len(total.keys))
    return total


class DaskFrame:
    """A ``dask.dataframe.DataFrame``. Tasks are pure, so those of a lost worker just run again."""

    def __init__(self, data: Table) -> None:
        self._data, self.columns = data, list(data.columns)

    def summarise(self, roles: Roles) -> Moments:
        delayed = require("dask", "dask").delayed
        partitions = self._data[roles.columns(self.columns)].to_delayed()
        parts = [delayed(roles.summarise)(partition) for partition in partitions]
        while True:
            parts = [
                delayed(_merge)(parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)
            ]
            if len(parts) == 1:
                return parts[0].compute()

    def assign(self, task: Assignment) -> Any:
        return self._data.map_partitions(task.in_memory, meta=task.in_memory(self._data._meta))  # noqa: SLF001
