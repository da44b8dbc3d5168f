"""Lazy and distributed frames: rows are summed, and decided, where they live."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

from ..._typing import Array, Table
from ...groups import Keys
from .._moments import Moments
from .._roles import Roles
from ._arrow import ArrowDataset
from ._assignment import Assignment
from ._dask import DaskFrame
from ._frames import DuckDBRelation, PolarsFrame, SparkFrame


class Engine(Protocol):
    """What is needed of a frame whose rows must not be collected."""

    library: str

    @property
    def columns(self) -> list[str]: ...

    def summarise(self, roles: Roles) -> Moments: ...

    def assign(self, task: Assignment) -> Any: ...


def find_engine(data: Table) -> Engine | None:
    """Return the engine that holds ``data``, or None if it is not lazy. Imports nothing."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    if ("polars", "LazyFrame") in kinds:
        return PolarsFrame(data)
    if any(name == "DuckDBPyRelation" for _, name in kinds):
        return DuckDBRelation(data)
    if ("pyspark", "DataFrame") in kinds:
        return SparkFrame(data)
    if kinds & {("dask", "DataFrame"), ("dask_expr", "DataFrame")}:
        return DaskFrame(data)
    if ("pyarrow", "Dataset") in kinds:
        return ArrowDataset(data)
    return None
