"""Type aliases shared by every folder."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import sparray, spmatrix

Array: TypeAlias = NDArray[Any]
Floats: TypeAlias = NDArray[np.floating[Any]]
Json: TypeAlias = dict[str, Any]  # one object of a JSON document


class SupportsArray(Protocol):
    """An array, series or data frame of any library, such as pandas, Polars or PyArrow."""

    def __array__(self) -> Array: ...


class Estimator(Protocol):
    """A scikit-learn estimator, such as a policy, a Pipeline or a search."""

    def fit(self, *args: Any, **kwargs: Any) -> Any: ...


class Predictor(Protocol):
    """A fitted model of any library that assigns arms."""

    def predict(self, X: Any, /) -> Any: ...


class Frame(Protocol):
    """A data frame of any engine, in memory or not."""

    @property
    def columns(self) -> Any: ...


# The types in public signatures.
VectorLike: TypeAlias = SupportsArray | Sequence[Any]  # one value per row
TableLike: TypeAlias = SupportsArray | Sequence[Any] | sparray | spmatrix  # rows by columns
ColumnLike: TypeAlias = str | VectorLike  # a column of X by its name, or its values
ByKey: TypeAlias = Mapping[Any, Any] | SupportsArray  # values keyed by group, or by arm
Propensity: TypeAlias = float | ColumnLike | Mapping[Any, float | ColumnLike]

# The same values inside the package, where each is told apart by looking at it.
Table: TypeAlias = Any  # rows by columns: a data frame, an array, nested lists or a sparse matrix
Vector: TypeAlias = Any  # one value per row, or per row of a summary table, in any container
PerGroup: TypeAlias = Any  # a dict, Series or data frame keyed by group; often also one number
Label: TypeAlias = Any  # one level of a column, such as an arm
Name: TypeAlias = Any  # a column's name


# For each metric, the most that its mean may rise, or its lowest and its highest change.
Guardrails: TypeAlias = Mapping[str, float | tuple[float | None, float | None]]
