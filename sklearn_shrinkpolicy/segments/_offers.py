"""Choose the derived columns to add to a fit: parts of dates, ratios and differences.

The choice depends on X alone, and never on the outcome or the arm, so it cannot overfit them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._typing import Floats
from ._columns import RawColumn
from ._derived import SECONDS_IN_DAY, DatePart, Derivation, DerivedColumn, Relation
from ._features import Feature, find_feature
from ._sample import Sample
from ._sizes import GLANCE

# Two columns are closely related if var(a − b) / (var(a) + var(b)) is below this value. With equal
# variances, that is a correlation above 0.6. A higher value offers more columns, of which more are
# useless.
_CLOSE = 0.4

Offer = tuple[Derivation, tuple[int, ...]]  # with the numbers of the features that it reads


def derived_features(
    features: Sequence[Feature], columns: Sequence[RawColumn], sample: Sample
) -> Iterator[tuple[Feature, RawColumn]]:
    """Yield each derived feature with its column. ``columns`` holds one column for each feature."""
    taken = {column.name for column in columns}
    offers = [*_date_parts(features, columns, sample), *_relations(features, columns, sample)]
    for derivation, numbers in offers:
        column = DerivedColumn.of(derivation, [columns[number] for number in numbers])
        values = column.numbers(sample.row)
        if isinstance(derivation, Relation):
            digits = _digits(values)
            values = values.round(digits)
            slack = float(f"5e-{digits + 1}")
            derivation = replace(derivation, slack=slack, has_blanks=bool(np.isnan(values).any()))
            column = replace(column, derivation=derivation)

        sources = tuple(features[number] for number in numbers)
        rounded = RawColumn(column.name, "number", column.unit, stored=values)
        found = find_feature(sources[0].position, rounded, np.arange(len(sample)), sample.count)
        if isinstance(found, Feature) and len(found.cuts) and column.name not in taken:
            yield replace(found, kind="number", derivation=derivation, sources=sources), column


def _digits(values: Floats) -> int:
    """Return the decimals that give a typical value five significant digits."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return int(np.clip(4 - np.floor(np.log10(np.median(sizes))), 0, 15)) if len(sizes) else 0


def _date_parts(
    features: Sequence[Feature], columns: Sequence[RawColumn], sample: Sample
) -> Iterator[Offer]:
    """Offer the weekday, hour or month of dates that span at least 1.5 weeks, days or years.

    Over a shorter span the cycle hardly repeats, so the date itself carries the same information.
    """
    for number, feature in enumerate(features):
        if feature.kind != "date":
            continue
        seconds = columns[number].numbers(sample.row)
        n_days = np.ptp(np.nanquantile(seconds, [0.01, 0.99])) / SECONDS_IN_DAY
        zone = columns[number].zone
        for operation, cycle in ("weekday", 7), ("hour", 1), ("month", 365):
            if n_days >= 1.5 * cycle:
                yield DatePart(operation, zone), (number,)


def _relations(
    features: Sequence[Feature], columns: Sequence[RawColumn], sample: Sample
) -> Iterator[Offer]:
    """Offer the ratios of amounts that move together, and the gaps between columns that do."""
    head = sample[:GLANCE]
    # A column with few distinct values, such as a rating scale, is left out.
    measures = [
        number
        for number, feature in enumerate(features)
        if not feature.is_level and len(feature.cuts) >= 7
    ]
    for (kind, _), alike in _by_kind(features, measures).items():
        table = np.array([columns[number].numbers(head.row) for number in alike])
        pairs = {"days" if kind == "date" else "difference": _differences(table, head.count)}
        if kind != "date":
            pairs["ratio"] = _ratios(table, head.count)
        for operation, found in pairs.items():
            yield from ((Relation(operation), (alike[a], alike[b])) for a, b in found)


def _differences(table: Floats, count: Floats) -> Iterator[tuple[int, int]]:
    """Yield pairs of closely related columns, the larger first.

    ``table`` has shape (n_columns, n_entries).
    """
    for first, second in _closest_pairs(table, count):
        is_larger = np.nanmedian(table[first] - table[second]) > 0
        yield (first, second) if is_larger else (second, first)


def _ratios(table: Floats, count: Floats) -> Iterator[tuple[int, int]]:
    """Yield (dividend, divisor) for non-negative columns whose logarithms are closely related."""
    is_amount = ~(table < 0).any(axis=1, keepdims=True)
    logs = np.log(np.where(is_amount & (table > 0), table, np.nan))
    for pair in _closest_pairs(logs, count):
        dividend, divisor = sorted(pair, key=lambda row: _as_divisor(table[row]))
        yield dividend, divisor


def _by_kind(features: Sequence[Feature], numbers: list[int]) -> dict[tuple[str, bool], list[int]]:
    """Keep durations apart from other numbers, and dates with a zone from those without one."""
    kinds: dict[tuple[str, bool], list[int]] = {}
    for number in numbers:
        feature = features[number]
        kinds.setdefault((feature.kind, feature.unit in ("days", "UTC")), []).append(number)
    return kinds


def _closest_pairs(table: Floats, count: Floats, most: int = 5) -> list[tuple[int, int]]:
    """Return at most ``most`` closely related pairs from a table (n_columns, n_entries).

    Pairs of mutually closest columns come first, so that one large family of related columns does
    not take every place.
    """
    spread = relative_spreads(table, count)
    np.fill_diagonal(spread, np.inf)
    rank = spread.argsort(axis=1, kind="stable").argsort(axis=1)
    first, second = np.nonzero(np.triu(spread < _CLOSE))
    order = np.lexsort((spread[first, second], np.maximum(rank, rank.T)[first, second]))[:most]
    return list(zip(first[order].tolist(), second[order].tolist(), strict=True))


def relative_spreads(table: Floats, count: Floats) -> Floats:
    """Return var(a − b) / (var(a) + var(b)) for each pair of columns, (n_columns, n_columns).

    ``table`` has shape (n_columns, n_entries). A pair gets inf if both of its values are known for
    at most a tenth of the people.
    """
    is_known = np.isfinite(table)
    weights = is_known * count
    known = np.where(is_known, table, 0)
    known /= np.abs(known).max(initial=0) or 1
    means = (weights * known).sum(axis=1) / np.maximum(weights.sum(axis=1), 1e-300)
    centred = is_known * (known - means[:, None])

    # each entry [a, b] is taken over the people in whom both a and b are known
    n_both = weights @ is_known.T
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = centred * count @ is_known.T / n_both
        variance = centred**2 * count @ is_known.T / n_both - mean**2
        covariance = centred * count @ centred.T / n_both - mean * mean.T
        spread = 1 - 2 * covariance / (variance + variance.T)
    return np.where((n_both > count.sum() / 10) & ~np.isnan(spread), spread.round(9), np.inf)


def _as_divisor(values: Floats) -> tuple[float, bool, float]:
    """Return a sort key that is highest for the best divisor.

    It prefers the column with fewer zeros, then a column of whole numbers, then the larger median.
    """
    known = values[np.isfinite(values)]
    return -np.mean(known == 0).round(2), not (known % 1).any(), float(np.median(known))
