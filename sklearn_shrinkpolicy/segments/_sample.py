"""The rows of an experiment as a sample: identical rows are merged, and sorted by a hash.

The hash depends only on a row's content. So the order is as good as random, and the results do not
depend on the order in which the rows were given.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from .._checks import quietly, warn
from .._typing import Array, Floats, Label
from ..exceptions import DesignWarning
from ..moments import (
    N_FOLDS,
    Assigned,
    LevelSplit,
    Rows,
    TooFewRowsError,
    Units,
    content_hash,
    number_strata,
    split_into_folds,
    with_propensities,
)
from ._columns import RawColumn
from ._features import Feature

# The probability of a false warning that a column predicts the arm, over all the columns. A higher
# level detects smaller imbalances, and warns about more sound experiments.
_IMBALANCE_LEVEL = 1e-4


@dataclass(frozen=True)
class Sample:
    """The entries of an experiment. Each stands for ``count`` identical people.

    All the arrays but ``bins`` have shape (n_entries,). ``row`` is the position in the data of one
    of an entry's rows. The order is as good as random, so the first entries are a random sample.

    ``survey`` is a person's weight in the population. ``design`` is the survey weight divided by
    any propensity, rescaled to a mean of 1 in each arm. With these weights, the sample behaves like
    an experiment with constant propensities.
    """

    row: Array
    bins: Array  # (n_features, n_entries)
    outcome: Floats
    arm: Array
    count: Floats
    survey: Floats
    design: Floats
    cluster: Array | None
    stratum: Array | None
    fold: Array
    predicted: Floats  # what the columns add to the outcome, by a model of the other folds

    def __len__(self) -> int:
        return len(self.row)

    def __getitem__(self, index: Array | slice) -> "Sample":
        return Sample(
            row=self.row[index],
            bins=self.bins[:, index] if isinstance(index, slice) else self.bins.take(index, axis=1),
            outcome=self.outcome[index],
            arm=self.arm[index],
            count=_take(self.count, index),
            survey=_take(self.survey, index),
            design=_take(self.design, index),
            cluster=None if self.cluster is None else self.cluster[index],
            stratum=None if self.stratum is None else self.stratum[index],
            fold=self.fold[index],
            predicted=self.predicted[index],
        )

    @property
    def mass(self) -> Floats:
        """Each entry's weight in the population."""
        return self.count * self.survey

    @property
    def assigned(self) -> Assigned:
        """The entries' arms, counts, clusters and strata."""
        return Assigned(self.arm, self.count, self.cluster, self.stratum)

    def in_folds(self, rng: np.random.Generator) -> "Sample":
        """Return the sample with every person in a random fold."""
        pieces, fold = self._split(N_FOLDS, rng)
        return replace(pieces, fold=fold)

    def in_two_folds(self, rng: np.random.Generator) -> "Sample":
        """Return the sample with every person in the fold 0 or 1, each of which has every arm."""
        pieces, half = self._split(2, rng)
        n_arms = int(self.arm.max()) + 1
        if len(np.unique(2 * pieces.arm.astype(np.intp) + half)) < 2 * n_arms:
            raise TooFewRowsError(
                "An arm has too few rows to be in both halves of the data, which check each "
                "other. Leave that arm out."
            )
        return replace(pieces, fold=half)

    def halves(self, rng: np.random.Generator) -> list["Sample"]:
        """Return two random halves of the people, who keep their folds."""
        pieces, half = self._split(2, rng)
        return [pieces[np.flatnonzero(half == number)] for number in range(2)]

    def _split(self, n_parts: int, rng: np.random.Generator) -> tuple["Sample", Array]:
        """Divide the people into random parts. Return the new sample, and each entry's part.

        An entry whose people fall into several parts becomes several entries.
        """
        ranks = self.row if self.cluster is not None else rng.permutation(len(self))
        seed = int(rng.integers(2**32))
        part, entry, people = split_into_folds(ranks, self.assigned, n_parts, seed)
        if entry is None or people is None:
            return self, part
        return replace(self[entry], count=people), part

    def of_folds(self, folds: Collection[int]) -> "Sample":
        """Keep the entries of these folds."""
        return self[np.flatnonzero(np.isin(self.fold, list(folds)))]

    def _with_people(self, people: Floats) -> "Sample":
        """Return the sample with these counts, without the entries whose count is 0."""
        kept = replace(self, count=people)[np.flatnonzero(people)]
        return replace(kept, count=_ones(len(kept))) if (kept.count == 1).all() else kept

    def thinned(self, n_entries: int, rng: np.random.Generator) -> "Sample":
        """Return a random subsample of the people, if there are more than ``n_entries`` entries."""
        if len(self) <= n_entries:
            return self
        if (self.count % 1).any() or (self.count == 1).all():
            return self[:n_entries]
        kept = rng.binomial(self.count.astype(np.int64), n_entries / len(self))
        return self._with_people(kept.astype(float))

    def drawn_bins(self, n_people: int, rng: np.random.Generator) -> Array:
        """Return the bins of a shuffled systematic sample by weight, (n_features, n_people)."""
        cumulative = np.cumsum(self.mass)
        places = (rng.permutation(n_people) + 0.5) / n_people * cumulative[-1]
        return self.bins.take(np.searchsorted(cumulative, places), axis=1)


def _take(weights: Floats, index: Array | slice) -> Floats:
    """Select entries. Weights that are a broadcast 1 stay so, and take no memory."""
    if weights.strides == (0,) and not isinstance(index, slice):
        return _ones(len(index))
    return weights[index]


def _ones(size: int) -> Floats:
    return np.broadcast_to(1.0, size)


def sums_by(group: Array, values: Floats, size: int = 0) -> Floats:
    """Return the sum of the values in each of at least ``size`` groups."""
    return np.bincount(group, values, size).astype(float, copy=False)


def group_means(group: Array, values: Floats, weight: Floats, size: int = 0) -> Floats:
    """Return each group's weighted mean, or NaN if it is empty."""
    mass = sums_by(group, weight, size)
    return sums_by(group, weight * values, size) / np.where(mass > 0, mass, np.nan)


def make_sample(rows: Rows, arms: Sequence[Label], columns: Sequence[RawColumn]) -> Sample:
    """Merge identical usable rows of these arms into a sample, which has no bins or folds yet."""
    each = _one_entry_a_row(rows, arms)
    frequency = None if rows.frequency is None else each.count
    first, count = _equal_rows(_content(each, rows, columns), frequency)
    merged = replace(each[first], count=count)
    if merged.design.strides == (0,):
        return merged
    # Design weights get a mean of 1 in each arm.
    scale = np.bincount(merged.arm, count) / np.bincount(merged.arm, count * merged.design)
    return replace(merged, design=merged.design * scale[merged.arm])


def fold_shares(
    sample: Sample, rows: Rows, arms: Sequence[Label], columns: Sequence[RawColumn]
) -> Floats:
    """Return how each row is spread over the folds, as shares of shape (n_rows, n_folds).

    Identical rows cannot be told apart, so each gets the shares of all the people with its content.
    The arguments are those that the sample was made from. A row that is not in the sample gets
    zeros.
    """
    each = _one_entry_a_row(rows, arms)
    content = np.full(len(rows), -1)
    content[each.row] = np.unique(_content(each, rows, columns), return_inverse=True)[1]
    people = np.zeros((content.max() + 2, N_FOLDS))  # the last row stands for the content −1
    np.add.at(people, (content[sample.row], sample.fold), sample.count)
    totals = people.sum(axis=1, keepdims=True)
    return (people / np.where(totals > 0, totals, 1))[content]


def _one_entry_a_row(rows: Rows, arms: Sequence[Label]) -> Sample:
    stratum = number_strata(rows)[1] if rows.strata else None
    with quietly():  # finding the arms has said which strata are left out
        rows = with_propensities(rows, arms)
    arm = rows.arm.position_in(arms)
    used = np.flatnonzero((arm >= 0) & rows.usable)
    selected = slice(None) if len(used) == len(arm) else used
    count, survey, design = (
        _ones(len(used)) if weights is None else weights for weights in rows.weights(selected)
    )
    return Sample(
        row=used,
        bins=np.zeros((0, len(used)), dtype=np.uint8),
        outcome=rows.outcome[selected].astype(float, copy=False),
        arm=arm[selected],
        count=count,
        survey=survey,
        design=design,
        cluster=None if rows.cluster is None else rows.cluster.positions(selected),
        stratum=None if stratum is None else stratum[selected],
        fold=np.broadcast_to(np.uint8(0), len(used)),
        predicted=np.broadcast_to(0.0, len(used)),
    )


def _content(each: Sample, rows: Rows, columns: Sequence[RawColumn]) -> Array:
    """Hash each entry's data. Outcomes enter by rank, so that their units do not matter."""
    selected = slice(None) if len(each) == len(rows) else each.row
    weights = [values for values in (each.survey, each.design) if values.strides != (0,)]
    units = [values for values in (each.cluster, each.stratum) if values is not None]
    contents = (column.content(selected) for column in columns)
    metrics = (_ranks(values[selected]) for _, values in rows.metrics)
    return content_hash(chain([_ranks(each.outcome), each.arm], weights, units, contents, metrics))


def _ranks(values: Floats) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _equal_rows(content: Array, frequency: Floats | None) -> tuple[Array, Floats]:
    """Return one row for each distinct hash, sorted by hash, and how many people have that hash."""
    order = np.argsort(content)
    content = content[order]
    starts = np.flatnonzero(np.append(True, content[1:] != content[:-1]))
    if frequency is not None:
        return order[starts], np.add.reduceat(frequency[order], starts)
    if len(starts) == len(order):
        return order, _ones(len(order))
    return order[starts], np.diff(starts, append=len(order)).astype(float)


def warn_if_arm_is_predicted(sample: Sample, features: Sequence[Feature]) -> bool:
    """Warn about each feature whose bins differ clearly in their mix of arms. Tell if any does."""
    weight = sample.count * sample.design
    n_arms = int(sample.arm.max()) + 1
    units = Units(sample.arm, n_arms, weight, weight * sample.design, sample.cluster)
    is_predicted = False
    for feature, bins in zip(features, sample.bins, strict=True):
        if LevelSplit.of(units, bins).p_value() < _IMBALANCE_LEVEL / len(features):
            is_predicted = True
            warn(
                f"Column {feature.name!r} predicts the arm (a sample ratio mismatch), so the "
                "effects may be biased. Look for lost rows in one arm. If the column was measured "
                "after the treatment, leave it out. If the split differed by design, pass "
                "strata; if rows were assigned together, pass cluster.",
                DesignWarning,
            )
    return is_predicted
