"""Dask frames: our own kernel runs on each partition.

Dask's variance sums raw squares, which loses every digit for outcomes near 1e8.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from ..._optional import require
from ..._typing import Array, Table
from ...groups import Cells, Keys, code_table
from .._moments import Moments, merge
from .._roles import Roles
from ._limits import check_size

_FAN_IN = 8


def _merge(parts: list[Moments]) -> Moments:
    total = merge(parts)
    check_size(len(total.keys))
    return total


def _assign(
    frame: pd.DataFrame, by: list[str], decide: Callable[[Keys], Array], labels: Array, name: str
) -> pd.DataFrame:
    arms = pd.Series(labels)
    chosen: Any = []
    if len(frame):
        index = Cells(*code_table(frame[by])).index()
        chosen = index.spread(decide(index.keys))
    return frame.assign(**{name: arms.take(chosen).set_axis(frame.index)})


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

    def assign(
        self, by: Sequence[str], decide: Callable[[Keys], Array], labels: Array, name: str
    ) -> Any:
        task = partial(_assign, by=list(by), decide=decide, labels=labels, name=name)
        return self._data.map_partitions(task, meta=task(self._data._meta))  # noqa: SLF001
