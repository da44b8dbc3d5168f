"""Write segments, bins and thresholds as readable text."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._typing import Array, Label
from ..groups import as_objects
from ..parsing import from_seconds
from ._derived import DatePart
from ._features import Feature
from ._segment import Segment

# A short condition lists about this many levels at most, in about _SHORT_LIST characters. A longer
# list may also be written as "not in" its complement. Higher limits are more complete, and harder
# to read.
_FEW_LEVELS = 8
_SHORT_LIST = 48  # characters


class Words(NamedTuple):
    """A segment's full ``rule``, and its shortened ``conditions`` from the tree's root down.

    ``also_holds`` names the values that the segment takes although they did not occur in the fit,
    such as missing values or new levels.
    """

    rule: str
    also_holds: str
    conditions: tuple[str, ...]

    @classmethod
    def plain(cls, rule: str, also_holds: str = "") -> "Words":
        """Return the words of a rule that has no parts."""
        return cls(rule, also_holds, (rule,))


def describe_all(
    features: Sequence[Feature],
    segments: Sequence[Segment],
    bins: Array,
    handle_unknown: str = "pool",
) -> list[Words]:
    """Describe each segment, given the bins of the rows that were fitted on."""
    filled = {
        feature: np.bincount(bins[feature], minlength=features[feature].size) > 0
        for feature in set().union(*segments)
    }
    if handle_unknown != "pool":  # "not in" would then promise too much
        segments = [_without_unseen_levels(features, segment) for segment in segments]
    return [_describe(features, segment, filled) for segment in segments]


def _without_unseen_levels(features: Sequence[Feature], segment: Segment) -> Segment:
    narrowed = {number: mask.copy() for number, mask in segment.items()}
    for number, mask in narrowed.items():
        mask[-2] &= not features[number].is_level
    return narrowed


def _describe(features: Sequence[Feature], segment: Segment, filled: dict[int, Array]) -> Words:
    if not segment:
        return Words.plain("everyone")
    whole = []
    short = []
    also = []
    for number, mask in segment.items():
        feature = features[number]
        whole.append(_condition(feature, mask, filled[number], shorten=False))
        short.append(_condition(feature, mask, filled[number], shorten=True))
        never_held = mask & ~filled[number]
        if feature.is_level and never_held[-2]:
            also.append(f"any other {feature.name}")
        if never_held[-1]:
            also.append(f"missing {feature.name}")
    return Words(" and ".join(whole), ", ".join(also), tuple(short))


def _condition(feature: Feature, held: Array, filled: Array, shorten: bool) -> str:
    """Write one feature's condition.

    ``held`` marks the bins in the segment, and ``filled`` the bins that have rows. Both have shape
    (n_bins,).
    """
    if feature.is_level:
        text = _levels(feature, held[:-1], filled[-2], shorten)
    else:
        text = _range(feature, held[:-1])
    if held[-1] and filled[-1]:
        return f"({text} or is missing)" if text else f"{feature.name} is missing"
    return text


def _levels(feature: Feature, held: Array, has_others: bool, shorten: bool) -> str:
    """Write a condition on levels, as a list of those that are in or of those that are out.

    ``held`` marks the segment's levels, and its last entry stands for all unknown levels.
    ``has_others`` tells whether any row has an unknown level.
    """
    n_held = held[:-1].sum()
    is_most = n_held > max(_FEW_LEVELS, len(feature.cuts) / 2)
    is_negated = held[-1] and (has_others or is_most)
    listed = [_level(level) for level in as_objects(feature.cuts)[held[:-1] != is_negated]]
    if len(listed) == 1:
        return f"{feature.name} {'!=' if is_negated else '='} {listed[0]}"
    if not listed:
        return f"{feature.name} is not missing" if is_negated else ""
    text = _shortened(listed) if shorten else ", ".join(listed)
    return f"{feature.name} {'not in' if is_negated else 'in'} ({text})"


def _shortened(listed: list[str]) -> str:
    ends = np.cumsum([len(level) + 2 for level in listed])
    n_shown = int(np.clip(np.searchsorted(ends, _SHORT_LIST), 1, _FEW_LEVELS))
    if n_shown >= len(listed) - 1:
        return ", ".join(listed)
    return f"{', '.join(listed[:n_shown])} and {len(listed) - n_shown:,} more"


def _level(level: Label) -> str:
    text = str(level)
    unclear = isinstance(level, str) and re.search(r"[,()]|^\s|\s$|^$| (and|or) ", text)
    return repr(text) if unclear else text


def _range(feature: Feature, held: Array) -> str:
    name = feature.name
    if not held.any():
        return ""
    if held.all():
        return f"{name} is not missing"
    if feature.kind == "binary":
        return f"{name} = {held.argmax()}"
    if isinstance(feature.derivation, DatePart):
        zone = feature.derivation.zone
        return f"{feature.sources[0].name} {_when(feature, held)}" + (f" ({zone})" if zone else "")

    first, last = np.flatnonzero(held)[[0, -1]]
    above, after, before = (">=", "<=", "<") if feature.kind == "date" else (">", "<", "<=")
    if first == 0:
        return f"{name} {before} {cut_text(feature, last)}"
    if last == len(held) - 1:
        return f"{name} {above} {cut_text(feature, first - 1)}"
    return f"{cut_text(feature, first - 1)} {after} {name} {before} {cut_text(feature, last)}"


def _when(feature: Feature, held: Array) -> str:
    """Return a run of weekdays, hours or months as a phrase, such as "on Sat or Sun"."""
    assert feature.derivation is not None
    operation = feature.derivation.operation
    if operation == "hour":
        hours = np.flatnonzero(held[np.searchsorted(feature.cuts, np.arange(24))])
        return f"from {hours[0]:02}:00 to {hours[-1]:02}:59"

    if operation == "weekday":
        preposition, names = "on", "Mon Tue Wed Thu Fri Sat Sun"
    else:
        preposition, names = "in", "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec"
    every = np.array(names.split())
    listed = every[held[np.searchsorted(feature.cuts, np.arange(len(every)) + 1)]]
    if len(listed) > 2:
        return f"{preposition} {listed[0]} to {listed[-1]}"
    return f"{preposition} {' or '.join(listed)}"


def bin_text(feature: Feature, position: int) -> str:
    """Return one bin's level or range, without the column's name."""
    n_cuts = len(feature.cuts)
    if position == feature.size - 1:
        return "(missing)"
    if feature.is_level:
        return str(as_objects(feature.cuts)[position]) if position < n_cuts else "(other)"
    if isinstance(feature.derivation, DatePart):
        return _when(feature, np.arange(n_cuts + 1) == position).split(" ", 1)[1]
    if feature.kind == "binary" or not n_cuts:
        return str(position) if n_cuts else "(any)"
    is_date = feature.kind == "date"
    if position == 0:
        return f"{'<' if is_date else '≤'} {cut_text(feature, 0)}"
    if position == n_cuts or is_date:
        return f"{'≥' if is_date else '>'} {cut_text(feature, position - 1)}"
    return f"({cut_text(feature, position - 1)}, {cut_text(feature, position)}]"


def cut_text(feature: Feature, position: int) -> str:
    """Return a threshold with every digit that it has, and no more."""
    cut = float(feature.cuts[position])
    if feature.kind == "date":
        text = str(from_seconds(cut)).removesuffix(" 00:00:00")
    else:
        text = repr(cut).removesuffix(".0")
    return f"{text} {feature.unit}" if feature.unit in ("UTC", "days") else text
