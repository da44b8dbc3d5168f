"""Which rows were assigned together, or in a stratum that is too small to look inside."""

from typing import NamedTuple, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .._typing import Array, Floats
from ..groups import take_rows
from ._rows import Rows
from ._strata import number_strata


class Assigned(NamedTuple):
    """How each row or cell was assigned: its ``arm``, ``people``, ``cluster`` and ``stratum``.

    ``people`` is the number of people that the row stands for. Arms, clusters and strata are
    numbered from 0. Every field except ``arm`` may be None. The unit of assignment is the cluster
    if there are clusters, and otherwise the person.
    """

    arm: Array
    people: Floats | None = None
    cluster: Array | None = None
    stratum: Array | None = None

    @classmethod
    def of(cls, rows: Rows) -> Self:
        """Take all the rows. Those that are not usable make up a stratum of their own."""
        stratum = None
        if rows.strata:
            strata, stratum = number_strata(rows)
            stratum = np.where(rows.usable, stratum, len(strata))
        return cls(
            rows.arm.positions(),
            None if rows.frequency is None else np.nan_to_num(rows.frequency),
            None if rows.cluster is None else rows.cluster.positions(),
            stratum,
        )

    def take(self, rows: Array) -> Self:
        """Keep these rows."""
        return type(self)(*(take_rows(values, rows) for values in self))

    @property
    def place(self) -> Array:
        """One number for each stratum and arm."""
        assert self.stratum is not None
        return self.stratum.astype(np.int64) * (int(self.arm.max()) + 1) + self.arm

    def units_by_stratum(self) -> Floats:
        """Count the units of assignment, shape (n_strata, n_arms)."""
        assert self.stratum is not None
        shape = (int(self.stratum.max()) + 1, int(self.arm.max()) + 1)
        size = shape[0] * shape[1]
        if self.cluster is None:
            return np.bincount(self.place, self.people, size).reshape(shape).astype(float)
        pieces = np.unique(self.cluster.astype(np.int64) * size + self.place)
        return np.bincount(pieces % size, minlength=size).reshape(shape).astype(float)

    def in_small_stratum(self, fewest: int) -> Array:
        """Mark the rows of each stratum in which an arm is present with under ``fewest`` units."""
        units = self.units_by_stratum()
        return np.any((units > 0) & (units < fewest), axis=1)[self.stratum]

    def bundles(self, is_small: Array) -> Array:
        """Number the sets of rows that must stay together, and give −1 to any other row.

        Rows stay together if they share a cluster, or share a stratum whose rows ``is_small``
        marks.
        """
        assert self.stratum is not None
        if self.cluster is None:
            return np.where(is_small, self.stratum, -1)

        n_clusters = int(self.cluster.max()) + 1
        n_nodes = n_clusters + int(self.stratum.max()) + 1
        ties = self.cluster[is_small], n_clusters + self.stratum[is_small]
        graph = sparse.csr_array((np.ones(len(ties[0])), ties), shape=(n_nodes, n_nodes))
        return connected_components(graph, directed=False)[1][self.cluster]
