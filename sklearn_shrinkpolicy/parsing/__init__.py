"""The one place where text becomes numbers, dates and missing values."""

from ._dates import (
    ORDERS,
    Dates,
    MostlyDates,
    clues_to_order,
    find_dates,
    is_valid_date,
    looks_like_date,
    mostly_dates,
    read_dates,
    serial_dates,
)
from ._facts import YEAR, ColumnFacts
from ._labels import as_one_type, as_text, as_value, trimmed
from ._narrow import narrow_twin, widen
from ._number_format import NumberFormat
from ._numbers import (
    as_float,
    clues_to_mark,
    mostly_numbers,
    numbers_among,
    read_numbers,
    words_among_numbers,
)
from ._spelling import (
    MISSING_WORDS,
    TRUTH,
    YES_NO,
    is_missing_word,
    loose,
    meaning,
    numbers_meant,
    sole_matches,
    warn_of_strays,
)
from ._times import from_seconds, read_times, spelled_times, time_index, to_seconds
from ._totals import FOOTER_ROWS, Footer, find_footer, is_totals_word

__all__: list[str] = []
