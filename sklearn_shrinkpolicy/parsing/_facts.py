"""How a trial wrote a column. These facts settle what later values would leave in doubt."""

from dataclasses import dataclass, replace
from decimal import Decimal

import numpy as np
import pandas as pd

from ._dates import is_valid_date, read_dates
from ._spelling import meaning

YEAR = 365.25 * 24 * 3600  # in the seconds that dates are held as


@dataclass(frozen=True)
class ColumnFacts:
    """How a column was written in the trial, and what it held. None means that a fact is unknown.

    ``stray_words`` are words that stood among numbers or dates. Like ``missing_codes``, they are
    read as missing. ``extent`` is the range of the values, in seconds since 1970 for dates.
    """

    missing_codes: tuple[str, ...] = ()
    stray_words: tuple[str, ...] = ()
    decimal: str | None = None
    date_order: str = ""
    percent: bool = False
    has_blanks: bool | None = None
    blank_share: float | None = None
    extent: tuple[float, float] | None = None

    @property
    def absent(self) -> tuple[str, ...]:
        """Every text that means missing: the missing codes and the stray words."""
        return self.missing_codes + self.stray_words

    @property
    def absent_numbers(self) -> list[float]:
        """The missing codes that are numbers."""
        codes = map(meaning, self.missing_codes)
        return [float(code) for code in codes if isinstance(code, Decimal)]

    @property
    def absent_dates(self) -> list[pd.Timestamp]:
        """The missing codes that are dates, such as 9999-12-31."""
        codes = list(filter(is_valid_date, self.missing_codes))
        return read_dates(codes, None, strict=False, order=self.date_order) or []

    @property
    def first_year(self) -> int | None:
        """The start of the 100 years around the trial's dates, for reading two-digit years."""
        if self.extent is None:
            return None
        return int(np.clip(1970 + np.mean(self.extent) / YEAR - 45, 1000, 9000))

    @property
    def may_be_yes_no(self) -> bool:
        """Whether words for yes and no may stand for a column's numbers."""
        return self.extent is None or max(map(abs, self.extent)) < 2

    def with_spelling_of(self, file: "ColumnFacts") -> "ColumnFacts":
        """Add how a file wrote the column, before a fit saw it as clean values."""
        return replace(
            self,
            missing_codes=file.missing_codes,
            stray_words=self.stray_words + file.stray_words,
            decimal=file.decimal or self.decimal,
            date_order=self.date_order or file.date_order,
            percent=file.percent or self.percent,
        )

    def without_rows(self) -> "ColumnFacts":
        """Drop the facts that could reveal a single row: stray words, share of blanks and range."""
        return replace(self, stray_words=(), blank_share=None, extent=None)
