"""The one description of how a fitted policy decides.

``predict`` and the command run a plan as it stands. ``_deploy/_engine_task.py`` translates it for
an engine, and ``_deploy/_sql/`` for a database. Neither has rules of its own: they ask the plan
what a value means, and which arm follows.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._typing import Array, Label, Name, Table
from ...groups import (
    Cells,
    Column,
    ColumnSchema,
    Keys,
    RowIndex,
    Surprises,
    as_objects,
    code_column,
    code_table,
    keys_of,
)
from ...moments import Rows


@dataclass(frozen=True, eq=False)
class Plan:
    """Each column is read by its schema, each distinct row is a group, and a group has an arm.

    ``names`` and ``n_columns`` describe all of X, whose columns the policy has checked. ``schemas``
    holds the columns that decisions depend on, by their positions in X. ``choices`` returns the
    position in ``arms`` of the arm for each of any groups.
    """

    names: tuple[Name, ...] | None
    n_columns: int
    schemas: Mapping[int, ColumnSchema]
    arms: tuple[Label, ...]
    choices: Callable[[Keys], Array]

    @property
    def group_names(self) -> tuple[Name, ...] | None:
        """The names of the columns that make up a group."""
        return self.names

    @property
    def known_levels(self) -> set[Label]:
        """The levels of all the columns that are read."""
        return {level for schema in self.schemas.values() for level in as_objects(schema.levels)}

    def index(self, X: Table, log: Surprises | None = None) -> RowIndex:
        """Find the groups of a table's rows, and ``log`` what is odd in them."""
        return Cells(self.read(code_table(X)[0], log), self.names).index()

    def index_of(self, columns: Any, n_rows: int, log: Surprises | None = None) -> RowIndex:
        """Do as ``index`` does, given only the ``columns`` that are read, by position."""
        coded = [
            code_column(columns[position], f"Column {schema.name!r}")
            for position, schema in self.schemas.items()
        ]
        return Cells(self.read(coded, log), self.names).index()

    def as_groups(self, X: Table) -> Table:
        """Return the table whose distinct rows are the groups of X's rows."""
        return X

    def read(self, columns: Sequence[Column], log: Surprises | None = None) -> list[Column]:
        """Spell the columns of ``as_groups(X)`` as the fit did."""
        return [
            self.schemas[position].read_levels(column, log)
            for position, column in enumerate(columns)
        ]

    def conformed(self, rows: Rows) -> Rows:
        """Name and spell the groups of rows that were read from ``as_groups(X)`` as in fit."""
        return replace(rows, groups=self.read(rows.groups), names=self.group_names)

    def choices_as_written(self, keys: Keys) -> Array:
        """Return the arm of each of some keys, which need not be spelled as in the fit."""
        columns = [
            Column(codes, 0, np.arange(len(levels) + 1), levels)
            for levels, codes in zip(keys.levels, keys.codes.T, strict=True)
        ]
        groups, position = keys_of(self.read(columns), keys.names).unique()
        return self.choices(groups)[position]

    def per_row(
        self, X: Table, of_groups: Callable[[Keys], Array], log: Surprises | None = None
    ) -> Array:
        """Give each row the value of its group."""
        index = self.index(X, log)
        return index.to_rows(of_groups(index.keys))
