"""The outcome and the treatment, which scikit-learn's tools must pass as one ``y``."""

from typing import Any

import pandas as pd
from scipy import sparse

from .._checks import warn
from .._typing import Table, Vector
from ..exceptions import InputWarning
from ..groups import code_labels, columns_of
from ._arms import MAX_ARMS

_ARM_NAMES = ("t", "arm", "assigned", "assignment", "variant")


def split_target(y: Table, treatment: Vector) -> tuple[Any, Any]:
    """Return the outcome and the treatment, whichever way they were passed."""
    if y is None:
        raise ValueError("This policy requires y to be passed, but the target y is None.")
    if isinstance(y, str):
        raise ValueError(f"y takes the outcome's values, and not a name. Pass X[{y!r}].")
    if sparse.issparse(y):
        raise ValueError("y is a sparse matrix. Pass the outcomes as a dense column.")
    columns = columns_of(y, "y")
    width = len(columns)
    if width == 2 and treatment is None:
        _warn_if_swapped(y, columns[1])
        return columns[0], columns[1]
    if width == 1 and treatment is not None:
        return columns[0], treatment
    if width == 1:
        raise ValueError(
            "The treatment is missing. Keep it as a column of X and pass its name to fit, as in "
            "treatment='arm' or params={'treatment': 'arm'}; score then finds it in its own X. Or "
            "give y two columns, outcome then treatment. To pass treatment= as an array through "
            "cross-validation, call sklearn.set_config(enable_metadata_routing=True)."
        )
    raise ValueError(
        f"y has {width} columns{'' if treatment is None else ' and treatment= is given too'}, but "
        "a policy weighs one outcome. Pass one, or combine several, as in revenue - 50 * churned."
    )


def _warn_if_swapped(y: Table, arms: Vector) -> None:
    """A binary outcome is a valid treatment, so only the columns' names can show a swap."""
    names = list(getattr(y, "column_names", getattr(y, "columns", ["", ""])))
    first, second = (str(name).casefold() for name in names)
    is_suspect = not _names_arms(second) and (_names_arms(first) or second in ("outcome", "y"))
    # more arms than these are refused anyway
    if is_suspect and len(code_labels(arms, "treatment").levels) <= MAX_ARMS:
        warn(
            f"y has the columns {names}, so {names[0]!r} is read as the outcome and {names[1]!r} "
            "as the treatment. If that is the wrong way round, swap them; if not, rename them.",
            InputWarning,
        )


def _names_arms(name: str) -> bool:
    return name.startswith("treat") or name in _ARM_NAMES


def outcome_name(y: Table) -> str | None:
    """Return the name of a Series, or of the first of a data frame's columns."""
    name = y.columns[0] if isinstance(y, pd.DataFrame) else getattr(y, "name", None)
    return name if isinstance(name, str) and name else None
