"""New columns whose values follow from each row's key."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..._typing import Array, Floats, Name, Table, Vector
from ...groups import Cells, Keys, code_table, select, split_table

Operand = TypeVar("Operand")


def balanced(combine: Callable[[Operand, Operand], Operand], parts: Sequence[Operand]) -> Operand:
    """Combine parts in a balanced tree, since engines limit the depth of an expression."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    return combine(balanced(combine, parts[:middle]), balanced(combine, parts[middle:]))


class Formula(Protocol):
    """Decides keys that are too many to collect, from numbers that each column gives alone.

    The highest score wins, and the first of equal ones. Output 0 is for when all are negative.
    """

    def inputs(self, position: int, values: Vector) -> Mapping[str, Floats]:
        """Return the named numbers for these values of one of the key's columns."""

    def scores(self) -> list[nw.Expr]:
        """Return the score of each output but the first, from the inputs."""


class KeySource(NamedTuple):
    """The column at a ``place`` in ``by``, as numbers, or as seconds if it ``is_date``.

    The ``absent`` ones count as missing. A column of any other type is ``read`` here.
    ``check`` is told whether a type of date has a time zone, and whether it has a time of day.
    """

    place: int
    is_date: bool
    absent: Sequence[float]
    read: Callable[[Vector], Floats]
    check: Callable[[bool, bool], None] = lambda has_zone, has_times: None


class DerivedKey(NamedTuple):
    """A key that is a ``function`` of its ``sources``.

    With no ``period``, the function is arithmetic that an engine can do. With one, it takes an
    array of seconds, and does not change within a period of so many.
    """

    name: Name
    sources: Sequence[KeySource]
    function: Callable[..., Any]
    period: int | None = None


@dataclass(frozen=True)
class Assignment:
    """Each of ``outputs`` is indexed by what ``decide`` returns for the keys in the columns ``by``.

    If ``keys`` are given, each is a place in ``by``, or is derived from some of those columns.
    For the keys in ``cuts``, only the place among those thresholds matters. In place of
    ``decide``, an engine uses any ``formula``, and a table in memory any ``decide_columns``.
    """

    by: Sequence[Name]
    decide: Callable[[Keys], Array]
    outputs: Mapping[str, Array]
    cuts: Mapping[int, Floats] = field(default_factory=dict)
    formula: Formula | None = None
    decide_columns: Callable[[Sequence[Vector]], Array] | None = None
    keys: Sequence[int | DerivedKey] = ()

    def in_memory(self, data: Table) -> Any:
        """Add the columns to a pandas, Polars or PyArrow table."""
        if not len(data):
            return self.added(data, np.zeros(0, dtype=np.intp))
        if self.decide_columns is not None:
            return self.added(data, self.decide_columns(split_table(select(data, self.by))[0]))
        index = Cells(*code_table(select(data, self.by))).index()
        return self.added(data, index.to_rows(self.decide(index.keys)))

    def added(self, data: Table, chosen: Array) -> Any:
        """Add the outputs at these positions."""
        if isinstance(data, pd.DataFrame):
            return data.assign(
                **{
                    name: pd.Series(values).take(chosen).set_axis(data.index)
                    for name, values in self.outputs.items()
                }
            )
        frame = nw.from_native(data, eager_only=True)
        new = (
            nw.new_series(name, values.tolist(), backend=frame.implementation)
            for name, values in self.outputs.items()
        )
        return frame.with_columns(*(column[chosen] for column in new)).to_native()
