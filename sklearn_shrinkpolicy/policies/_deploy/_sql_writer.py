"""Values and comparisons, as each SQL dialect needs them."""

import math
import re
import uuid
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import is_number
from ..._optional import require
from ..._typing import Array, Label, Name
from ...groups import ColumnSchema, as_objects, plain
from ...moments import balanced
from ...parsing import ColumnFacts, widen

_SPARK = ("spark", "databricks")


class Writer:
    """Builds sqlglot expressions whose results agree with ours."""

    def __init__(self, dialect: str, schemas: Iterable[ColumnSchema]) -> None:
        self._schemas = {schema.name: schema for schema in schemas}
        self.exp = require("sqlglot", "sql").exp
        self.dialect = dialect
        self._defined: dict[Name, Any] = {}

    def text(self, expression: Any) -> str:
        """Return the SQL."""
        return expression.sql(self.dialect, pretty=True)

    def define(self, name: Name, number: Any) -> None:
        """Let this name stand for a number that is derived from columns."""
        self._defined[name] = self.exp.Paren(this=number)
        self._schemas[name] = ColumnSchema(name, "number", np.zeros(0), ColumnFacts())

    def filled(self, template: str, **parts: Any) -> Any:
        """Parse a template of ours in this dialect, and put each part in place of its name."""
        parsed = require("sqlglot", "sql").parse_one(template, dialect=self.dialect)
        return parsed.transform(
            lambda node: parts[node.name].copy() if isinstance(node, self.exp.Column) else node
        )

    def column(self, name: Name, like: Any = None) -> Any:
        """Return a column with NULL for its missing codes, fit to compare with a value ``like``."""
        if name in self._defined:
            return self._defined[name].copy()
        barred = "${" if self.dialect in _SPARK else "." if self.dialect == "bigquery" else "\0"
        if "\0" in str(name) or barred in str(name) or not str(name):
            raise ValueError(f"SQL cannot name the column {name!r}. Rename it, and fit again.")
        column = self.exp.Column(this=self._identifier(str(name)))
        schema = self._schemas[name]
        if isinstance(like, pd.Timestamp) or (schema.kind == "date" and _missing_codes(schema)):
            column = self._instant(column)
        for code in _missing_codes(schema):
            column = self.exp.Nullif(this=column, expression=self._operand(code))
        if schema.blank_word is not None:
            return self.exp.Coalesce(this=column, expressions=[self.value(schema.blank_word)])
        return column

    def unless_undated(self, expression: Any) -> Any:
        """SQLite takes a text that it cannot read as a time for NULL. Give such a row no arm."""
        exp = self.exp
        tests = []
        for name, schema in self._schemas.items():
            if self.dialect == "sqlite" and schema.kind == "date":
                column = exp.Column(this=self._identifier(str(name)))
                is_unread = self._instant(column.copy()).is_(exp.null())
                tests.append((exp.and_(is_unread, column.neq(self.value(""))), exp.null()))
        return self.case(tests, expression)

    def _identifier(self, name: str) -> Any:
        """SQLite takes an unknown name in double quotes for text, but not one in backticks."""
        if self.dialect != "sqlite":
            return self.exp.Identifier(this=name, quoted=True)
        in_backticks = f"`{name.replace('`', '``')}`"
        if '"' not in name:
            return self.exp.Identifier(this=in_backticks, quoted=False)
        if "\n" in name:
            raise ValueError(f"SQL cannot name the column {name!r}. Rename it, and fit again.")
        return self.exp.Var(this=in_backticks)  # an identifier would double its quotes

    def _instant(self, expression: Any) -> Any:
        """SQLite keeps times as text, in more than one spelling."""
        if self.dialect != "sqlite":
            return expression
        return self.call("JULIANDAY", expression)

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
        raise ValueError(
            f"SQL cannot express the {type(value).__name__} {value!r:.60}. Convert such labels to "
            "text or numbers before fitting."
        )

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
        kind = self.exp.DataType.build("TIMESTAMPTZ" if value.tz else without_zone)
        return self.exp.Cast(this=text, to=kind)

    def _string(self, text: str) -> Any:
        # Spark fills in ${name} before it parses, so that is written in two pieces
        pieces = re.split(r"(?<=\$)(?=\{)", text) if self.dialect in _SPARK else [text]
        literals = map(self.exp.Literal.string, pieces)
        return reduce(lambda head, tail: self.exp.DPipe(this=head, expression=tail), literals)

    def _operand(self, value: Any) -> Any:
        literal = self.value(value)
        return self._instant(literal) if isinstance(value, pd.Timestamp) else literal

    def is_missing(self, name: Name, numeric: bool) -> Any:
        """Test for NULL; among numbers for NaN too, and among texts for the words for a blank."""
        exp = self.exp
        column = self.column(name)
        null = column.is_(exp.null())
        if words := _words_for_blank(self._schemas[name]):
            listed = list(map(self.value, words))
            return exp.or_(null, exp.In(this=exp.cast(column, "TEXT"), expressions=listed))
        if not numeric or self.dialect == "sqlite":
            return null
        if self.dialect in ("bigquery", "trino"):
            return exp.or_(null, self.call("IS_NAN", exp.cast(column, "DOUBLE")))
        return exp.or_(
            null, exp.cast(column, "DOUBLE").eq(exp.cast(exp.Literal.string("NaN"), "DOUBLE"))
        )

    def is_in(self, name: Name, levels: Sequence[Any] | Array) -> Any:
        """Test for one of these levels, or for a number in one of these intervals."""
        if isinstance(levels[0], pd.Interval):
            ranges = (self.between(name, level.left, level.right, level.closed) for level in levels)
            return self.exp.or_(*ranges)
        if len(set(map(_kind_of, levels))) > 1:
            raise ValueError(
                f"Column {name!r} mixes kinds of value, which no SQL column does. Convert it."
            )
        values = [*levels, *filter(None, map(_as_float32, levels))]
        return self.exp.In(
            this=self.column(name, levels[0]), expressions=list(map(self._operand, values))
        )

    def between(self, name: Name, low: Any, high: Any, closed: str) -> Any:
        """Test for a range, either end of which may be None or infinite."""
        tests = [
            self._inside(name, end, is_upper, inclusive=closed in (side, "both"))
            for end, side, is_upper in ((low, "left", False), (high, "right", True))
            if end is not None and not (is_number(end) and math.isinf(end))
        ]
        return self.exp.and_(*tests) if tests else self.exp.true()

    def _inside(self, name: Name, end: Any, is_upper: bool, inclusive: bool) -> Any:
        """Test one end of a range. What a 4-byte column holds for it counts as equal to it."""
        exp = self.exp
        column = self.column(name, end)
        if is_upper:
            comparison = exp.LTE if inclusive else exp.LT
        else:
            comparison = exp.GTE if inclusive else exp.GT
        test = comparison(this=column, expression=self._operand(end))

        twin = _as_float32(end)
        if not twin or name in self._defined:
            return test
        twin_is_outside = (twin > end) == is_upper
        if inclusive and twin_is_outside:
            return exp.or_(test, column.eq(self.value(twin)))
        if not inclusive and not twin_is_outside:
            return exp.and_(test, exp.not_(column.eq(self.value(twin))))
        return test

    def case(self, cases: Sequence[tuple[Any, Any]], otherwise: Any, of: Any = None) -> Any:
        """Return the result of the first true test, or of the first value that equals ``of``."""
        ifs = [self.exp.If(this=test, true=result) for test, result in cases]
        return self.exp.Case(this=of, ifs=ifs, default=otherwise) if ifs else otherwise

    def scientific(self, value: float) -> Any:
        """Return a literal that no dialect takes for a decimal of fixed precision."""
        text = np.format_float_scientific(value, trim="-", exp_digits=1).replace("e+", "e")
        return self.exp.Literal(this=text, is_string=False)

    def as_double(self, expression: Any) -> Any:
        """Return the expression as an 8-byte number."""
        return self.exp.Cast(this=expression, to=self.exp.DataType.build("DOUBLE"))

    def double(self, value: float) -> Any:
        """Return an 8-byte number."""
        return self.as_double(self.scientific(value))

    def sum(self, parts: Sequence[Any]) -> Any:
        """Return the sum, in brackets."""
        exp = self.exp
        return balanced(
            lambda left, right: exp.Paren(this=exp.Add(this=left, expression=right)), parts
        )

    def greatest(self, parts: Sequence[Any]) -> Any:
        """Return the largest of several numbers, none of which is NULL."""
        return self.call("MAX" if self.dialect == "sqlite" else "GREATEST", *parts)

    def clip(self, number: Any, low: float, high: float) -> Any:
        """Return a number, cut off at ``low`` and ``high``."""
        at_least_low = self.greatest([number, self.double(low)])
        least = "MIN" if self.dialect == "sqlite" else "LEAST"
        return self.call(least, at_least_low, self.double(high))

    def call(self, function: str, *arguments: Any) -> Any:
        """Return a call of a function, which is written as it is named."""
        return self.exp.Anonymous(this=function, expressions=list(arguments))


def _missing_codes(schema: ColumnSchema) -> Sequence[Any]:
    """Return the codes that a column of this one's type can hold."""
    if schema.kind == "date":
        return schema.facts.absent_dates
    kinds = set(map(_kind_of, as_objects(schema.levels[:20])))
    if schema.kind == "number" or kinds == {float}:
        return schema.facts.absent_numbers
    return schema.facts.missing_codes if kinds == {str} else ()


def _words_for_blank(schema: ColumnSchema) -> list[str]:
    """Return how exports write a blank, in a column of text that had blanks."""
    levels = as_objects(schema.levels).tolist()
    if not schema.facts.has_blanks or set(map(_kind_of, levels[:20])) != {str}:
        return []
    return [word for word in ("", "NA") if word not in levels]


def _kind_of(level: Label) -> type:
    return float if is_number(level) else type(plain(level)).__mro__[-2]


def _as_float32(value: Any) -> float | None:
    """Return what a 4-byte column holds for this number, if that is another that we take for it."""
    if not isinstance(value, float) or not abs(value) < 1e5:
        return None
    twin = float(np.float32(value))
    return twin if twin != value == widen(np.array([twin]))[0] else None
