"""A lottery in SQL. Its numbers are compared as hexadecimal text, which needs no conversion."""

from typing import Any

from .._lottery import N_PLACES, WHOLE_NUMBER, Lottery
from ._dialects import template_of
from ._writer import Writer

# How a database writes a large floating-point number, whose digits cannot be trusted.
_SCIENTIFIC = "^-?[0-9]([.][0-9]+[eE][+]?|[eE][+])[0-9]+$"
_DIGITS = 8  # the hexadecimal digits in a number of 32 bits


class SqlLottery:
    """Writes the outputs of a lottery, for units that a given expression identifies."""

    def __init__(self, sql: Writer, lottery: Lottery, unit: Any) -> None:
        if not template_of("md5", sql.dialect):
            raise ValueError(
                f"{sql.dialect} has no MD5 function, by which units are assigned. Assign them with "
                "apply_policy, and load the result as a table."
            )
        self._sql = sql
        self._lottery = lottery
        self._text = sql.call("TRIM", sql.cast(unit, "TEXT"))

    def assigned(self, decision: Any) -> Any:
        """Return the arm that is given. It is NULL with no decision, or with no identifier."""
        sql = self._sql
        arms = self._lottery.arms
        by_decision = [
            (sql.value(arm), sql.case(self._overruled(), sql.value(arm))) for arm in arms
        ]
        return self._if_identified(sql.case(by_decision, sql.value(None), of=decision))

    def propensity(self, decision: Any, arm: int) -> Any:
        """Return the probability of the arm at this position."""
        sql = self._sql
        probabilities = self._lottery.propensities[:, arm].tolist()
        by_decision = [
            (sql.value(label), sql.scientific(probability))
            for label, probability in zip(self._lottery.arms, probabilities, strict=True)
        ]
        return self._if_identified(sql.case(by_decision, sql.value(None), of=decision))

    def _if_identified(self, result: Any) -> Any:
        sql = self._sql
        is_unusable = sql.apply("contains", self._text, f"^$|^[nN]a[nN]$|{_SCIENTIFIC}")
        return sql.case([(sql.negated(is_unusable), result)], sql.value(None))

    def _overruled(self) -> list[tuple[Any, Any]]:
        """Return the cases that overrule the policy: the holdout, and then exploration."""
        sql = self._sql
        lottery = self._lottery
        arms = lottery.arms
        cases = []
        if lottery.holdout:
            cases.append((self._is_below(0, lottery.end_of_holdout), sql.value(arms[0])))
        if lottery.explore:
            picks = [
                (self._is_below(1, end), sql.value(arm))
                for arm, end in zip(arms[:-1], lottery.arm_starts[1:], strict=True)
            ]
            is_explored = sql.negated(self._is_below(0, lottery.start_of_explored))
            cases.append((is_explored, sql.case(picks, sql.value(arms[-1]))))
        return cases

    def _is_below(self, number: int, end: int) -> Any:
        """Test whether the unit's first (0) or second (1) number is below an end."""
        sql = self._sql
        if end == N_PLACES:
            return sql.value(True)
        groups = "$1$2" if sql.dialect in ("spark", "databricks", "trino") else r"\1\2"
        patterns = sql.value(WHOLE_NUMBER), sql.value(groups)
        spelled = sql.call("REGEXP_REPLACE", self._text.copy(), *patterns)
        salted = sql.exp.DPipe(this=sql.value(f"{self._lottery.salt}:"), expression=spelled)
        span = sql.value(1 + _DIGITS * number), sql.value(_DIGITS)
        digits = sql.call("SUBSTRING", sql.apply("md5", salted), *span)
        return sql.exp.LT(this=digits, expression=sql.value(f"{end:0{_DIGITS}x}"))
