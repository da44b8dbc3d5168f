"""New columns whose values follow from each row's key."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import narwhals.stable.v2 as nw
import pandas as pd

from ..._typing import Array, Floats, Name, Table, Vector
from ...groups import ColumnSchema, Keys

Operand = TypeVar("Operand")


def balanced(combine: Callable[[Operand, Operand], Operand], parts: Sequence[Operand]) -> Operand:
    """Combine parts in a balanced tree, since engines limit the depth of an expression."""
    if len(parts) == 1:
        return parts[0]
    middle = len(parts) // 2
    return combine(balanced(combine, parts[:middle]), balanced(combine, parts[middle:]))


class Formula(Protocol):
    """Decides keys that are too many to collect, from numbers that each key gives alone.

    A row gets output 0 if one of the ``vetoes`` holds, and else output 1 if all the ``scores`` are
    negative. Each further output has a score. The highest wins, and the first of equal ones.
    """

    scores: list[nw.Expr]
    vetoes: list[nw.Expr]

    def inputs(self, place: int, values: Vector) -> Mapping[str, Floats]:
        """Return the named numbers, which the expressions use, for these values of one key."""


class KeySource(NamedTuple):
    """The column at a ``place`` in ``by``, as numbers, or as seconds if it ``is_date``.

    The ``absent`` ones count as missing. The distinct values of a column of any other type are
    ``read`` here, all at once. ``check`` is told whether a type of date has a time zone, and
    whether it has a time of day.
    """

    place: int
    is_date: bool
    absent: Sequence[float]
    read: Callable[[Vector], Floats]
    check: Callable[[bool, bool], None]


class RangeKey(NamedTuple):
    """A key that is the number of ``cuts`` that a value has passed, and null if that is missing.

    The value is that of the one source, or a ``function`` of the ``sources``. With no ``period``,
    the function is arithmetic that an engine can do. With one, it takes an array of seconds, and
    does not change within a period of so many. A date passes a cut that it equals, and a number
    does not.
    """

    name: Name
    sources: Sequence[KeySource]
    cuts: Floats
    function: Callable[..., Any] | None = None
    period: int | None = None


@dataclass(frozen=True)
class Assignment:
    """New columns, whose values are those of the ``outputs`` at a position that each row gets.

    The positions follow from the columns ``by``, which have these ``schemas``. For rows in memory,
    ``decide_columns`` gives them from those columns and the number of rows. An engine works out
    the ``keys``, each of which is a place in ``by`` or a range. It then calls ``decide`` with the
    distinct ones, unless there is a ``formula``.
    """

    by: Sequence[Name]
    schemas: Sequence[ColumnSchema]
    outputs: Mapping[str, Array]
    decide_columns: Callable[[Sequence[Vector], int], Array]
    keys: Sequence[int | RangeKey]
    decide: Callable[[Keys], Array]
    formula: Formula | None = None


def with_columns_at(data: Table, outputs: Mapping[str, Array], positions: Array) -> Any:
    """Add a column to a table in memory for each of the outputs: its values at these positions."""
    if isinstance(data, pd.DataFrame):
        columns = {name: pd.Series(values).take(positions) for name, values in outputs.items()}
        return data.assign(**{name: new.set_axis(data.index) for name, new in columns.items()})
    frame = nw.from_native(data, eager_only=True)
    series = (
        nw.new_series(name, values.tolist(), backend=frame.implementation)
        for name, values in outputs.items()
    )
    return frame.with_columns(*(column[positions] for column in series)).to_native()
