"""The comparisons that Polars, DuckDB and Spark make for a task, written with narwhals."""

import operator
from collections.abc import Sequence

import narwhals.stable.v2 as nw

from ...parsing import narrow_twin
from ._assignment import RangeKey, balanced


def unless_absent(number: nw.Expr, absent: Sequence[float], is_date: bool) -> nw.Expr:
    """Return the number, with null for NaN and for each of the ``absent`` values."""
    tests = [~number.is_nan()]
    for code in absent:
        tests.append(number != code)
        if not is_date and (twin := narrow_twin(code)):
            tests.append(_is_far(number, *twin))
    return nw.when(balanced(operator.and_, tests)).then(number)


def range_of(number: nw.Expr, key: RangeKey) -> nw.Expr:
    """Return how many of a key's cuts a number has passed. A 4-byte 0.1 has not passed 0.1."""
    if not len(key.cuts):
        return nw.when(~number.is_null()).then(nw.lit(0, nw.Int32))
    is_stored = key.function is None
    counts = []
    for cut in key.cuts.tolist():
        has_passed = number > cut
        if is_stored and key.sources[0].is_date:
            has_passed = number >= cut
        elif is_stored and (twin := narrow_twin(cut)) and twin[0] > cut:
            has_passed &= _is_far(number, *twin)
        counts.append(has_passed.cast(nw.Int32))
    return balanced(operator.add, counts)


def _is_far(number: nw.Expr, centre: float, distance: float) -> nw.Expr:
    return (number - centre).abs() > distance


def chosen_output(scores: list[str], vetoes: Sequence[nw.Expr]) -> nw.Expr:
    """Return the output that a :class:`Formula` gives, from the columns that hold its scores."""
    best = nw.max_horizontal(*scores) if len(scores) > 1 else nw.col(*scores)  # Spark needs two
    tests = [
        balanced(operator.or_, vetoes) if vetoes else None,
        best < 0,
        *(nw.col(name) == best for name in scores[:-1]),
    ]
    choice: nw.Expr = nw.lit(len(tests), nw.Int64)
    for output, test in reversed(list(enumerate(tests))):
        if test is not None:
            choice = nw.when(test).then(nw.lit(output, nw.Int64)).otherwise(choice)
    return choice
