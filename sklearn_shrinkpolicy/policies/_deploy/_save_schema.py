"""The schema of a saved policy's columns. Their levels are saved with its groups or features."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ..._checks import check_choice, check_number
from ..._typing import Json
from ...moments import NO_DESIGN, NamedColumns
from ...parsing import ORDERS, ColumnFacts
from .._fitted._fit import Fit
from ._json import dump_value, load_value


def dump_schema(fit: Fit, has_rows: bool) -> list[Json]:
    """Return an entry for each column that decisions depend on."""
    entries = []
    for position, schema in fit.plan.schemas.items():
        observed = fit.facts.get(position, ColumnFacts())
        facts = replace(schema.facts, extent=observed.extent)  # and not what stands in for one
        facts = facts if has_rows else facts.without_rows()
        entries.append(
            {
                "column": position,
                "kind": schema.kind,
                "missing_codes": list(facts.missing_codes),
                "stray_words": list(facts.stray_words),
                "decimal": facts.decimal,
                "date_order": facts.date_order,
                "percent": facts.percent,
                "has_blanks": facts.has_blanks,
                "blank_share": facts.blank_share,
                "range": facts.extent and list(facts.extent),
            }
        )
    return entries


def with_schema(fit: Fit, entries: Sequence[Json]) -> Fit:
    """Undo :func:`dump_schema`. A column with no entry, as in an older file, gets no facts."""
    schemas = fit.plan.schemas
    for entry in entries:
        if schemas[entry["column"]].kind != entry["kind"]:
            raise ValueError("its schema does not match its columns")
    return replace(fit, facts={entry["column"]: _load_facts(entry) for entry in entries})


def _load_facts(entry: Json) -> ColumnFacts:
    check_choice("date_order", entry["date_order"], ("", *ORDERS))
    check_choice("percent", entry["percent"], (True, False))
    if entry["decimal"] not in (None, ".", ",") or entry["has_blanks"] not in (None, True, False):
        raise ValueError("its schema has an unknown decimal mark or blank flag")
    share = entry["blank_share"]
    extent = None
    if entry["range"] is not None:
        low, high = entry["range"]
        extent = check_number("range", low), check_number("range", high, low)
    return ColumnFacts(
        missing_codes=_texts(entry["missing_codes"]),
        stray_words=_texts(entry["stray_words"]),
        decimal=entry["decimal"],
        date_order=entry["date_order"],
        percent=entry["percent"],
        has_blanks=entry["has_blanks"],
        blank_share=None if share is None else check_number("blank_share", share, 0, 1),
        extent=extent,
    )


def _texts(values: Any) -> tuple[str, ...]:
    if not isinstance(values, list) or not all(isinstance(value, str) for value in values):
        raise ValueError("its schema has codes that are not text")
    return tuple(values)


def dump_named(named: NamedColumns) -> Json:
    """Return the arguments of ``fit`` that named columns of X."""
    return {argument: dump_value(value) for argument, value in named.arguments.items()}


def load_named(saved: Json) -> NamedColumns:
    """Undo :func:`dump_named`."""
    named = NamedColumns({argument: load_value(value) for argument, value in saved.items()})
    if not set(saved) <= {"treatment", *vars(NO_DESIGN)} or len(named.columns) < len(saved):
        raise ValueError("its named columns are not arguments of fit")
    return named
