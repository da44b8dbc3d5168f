"""The numbers of a whole file. A mark that could mean two things is never guessed in silence."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import warn
from .._options import option
from .._typing import Floats
from ..exceptions import InputWarning
from ._amounts import is_amount, mark_in_range, shown_mark, units_of
from ._facts import ColumnFacts
from ._narrow import widen
from ._numbers import spelled_numbers


def _is_text(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.StringDtype):
        return column.notna().to_numpy()
    if column.dtype.kind != "O":
        return np.zeros(len(column), dtype=bool)
    if pd.api.types.infer_dtype(column, skipna=False) == "string":
        return column.notna().to_numpy()
    return np.array([isinstance(cell, str) for cell in column], dtype=bool)


class NumberFormat:
    """Learns a file's decimal mark from all of its numbers, and then reads them."""

    def __init__(
        self, decimal: str | None, delimiter: str | None, missing_codes: Sequence[str] = ()
    ) -> None:
        self._missing_codes = tuple(missing_codes)
        self.known: dict[str, ColumnFacts] = {}  # how a trial wrote these columns
        self.padded: set[str] = set()  # the columns with leading zeros
        self.decimal = decimal
        self._given = self._is_shown = decimal is not None
        self._delimiter = delimiter
        self._ambiguous: tuple[str, str] | None = None  # a column, and a value such as 1,250
        self._units: dict[str, set[str]] = {}

    def observe(self, name: str, column: pd.Series) -> None:
        """Look for a value that can be read in one way only."""
        if any(isinstance(cell, str) and re.fullmatch(r"0\d+", cell) for cell in column[:50]):
            self.padded.add(name)
        if self.decimal is not None:
            return
        text = column[_is_text(column)].astype("string[pyarrow]")
        text = text[text.str.contains("[.,]")]
        text = pd.concat([text[:1000], text[1000:].drop_duplicates()]) if self._ambiguous else text
        for start in range(0, len(text), 1000):  # the first few nearly always settle it
            texts = text.iloc[start : start + 1000].astype(object)
            self.decimal = shown_mark(texts)
            if self.decimal is not None:
                return
            in_doubt = texts[is_amount(texts) & texts.str.contains(r"\d[.,]")]
            if len(in_doubt) and (self._ambiguous is None or "," not in self._ambiguous[1]):
                self._ambiguous = name, max(in_doubt, key=lambda value: "," in value).strip()

    def settle(self) -> None:
        """Decide, once every value has been observed. A trial settles what is in doubt."""
        if self.decimal is None and self._ambiguous is not None:
            self.decimal = self._mark_of_trial(*self._ambiguous)
        self._is_shown = self.decimal is not None
        if self.decimal is None and self._ambiguous is not None:
            name, value = self._ambiguous
            question = (
                f"In column {name!r}, the mark in {value} could separate thousands or decimals"
            )
            if self._delimiter != ",":
                raise ValueError(
                    f"{question}. Pass {option('decimal', '.')} or {option('decimal', ',')} to "
                    "name the decimal mark."
                )
            if "," in value:
                warn(
                    f"{question}. It was read as thousands; if that is wrong, pass "
                    f"{option('decimal', ',')}",
                    InputWarning,
                )
        self.decimal = self.decimal or "."

    def _mark_of_trial(self, name: str, value: str) -> str | None:
        """Return the mark that puts a value in the trial's range, or else the trial's mark."""
        facts = self.known.get(name, ColumnFacts())
        if mark := mark_in_range(pd.Series([value], dtype=object), facts.extent):
            return mark
        if facts.decimal == "." and "," in value and self._delimiter == ";":
            warn(
                f"In column {name!r}, the comma in {value} is read as thousands, as in the trial. "
                f"If it marks decimals, pass {option('decimal', ',')}",
                InputWarning,
            )
        return facts.decimal

    def quickly(self, column: pd.Series) -> pd.Series:
        """Return a column of plainly written numbers as floats, and any other as it is."""
        if not isinstance(column.dtype, pd.StringDtype):
            return column
        text = pa.array(column)
        if self.decimal != "." and column.str.contains(".", regex=False).any():
            if self.decimal is None:
                return column
            text = pc.replace_substring(text, ".", "?")
        text = pc.replace_substring(text, ",", ".") if self.decimal == "," else text
        for attempt in range(2):
            with suppress(pa.ArrowInvalid):
                return pd.Series(
                    pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False), column.index
                )
            text = text if attempt else pc.if_else(pc.is_in(text, pa.array(["", "NA"])), None, text)
        return column

    def read(self, name: str, column: pd.Series) -> Floats:
        """Return a column as floats, with NaN for missing."""
        column = self.quickly(column)
        if column.dtype == np.float32:
            values = widen(column.to_numpy())
        elif column.dtype == np.float64:
            values = column.to_numpy()
        else:
            values = self._read(name, column)
        codes = self._with_codes(name).absent_numbers
        return np.where(np.isin(values, codes), np.nan, values) if codes else values

    def _with_codes(self, name: str) -> ColumnFacts:
        """Return what is known of a column, with this file's missing codes added."""
        facts = self.known.get(name, ColumnFacts())
        return replace(facts, missing_codes=self._missing_codes + facts.absent)

    def facts(self, name: str) -> ColumnFacts:
        """Return how a column that has been read was written."""
        return ColumnFacts(
            missing_codes=self._missing_codes,
            stray_words=self.known.get(name, ColumnFacts()).stray_words,
            decimal=self.decimal if self._is_shown else None,
            percent="%" in self._units.get(name, ()),
        )

    def _read(self, name: str, column: pd.Series) -> Floats:
        column = column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
        is_text = _is_text(column)
        values = np.empty(len(column))
        stored = column[~is_text]
        try:
            if stored.dtype.kind in "mM":
                raise TypeError
            values[~is_text] = (
                stored.astype("Float64").to_numpy(float, na_value=np.nan)
                if stored.dtype.kind != "O"
                else np.where(stored.isna(), np.nan, stored).astype(float)
            )
        except (TypeError, ValueError):
            raise ValueError(
                f"Column {name!r} must hold numbers, but has dates or other values."
            ) from None
        if is_text.any():
            values[is_text] = self._parse(name, column[is_text].astype(object))
        return values

    def _parse(self, name: str, column: pd.Series) -> Floats:
        cells = column.to_numpy()
        if self.decimal == ".":
            with suppress(ValueError):
                return np.where(cells == "", "nan", cells).astype(float)

        codes, distinct = pd.factorize(cells)
        text = pd.Series(distinct, dtype=object)
        values, is_readable = spelled_numbers(text, self.decimal or ".", self._with_codes(name))
        if not is_readable.all():
            row = int(np.argmin(is_readable[codes]))
            raise ValueError(
                f"Column {name!r} must hold numbers, but row {column.index[row]:,} has "
                f"{cells[row]!r:.60}. {self._remedy(cells[row])}"
            )

        self._check_units(name, text, values)
        return values[codes]

    def _remedy(self, cell: str) -> str:
        if not is_amount(pd.Series([cell], dtype=object))[0]:
            return (
                "Correct it, or empty the cell if the value is missing. If that is a row of totals "
                "or of units, remove it."
            )
        source = f"{option('decimal')} says" if self._given else "Other values show"
        return f"{source} that the decimal mark is {self.decimal!r}; use one throughout."

    def _check_units(self, name: str, text: pd.Series, values: Floats) -> None:
        """Refuse a column that mixes currencies, or percentages and plain numbers."""
        units = self._units.setdefault(name, set())
        found = units_of(text, values, units)
        was_known = self.known.get(name, ColumnFacts()).percent
        if "%" in found and "%" not in units and not was_known:
            warn(
                f"Column {name!r} holds percentages, which are read as fractions: 25% is 0.25. "
                "Give any cost and kappa in the outcome's units as read.",
                InputWarning,
            )
        units.update(found)
        if len(units) > 1:
            raise ValueError(
                f"Column {name!r} mixes the units {sorted(units)}. Convert them to one."
            )
