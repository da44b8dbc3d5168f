"""The cells of a label column, and the group or arm that each stands for."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._checks import warn
from .._typing import Array, Label
from ..exceptions import InputWarning
from ..groups import (
    Coded,
    Column,
    ColumnSchema,
    as_objects,
    code_column,
    coded,
    factorize,
    objects,
    plain,
    sort_levels,
)
from ..parsing import (
    MISSING_WORDS,
    YES_NO,
    ColumnFacts,
    as_one_type,
    as_text,
    as_value,
    is_totals_word,
    loose,
    read_dates,
    spelled_times,
    trimmed,
)
from ._source import MAX_GROUPS, ColumnNotes


def _categorical(codes: Array, values: Sequence[Any], ordered: bool = False) -> pd.Categorical:
    categories = pd.Index(objects(values), dtype=object, tupleize_cols=False)
    return pd.Categorical.from_codes(codes, categories, ordered, validate=False)


def is_declared(cell: Any, notes: ColumnNotes) -> bool:
    """Tell whether the file itself declares this code to be missing."""
    return any(
        isinstance(low, str) == isinstance(cell, str)
        and isinstance(cell, str | int | float)
        and low <= cell <= high
        for low, high in notes.missing
    )


def declared_codes(column: pd.Series, notes: ColumnNotes) -> tuple[str, ...]:
    """Return the codes that the file declares to be missing, and their labels, as text."""
    ends = [end for span in notes.missing for end in span]
    candidates = dict.fromkeys([*ends, *notes.value_labels, *column.dropna().unique().tolist()])
    codes = [code for code in candidates if is_declared(code, notes)]
    labels = [notes.value_labels[code] for code in codes if code in notes.value_labels]
    numbers = [code for code in codes if not isinstance(code, str) and np.isfinite(code)]
    return (*map(as_text, numbers), *labels)


def without_declared(column: pd.Series, notes: ColumnNotes) -> pd.Series:
    """Blank the codes that the file declares to be missing."""
    declared = [cell for cell in column.dropna().unique().tolist() if is_declared(cell, notes)]
    return column.mask(column.isin(declared))


class Labels:
    """Collects a column's distinct cells, decides what they mean, and translates chunks."""

    def __init__(
        self, name: str, typed: bool, notes: ColumnNotes, missing_codes: Sequence[str] = ()
    ) -> None:
        self.name = name
        self._typed = typed
        self._notes = notes
        self._value_labels = notes.value_labels
        self._missing_codes = missing_codes
        self._meaning: dict[Any, Any] = {}  # of each distinct cell; None is missing
        self._order: list[Any] = []
        self._rows_of_cell: Counter[Any] = Counter()
        self.n_blank = 0

    @property
    def levels(self) -> list[Any]:
        """The distinct meanings, without the missing one."""
        return [level for level in dict.fromkeys(self._meaning.values()) if level is not None]

    @property
    def counts(self) -> list[int]:
        """The number of rows of each of the ``levels``."""
        rows_of_level: Counter[Any] = Counter()
        for cell, level in self._meaning.items():
            rows_of_level[level] += self._rows_of_cell[cell]
        return [rows_of_level[level] for level in self.levels]

    def observe(self, column: pd.Series) -> pd.Series:
        """Note a chunk's cells, and return them in less space."""
        try:
            codes, uniques = factorize(column)
        except TypeError:
            raise ValueError(
                f"Column {self.name!r} holds lists or records. Use plain labels."
            ) from None
        distinct = uniques.tolist()
        self._meaning |= {cell: cell for cell in distinct}
        n_missing, *n_rows = np.bincount(codes + 1, minlength=len(distinct) + 1).tolist()
        rows_of_cell = dict(zip(distinct, n_rows, strict=True))
        self._rows_of_cell.update(rows_of_cell)
        blanks = [cell for cell in distinct if isinstance(cell, str) and not cell.strip()]
        self.n_blank += n_missing + sum(rows_of_cell[cell] for cell in blanks)
        if len(self._meaning) > MAX_GROUPS:
            raise ValueError(
                f"Column {self.name!r} has more than {MAX_GROUPS:,} different values, which is the "
                "limit. Bin a continuous column, and leave out identifiers."
            )
        return pd.Series(_categorical(codes, distinct), column.index)

    def _cleaned(self) -> dict[Any, Any]:
        """Apply value labels and trim text; a blank is missing."""
        named = pd.Series(self._value_labels, dtype=object)
        shared = named.duplicated(keep=False)  # two codes with one label are still two groups
        names = {
            code: f"{label} ({as_text(code)})" if shared[code] else label
            for code, label in named.items()
        }
        absent = {as_value(code) for code in self._missing_codes}

        def clean(cell: Label) -> Any:
            value = trimmed(cell) or None if isinstance(cell, str) else plain(cell)
            if absent and {as_value(value), names.get(cell)} & absent:
                return None
            return coded(trimmed(names[cell]), value) if cell in names else value

        return {cell: clean(cell) for cell in self._meaning}

    def settle(self, decimal: str = ".", *, arm: bool = False, keep: Iterable[Any] = ()) -> None:
        """Decide what each cell means, and warn of labels that differ only in case or spaces.

        In a format that stores no types, the labels become numbers if all of them plainly are. In
        an ``arm`` column, words such as NA mean missing, unless they are in ``keep``.
        """
        self._meaning = self._cleaned()
        if arm:
            self._blank_missing_arms(keep)
        if not self._typed:
            values = as_one_type(self.levels, decimal)
            self._meaning = {cell: values.get(level) for cell, level in self._meaning.items()}

        ordered = map(self._meaning.get, self._notes.order)
        self._order = [level for level in ordered if level is not None]
        if not arm and (dates := read_dates(self.levels, self.name, strict=False)):
            by_date = np.argsort([date.timestamp() for date in dates])
            self._order = objects(self.levels)[by_date].tolist()

        if arm and self._yes_no():  # Yes and yes are one arm
            first_spelling: dict[str, Any] = {}
            for cell, level in self._meaning.items():
                self._meaning[cell] = level and first_spelling.setdefault(loose(level), level)
        else:
            self._report_twins()
        if not arm:
            self._report_totals()

    def _report_totals(self) -> None:
        for cell, n_rows in self._rows_of_cell.items():
            if n_rows == 1 and is_totals_word(cell):
                warn(
                    f"One row has {cell!r} in column {self.name!r}, and is taken for a person. If "
                    "it holds totals, remove it.",
                    InputWarning,
                )

    def _blank_missing_arms(self, keep: Iterable[Any]) -> None:
        words = MISSING_WORDS - set(map(loose, keep))
        for cell, level in self._meaning.items():
            if (isinstance(level, str) and loose(level) in words) or is_declared(cell, self._notes):
                self._meaning[cell] = None

    def match(self, known: list[Any], decimal: str = ".", date_order: str = "") -> None:
        """Translate the cells that name one of the ``known`` levels, such as a saved policy's."""
        exact = {level: level for level in known}
        by_text = {trimmed(as_text(level)): level for level in known}
        if not self._value_labels:  # a file's own labels say what its codes mean
            exact = {level.code: level for level in known if isinstance(level, Coded)} | exact
        numeric = any(isinstance(level, pd.Interval) for level in known)

        def find(cell: Label, value: Label) -> Any:
            if value is None:
                return None
            tries = (
                exact.get(value),
                by_text.get(as_text(value)),
                exact.get(as_value(value, decimal)),
                exact.get(cell),
            )
            unknown = as_value(value, decimal) if numeric else value
            return next((level for level in tries if level is not None), unknown)

        self._meaning = {cell: find(cell, value) for cell, value in self._cleaned().items()}
        # all the file's cells are read together, since one date may show the order of the others
        facts = ColumnFacts(date_order=date_order)
        schema = ColumnSchema(self.name, "level", sort_levels(objects(known))[0], facts)
        self._translate(schema.read_levels(code_column(objects(list(self._meaning.values())))))

    def as_dates(self, facts: ColumnFacts) -> None:
        """Translate the cells that spell dates into times, with one order for the whole file."""
        self._meaning = self._cleaned()
        times = spelled_times(self.levels, self.name, facts)
        self._meaning = {cell: times.get(level, level) for cell, level in self._meaning.items()}

    def _translate(self, column: Column) -> None:
        levels = np.append(as_objects(column.levels), np.array([None]))
        self._meaning = dict(zip(self._meaning, levels[column.positions()], strict=True))

    def _report_twins(self) -> None:
        spellings = defaultdict(list)
        for cell, value in self._meaning.items():
            if isinstance(value, str) and isinstance(cell, str):
                spellings[loose(value)].append(cell)
        twins = [cells for cells in spellings.values() if len(cells) > 1]
        apart = [cells for cells in twins if len({self._meaning[cell] for cell in cells}) > 1]
        if apart:
            warn(
                f"Column {self.name!r} has labels that differ only in case or spaces: {apart[:3]}. "
                "They were kept apart; if they mean the same, spell them alike.",
                InputWarning,
            )
        if joined := [cells for cells in twins if cells not in apart[:1000]][:3]:
            warn(
                f"Column {self.name!r} has labels that differ only in surrounding spaces: "
                f"{joined}. They were read as one.",
                InputWarning,
            )

    def _yes_no(self) -> tuple[str, str] | None:
        words = {loose(level) if isinstance(level, str) else None for level in self.levels}
        return next((pair for pair in YES_NO if words == set(pair)), None)

    def default_control(self) -> Any:
        """Return the level that plainly means "not treated", if there is one besides 0."""
        if pair := self._yes_no():
            return next(level for level in self.levels if loose(level) == pair[0])
        if "0" in self.levels and all(str(level).isdecimal() for level in self.levels):
            return "0"  # numbers that are stored as a factor's levels
        codes = {cell for cell, level in self._meaning.items() if level is not None}
        return self._meaning[0] if self._value_labels and codes == {0, 1} else None

    def level(self, text: str) -> Any:
        """Return the level that text typed on the command line names, or that text."""
        levels = self.levels
        value = as_value(text.strip())
        for candidates in (
            [level for level in levels if as_text(level) == text.strip()],
            [level for level in levels if level == value],
            [self._meaning[value]] if value in self._meaning else [],
            [level for level in levels if loose(level) == loose(text)],
        ):
            if len(candidates) == 1:
                return candidates[0]
        return text

    def read(self, column: pd.Series) -> pd.Categorical:
        """Translate a chunk."""
        if not isinstance(column.dtype, pd.CategoricalDtype):
            codes, distinct = factorize(column)
            column = pd.Series(_categorical(codes, distinct.tolist()))
        meanings = list(map(self._meaning.get, column.array.categories.tolist()))
        levels = [level for level in dict.fromkeys([*self._order, *meanings]) if level is not None]
        position = {level: code for code, level in enumerate(levels)}
        codes = np.array(
            [*(position.get(meaning, -1) for meaning in meanings), -1],
            np.min_scalar_type(-len(levels) - 1),
        )
        return _categorical(codes.take(column.array.codes), levels, bool(self._order))
