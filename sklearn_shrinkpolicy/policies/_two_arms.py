"""Policies that choose between a control and one treatment, from :class:`GroupEffects`."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from .._checks import check_choice, warn
from .._typing import Array, Floats
from ..effects import GroupEffects, from_rows, whole
from ..groups import Keys, loose, plain
from ..moments import Moments
from ._base import BasePolicy

HANDLE_UNKNOWN = ("pool", "control", "error")


class TwoArmPolicy(BasePolicy):
    """A subclass sets the per-group arrays in ``_fit_effects``."""

    effects_: GroupEffects
    groups_: pd.DataFrame
    cate_: Floats
    std_error_: Floats
    shares_: Floats
    weights_: Floats
    location_: Floats
    shrunk_cate_: Floats
    decisions_: Array

    @abstractmethod
    def _fit_effects(self, effects: GroupEffects) -> None:
        """Set ``cate_`` and the other per-group arrays."""

    def _gains(self, groups: Keys) -> Floats:
        """Return what treating each group is worth, or minus infinity where it is not treated."""
        return np.where(self._choices(groups), self._effects_of(groups), -np.inf)

    def _take_effects(self, effects: GroupEffects, arms: tuple[Any, Any]) -> None:
        self.effects_, self.arms_ = effects, arms
        self._groups, self.groups_ = effects._keys, effects.groups

    def _fit_moments(self, moments: Moments) -> None:
        reading = self._reading()
        effects = from_rows(moments, reading.control, reading.treated, reading.variance)
        assert effects.arms is not None
        self._take_effects(effects, effects.arms)
        self._fit_effects(effects)

    def fit_effects(self, effects: GroupEffects) -> Self:
        """Learn a decision for each group from a table of effects.

        Parameters
        ----------
        effects : GroupEffects
            Gross effects: ``cost`` and ``greater_is_better`` are applied here.

        Returns
        -------
        self
        """
        if not isinstance(effects, GroupEffects):
            raise ValueError(
                f"fit_effects takes GroupEffects; got a {type(effects).__name__}. Build them with "
                "GroupEffects.from_estimates or estimate_effects."
            )
        with self._draft() as draft:
            if draft._reading().variance == "pooled" != effects._variance:
                effects = _pooled(effects)
            draft._take_columns(effects._keys)
            draft._take_effects(effects, draft._arms_for(effects))
            draft._moments = effects._moments
            draft._fit_effects(effects)
        return self

    def _earlier_moments(self) -> Moments | None:
        earlier = super()._earlier_moments()
        if earlier is None or not hasattr(self, "arms_") or self.effects_.arms is not None:
            return earlier
        sizes = self.effects_.n_treated + self.effects_.n_control
        stated = not np.allclose(self.effects_.shares, sizes / sizes.sum(), rtol=1e-9, atol=0)
        if stated and self._reading().shares is None:
            raise ValueError(
                "The shares given to from_moments would be replaced by the sample's. Set them on "
                "the policy, with shares=, before adding rows."
            )
        return earlier.labelled(self.arms_)

    def _arms_for(self, effects: GroupEffects) -> tuple[Any, Any]:
        reading = self._reading()
        control, treated = plain(reading.control), plain(reading.treated)
        if effects.arms is not None:
            if control not in (None, effects.arms[0]) or treated not in (None, effects.arms[1]):
                raise ValueError(
                    f"The effects compare the arms {effects.arms}, but the policy has "
                    f"control={control!r} and treated={treated!r}. Leave those out here."
                )
            return effects.arms
        if (treated is None and control not in (None, 0)) or (control is None and treated == 0):
            raise ValueError("These effects carry no arm labels. Give both control= and treated=.")
        return 0 if control is None else control, 1 if treated is None else treated

    def summary(self) -> pd.DataFrame:
        """Return one row per group, indexed by its keys.

        Returns
        -------
        DataFrame
            With the columns ``n_treated, n_control, share, cate, std_error, weight,
            shrunk_cate, decision``. Effects are net of cost, and decision 1 treats.
        """
        self._as_fitted()
        columns = {
            "n_treated": whole(self.effects_.n_treated),
            "n_control": whole(self.effects_.n_control),
            "share": self.shares_,
            "cate": self.cate_,
            "std_error": self.std_error_,
            "weight": self.weights_,
            "shrunk_cate": self.shrunk_cate_,
            "decision": self.decisions_,
        }
        return pd.DataFrame(columns, index=self._groups.to_index())

    def _find(self, groups: Keys, handle_unknown: str) -> Array:
        """Return each group's position among the fitted ones, or −1 if it may be unseen."""
        check_choice("handle_unknown", handle_unknown, HANDLE_UNKNOWN)
        found = self._groups.locate(groups)
        if (found >= 0).all():
            return found
        if handle_unknown == "error":
            raise ValueError(
                f"X has a group not seen in fit: {groups[found < 0].describe()}. Pass "
                "handle_unknown='pool' to let the location decide, or 'control'."
            )
        _warn_if_nearly_seen(self._groups, groups[found < 0])
        for at, label in enumerate(self._groups.labels if (found < 0).all() else []):
            old, new = (keys.columns([at]).unique()[0] for keys in (self._groups, groups))
            if (old.locate(new) < 0).all():
                warn(
                    f"No value of column {label!r} was seen in fit: it holds {new.describe()}, and "
                    f"held {old.describe()}. Every row is an unseen group; check the column's type "
                    "and spelling."
                )
                break
        return found


def _warn_if_nearly_seen(seen: Keys, unseen: Keys) -> None:
    """Warn when a level is new only by its letter case, its spaces or float32 rounding."""
    for label, old, new in zip(seen.labels, seen.levels, unseen.unique()[0].levels, strict=True):
        if old.dtype.kind == new.dtype.kind == "f":
            with np.errstate(over="ignore"):
                near = np.isin(new.astype(np.float32), old) | np.isin(new, old.astype(np.float32))
            twins, cause = new[near & ~np.isin(new, old)].tolist(), "float32 rounding"
        elif old.dtype.kind == new.dtype.kind == "O":
            known = {level for level in old if isinstance(level, str)}
            spellings = set(map(loose, known))
            fresh = (level for level in new if isinstance(level, str) and level not in known)
            twins, cause = [level for level in fresh if loose(level) in spellings], "case or spaces"
        else:
            continue
        if twins:
            warn(
                f"Column {label!r} has the value {twins[0]!r:.60}, which differs from a fitted one "
                f"only in {cause}, so it makes an unseen group. Write it as it was in fit."
            )


def _pooled(effects: GroupEffects) -> GroupEffects:
    if effects._moments is None:
        raise ValueError(
            "variance='pooled' needs each arm's variances, and these effects hold only standard "
            "errors. Use variance='group', or GroupEffects.from_moments."
        )
    control, treated = effects.arms or (0, 1)
    pooled = from_rows(effects._moments, control, treated, "pooled")
    return replace(pooled, shares=effects.shares, arms=effects.arms)
