"""Columns of text, as SQL reads them.

``predict`` accepts many spellings of a known level. SQL can ignore letter case and surrounding
spaces, and can list the other common spellings. Any further value is decided as an unseen level
only if its form rules out that it spells a known level. Otherwise it counts as unread, and its row
gets NULL.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from ...._typing import Label
from ....groups import Coded, ColumnSchema
from ....parsing import MISSING_WORDS, TRUTH, looks_like_date, loose, numbers_meant
from ._column import SqlColumn
from ._writer import Writer

_UNUSUAL = "[^ -~]"  # any character but ASCII's printable ones, which may stand for another


class TextColumn(SqlColumn):
    """A column of text labels.

    ``further`` holds levels that the trial lacked but that a setting names. They match only if they
    are spelled exactly. ``_readings`` maps each listed spelling to its level, or to None if it
    means missing.
    """

    def __init__(self, sql: Writer, schema: ColumnSchema, further: Sequence[Label] = ()) -> None:
        super().__init__(sql, schema)
        self._has_codes = any(isinstance(level, Coded) for level in self.levels)
        texts = [*map(str, self.levels), *schema.facts.absent]
        self._numbers = {number for text in texts for number in numbers_meant(text)}
        self._n_digits = max((len(text) for text in texts if text.isdecimal()), default=1)
        self._aliases = schema.readings(self._other_spellings())

        # Case and spaces may be ignored only if predict never tells two levels apart by them.
        levels = [level for level in self.levels if isinstance(level, str)]
        respelled = schema.readings([f"{level.swapcase()} " for level in levels])
        self._is_folded = not further and list(respelled.values()) == levels
        exact = {self._spelling(level): level for level in (*self.levels, *further)}
        self._readings = self._aliases | exact
        self._spellings_of: dict[Label, list[str]] = {}
        for spelling, level in self._readings.items():
            self._spellings_of.setdefault(level, []).append(spelling)

    def _other_spellings(self) -> list[str]:
        """Return words for blanks and answers, and the levels and codes in their barest forms."""
        whole = [int(number) for number in self._numbers if 0 <= number == int(number)]
        padded = {f"{number:0{size}}" for number in whole for size in range(self._n_digits + 1)}
        in_lower_case = map(loose, [*self.levels, *self.schema.facts.absent])
        return sorted({*MISSING_WORDS, *TRUTH, "0", "1", *in_lower_case, *padded})

    def _spelling(self, level: Label) -> str:
        """Return a level as it is compared. The database lowers any letters beyond ASCII."""
        text = str(level)
        if not self._is_folded:
            return text
        return text.strip(" ").lower() if text.isascii() else text.strip(" ")

    @property
    def _text(self) -> Any:
        return self.sql.cast(self.stored, "TEXT")

    def _is_listed(self, spellings: Iterable[str], folded: bool) -> Any:
        sql = self.sql
        literals = [
            sql.call("LOWER", sql.value(text)) if folded and not text.isascii() else sql.value(text)
            for text in spellings
        ]
        return sql.is_in(self.folded if folded else self._text, literals)

    def is_missing(self) -> Any:
        sql = self.sql
        if self.schema.blank_word is not None:  # a blank is then one of the levels
            return sql.exp.false()
        is_blank = self._is_listed(self._spellings_of.get(None, ()), self._is_folded)
        return sql.any_of([self.stored.is_(sql.exp.null()), is_blank])

    def is_in(self, levels: Sequence[Label]) -> Any:
        sql = self.sql
        spellings = [text for level in levels for text in self._spellings_of[level]]
        test = self._is_listed(spellings, self._is_folded)
        if (blank_word := self.schema.blank_word) is None:
            return test
        return sql.call("COALESCE", test, sql.value(blank_word in levels))

    def is_unread(self) -> Any:
        sql = self.sql
        doubts = [sql.apply("contains", self._text, _UNUSUAL)]
        if any(" " in loose(text) for text in self._readings):
            doubts.append(self.folded.like(sql.value("%  %")))
        if not self._is_folded:
            near = {*self._aliases, *map(loose, self.levels)}
            doubts.append(self._is_listed(sorted(near), folded=True))
        of_digits = sql.any_of([self._may_be_known_number(), self._may_be_known_date()])
        exempt = [text for text in self._readings if self._may_be_doubted(text, of_digits)]
        is_exempt = self._is_listed(exempt, self._is_folded)
        return sql.all_of([sql.any_of([*doubts, of_digits]), sql.negated(is_exempt)])

    def _may_be_doubted(self, spelling: str, of_digits: Any) -> bool:
        """Tell whether the tests of ``is_unread`` could catch a spelling that is in fact listed."""
        if not self._is_folded or re.search(f"{_UNUSUAL}|  ", spelling):
            return True
        is_plain_number = spelling.isdecimal() and not self._has_codes
        is_safe = is_plain_number and not self.schema.has_dated_levels
        return of_digits is not None and not is_safe

    def _may_be_known_number(self) -> Any:
        """Test for a number in a spelling that is not listed, if any level stands for a number."""
        sql = self.sql
        if not (self._numbers or self._has_codes or "1" in self._aliases):
            return None
        is_numeric = sql.negated(sql.apply("contains", self.folded, "[^-+.,%e 0-9]"))
        if self._has_codes:
            return is_numeric
        has_marks = sql.apply("contains", self.folded, "[^0-9]")
        is_padded = self.folded.like(sql.value("0" + "_" * self._n_digits + "%"))
        return sql.all_of([is_numeric, sql.any_of([has_marks, is_padded])])

    def _may_be_known_date(self) -> Any:
        """Test for a possible date, if some levels are dates, unless all are year-month-day."""
        sql = self.sql
        if not self.schema.has_dated_levels:
            return None
        dates = [level for level in map(str, self.levels) if looks_like_date(level)]
        has_digit = sql.apply("contains", self.folded, "[0-9]")
        if not all(re.fullmatch(r"\d{4}-\d\d-\d\d", date) for date in dates):
            return has_digit
        return sql.all_of([has_digit, sql.negated(self.folded.like(sql.value("____-__-__")))])
