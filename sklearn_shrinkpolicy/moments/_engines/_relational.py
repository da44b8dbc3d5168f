"""The queries that Polars, DuckDB and Spark share. narwhals writes them.

Users' column names never reach a query, where dots, letter case or patterns could change their
meaning: the columns are renamed by position first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Array, Floats, Name, Table
from ...groups import Keys, code_table, keys_of
from .._moments import Moments
from .._roles import Roles
from ._assignment import Assignment, Formula, KeySource, RangeKey, with_columns_at
from ._expressions import chosen_output, range_of, unless_absent
from ._limits import MAX_CELLS, check_size
from ._query import MomentsQuery, key_column

_Inputs = Callable[[Array], Mapping[str, Floats]]  # named numbers for a column's distinct values


class _KeyColumn(NamedTuple):
    """A user's column ``name``, its copy ``key``, and the ``token`` that joins match on."""

    name: Name
    key: str
    token: str


class Relational(ABC):
    """A frame that can be joined. A subclass supplies what narwhals cannot write for it."""

    def __init__(self, data: Table) -> None:
        self._data = data
        self.columns = self._names(data)
        self._aliases = [f"c{position}" for position in range(len(self.columns))]

    def _names(self, data: Table) -> list[str]:
        return list(data.columns)

    @abstractmethod
    def _rename(self, frame: Table, names: list[str]) -> Any:
        """Rename all the columns, by position."""

    def _with_keys(self, frame: Table, keys: Mapping[str, str]) -> Any:
        """Add a copy of some columns, under new names, in which text is compared byte by byte."""
        return (
            nw.from_native(frame)
            .with_columns(**{new: nw.col(old) for new, old in keys.items()})
            .to_native()
        )

    def _with_tokens(self, frame: Table, keys: list[str]) -> tuple[Any, list[str]]:
        """Add columns that identify the keys, and survive the trip here and back."""
        return frame, keys

    def _as_microseconds(self, frame: Table, key: str) -> Any:
        """Replace dates or times by the microseconds since 1970, in UTC if they have a zone."""
        return nw.from_native(frame).with_columns(nw.col(key).dt.timestamp("us")).to_native()

    @abstractmethod
    def _attach(self, frame: Table, small: Any, keys: list[str]) -> Any:
        """Add the other columns of ``small`` to ``frame``, matching null keys too."""

    @abstractmethod
    def _collect(self, frame: Table) -> Any:
        """Bring a small result here, as a Polars or PyArrow table."""

    @abstractmethod
    def _send(self, table: Table) -> Any:
        """Turn a collected table back into a frame of this engine."""

    def _keyed(self, by: Sequence[str]) -> tuple[Any, list[str]]:
        keys = {
            f"k{position}": self._aliases[self.columns.index(name)]
            for position, name in enumerate(by)
        }
        return self._with_keys(self._rename(self._data, self._aliases), keys), list(keys)

    def summarise(self, roles: Roles) -> Moments:
        labels = list(dict.fromkeys([*roles.by, roles.treatment, *roles.strata]))
        frame, keys = self._keyed(labels)
        aliases = dict(zip([*self.columns, *labels], [*self._aliases, *keys], strict=True))
        needed = nw.from_native(frame).select(aliases[name] for name in roles.columns(self.columns))
        return MomentsQuery(roles, aliases).run(needed.to_native(), self._attach, self._collect)

    def assign(self, task: Assignment) -> Any:
        """Collect the distinct keys, decide them here, and join the decisions back."""
        frame, columns = self._with_key_columns(task)
        if task.formula is None:
            table = self._distinct(frame, columns)
            chosen = task.decide(_keys_of(table, columns)) if len(table) else np.zeros(0, np.intp)
            small = table.select(column.token for column in columns)
        else:
            frame, backend = self._with_choice(frame, columns, task.formula)
            chosen = np.arange(2 + len(task.formula.scores))
            small = nw.from_dict({"choice": chosen}, backend=backend)

        outputs = {f"new{number}": values for number, values in enumerate(task.outputs.values())}
        decided = with_columns_at(small.to_native(), outputs, chosen)
        joined = nw.from_native(self._attach(frame, self._send(decided), small.columns))
        result = joined.select(*self._aliases, *outputs).to_native()
        return self._rename(result, [*self.columns, *task.outputs])

    def _with_key_columns(self, task: Assignment) -> tuple[Any, list[_KeyColumn]]:
        frame, copies = self._keyed(task.by or self.columns[:1])
        schema = nw.from_native(frame).collect_schema()
        names = []
        keys = {}
        for place, key in enumerate(task.keys):
            name = f"d{place}"
            if isinstance(key, RangeKey):
                frame, number = self._with_value(frame, key, copies, schema, name)
                frame = _with_column(frame, f"{name}n", number)
                keys[name] = range_of(nw.col(f"{name}n"), key)
            else:
                keys[name] = key_column(copies[key], schema)
            names.append(key.name if isinstance(key, RangeKey) else task.by[key])
        if not keys:  # one decision for all, which a constant can be joined on
            names, keys = ["everyone"], {"d0": nw.col(copies[0]).is_null() & False}
        frame = nw.from_native(frame).with_columns(**keys).to_native()
        frame, tokens = self._with_tokens(frame, list(keys))
        return frame, list(map(_KeyColumn, names, keys, tokens))

    def _with_value(
        self, frame: Table, key: RangeKey, copies: list[str], schema: Any, name: str
    ) -> tuple[Any, nw.Expr]:
        """Return a frame with what a key needs, and the number that the key is a range of."""
        numbers = []
        for side, source in zip("ab", key.sources, strict=False):
            copy = copies[source.place]
            frame, number = self._with_numbers(frame, source, copy, schema, name + side)
            numbers.append(unless_absent(number, source.absent, source.is_date))
        if key.function is None:
            return frame, numbers[0]
        if key.period is None:
            return frame, _unless_nan(key.function(*numbers))

        function, period = key.function, key.period

        def of_periods(periods: Array) -> dict[str, Floats]:
            return {f"{name}f": function(np.array(periods, dtype=float) * period)}

        frame = _with_column(frame, f"{name}p", (numbers[0] / period).floor().cast(nw.Int64))
        frame = self._with_function_of(frame, f"{name}p", of_periods)
        return frame, _unless_nan(nw.col(f"{name}f"))

    def _with_numbers(
        self, frame: Table, source: KeySource, copy: str, schema: Any, name: str
    ) -> tuple[Any, nw.Expr]:
        """Return a source's numbers or seconds. Any other type is read here, by the plan."""
        dtype = schema[copy]
        if dtype.is_numeric() and not source.is_date:
            return frame, nw.col(copy).cast(nw.Float64)
        frame = _with_column(frame, name, key_column(copy, schema))
        if dtype in (nw.Date, nw.Datetime) and source.is_date:
            source.check(bool(getattr(dtype, "time_zone", None)), dtype != nw.Date)
            return self._as_microseconds(frame, name), nw.col(name).cast(nw.Float64) / 1e6
        read = f"{name}r"
        frame = self._with_function_of(frame, name, lambda values: {read: source.read(values)})
        return frame, nw.col(read)

    def _with_function_of(self, frame: Table, key: str, function: _Inputs) -> Any:
        frame, tokens = self._with_tokens(frame, [key])
        column = _KeyColumn(key, key, tokens[0])
        return self._attach(frame, self._send(self._inputs(frame, column, function)), tokens)

    def _inputs(self, frame: Table, column: _KeyColumn, function: _Inputs) -> Any:
        """Return a small table of a column's distinct tokens, and a function's numbers for each."""
        table = self._distinct(frame, [column])
        values = _keys_of(table, [column]).column(0) if len(table) else np.zeros(0)
        inputs = [
            nw.new_series(name, numbers, nw.Float64, backend=table.implementation)
            for name, numbers in function(values).items()
        ]
        return table.select(column.token).with_columns(*inputs).to_native()

    def _distinct(self, frame: Table, columns: Sequence[_KeyColumn]) -> Any:
        names = dict.fromkeys(name for column in columns for name in (column.key, column.token))
        distinct = nw.from_native(frame).select(*names).unique()
        table = nw.from_native(self._collect(distinct.head(MAX_CELLS + 1).to_native()))
        check_size(len(table))
        return table

    def _with_choice(
        self, frame: Table, columns: Sequence[_KeyColumn], formula: Formula
    ) -> tuple[Any, Any]:
        """Join each column's inputs, and add the "choice". Also return small tables' library."""
        joined = frame
        for place, column in enumerate(columns):
            small = self._inputs(frame, column, partial(formula.inputs, place))
            if len(nw.from_native(small).columns) > 1:
                joined = self._attach(joined, self._send(small), [column.token])

        scores = {f"score{number}": score for number, score in enumerate(formula.scores)}
        scored = nw.from_native(joined).with_columns(**scores)
        choice = chosen_output(list(scores), formula.vetoes)
        backend = nw.from_native(small).implementation
        return scored.with_columns(choice=choice).to_native(), backend


def _with_column(frame: Table, name: str, values: nw.Expr) -> Any:
    return nw.from_native(frame).with_columns(values.alias(name)).to_native()


def _unless_nan(number: nw.Expr) -> nw.Expr:
    return unless_absent(number, (), is_date=False)


def _keys_of(distinct: Any, key_columns: Sequence[_KeyColumn]) -> Keys:
    """Return the keys in a table that has been collected."""
    columns = code_table(distinct.select(column.key for column in key_columns).to_native())[0]
    return keys_of(columns, tuple(column.name for column in key_columns))
