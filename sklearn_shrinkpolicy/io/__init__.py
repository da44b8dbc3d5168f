"""From files to clean columns."""

from ._labels import Labels
from ._source import find_column
from ._table_file import ReadOptions, TableFile, check_groups

__all__: list[str] = []
