"""Values and comparisons, as each SQL dialect needs them."""

import math
import re
import uuid
from collections.abc import Sequence
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import is_number
from ..._optional import require
from ..._typing import Array, Name
from ...groups import plain, widen

_SPARK = ("spark", "databricks")


class Writer:
    """Builds sqlglot expressions whose results agree with ours."""

    def __init__(self, dialect: str) -> None:
        self.exp, self._dialect = require("sqlglot", "sql").exp, dialect

    def text(self, expression: Any) -> str:
        """Return the SQL."""
        return expression.sql(self._dialect, pretty=True)

    def _column(self, name: Name, like: Any = None) -> Any:
        barred = "${" if self._dialect in _SPARK else "." if self._dialect == "bigquery" else "\0"
        if "\0" in str(name) or barred in str(name) or not str(name):
            raise ValueError(f"SQL cannot name the column {name!r}. Rename it, and fit again.")
        column = self.exp.Column(this=self.exp.Identifier(this=str(name), quoted=True))
        return self._instant(column) if isinstance(like, pd.Timestamp) else column

    def _instant(self, expression: Any) -> Any:
        """SQLite keeps times as text, in more than one spelling."""
        if self._dialect != "sqlite":
            return expression
        return self.exp.Anonymous(this="JULIANDAY", expressions=[expression])

    def value(self, value: Any) -> Any:
        """Return a literal."""
        exp, value = self.exp, plain(value)
        if value is None or isinstance(value, bool):
            return exp.convert(value)
        if isinstance(value, int | float | Decimal) and math.isfinite(value):
            # a long decimal literal need not convert to the nearest double
            long = isinstance(value, float) and len(repr(value)) > 15 and "e" not in repr(value)
            return exp.Literal(this=f"{value}{'e0' * long}", is_string=False)
        if isinstance(value, pd.Timestamp) and not value.nanosecond:
            text = exp.Literal.string(value.isoformat(" "))
            kind = exp.DataType.build(
                "TIMESTAMPTZ"
                if value.tz
                else "TIMESTAMPNTZ"
                if self._dialect in _SPARK
                else "TIMESTAMP"
            )
            return text if self._dialect == "sqlite" else exp.Cast(this=text, to=kind)
        if isinstance(value, str | uuid.UUID) and "\0" not in str(value):
            # Spark fills in ${name} before it parses
            parts = (
                re.split(r"(?<=\$)(?=\{)", str(value)) if self._dialect in _SPARK else [str(value)]
            )
            return reduce(
                lambda a, b: exp.DPipe(this=a, expression=b), map(exp.Literal.string, parts)
            )
        raise ValueError(
            f"SQL cannot express the {type(value).__name__} {value!r:.60}. Convert such labels to "
            "text or numbers before fitting."
        )

    def _operand(self, value: Any) -> Any:
        return (
            self._instant(self.value(value))
            if isinstance(value, pd.Timestamp)
            else self.value(value)
        )

    def is_missing(self, name: Name, numeric: bool) -> Any:
        """Test for NULL, and among numbers for NaN too."""
        exp, column = self.exp, self._column(name)
        null = column.is_(exp.null())
        if not numeric or self._dialect == "sqlite":
            return null
        if self._dialect in ("bigquery", "trino"):
            return exp.or_(
                null, exp.Anonymous(this="IS_NAN", expressions=[exp.cast(column, "DOUBLE")])
            )
        return exp.or_(
            null, exp.cast(column, "DOUBLE").eq(exp.cast(exp.Literal.string("NaN"), "DOUBLE"))
        )

    def is_in(self, name: Name, levels: Sequence[Any] | Array) -> Any:
        """Test for one of these levels, or for a number in one of these intervals."""
        if isinstance(levels[0], pd.Interval):
            return self.exp.or_(
                *(self.between(name, each.left, each.right, each.closed) for each in levels)
            )
        if (
            len(
                {
                    "number" if is_number(level) else type(plain(level)).__mro__[-2]
                    for level in levels
                }
            )
            > 1
        ):
            raise ValueError(
                f"Column {name!r} mixes kinds of value, which no SQL column does. Convert it."
            )
        values = [*levels, *filter(None, map(_as_float32, levels))]
        return self.exp.In(
            this=self._column(name, levels[0]), expressions=list(map(self._operand, values))
        )

    def between(self, name: Name, low: Any, high: Any, closed: str) -> Any:
        """Test for a range, either end of which may be None or infinite."""
        exp, tests = self.exp, []
        for end, side, strict, loose_test in (
            (low, "left", exp.GT, exp.GTE),
            (high, "right", exp.LT, exp.LTE),
        ):
            if end is None or (is_number(end) and math.isinf(end)):
                continue
            inside, column = closed in (side, "both"), self._column(name, end)
            test = (loose_test if inside else strict)(this=column, expression=self._operand(end))
            if (twin := _as_float32(end)) and ((twin > end) == (side == "right")) == inside:
                same = column.eq(self.value(twin))
                test = exp.or_(test, same) if inside else exp.and_(test, exp.not_(same))
            tests.append(test)
        return exp.and_(*tests) if tests else exp.true()

    def case(self, cases: Sequence[tuple[Any, Any]], otherwise: Any) -> Any:
        """Return the result of the first true test."""
        ifs = [self.exp.If(this=test, true=result) for test, result in cases]
        return self.exp.Case(ifs=ifs, default=otherwise) if ifs else otherwise


def _as_float32(value: Any) -> float | None:
    """Return what a 4-byte column holds for this number, if that is another that we take for it."""
    if not isinstance(value, float) or not abs(value) < 1e5:
        return None
    twin = float(np.float32(value))
    return twin if twin != value == widen(np.array([twin]))[0] else None
