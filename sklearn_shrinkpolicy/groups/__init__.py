"""What a group is: levels, keys, rows to keys, and values given per group."""

from ._coding import Column, code_column, code_labels, code_table, factorize, keys_of
from ._conform import conform, conform_columns, with_levels
from ._containers import (
    as_array,
    columns_of,
    holds_plain_numbers,
    is_categorical,
    numbers,
    shape_of,
    split_table,
    table_names,
    take_rows,
)
from ._keys import Keys
from ._levels import Coded, as_objects, coded, objects, plain, sort_levels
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
from ._schema import ColumnSchema
from ._surprises import Surprises

__all__: list[str] = []
