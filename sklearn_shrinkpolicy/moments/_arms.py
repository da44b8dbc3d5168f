"""Which treatment label is the control, and which is the treated arm."""

from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from .._typing import Array, Label
from ..groups import objects, plain

MAX_ARMS = 200

_ORDINARY_ARM = 5  # rows; among smaller arms, one of a single row is nothing odd


class TooFewRowsError(ValueError):
    """The rows so far do not allow an estimate, though a later batch may change that."""


def check_labels(control: Label, treated: Label) -> None:
    """Raise unless the two parameters can be distinct labels."""
    for name, label in (("control", control), ("treated", treated)):
        if label is not None and (not pd.api.types.is_scalar(label) or pd.isna(label)):
            raise ValueError(f"{name} must be one treatment label or None; got {label!r}.")
    if treated is not None and treated == control:
        raise ValueError(f"control and treated are both {treated!r}. Name two different arms.")


def control_label(control: Label) -> Any:
    """Return the control's label: 0 (or False) unless one is given."""
    return 0 if control is None else plain(control)


def _listed(labels: list[Label]) -> str:
    return repr(labels) if len(labels) <= 10 else f"{labels[:10]!r} and {len(labels) - 10:,} more"


def find_control(labels: list[Label], control: Label) -> int:
    """Return the control's position among the labels found."""
    if not labels:
        raise TooFewRowsError(
            "There are no rows to use: none was given, or each has a missing value or a "
            "weight of zero."
        )
    wanted = control_label(control)
    if control is None and 0 not in labels and labels != [1] and len(labels) > 1:
        raise _unclear(labels)
    if len(labels) == 1:
        raise TooFewRowsError(
            f"treatment has only one arm, {labels[0]!r} (one class of rows), so no effect can be "
            "estimated. Give rows of both the control and the treated arm."
        )
    if wanted not in labels:
        raise TooFewRowsError(
            f"control={wanted!r} is not among the treatment labels {_listed(labels)}. "
            "Pass one of those, with the same type and spelling."
        )
    return labels.index(wanted)


def _unclear(labels: list[Label]) -> ValueError:
    choices = " or ".join(f"control={label!r}" for label in labels[:4])
    more = " With more than two arms, also pass treated= or use MultiArmPolicy."
    return ValueError(
        f"treatment has the labels {_listed(labels)}, so the control arm is unclear. "
        f"Pass {choices}.{more if len(labels) > 2 else ''}"
    )


def refuse_lone_label(labels: Sequence[Label], counts: Sequence[float] | Array) -> None:
    """Raise if one row alone has some label, beside two or more arms of an ordinary size."""
    n_rows = np.asarray(counts)
    if 1 <= np.count_nonzero(n_rows == 1) <= 2 and np.count_nonzero(n_rows >= _ORDINARY_ARM) >= 2:
        lone = ", and one has ".join(f"{label!r:.60}" for label in compress(labels, n_rows == 1))
        raise ValueError(
            f"treatment has {len(labels):,} labels, but only one row has {lone}. If that is "
            "a row of totals or of units, remove it. Otherwise correct its label, or pick two arms "
            "with control= and treated=."
        )


def find_pair(labels: list[Label], control: Label, treated: Label) -> tuple[int, int]:
    """Return the positions of the control and the treated arm among the labels found."""
    if treated is None and len(labels) > 2:
        raise ValueError(
            f"treatment has {len(labels):,} labels, {_listed(labels)}. Pick two with control= and "
            "treated=, or compare all with MultiArmPolicy. If these are outcomes, swap y's "
            "columns: the outcome comes first."
        )
    zero_is_control = labels == [0, 1] if treated is None else treated != 0
    if control is None and len(labels) > 1 and not zero_is_control:
        raise _unclear(labels)
    try:
        first = find_control(labels, control)
    except TooFewRowsError as error:
        if treated is None and len(labels) == 2:  # a control could only come as a third arm
            raise ValueError(str(error)) from None
        raise
    if treated is None:
        return first, 1 - first
    if plain(treated) not in labels:
        raise TooFewRowsError(
            f"treated={treated!r} is not among the treatment labels {_listed(labels)}. "
            "Pass one of those, with the same type and spelling."
        )
    return first, labels.index(plain(treated))


def label_array(labels: tuple[Label, ...]) -> Array:
    """Return labels in an array that keeps their type."""
    same_number_type = len({type(label) for label in labels}) == 1 and isinstance(
        labels[0], int | float
    )
    return np.array(labels) if same_number_type else objects(labels)


def control_first(labels: list[Label], control: Label) -> list[int]:
    """Return the positions of all the labels found, with the control's first."""
    first = find_control(labels, control)
    return [first, *(position for position in range(len(labels)) if position != first)]
