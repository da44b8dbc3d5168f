"""PyArrow datasets, read one batch at a time."""

from typing import Any

import pyarrow as pa

from ..._typing import Table
from .._moments import Moments, merge
from .._roles import Roles
from ._assignment import Assignment
from ._limits import check_size


class ArrowDataset:
    """A ``pyarrow.dataset.Dataset``."""

    library = "pyarrow"

    def __init__(self, data: Table) -> None:
        self._data = data
        self.columns = list(data.schema.names)

    def summarise(self, roles: Roles) -> Moments:

        names = roles.columns(self.columns)
        total = roles.summarise(self._data.schema.empty_table())
        for batch in self._data.to_batches(columns=names, batch_readahead=2, fragment_readahead=1):
            total = merge([total, roles.summarise(pa.Table.from_batches([batch]))])
            check_size(len(total.keys))
        return total

    def assign(self, task: Assignment) -> Any:
        raise ValueError(
            "A PyArrow dataset cannot gain a column without being collected. Apply the policy to "
            "each of its batches, or scan the files with Polars or DuckDB."
        )
