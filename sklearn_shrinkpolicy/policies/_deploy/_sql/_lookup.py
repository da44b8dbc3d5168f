"""A table of decisions as ``CASE`` expressions, which branch on one column after another."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...._typing import Array, Label
from ....groups import as_objects
from ..._fitted._lookup_fit import REFUSED, LookupFit
from ._table import SqlTable
from ._writer import Cases

_MAX_NESTING = 4  # deeper branches are joined by AND, since SQLite's parser has a small stack


class _Branch(NamedTuple):
    """The subtree of each listed level of one column, by its code, and that of any other value."""

    children: tuple[tuple[int, "_Branch | int"], ...]
    other: "_Branch | int"


# The tests that must all hold, and the result if they do: an answer, or a nested CASE.
_Path = tuple[list[Any], Any]


def lookup_cases(table: SqlTable, lookup: LookupFit) -> Cases:
    """Return the cases that give each row its arm."""
    sizes = [len(levels) + 2 for levels in lookup.levels]
    tree = _tree(lookup.cases, lookup.answers, lookup.default, sizes)
    return _TreeWriter(table, lookup).cases(tree, column=0, depth=1)


def _tree(cases: Array, answers: Array, default: int, sizes: list[int]) -> _Branch | int:
    """Return one answer for all these cases, or else a branch on their first column."""
    if not len(answers):
        return default
    if len(answers) == math.prod(sizes) and not np.ptp(answers):
        return int(answers[0])

    rows_by_code = pd.Series(answers).groupby(cases[:, 0]).indices
    children = {
        int(code): _tree(cases[rows, 1:], answers[rows], default, sizes[1:])
        for code, rows in sorted(rows_by_code.items())
    }
    other = children.pop(sizes[0] - 1, default)
    if other != default:
        children = dict.fromkeys(range(sizes[0] - 1), default) | children
    return _Branch(tuple(item for item in children.items() if item[1] != other), other)


class _TreeWriter:
    def __init__(self, table: SqlTable, lookup: LookupFit) -> None:
        self._table = table
        self._sql = table.sql
        self._lookup = lookup

    def cases(self, node: _Branch | int, column: int, depth: int) -> Cases:
        """Return the cases of a subtree that starts at a ``column``, and is nested so deep."""
        *paths, (_, otherwise) = self._paths(node, column, depth)
        cases = [
            (self._sql.all_of(test.copy() for test in tests), self._written(result))
            for tests, result in paths
        ]
        return cases, self._written(otherwise)

    def _written(self, result: Any) -> Any:
        if not isinstance(result, int):
            return result
        return self._sql.value(None if result == REFUSED else self._lookup.arms[result])

    def _paths(self, node: _Branch | int, column: int, depth: int) -> list[_Path]:
        """Return paths of which the first that holds decides. The last has no tests."""
        if isinstance(node, int):
            return [([], node)]
        paths = []
        for test, child in self._branches(node, column):
            if depth < _MAX_NESTING:
                paths.append(([test], self._sql.case(*self.cases(child, column + 1, depth + 1))))
                continue
            below = self._paths(child, column + 1, depth)
            if below[-1][1] == node.other:  # the rows that are left get this answer in the end
                below.pop()
            paths += [([test, *tests], result) for tests, result in below]
        return paths + self._paths(node.other, column + 1, depth)

    def _branches(self, node: _Branch, position: int) -> list[tuple[Any, _Branch | int]]:
        """Return a test for each subtree but that of other values. No two hold for one row."""
        if not node.children:
            return []
        levels = as_objects(self._lookup.levels[position])
        column = self._table.column(position, listed=levels)
        children = dict(node.children)
        missing = children.pop(len(levels), node.other)
        levels_by_child: dict[_Branch | int, list[Label]] = {}
        for code, child in children.items():
            levels_by_child.setdefault(child, []).append(levels[code])

        branches = [(column.is_missing(), missing)] if missing != node.other else []
        for child, listed in levels_by_child.items():
            is_present = self._sql.negated(column.is_missing()) if column.may_list_missing else None
            branches.append((self._sql.all_of([column.is_in(listed), is_present]), child))
        return branches
