"""Several treatments' effects against one control, brought together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Label
from ..groups import Keyed, Keys, as_objects, objects, plain, sort_levels
from ..moments import Moments, control_label, merge
from ._group_effects import GroupEffects, origin_of


def read_arm_effects(effects: Any) -> dict[Label, GroupEffects]:
    """Check a dict from arms to effects, and sort it by arm."""
    if not (
        isinstance(effects, Mapping)
        and effects
        and all(isinstance(each, GroupEffects) for each in effects.values())
    ):
        raise ValueError(
            "Pass a dict from each treatment's label to its GroupEffects against the control."
        )
    if len({tuple(origin_of(each).keys.labels) for each in effects.values()}) > 1:
        raise ValueError(
            "The effects define groups by different columns. Use the same, in one order."
        )
    by_label = {plain(arm): each for arm, each in effects.items()}
    return {arm: by_label[arm] for arm in as_objects(sort_levels(objects(list(by_label)))[0])}


def shared_control(tables: Mapping[Label, GroupEffects], control: Label) -> Label:
    """Return the control's label, which the tables and the user must agree on."""
    stated = [each.arms[0] for each in tables.values() if each.arms]
    if control is None and not stated and not all(isinstance(arm, int | float) for arm in tables):
        raise ValueError(
            f"The treatments are {list(tables)}, and the control has no label. Set control=."
        )
    control = stated[0] if stated and control is None else control_label(control)
    for arm, each in tables.items():
        if arm == control or each.arms not in (None, (control, arm)):
            raise ValueError(
                f"The effects under {arm!r} must compare it with the control, {control!r}"
                f"{f', but compare {each.arms}' if each.arms else ''}. Check the keys and control=."
            )
    return control


def joined_moments(
    tables: Mapping[Label, GroupEffects], control: Label
) -> tuple[Moments, Keyed | None] | None:
    """Return all the arms' moments and any stated shares, if the control's rows are the same."""
    controls, parts, shares = [], [], None
    for arm, each in tables.items():
        if (moments := origin_of(each).moments) is None:
            return None
        if each.arms is None:
            moments, sizes = moments.labelled((control, arm)), each.n_treated + each.n_control
            if not np.allclose(each.shares, sizes / sizes.sum(), rtol=1e-9, atol=0):
                shares = Keyed("shares", origin_of(each).keys, each.shares)
        controls.append(moments.of_arm(control))
        parts.append(moments.of_arm(arm))
    first = controls[0]
    for other in controls[1:]:
        if len(other.keys) != len(first.keys) or not all(
            np.allclose(read(first.sums), read(other.sums), rtol=1e-9, atol=0)
            for read in (lambda sums: sums.count, lambda sums: sums.pivot + sums.offset)
        ):
            return None
    return merge([first, *parts]), shares


def aligned(tables: Mapping[Label, GroupEffects]) -> dict[Label, GroupEffects]:
    """Give every table all the groups, with the mean of the shares that they state."""
    keys = Keys.concat([origin_of(each).keys for each in tables.values()]).unique()[0]
    places = [origin_of(each).keys.locate(keys) for each in tables.values()]
    shares = np.nanmean(
        [
            np.append(each.shares, np.nan)[at]
            for each, at in zip(tables.values(), places, strict=True)
        ],
        axis=0,
    )
    found = {}
    for (arm, each), at in zip(tables.items(), places, strict=True):
        origin = origin_of(each)
        support = origin.support if (at >= 0).all() else None
        arrays = (
            np.append(v, np.nan)[at]
            for v in (each.estimate, each.std_error, each.n_treated, each.n_control)
        )
        estimate, errors, *counts = arrays
        covariance = (
            None if each.covariance is None else np.pad(each.covariance, (0, 1))[np.ix_(at, at)]
        )
        origin = replace(origin, keys=keys, moments=None, support=support)
        found[arm] = GroupEffects(
            origin, estimate, errors, shares / shares.sum(), counts[0], counts[1], covariance
        )
    return found
