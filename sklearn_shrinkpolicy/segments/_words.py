"""A segment as a person would write it."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._typing import Array, Label
from ..groups import as_objects
from ._features import Feature
from ._tree import Segment


def describe_all(
    features: Sequence[Feature], segments: Sequence[Segment], bins: Array
) -> list[tuple[str, str]]:
    """Describe each segment, given the bins of the rows that were fitted on."""
    filled = [
        np.bincount(own, minlength=f.size) > 0 for f, own in zip(features, bins, strict=False)
    ]
    return [_describe(features, segment, filled) for segment in segments]


def _describe(
    features: Sequence[Feature], segment: Segment, filled: Sequence[Array]
) -> tuple[str, str]:
    """Return the rule, and which kinds of value that the rows never held it also takes."""
    parts, also = [], []
    for at, held in segment.items():
        feature, name = features[at], str(features[at].name)
        if feature.is_level:
            text = _levels(name, feature, held, filled[at][-2])
            also += [f"any other {name}"] * bool(held[-2] and not filled[at][-2])
        else:
            text = _range(name, feature, held[:-1])
        if held[-1] and filled[at][-1]:
            text = f"({text} or is missing)" if text else f"{name} is missing"
        also += [f"missing {name}"] * bool(held[-1] and not filled[at][-1])
        parts.append(text)
    return " and ".join(parts) or "everyone", ", ".join(also)


def _levels(name: str, feature: Feature, held: Array, has_rare: bool) -> str:
    negated = held[-2] and has_rare
    listed = [_level(level) for level in as_objects(feature.cuts)[held[:-2] != negated]]
    if len(listed) == 1:
        return f"{name} {'!=' if negated else '='} {listed[0]}"
    if not listed:
        return f"{name} is not missing" if negated else ""
    return f"{name} {'not in' if negated else 'in'} ({', '.join(listed)})"


def _level(level: Label) -> str:
    text = str(level)
    unclear = isinstance(level, str) and re.search(r"[,()]|^\s|\s$|^$| (and|or) ", text)
    return repr(text) if unclear else text


def _range(name: str, feature: Feature, held: Array) -> str:
    if not held.any() or held.all():
        return f"{name} is not missing" if held.any() else ""
    if feature.kind == "binary":
        return f"{name} = {held.argmax()}"
    first, last = np.flatnonzero(held)[[0, -1]]
    over, within = (">=", "<") if feature.kind == "date" else (">", "<=")
    if first == 0:
        return f"{name} {within} {cut_text(feature, last)}"
    if last == len(held) - 1:
        return f"{name} {over} {cut_text(feature, first - 1)}"
    low, high = cut_text(feature, first - 1), cut_text(feature, last)
    return f"{low} {over.replace('>', '<')} {name} {within} {high}"


def cut_text(feature: Feature, at: int) -> str:
    """Return a threshold with every digit that it has, and no more."""
    cut = float(feature.cuts[at])
    if feature.kind == "date":
        return str(pd.Timestamp(cut, unit="s")).removesuffix(" 00:00:00") + " UTC" * (
            feature.unit == "UTC"
        )
    return repr(cut).removesuffix(".0") + " days" * (feature.unit == "days")
