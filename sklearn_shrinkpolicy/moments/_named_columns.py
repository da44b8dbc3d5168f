"""Arguments of ``fit`` that name columns of X, in place of holding their values."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import pandas as pd

from .._checks import warn
from .._typing import Name, Table, Vector
from ..exceptions import DesignWarning
from ..groups import check_columns, columns_of, drop_columns, names_of, select, shape_of
from ._design import RowDesign

_SEVERAL_COLUMNS = ("covariates", "strata", "metrics")  # the arguments that take lists of names


@dataclass(frozen=True)
class NamedColumns:
    """The arguments of ``fit`` that were given as names of columns of X.

    ``arguments`` maps each such argument to what was passed: one name, a list of names, or for
    ``propensity`` a dict by arm with some names in it. The object is false if it is empty.
    scikit-learn's tools hand X to ``score`` but none of these arguments, so a policy keeps the
    names and looks the columns up again.
    """

    arguments: Mapping[str, Any] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return bool(self.arguments)

    @classmethod
    def among(cls, X: Table, treatment: Vector, design: RowDesign) -> Self:
        """Pick out the arguments that are names."""
        named: dict[str, Any] = {}
        for argument, value in {"treatment": treatment, **design.stated}.items():
            if isinstance(value, str):
                named[argument] = value
            elif isinstance(value, Mapping) and _names_in(value):
                named[argument] = {arm: _name_or_number(entry) for arm, entry in value.items()}
            elif argument in _SEVERAL_COLUMNS and _is_list_of_names(value, X):
                named[argument] = list(value)
        return cls(named)

    @property
    def columns(self) -> list[str]:
        """The names of all the columns that the arguments refer to."""
        return [name for value in self.arguments.values() for name in _names_in(value)]

    def found_in(
        self, X: Table, y: Table, treatment: Vector, design: RowDesign, unused: Collection[str] = ()
    ) -> Self:
        """Keep the arguments that were not passed this time, and whose columns X has.

        Warn of those that X lacks, unless the caller leaves them ``unused``.
        """
        if not self:
            return self
        passed = set(design.stated)
        if treatment is not None or (y is not None and shape_of(y)[1:] == (2,)):
            passed.add("treatment")
        available = set(names_of(X) or ())
        found = {}
        for argument, value in self.arguments.items():
            if argument in passed:
                continue
            if available.issuperset(_names_in(value)):
                found[argument] = value
            elif argument not in ("treatment", "covariates", "metrics", *unused):
                warn(
                    f"The policy was fitted with {argument}={value!r}, and these rows lack that "
                    "column, so the estimate or its standard error may be wrong. Keep it in X.",
                    DesignWarning,
                )
        return replace(self, arguments=found)

    def look_up(self, X: Table, treatment: Vector, design: RowDesign) -> tuple[Vector, RowDesign]:
        """Return the treatment and the design, with these arguments' values taken from X."""
        values = {name: _values(X, name, value) for name, value in self.arguments.items()}
        return values.pop("treatment", treatment), replace(design, **values)

    def removed_from(self, X: Table, keep: Collection[Name] = ()) -> Table:
        """Return X without these columns, apart from those to ``keep``."""
        if not self:
            return X
        available = names_of(X) or ()
        present = [name for name in available if name in self.columns and name not in keep]
        if present and len(present) == len(available):
            raise ValueError(
                f"Every column of X, {present}, is named by another argument, so none is left to "
                "decide by. Add such columns. To use one column in both ways, pass its values."
            )
        return drop_columns(X, present) if present else X

    def __or__(self, other: Self) -> Self:
        return replace(self, arguments={**self.arguments, **other.arguments})


NO_NAMES = NamedColumns()


def _names_in(value: Any) -> list[str]:
    entries = value.values() if isinstance(value, Mapping) else value
    return [value] if isinstance(value, str) else [e for e in entries if isinstance(e, str)]


def _name_or_number(entry: Any) -> str | float:
    if not pd.api.types.is_scalar(entry):
        raise ValueError(
            "propensity mixes names of columns with arrays. Give every arm a name or a number."
        )
    return entry


def _is_list_of_names(value: Any, X: Table) -> bool:
    """A list of text could also hold one level for each row."""
    if not isinstance(value, list | tuple | pd.Index) or not len(value):
        return False
    if not all(isinstance(entry, str) for entry in value):
        return False
    return len(value) != shape_of(X)[0] or set(value) <= set(names_of(X) or ())


def _values(X: Table, argument: str, value: Any) -> Any:
    """Return the columns that one argument names."""
    if isinstance(value, Mapping):
        return {
            arm: _values(X, argument, entry) if isinstance(entry, str) else entry
            for arm, entry in value.items()
        }
    available = names_of(X)
    if available is None:
        raise ValueError(
            f"{argument}={value!r} names a column, but X has no column names. Pass a data frame. "
            "In a Pipeline, let that column pass through, and call set_output(transform='pandas')."
        )
    try:
        check_columns(_names_in(value), available)
    except ValueError as error:
        raise ValueError(f"{argument}={value!r} must name a column of X. {error}") from None
    table = select(X, _names_in(value))
    return table if argument in _SEVERAL_COLUMNS else columns_of(table, argument)[0]
