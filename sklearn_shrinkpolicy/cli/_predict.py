"""The commands that put a saved policy to use."""

import sys
from argparse import Namespace
from functools import partial
from itertools import starmap
from typing import Any

import pandas as pd

from .._checks import quietly, warn
from .._printable import printable
from .._typing import Array
from ..allocation import Caps
from ..exceptions import InputWarning, NewRowsWarning
from ..groups import ColumnSchema, RowIndex, Surprises, as_objects, check_columns, objects
from ..io import TableFile, open_source
from ..moments import label_array
from ..parsing import FOOTER_ROWS, find_footer
from ..policies import (
    ASSIGNED,
    Fit,
    Lottery,
    Usage,
    capped_choices,
    fitted,
    in_order_of_content,
    load_policy,
    to_sql,
)
from ._input import open_table, read_options
from ._output import write_tables, write_text


def load(options: Namespace) -> Any:
    """Read the saved policy that a command names."""
    if not options.policy.is_file():
        raise ValueError(f"{options.policy} does not exist. Save a policy first, with fit --out.")
    return load_policy(options.policy)


def column_names(fit: Fit, options: Namespace) -> list[str]:
    """Return the file's names for the columns that the policy was fitted on."""
    by = options.by or [str(name) for name in fit.plan.names or []]
    if len(set(by)) != fit.plan.n_columns:
        raise ValueError(
            f"Name the {fit.plan.n_columns} columns that hold the policy's groups with --by."
        )
    return by


def predict(options: Namespace) -> None:
    """Stream the file out with its decisions."""
    policy = load(options)
    fit = fitted(policy)
    by = column_names(fit, options)
    if options.segment and not fit.words:
        raise ValueError("--segment needs a policy that `shrinkpolicy segment` saved.")
    table = open_as_fitted(
        options, {by[position]: schema for position, schema in fit.plan.schemas.items()}
    )
    for name in filter(None, [options.name, options.segment]):
        if name in table.source.columns:
            raise ValueError(
                f"The file already has a column {name!r}. Pick another with --name or --segment."
            )

    decider = _Decider(fit, table, by, options)
    chunks = table.with_all_columns()
    if decider.caps is not None:  # every row competes with every other
        values, cells = zip(*chunks, strict=True)
        whole = pd.concat(values, ignore_index=True), pd.concat(cells, ignore_index=True)
        chunks = iter([whole])
    write_tables(starmap(decider.decided, chunks), options.format, len(table.source.columns))
    decider.warn()


def open_as_fitted(options: Namespace, schemas: dict[str, ColumnSchema]) -> TableFile:
    """Open the file, and read each of these columns by its schema."""
    source = open_source(options.file, list(schemas), read_options(options))
    numbers = [name for name, schema in schemas.items() if schema.kind == "number"]
    labels = [name for name in schemas if name not in numbers]
    known = {name: schema.facts for name, schema in schemas.items()}
    # with one decision for all, any column serves to count the rows
    table = open_table(
        options, labels if schemas else source.columns[-1:], numbers, source=source, known=known
    )

    decimal = options.decimal or ("." if source.delimiter == "," else ",")
    for name in labels:
        schema = schemas[name]
        if schema.kind == "date":
            table.labels[name].as_dates(schema.facts)
        else:
            table.labels[name].match(
                list(as_objects(schema.levels)), decimal, schema.facts.date_order
            )
    return table


def _lottery_for(options: Namespace, fit: Fit, columns: list[str]) -> Lottery | None:
    """Return any lottery that the flags ask for, if the file's columns allow it."""
    lottery = Lottery.of(options.unit, options.holdout, options.explore, options.salt, fit.arms)
    if lottery is None:
        return None
    check_columns([lottery.unit], columns)
    for name in (*lottery.propensity_names, ASSIGNED):
        if name in (*columns, options.name, options.segment):
            raise ValueError(f"--unit adds a column {name!r}, which is taken. Rename or drop that.")
    return lottery


class _Decider:
    """Adds the decisions to each chunk, and keeps count of what should be said at the end."""

    def __init__(self, fit: Fit, table: TableFile, by: list[str], options: Namespace) -> None:
        self._fit = fit
        self._table = table
        self._names = {position: table.name(by[position]) for position in fit.plan.schemas}
        self._options = options
        caps = options.n_treated, options.total_spend
        self.caps = None if caps == (None, None) else Caps(*caps)
        self._lottery = _lottery_for(options, fit, table.source.columns)
        self._log = Surprises()
        self._usage = Usage()
        self._n_done = 0
        self._n_unseen = 0

    def decided(self, values: pd.DataFrame, cells: pd.DataFrame) -> pd.DataFrame:
        """Add the new columns to the file's ``cells``, given the ``values`` that they spell."""
        fit = self._fit
        self._n_done += len(cells)
        n_footer = self._footer_rows(cells) if self._n_done == self._table.n_rows else 0
        n_rows = len(cells) - n_footer
        columns = {position: values[name].iloc[:n_rows] for position, name in self._names.items()}
        index = fit.plan.index_of(columns, n_rows, self._log)
        new = self._new_columns(index)
        if self.caps is not None:
            in_order = partial(in_order_of_content, cells.astype(str).to_numpy())
            with quietly():  # finding the rows' groups has said it
                choices = capped_choices(fit, columns, n_rows, self.caps, in_order, Surprises())
            new[self._options.name] = label_array(fit.arms)[choices]
            new.pop(f"{self._options.name}_chance", None)
        if self._lottery is not None:
            new |= self._drawn(self._lottery, cells.iloc[:n_rows], new[self._options.name])
        for name, column in new.items():
            cells[name] = objects([*column, *[None] * n_footer]) if n_footer else column
        return cells

    def _new_columns(self, index: RowIndex) -> dict[str, Array]:
        fit = self._fit
        options = self._options
        choices = fit.choices(index.keys)
        self._usage += fit.usage(index, choices) if fit.limits and not self.caps else Usage()
        self._n_unseen += int(index.to_rows(fit.groups.locate(index.keys) < 0).sum())

        by_group = {}
        if options.segment:
            rules = objects([*(words.rule for words in fit.words), None])  # the last for no segment
            by_group[options.segment] = rules[index.keys.column(0)]
        by_group[options.name] = label_array(fit.arms)[choices]
        if fit.settings.noise:
            by_group[f"{options.name}_chance"] = fit.probabilities(index.keys)[:, 1]
        return {name: index.to_rows(column) for name, column in by_group.items()}

    @staticmethod
    def _drawn(lottery: Lottery, cells: pd.DataFrame, decisions: Array) -> dict[str, Array]:
        decided = lottery.positions(decisions)
        assigned = lottery.assigned(cells[lottery.unit], decided)
        return lottery.propensity_columns(decided) | {ASSIGNED: label_array(lottery.arms)[assigned]}

    def _footer_rows(self, cells: pd.DataFrame) -> int:
        """Count the rows from one of totals on. Rows with as many cells as any are people's."""
        last = cells.iloc[1:].tail(FOOTER_ROWS)
        footer = find_footer(last.to_numpy(object).tolist(), self._fit.plan.known_levels)
        if footer is None or (cells.iloc[:, footer.column] == footer.word).sum() > 1:
            return 0
        label = f"{footer.word!r} in column {cells.columns[footer.column]!r}"
        n_filled = (last.notna() & (last.astype(str) != "")).sum(axis=1).tail(footer.n_rows)
        if (n_filled.iloc[1:] >= n_filled.iloc[0]).any():
            warn(
                f"A row near the end has {label}. If it holds totals, ignore its decision.",
                InputWarning,
            )
            return 0
        warn(
            f"The row with {label} is taken for totals. It gets no decision, nor does any note "
            "below.",
            InputWarning,
        )
        return footer.n_rows

    def warn(self) -> None:
        """Say what was odd in all the rows."""
        self._log.warn()
        self._usage.warn_if_past(self._fit.limits)
        if self._n_unseen:
            warn(
                f"{self._n_unseen:,} of {self._table.n_rows:,} rows are in groups that the policy "
                "was not fitted on.",
                NewRowsWarning,
            )


def sql(options: Namespace) -> None:
    """Print the expression, which a terminal gets only as harmless text."""
    names = ("dialect", "output", "unit", "holdout", "explore", "salt")
    lines = to_sql(load(options), **{name: getattr(options, name) for name in names}).split("\n")
    write_text("\n".join(map(printable, lines) if sys.stdout.isatty() else lines) + "\n")
