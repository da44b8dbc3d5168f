"""Several treatments' effects against one control, brought together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from .._typing import Label
from ..groups import Keyed, Keys, as_objects, objects, plain, sort_levels
from ..moments import Moments, Sums, control_label, merge
from ._group_effects import GroupEffects, has_sample_shares, origin_of, padded


def read_arm_effects(effects: Any) -> dict[Label, GroupEffects]:
    """Check a dict from arms to effects, and sort it by arm."""
    if not (
        isinstance(effects, Mapping)
        and effects
        and all(isinstance(table, GroupEffects) for table in effects.values())
    ):
        raise ValueError(
            "Pass a dict from each treatment's label to its GroupEffects against the control."
        )
    if len({tuple(origin_of(table).keys.labels) for table in effects.values()}) > 1:
        raise ValueError(
            "The effects define groups by different columns. Use the same, in one order."
        )
    by_label = {plain(arm): table for arm, table in effects.items()}
    return {arm: by_label[arm] for arm in as_objects(sort_levels(objects(list(by_label)))[0])}


def shared_control(tables: Mapping[Label, GroupEffects], control: Label) -> Label:
    """Return the control's label, which the tables and the user must agree on."""
    stated = [table.arms[0] for table in tables.values() if table.arms]
    if control is None and not stated and not all(isinstance(arm, int | float) for arm in tables):
        raise ValueError(
            f"The treatments are {list(tables)}, and the control has no label. Set control=."
        )
    control = stated[0] if stated and control is None else control_label(control)
    for arm, table in tables.items():
        if arm == control or table.arms not in (None, (control, arm)):
            instead = f", but compare {table.arms}" if table.arms else ""
            raise ValueError(
                f"The effects under {arm!r} must compare it with the control, {control!r}"
                f"{instead}. Check the keys and control=."
            )
    return control


def joined_moments(
    tables: Mapping[Label, GroupEffects], control: Label
) -> tuple[Moments, Keyed | None] | None:
    """Return the moments of all the arms together, and any shares that the user stated.

    Return None if some table has no moments, or if the tables do not share the same control rows.
    """
    controls = []
    treatments = []
    shares = None
    for arm, table in tables.items():
        moments = origin_of(table).moments
        if moments is None:
            return None
        if table.arms is None:
            moments = moments.labelled((control, arm))
            if not has_sample_shares(table):
                shares = Keyed("shares", origin_of(table).keys, table.shares)
        controls.append(moments.of_arm(control))
        treatments.append(moments.of_arm(arm))
    if not all(_same_rows(controls[0].sums, other.sums) for other in controls[1:]):
        return None
    return merge([controls[0], *treatments]), shares


def _same_rows(first: Sums, second: Sums) -> bool:
    return (
        len(first.count) == len(second.count)
        and np.allclose(first.count, second.count, rtol=1e-9, atol=0)
        and np.allclose(first.pivot + first.offset, second.pivot + second.offset, rtol=1e-9, atol=0)
    )


def aligned(tables: Mapping[Label, GroupEffects]) -> dict[Label, GroupEffects]:
    """Give every table all the groups, and give each group its mean share over the tables."""
    keys = Keys.concat([origin_of(table).keys for table in tables.values()]).unique()[0]
    full = {arm: padded(_without_moments(table), keys, np.nan) for arm, table in tables.items()}
    shares = np.nanmean([table.shares for table in full.values()], axis=0)
    return {arm: replace(table, shares=shares / shares.sum()) for arm, table in full.items()}


def _without_moments(table: GroupEffects) -> GroupEffects:
    return replace(table, _origin=replace(origin_of(table), moments=None))
