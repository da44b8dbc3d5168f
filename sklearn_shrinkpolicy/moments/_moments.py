"""Mergeable moments: all that is kept of the rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._checks import warn
from .._typing import Label, Name
from ..groups import Keys, as_objects, objects, sort_levels
from ._sums import Sums


@dataclass(frozen=True, eq=False)
class Moments:
    """``sums`` for each distinct row of ``keys``: the group, the arm, then any cluster.

    ``extras`` names what else the rows came with; only batches with the same can be merged.
    """

    keys: Keys
    sums: Sums
    names: tuple[Name, ...] | None
    extras: tuple[str, ...] = ()
    n_missing: int = 0
    fractional: bool = False
    dropped: Keys | None = None  # the groups of the rows that are missing something

    @property
    def groups(self) -> Keys:
        """Each cell's group."""
        return replace(self.keys.columns(range(self.n_columns)), names=self.names)

    def emptied(self, groups: Keys) -> Keys | None:
        """Return the groups that are not among these only because their rows were dropped."""
        return self.dropped and replace(
            self.dropped[groups.locate(self.dropped) < 0], names=self.names
        )

    @property
    def n_columns(self) -> int:
        """The number of columns that define a group."""
        return len(self.keys.levels) - 1 - ("cluster" in self.extras)

    @property
    def arms(self) -> list[Any]:
        """The treatment labels found, in sorted order."""
        return list(as_objects(self.keys.levels[self.n_columns]))

    def tidy(self) -> "Moments":
        """Sort the cells, merge those with equal keys and drop the empty ones."""
        filled = np.flatnonzero(self.sums.count > 0)
        keys, target = self.keys[filled].unique()
        sums = self.sums if len(filled) == len(self.keys) else self.sums[filled]
        return replace(self, keys=keys, sums=sums.combine(target, len(keys)))

    def of_arm(self, label: Label) -> "Moments":
        """Keep the cells of one arm."""
        kept = self.keys.codes[:, self.n_columns] == self.arms.index(label)
        return replace(self, keys=self.keys[kept], sums=self.sums[kept], n_missing=0)

    def labelled(self, arms: tuple[Label, ...]) -> "Moments":
        """Give the arms 0 and 1 these labels."""
        levels, positions = sort_levels(objects(arms))
        codes = self.keys.codes.copy()
        codes[:, -1] = positions[self.keys.column(-1)]
        return replace(
            self, keys=replace(self.keys, levels=(*self.keys.levels[:-1], levels), codes=codes)
        ).tidy()

    def report(self, missing: str) -> None:
        """Raise or warn about what was met in the rows."""
        if self.n_missing and missing == "raise":
            raise ValueError(
                f"The outcome or the treatment is missing (NaN) in {self.n_missing:,} of the rows. "
                "Fill them in, or pass missing='drop' to leave those rows out."
            )
        if self.fractional:
            warn(
                "sample_weight has fractions, but it counts how often a row occurred: survey "
                "weights read that way give wrong standard errors. Pass those as survey_weight."
            )


def merge(parts: Sequence[Moments]) -> Moments:
    """Return the moments of all the parts' rows together."""
    first = parts[0]
    for part in parts[1:]:
        if (part.names, part.n_columns) != (first.names, first.n_columns):
            raise ValueError(
                f"The batches define groups by different columns: {first.names or first.n_columns} "
                f"and {part.names or part.n_columns}. Use the same columns in the same order."
            )
        if part.extras != first.extras:
            raise ValueError(
                f"One batch came with {list(first.extras)} and another with {list(part.extras)}. "
                "Give every batch the same propensity, covariates, cluster and survey_weight "
                "arguments, and a categorical covariate the same categories."
            )
    dropped = [part.dropped for part in parts if part.dropped]
    fields = zip(*(vars(part.sums).values() for part in parts), strict=True)
    return Moments(
        Keys.concat([part.keys for part in parts]),
        Sums(*map(np.concatenate, fields)),
        first.names,
        first.extras,
        sum(part.n_missing for part in parts),
        any(part.fractional for part in parts),
        Keys.concat(dropped).unique()[0] if dropped else None,
    ).tidy()


def name_extras(
    *,
    two_arm_chance: bool,
    chance: bool,
    survey: bool,
    covariates: Sequence[Name],
    cluster: bool,
    ratio: bool,
) -> tuple[str, ...]:
    """Describe what the rows came with."""
    flags = {
        "propensity": chance,
        "two arms": two_arm_chance,
        "survey_weight": survey,
        "cluster": cluster,
        "denominator": ratio,
    }
    found = [name for name, given in flags.items() if given]
    # a lone covariate cannot be in the wrong order, and may come with or without a name
    names = covariates if len(covariates) != 1 else [0]
    return (*found, *(f"covariate {name}" for name in names))
