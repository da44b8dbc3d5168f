"""Groups that were not seen in fit."""

import numpy as np

from ..._checks import check_choice, warn
from ..._choices import HANDLE_UNKNOWN
from ..._typing import Array
from ...exceptions import NewRowsWarning
from ...groups import Keys


def find_groups(seen: Keys, groups: Keys, handle_unknown: str) -> Array:
    """Return each group's position among the fitted ones, or −1 if it may be unseen."""
    check_choice("handle_unknown", handle_unknown, HANDLE_UNKNOWN)
    position = np.arange(len(seen)) if groups is seen else seen.locate(groups)
    if (position >= 0).all():
        return position
    if handle_unknown == "error":
        raise ValueError(
            f"X has a group not seen in fit: {groups[position < 0].describe()}. Fit with "
            "handle_unknown='pool' to let the location decide, or 'control'."
        )
    _warn_if_nearly_seen(seen, groups[position < 0])
    if (position < 0).all():
        _warn_if_a_column_is_new(seen, groups)
    return position


def _warn_if_a_column_is_new(seen: Keys, groups: Keys) -> None:
    for column, label in enumerate(seen.labels):
        old = seen.columns([column]).unique()[0]
        new = groups.columns([column]).unique()[0]
        if (old.locate(new) < 0).all():
            warn(
                f"No value of column {label!r} was seen in fit: it holds {new.describe()}, and "
                f"held {old.describe()}. Every row is an unseen group; check the column's type "
                "and spelling.",
                NewRowsWarning,
            )
            return


def _warn_if_nearly_seen(seen: Keys, unseen: Keys) -> None:
    """Warn when a level is new only by float32 rounding."""
    for label, old, new in zip(seen.labels, seen.levels, unseen.unique()[0].levels, strict=True):
        if not old.dtype.kind == new.dtype.kind == "f":
            continue
        with np.errstate(over="ignore"):
            near = np.isin(new.astype(np.float32), old) | np.isin(new, old.astype(np.float32))
        if twins := new[near & ~np.isin(new, old)].tolist():
            warn(
                f"Column {label!r} has the value {twins[0]!r:.60}, which differs from a fitted one "
                "only in float32 rounding, so it makes an unseen group. Write it as it was in fit.",
                NewRowsWarning,
            )
