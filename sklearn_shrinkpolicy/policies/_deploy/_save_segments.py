"""The fields of a saved :class:`SegmentPolicy`."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..._typing import Floats, Json, Label, Name
from ...allocation import Allocation
from ...groups import as_objects, objects
from ...moments import DesignRecord, Fingerprint
from ...segments import (
    MAX_LEVELS,
    MAX_SEGMENTS,
    DatePart,
    Feature,
    Relation,
    Segment,
    Words,
    level_keys,
)
from .._fitted._segment_fit import Estimates, SegmentFit, segment_keys
from ._json import dump_floats, dump_value, load_floats, load_positions, load_value
from ._save_model import dump_model, dump_model_sum, load_model, load_model_sum

_KINDS = ("number", "binary", "date", "level", "rank")


def dump_segments(fit: SegmentFit) -> Json:
    """Return all but the settings and the inner estimator. Unused columns are left out."""
    models: list[Any] = [model for model in (fit.model, *fit.metric_models.values()) if model]
    used = sorted({*fit.needed, *(feature for model in models for feature in model.features)})
    place = {number: position for position, number in enumerate(used)}
    segments = [None] * len(fit.words) if fit.segments is None else fit.segments
    estimates = fit.estimates
    rows = fit.fingerprint
    return {
        "features": [
            _dump_feature(fit.features[number], fit.bin_shares.get(number)) for number in used
        ],
        "segments": [
            _dump_segment(segment, words, place)
            for segment, words in zip(segments, fit.words, strict=True)
        ],
        "decisions": fit.decisions.tolist(),
        "model": fit.model and dump_model(fit.model, place),
        "metrics": {
            name: {
                "changes": dump_floats(changes),
                "model": dump_model_sum(fit.metric_models.get(name), place),
            }
            for name, changes in fit.by_metric.items()
        },
        "fitted": {
            "net": dump_floats(estimates.net),
            "lower": dump_floats(estimates.lower),
            "upper": dump_floats(estimates.upper),
            "raw": dump_floats(estimates.raw),
            "counts": dump_floats(estimates.counts),
            "shares": dump_floats(fit.shares),
            "importances": dump_floats(fit.importances),
            "prices": dump_floats(fit.allocation.prices),
        },
        "extras": fit.design.to_words(),
        "warning": fit.few_rows,
        "rows": rows and dump_floats(np.array([*rows.people, rows.mean, rows.is_weighted])),
    }


def _dump_feature(feature: Feature, shares: Any) -> Json:
    return {
        "column": feature.position,
        "name": dump_value(feature.name),
        "kind": feature.kind,
        "unit": feature.unit,
        "cuts": dump_value(as_objects(feature.cuts)),
        "shares": None if shares is None else dump_floats(shares),
        "derivation": feature.derivation and asdict(feature.derivation),
        "sources": [_dump_feature(source, None) for source in feature.sources],
    }


def _dump_segment(segment: Segment | None, words: Words, place: Mapping[int, int]) -> Json:
    bins = None
    if segment is not None:
        bins = [[place[number], np.flatnonzero(mask).tolist()] for number, mask in segment.items()]
    return {
        "rule": words.rule,
        "also_holds": words.also_holds,
        "conditions": list(words.conditions),
        "bins": bins,
    }


def load_segments(
    settings: Any, saved: Json, arms: tuple[Label, ...], names: tuple[Name, ...] | None, inner: Any
) -> SegmentFit:
    """Undo :func:`dump_segments`, and check that the fields agree."""
    numbers = saved["fitted"]
    n_groups = len(saved["segments"])
    n_treatments = len(arms) - 1
    importances = load_floats(numbers["importances"], len(names or numbers["importances"]))
    features = [_load_feature(feature, len(importances)) for feature in saved["features"]]
    model = saved["model"] and load_model(saved["model"], features, n_treatments)

    # If the model decides, the groups are the arms that it picks, and they have no bins.
    model_decides = saved["segments"][0]["bins"] is None and bool(model)
    segments = None if model_decides else _load_partition(saved["segments"], features)
    allocation = _load_allocation(saved, len(arms), len(settings.limits), model_decides)
    metrics = {name: saved["metrics"][name] for name in settings.measured}

    return SegmentFit(
        settings,
        arms,
        segment_keys(n_groups),
        None,
        names=names,
        features=features,
        segments=segments,
        model=model or None,
        bin_shares=_load_bin_shares(saved["features"], features),
        words=list(map(_load_words, saved["segments"])),
        estimates=_load_estimates(numbers, n_groups, len(arms)),
        shares=load_floats(numbers["shares"], n_groups),
        allocation=allocation,
        importances=importances,
        design=DesignRecord.from_words(saved["extras"]),
        inner=inner,
        few_rows=saved["warning"] and str(saved["warning"]),
        by_metric={
            name: load_floats(metric["changes"], n_groups, len(arms))
            for name, metric in metrics.items()
        },
        metric_models={
            name: load_model_sum(metric["model"], features, n_treatments)
            for name, metric in metrics.items()
            if model_decides
        },
        fingerprint=_load_fingerprint(saved["rows"], len(arms)),
    )


def _load_allocation(saved: Json, n_arms: int, n_limits: int, model_decides: bool) -> Allocation:
    """Return the groups' decisions and the limits' prices. A model needs the prices to decide."""
    decisions = load_positions(saved["decisions"], n_arms, len(saved["segments"]))
    prices = load_floats(saved["fitted"]["prices"], n_limits)
    if model_decides and not np.isfinite(prices).all():
        raise ValueError("it lacks the prices of its limits")
    if n_arms < 2 or (model_decides and decisions.tolist() != list(range(n_arms))):
        raise ValueError("its decisions do not match its arms")
    return Allocation(decisions, prices)


def _load_fingerprint(saved: Any, n_arms: int) -> Fingerprint | None:
    if saved is None:
        return None
    *people, mean, is_weighted = load_floats(saved, n_arms + 2).tolist()
    return Fingerprint(tuple(people), mean, bool(is_weighted))


def _load_feature(saved: Json, n_columns: int) -> Feature:
    cuts = objects(load_value(saved["cuts"]))
    position = range(n_columns)[saved["column"]]
    feature = Feature(position, load_value(saved["name"]), saved["kind"], cuts, str(saved["unit"]))
    is_distinct = len(cuts) <= MAX_LEVELS and len(level_keys(cuts).levels[0]) == len(cuts)
    if feature.kind not in _KINDS or not is_distinct or not isinstance(feature.name, Hashable):
        raise ValueError(f"the bins of column {feature.name!r} are not valid")
    if feature.is_level:
        return feature
    thresholds = cuts.astype(float)
    if not (np.diff(thresholds) > 0).all():
        raise ValueError(f"the thresholds of column {feature.name!r} are not in order")
    feature = replace(feature, cuts=thresholds)
    return feature if saved["derivation"] is None else _as_derived(feature, saved, n_columns)


def _as_derived(feature: Feature, saved: Json, n_columns: int) -> Feature:
    sources = tuple(_load_feature(source, n_columns) for source in saved["sources"])
    fields = saved["derivation"]
    derivation = DatePart(**fields) if "zone" in fields else Relation(**fields)
    kinds = [source.kind for source in sources if not source.derivation]
    if feature.kind != "number" or not derivation.can_read(kinds) or len(kinds) < len(sources):
        raise ValueError(f"column {feature.name!r} cannot be derived as it says")
    return replace(feature, derivation=derivation, sources=sources)


def _load_bin_shares(saved: list[Json], features: list[Feature]) -> dict[int, Floats]:
    return {
        number: load_floats(entry["shares"], features[number].size)
        for number, entry in enumerate(saved)
        if entry["shares"] is not None
    }


def _load_partition(saved: list[Json], features: list[Feature]) -> list[Segment]:
    segments = [_load_segment(segment["bins"], features) for segment in saved]
    _check_partition(features, segments)
    return segments


def _load_segment(saved: list[Any], features: list[Feature]) -> Segment:
    numbers = range(len(features))
    return {
        numbers[number]: np.isin(np.arange(features[number].size), bins) for number, bins in saved
    }


def _load_words(saved: Json) -> Words:
    conditions = saved["conditions"] or [saved["rule"]]
    return Words(str(saved["rule"]), str(saved["also_holds"]), tuple(map(str, conditions)))


def _load_estimates(saved: Json, n_groups: int, n_arms: int) -> Estimates:
    shape = (n_groups, n_arms - 1)
    return Estimates(
        net=load_floats(saved["net"], *shape),
        lower=load_floats(saved["lower"], *shape),
        upper=load_floats(saved["upper"], *shape),
        raw=load_floats(saved["raw"], *shape),
        counts=load_floats(saved["counts"], n_groups, n_arms),
    )


def _check_partition(features: list[Feature], segments: list[Segment]) -> None:
    """Raise unless the segments are disjoint and cover every combination of bins.

    Disjoint segments cover all the combinations if their counts of combinations add up to the
    total.
    """
    sizes = {number: features[number].size for number in set().union(*segments)}

    def volume(segment: Segment) -> int:
        n_bins = {number: int(mask.sum()) for number, mask in segment.items()}
        return math.prod((sizes | n_bins).values())

    if (
        len(segments) > MAX_SEGMENTS
        or sum(map(volume, segments)) != volume({})
        or any(itertools.starmap(_overlap, itertools.combinations(segments, 2)))
    ):
        raise ValueError("its segments overlap or leave gaps")


def _overlap(first: Segment, second: Segment) -> bool:
    return all((first[number] & second[number]).any() for number in first.keys() & second.keys())


def without_estimates(fit: SegmentFit) -> SegmentFit:
    """Return the fit with only what its decisions need. The estimates and counts become NaN."""
    effects = np.nan * fit.estimates.net
    prices = fit.allocation.prices  # by which a model decides, if it has limits
    return replace(
        fit,
        model=fit.model if fit.segments is None else None,
        bin_shares={},
        estimates=Estimates(effects, effects, effects, effects, np.nan * fit.estimates.counts),
        allocation=Allocation(fit.decisions, prices if fit.segments is None else np.nan * prices),
        by_metric={name: np.nan * changes for name, changes in fit.by_metric.items()},
        importances=np.nan * fit.importances,
        inner=None,
        few_rows=None,
        fingerprint=None,
    )
