"""The column of the arms that a lottery gives, added inside a frame's own engine."""

from functools import partial
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ..._typing import Table
from ...groups import select, split_table
from ...moments import find_engine, label_array, with_columns_at
from ._lottery import Lottery
from ._sql._lottery import SqlLottery
from ._sql._writer import Writer

ASSIGNED = "assigned"
_EXACT_BELOW = {nw.Float32: 2**24, nw.Float64: 2**53}  # whole numbers that keep all their digits


def with_assigned(data: Table, lottery: Lottery, decision: str) -> Any:
    """Add the assigned arms to a frame that holds the policy's in the column ``decision``."""
    in_memory = partial(_in_memory, lottery, decision)
    engine = find_engine(data)
    if engine is None:
        return in_memory(data)
    if engine.library == "dask":
        return data.map_partitions(in_memory, meta=in_memory(data._meta))
    if engine.library == "polars":  # which has no MD5 of its own
        schema = data.collect_schema()
        schema[ASSIGNED] = schema[decision]
        # A later filter or selection may name the new column, so it must not move before this step.
        in_place = {"predicate_pushdown": False, "projection_pushdown": False}
        return data.map_batches(in_memory, schema=schema, streamable=True, **in_place)
    if engine.library == "duckdb":
        return data.project(f"*, {_as_sql(data, lottery, decision, 'duckdb')}")
    return data.selectExpr("*", _as_sql(data, lottery, decision, "spark"))


def _in_memory(lottery: Lottery, decision: str, data: Table) -> Any:
    positions = np.zeros(0, dtype=np.intp)
    if len(data):
        units, decisions = split_table(select(data, [lottery.unit, decision]))[0]
        decided = lottery.positions(decisions)
        if (decided < 0).any():
            raise ValueError("The table has gained new groups since apply_policy. Call it again.")
        positions = lottery.assigned(units, decided)
    return with_columns_at(data, {ASSIGNED: label_array(lottery.arms)}, positions)


def _as_sql(data: Table, lottery: Lottery, decision: str, dialect: str) -> str:
    sql = Writer(dialect)
    unit = sql.column(lottery.unit)
    exact_below = _EXACT_BELOW.get(type(nw.from_native(data).collect_schema()[lottery.unit]))
    if exact_below:  # Spark would write ten million as 1.0E7
        is_small = sql.exp.LT(this=sql.call("ABS", unit.copy()), expression=sql.value(exact_below))
        is_exact = sql.all_of([is_small, unit.eq(sql.call("FLOOR", unit.copy()))])
        unit = sql.case([(is_exact, sql.cast(unit, "BIGINT"))], sql.value(None))
    assigned = SqlLottery(sql, lottery, unit).assigned(sql.column(decision))
    return f"{sql.text(assigned)} AS {ASSIGNED}"
