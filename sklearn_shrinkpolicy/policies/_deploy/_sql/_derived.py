"""A derived column as SQL."""

from typing import Any

import numpy as np

from ....groups import ColumnSchema
from ....parsing import ColumnFacts
from ....segments import DatePart, Feature, Relation
from ._column import OrderedColumn, TimeColumn


class DerivedNumber(OrderedColumn):
    """The number that a ``feature`` works out from its ``sources``. It is missing if they are."""

    def __init__(self, feature: Feature, sources: list[OrderedColumn]) -> None:
        schema = ColumnSchema(feature.name, "number", np.zeros(0), ColumnFacts())
        super().__init__(sources[0].sql, schema)
        self._sources = sources
        derivation = feature.derivation
        assert derivation is not None
        self._is_relation = isinstance(derivation, Relation)
        if isinstance(derivation, DatePart):
            self._number = self._date_part(derivation)
        else:
            self._number = self._relation(derivation)

    def _date_part(self, part: DatePart) -> Any:
        sql = self.sql
        (source,) = self._sources
        if sql.dialect == "sqlite" and part.zone not in ("", "UTC"):
            raise ValueError(
                f"The policy reads the {part.operation} of {source.schema.name!r} in {part.zone}, "
                "and SQLite has no time zones. Store local times without a zone, and fit on those."
            )
        time = sql.apply("local" if part.zone else "clock", source.operand, part.zone)
        return sql.apply(part.operation, time)

    def _relation(self, relation: Relation) -> Any:
        sql = self.sql
        first, second = map(self._as_double, self._sources)
        if relation.is_ratio:
            second = sql.exp.Nullif(this=second, expression=sql.value(0))
        return relation.arithmetic(first, second)

    def _as_double(self, source: OrderedColumn) -> Any:
        value = source.operand
        if isinstance(source, TimeColumn):
            value = self.sql.apply("zoned seconds" if source.has_zone else "seconds", value)
        return self.sql.cast(value, "DOUBLE")

    @property
    def operand(self) -> Any:
        return self.sql.exp.Paren(this=self._number.copy())

    def _literal(self, value: Any) -> Any:
        return self.sql.value(value)

    def _missing_tests(self) -> list[Any]:
        tests = [source.is_missing() for source in self._sources]
        if self._is_relation:  # a ratio to 0, or infinity less infinity
            tests += [self.operand.is_(self.sql.exp.null()), self.sql.apply("is nan", self.operand)]
        return tests

    def is_unread(self) -> None:
        """Return no test, because the source columns are tested for unread values."""
