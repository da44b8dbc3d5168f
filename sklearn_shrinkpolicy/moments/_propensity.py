"""Reading the propensities: each row's probability of the arm that it was given.

They come as the probability of treatment, as a column for each arm, or as the logged probability of
the given arm. In the logs of a policy, some people are barred from an arm: their propensity is 0.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from .._checks import warn
from .._typing import Array, Floats, Label, Vector
from ..exceptions import InputWarning
from ..groups import Column, as_objects, code_labels, numbers, shape_of, split_table

_RULE = (
    "propensity must be from 0 to 1, and above 0 for the arm that each row was given. Fill in any "
    "blanks, as for a trial's rows that are stacked with logs. Check that the treatment is the arm "
    "that was assigned, and that the propensities are those of its rows."
)
# In standard errors: a reading of the propensities fits the arms within the first distance, and is
# ruled out beyond the second.
_FITS = 4
_RULED_OUT = 6
_TESTED_ROWS = 200_000  # which are drawn at random, and are ample to tell the readings apart
_FEW_VALUES = 4  # which is as many as a lottery between two arms logs
_SAY_SO = (
    "If that is what it holds, pass it for each arm, as in propensity={0: column, 1: column}, or "
    "log a column propensity_<arm> for each arm."
)


class Propensities(NamedTuple):
    """The probability of the arm that each row was given, and which arms the row could not get.

    ``of_given_arm`` holds that probability. ``assumes_two_arms`` is True if the user passed one
    column, which was read as the probability of treatment. ``barred`` pairs each arm's label with a
    mask of the rows whose probability of that arm is 0. It is empty if every propensity is strictly
    between 0 and 1. ``is_partial`` is True if there are more than two arms and their columns do not
    add up to 1. More rows may then be barred than ``barred`` shows.
    """

    of_given_arm: Array
    assumes_two_arms: bool
    barred: list[tuple[Label, Array]]
    is_partial: bool


def propensity_name(arm: Label) -> str:
    """Return the name of the column in which an arm's propensities are logged."""
    return f"propensity_{arm}"


def read_propensities(
    propensity: Vector, arm: Column, control: Label, used: Array | slice
) -> Propensities:
    """Check the argument ``propensity`` in the ``used`` rows."""
    names, columns = _columns(propensity, len(arm.codes))
    logged_as = {propensity_name(label): label for label in as_objects(arm.levels)}
    arms = [logged_as.get(name, name) for name in names]
    if arms:
        of_given_arm = _of_given_arm(arm, arms, columns, used)
    else:
        of_given_arm = np.where(arm.equals(control), 1 - columns[0].astype(float), columns[0])

    assumes_two_arms = not arms and len(shape_of(propensity)) > 0
    is_partial = len(arms) > 2 and not np.allclose(np.sum(columns, axis=0)[used], 1, atol=0.02)
    barred = []
    if not all(((column[used] > 0) & (column[used] < 1)).all() for column in columns):
        _check_possible(of_given_arm, columns, used)
        barred = _barred(of_given_arm, arm, arms, columns)
    return Propensities(of_given_arm, assumes_two_arms, barred, is_partial)


def _check_possible(of_given_arm: Array, columns: list[Array], used: Array | slice) -> None:
    """Raise unless the columns hold probabilities, and each row's own arm was possible."""
    are_valid = all(((column[used] >= 0) & (column[used] <= 1)).all() for column in columns)
    if not are_valid or not (of_given_arm[used] > 0).all():
        raise ValueError(_RULE)


def _barred(
    of_given_arm: Array, arm: Column, arms: list[Label], columns: list[Array]
) -> list[tuple[Label, Array]]:
    """Pair each arm's label with a mask of the rows that could not have been given that arm.

    A row is barred from an arm if its own arm was another and was certain, or if the arm's column
    holds 0. ``arms`` names the ``columns``, and is empty for one column of probabilities of
    treatment.
    """
    labels = [*as_objects(arm.levels), *arms]
    is_certain = of_given_arm == 1
    barred = {label: is_certain & ~arm.equals(label) for label in labels}
    for label, column in zip(arms, columns, strict=False):
        barred[label] |= column == 0
    return list(barred.items())


def _columns(propensity: Vector, n_rows: int) -> tuple[list[Label], list[Array]]:
    """Return the arms that ``propensity`` names, if any, and its columns."""
    shape = shape_of(propensity)
    arms: list[Label] = []
    columns = [propensity]
    if isinstance(propensity, Mapping):
        arms = list(propensity)
        columns = list(propensity.values())
    elif len(shape) == 2 and shape[1] > 1:
        columns, names = split_table(propensity, "propensity")
        arms = names or list(range(len(columns)))

    def per_row(column: Vector) -> Array:
        if np.ndim(column) == 0:
            return np.broadcast_to(numbers([column], "propensity"), n_rows)
        return sized(numbers(column, "propensity"), n_rows, "propensity")

    return arms, list(map(per_row, columns))


def sized(values: Array, size: int, name: str) -> Array:
    """Return an argument's values, or raise unless there is one for each row of X."""
    if len(values) != size:
        raise ValueError(
            f"X has {size:,} rows but {name} has {len(values):,}: inconsistent numbers of "
            "samples. Give one value for each row."
        )
    return values


def _of_given_arm(
    arm: Column, arms: list[Label], columns: list[Array], used: Array | slice
) -> Array:
    """Pick each row's propensity from the column for its arm."""
    position = arm.position_in(arms)
    if (position[used] < 0).any():
        raise ValueError(
            f"propensity has columns for the arms {arms}, but some rows have another label. "
            "Give one column for each arm, named by its treatment label."
        )
    return np.select([position == each for each in range(len(arms))], columns, np.nan)


def spelled_out(propensity: Vector, treatment: Vector, sample_weight: Vector = None) -> Vector:
    """Expand one column of propensities into a dict by arm, if it is about the arms given.

    One column can hold the probability of treatment, or the probability of the arm that each row
    was given. If the data show the second meaning, the result maps every arm to that column.
    Otherwise ``propensity`` is returned unchanged. With two arms, the first meaning is assumed
    unless the observed arms rule it out.
    """
    if isinstance(propensity, Mapping) or shape_of(propensity)[1:] not in ((), (1,)):
        return propensity
    if not shape_of(propensity):
        return propensity

    arm = treatment if isinstance(treatment, Column) else code_labels(treatment, "treatment")
    values = numbers(propensity, "propensity").astype(float, copy=False)
    people: Floats = np.broadcast_to(1.0, len(values))
    if shape_of(sample_weight):
        people = np.nan_to_num(numbers(sample_weight, "sample_weight").astype(float))
    if not len(values) == len(people) == len(arm.codes):
        return propensity  # which is refused when it is read

    known = _rows_to_test(arm, values, people)
    position = np.unique(arm.positions(known), return_inverse=True)[1]
    if not len(known) or not _could_be_of_given_arm(values[known], position, people[known]):
        return propensity
    if position.max() == 1:
        if any(_fits(values[known], position == each, people[known]) for each in (0, 1)):
            _warn_if_ambiguous(values[known], position)
            return propensity
        warn(
            "The rows' arms do not fit propensity as the probability of treatment, so it is read "
            f"as the probability of the arm that each row was given. {_SAY_SO} Otherwise check the "
            "column.",
            InputWarning,
        )
    return dict.fromkeys(as_objects(arm.levels), values)


def _rows_to_test(arm: Column, values: Floats, people: Floats) -> Array:
    """Return the positions of a sample of the rows that have an arm, a propensity and people."""
    if len(values) > _TESTED_ROWS:
        rows = np.random.default_rng(0).choice(len(values), _TESTED_ROWS, replace=False)
    else:
        rows = np.arange(len(values))
    has_arm = ~arm.take(rows).is_missing()
    return rows[has_arm & np.isfinite(values[rows]) & (people[rows] > 0)]


def _warn_if_ambiguous(values: Floats, arm: Array) -> None:
    """Warn of a column that fits both readings, if it looks like the logs of a lottery."""
    # Few rows cannot rule a reading out, so the other reading must fit closely, and not just pass.
    fits_closely = np.allclose(np.bincount(arm, 1 / values), len(arm), rtol=0.15)
    is_decisive = np.abs(values - 0.5).mean() > 0.25
    if fits_closely and is_decisive and len(np.unique(values)) <= _FEW_VALUES:
        warn(
            "propensity is read as the probability of treatment. It would also fit as the "
            "probability of the arm that each row was given, with very different results. "
            f"{_SAY_SO}",
            InputWarning,
        )


def _could_be_of_given_arm(values: Floats, arm: Array, people: Floats) -> bool:
    """Tell whether these values fit as the probabilities of the rows' arms, which count from 0.

    If they are, each arm's inverse probabilities add up to the number of people who could have had
    it. That is never more than everyone, and it is everyone for some arm, such as the control.
    """
    n_arms = arm.max() + 1
    if n_arms < 2 or values.min() <= 0 or values.max() > 1:
        return False
    weight = np.where(values < 1, 1 / values, 0)  # a row with no other choice counts for no arm
    totals = np.bincount(arm, people * weight)
    noise = np.sqrt(np.bincount(arm, people * weight * (weight - 1)))
    excess = (totals - people[values < 1].sum()) / np.maximum(noise, 1e-9)
    if excess.max() > _FITS:
        return False
    return bool((excess.max() if n_arms > 2 else excess.min()) > -_FITS)


def _fits(probability: Floats, is_given: Array, people: Floats) -> bool:
    """Tell whether ``probability`` could be each row's probability of getting one fixed arm.

    ``is_given`` marks the rows that got the arm. Their number is compared with its expectation
    twice: among the rows whose probability is above 0.5, and among the remaining rows.
    """
    is_high = (probability > 0.5).astype(np.intp)
    surplus = np.bincount(is_high, people * (is_given - probability))
    variance = np.bincount(is_high, people * probability * (1 - probability))
    is_possible = is_given[probability == 1].all()
    return bool(is_possible and (surplus**2 <= _RULED_OUT**2 * np.maximum(variance, 1)).all())
