"""From the rows of X to a fitted policy's groups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._typing import Array, Name, Table
from ...groups import (
    Cells,
    Column,
    ColumnSchema,
    Keys,
    RowIndex,
    Surprises,
    code_table,
    keys_of,
)
from ...moments import Rows


@dataclass(frozen=True, eq=False)
class Grouping:
    """Each distinct row of X is a group. The policy has checked that X has the fit's columns."""

    groups: Keys
    schemas: Mapping[int, ColumnSchema]

    @property
    def n_columns(self) -> int:
        """The number of X's columns."""
        return len(self.groups.levels)

    @property
    def names(self) -> tuple[Name, ...] | None:
        """The names of X's columns, if they have any."""
        return self.groups.names

    def as_groups(self, X: Table, log: Surprises | None = None) -> Table:
        """Return the table whose distinct rows are the groups of X's rows."""
        return X

    def read(self, columns: Sequence[Column], log: Surprises | None = None) -> list[Column]:
        """Spell the columns of ``as_groups(X)`` as the fit did."""
        return [
            self.schemas[position].read_levels(column, log)
            for position, column in enumerate(columns)
        ]

    def index(self, X: Table, log: Surprises | None = None) -> RowIndex:
        """Find the groups of some rows, and ``log`` what is odd in them."""
        columns = code_table(self.as_groups(X, log))[0]
        return Cells(self.read(columns, log), self.groups.names).index()

    def conformed(self, rows: Rows) -> Rows:
        """Name and spell the groups of rows that were read from ``as_groups(X)`` as in fit."""
        return replace(rows, groups=self.read(rows.groups), names=self.groups.names)

    def respelled(self, keys: Keys) -> Keys:
        """Spell keys as the fit did. They may then repeat."""
        columns = [
            Column(codes, 0, np.arange(len(levels) + 1), levels)
            for levels, codes in zip(keys.levels, keys.codes.T, strict=True)
        ]
        return keys_of(self.read(columns), keys.names)

    def per_row(
        self, X: Table, of_groups: Callable[[Keys], Array], log: Surprises | None = None
    ) -> Array:
        """Give each row the value of its group."""
        index = self.index(X, log)
        return index.to_rows(of_groups(index.keys))
