"""Names, literals and operators, as each SQL dialect needs them."""

import math
import re
import uuid
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ...._optional import require
from ...._typing import Name
from ....groups import plain
from ....moments import balanced
from ._dialects import template_of

# The tests of a CASE with their results, in order, and the result if no test is true.
Cases: TypeAlias = tuple[list[tuple[Any, Any]], Any]

_SPARK = ("spark", "databricks")
_MOST_INDENTED = 20_000  # characters; nobody reads more, and indenting can triple the length
_LONGEST_CHAIN = 8  # of tests without brackets; engines count each link as a level of nesting


class Writer:
    """Builds sqlglot expressions. Each one that is passed in becomes part of the result."""

    def __init__(self, dialect: str) -> None:
        self._sqlglot = require("sqlglot", "sql")
        self.exp = self._sqlglot.exp
        self.dialect = dialect
        self._parsed: dict[str, Any] = {}  # templates and types, since parsing is slow

    def text(self, expression: Any) -> str:
        """Return the SQL, indented unless it is long."""
        line_break = self._sqlglot.Generator.SENTINEL_LINE_BREAK
        text: str = expression.sql(self.dialect)
        # Older versions of sqlglot would also indent after a line break within a name.
        if len(text) <= _MOST_INDENTED and "\n" not in text:
            text = expression.sql(self.dialect, pretty=True)
        return text.replace(line_break, "\n")

    def apply(self, operation: str, operand: Any, pattern: str = "") -> Any:
        """Return the dialect's form of an operation on a value, or None if it needs none."""
        template = template_of(operation, self.dialect)
        if not template:
            return None
        if template not in self._parsed:
            self._parsed[template] = self._sqlglot.parse_one(template, dialect=self.dialect)
        parts = {"t": operand, "p": self.value(pattern)}

        def filled(node: Any) -> Any:
            is_slot = isinstance(node, self.exp.Column) and node.name in parts
            return parts[node.name].copy() if is_slot else node

        return self._parsed[template].transform(filled)

    def column(self, name: Name) -> Any:
        """Return a column by its exact name."""
        text = str(name)
        barred = "${" if self.dialect in _SPARK else "." if self.dialect == "bigquery" else "\0"
        if "\0" in text or barred in text or not text:
            raise ValueError(f"SQL cannot name the column {name!r}. Rename it, and fit again.")
        if self.dialect != "sqlite":
            return self.exp.Column(this=self.exp.Identifier(this=text, quoted=True))
        # SQLite takes an unknown name in double quotes for text, but not one in backticks. The
        # marker in place of a line break keeps indentation out of the name.
        text = text.replace("`", "``").replace("\n", self._sqlglot.Generator.SENTINEL_LINE_BREAK)
        return self.exp.Column(this=self.exp.Var(this=f"`{text}`"))

    def value(self, value: Any) -> Any:
        """Return a literal."""
        value = plain(value)
        if value is None or isinstance(value, bool):
            return self.exp.convert(value)
        if isinstance(value, int | float | Decimal) and math.isfinite(value):
            return self._number(value)
        if isinstance(value, pd.Timestamp) and not value.nanosecond:
            return self._timestamp(value)
        if isinstance(value, str | uuid.UUID) and "\0" not in str(value):
            return self._string(str(value))
        raise inexpressible(value)

    def _number(self, value: int | float | Decimal) -> Any:
        text = str(value)
        if isinstance(value, float) and len(text) > 15 and "e" not in text:
            text += "e0"  # a long decimal literal need not convert to the nearest double
        return self.exp.Literal(this=text, is_string=False)

    def _timestamp(self, value: pd.Timestamp) -> Any:
        text = self.exp.Literal.string(value.isoformat(" "))
        if self.dialect == "sqlite":
            return text
        without_zone = "TIMESTAMPNTZ" if self.dialect in _SPARK else "TIMESTAMP"
        return self.cast(text, "TIMESTAMPTZ" if value.tz else without_zone)

    def _string(self, text: str) -> Any:
        # Spark fills in ${name} before it parses, so that is written in two pieces
        pieces = re.split(r"(?<=\$)(?=\{)", text) if self.dialect in _SPARK else [text]
        literals = map(self.exp.Literal.string, pieces)
        return reduce(lambda head, tail: self.exp.DPipe(this=head, expression=tail), literals)

    def scientific(self, value: float) -> Any:
        """Return a literal that no dialect takes for a decimal of fixed precision."""
        text = np.format_float_scientific(value, trim="-", exp_digits=1).replace("e+", "e")
        return self.exp.Literal(this=text, is_string=False)

    def cast(self, expression: Any, kind: str) -> Any:
        """Return the expression as a type, such as DOUBLE or TEXT."""
        if kind not in self._parsed:
            self._parsed[kind] = self.exp.DataType.build(kind)
        return self.exp.Cast(this=expression, to=self._parsed[kind].copy())

    def call(self, function: str, *arguments: Any) -> Any:
        """Return a call of a function, which is written as it is named."""
        return self.exp.Anonymous(this=function, expressions=list(arguments))

    def is_in(self, expression: Any, operands: Sequence[Any]) -> Any:
        """Test for one of some values. With none, return None for a test that is never true."""
        return self.exp.In(this=expression, expressions=list(operands)) if operands else None

    def any_of(self, tests: Iterable[Any]) -> Any:
        """Join the tests that are not None by OR. If there are none, return None."""
        return self._chain(self.exp.or_, [test for test in tests if test is not None])

    def all_of(self, tests: Iterable[Any]) -> Any:
        """Join the tests that are not None by AND. If there are none, return None."""
        return self._chain(self.exp.and_, [test for test in tests if test is not None])

    def _chain(self, join: Any, tests: list[Any]) -> Any:
        starts = range(0, len(tests), _LONGEST_CHAIN)
        chains = [join(*tests[start : start + _LONGEST_CHAIN], copy=False) for start in starts]
        if not chains:
            return None
        return balanced(lambda left, right: join(left, right, copy=False), chains)

    def negated(self, test: Any) -> Any:
        """Return the opposite test. None stays None."""
        if isinstance(test, self.exp.Not):
            return test.this
        return None if test is None else self.exp.not_(test, copy=False)

    def case(self, cases: Sequence[tuple[Any, Any]], otherwise: Any, of: Any = None) -> Any:
        """Return the result of the first true test, or of the first value that equals ``of``."""
        ifs = [self.exp.If(this=test, true=result) for test, result in cases]
        return self.exp.Case(this=of, ifs=ifs, default=otherwise) if ifs else otherwise


def inexpressible(value: Any) -> ValueError:
    """Return the error for a label that no SQL literal stands for."""
    return ValueError(
        f"SQL cannot express the {type(value).__name__} {value!r:.60}. Convert such labels to "
        "text or numbers before fitting."
    )
