"""What a group is: levels, keys, rows to keys, and values given per group."""

from ._amounts import CURRENCY, amounts, mark_in_range, shown_mark
from ._coding import Column, code_column, code_labels, code_table, factorize, keys_of
from ._conform import conform, conform_columns, with_levels
from ._containers import columns_of, is_categorical, numbers, shape_of, split_table, take_rows
from ._dates import ORDERS, MostlyDates, is_valid_date, mostly_dates, read_dates, serial_dates
from ._keys import Keys
from ._levels import Coded, as_objects, coded, loose, objects, plain, sort_levels, widen
from ._names import as_names, check_columns, column_names, drop_columns, names_of, select
from ._per_group import (
    Keyed,
    align_keys,
    check_distinct,
    is_keyed,
    locate_all,
    read_keyed,
    read_keys,
    refuse_per_row,
    split_keyed,
)
from ._row_index import Cells, RowIndex
from ._schema import ColumnFacts, ColumnSchema
from ._spelling import (
    MISSING_WORDS,
    TRUTH,
    YES_NO,
    is_missing_word,
    meaning,
    stray_words,
    warn_of_strays,
)
from ._surprises import Surprises
from ._totals import FOOTER_ROWS, Footer, find_footer

__all__: list[str] = []
