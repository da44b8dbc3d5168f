"""A whole table, with each column's type found from its cells."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._checks import check_choice, warn
from ..exceptions import InputWarning
from ..groups import as_names
from ..parsing import (
    ColumnFacts,
    MostlyDates,
    NumberFormat,
    mostly_dates,
    time_index,
    to_seconds,
    warn_of_strays,
    words_among_numbers,
)
from ._formats import open_source, reading
from ._labels import Labels, declared_codes, is_declared, without_declared
from ._source import MAX_LOADED_CELLS, ColumnNotes, ReadOptions, Source, check_cells, find_column
from ._table_file import TableFile, check_cells_are_whole


def read_table(
    path: str | os.PathLike[str],
    columns: str | Sequence[str] | None = None,
    *,
    sheet: str | None = None,
    member: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    missing_codes: Sequence[str | float] = (),
) -> pd.DataFrame:
    """Read a data file as the command does, or say what is wrong with it.

    Amounts become numbers, however they are written, and unambiguous dates become dates. A few
    stray words among them become missing, with a warning. Codes such as 007 stay text, and value
    labels become categories that remember their codes.

    Parameters
    ----------
    path : str or path
        Delimited text, JSON, Parquet, Feather, a workbook, or a Stata, SPSS, SAS or R file. It may
        be compressed. The content tells which, whatever the name.
    columns : str or list of str, default=None
        The columns to read, which also identify the header and the sheet. All by default.
    sheet : str, default=None
        A workbook's sheet, or a data frame in an rda file.
    member : str, default=None
        The file within a zip or tar archive.
    encoding, delimiter, decimal : str, default=None
        Detected unless given. The decimal mark is "." or ",".
    missing_codes : list, default=()
        Values that mean missing, such as 99.

    Returns
    -------
    DataFrame
        Its columns are named as they were asked for.

    See Also
    --------
    sklearn_shrinkpolicy.estimate_effects : Estimate each group's effect from a data frame.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_shrinkpolicy.io import read_table
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pay.csv")
    ...     _ = path.write_text("Pay by site\\nsite;pay\\n007;1.250,50 EUR\\n012;980,00 EUR\\n")
    ...     read_table(path).to_dict("list")
    {'site': ['007', '012'], 'pay': [1250.5, 980.0]}
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if delimiter is not None and (
        len(delimiter) != 1 or delimiter in '"\r\n' or not delimiter.isascii()
    ):
        raise ValueError(f"delimiter must be one ASCII character; got {delimiter!r}.")
    codes = tuple(map(str, as_names(missing_codes)))
    options = ReadOptions(sheet, encoding, delimiter, decimal, codes, member=member)
    wanted = as_names(columns)
    source = open_source(Path(path), wanted, options)
    return typed_columns(Path(path), source, wanted, options)[0]


def typed_columns(
    path: Path,
    source: Source,
    names: Sequence[str],
    options: ReadOptions,
    as_labels: Sequence[str] = (),
) -> tuple[pd.DataFrame, list[ColumnFacts]]:
    """Return these columns of a source, or all that have a name, and how the file wrote each."""
    positions = [find_column(name, source.columns) for name in names]
    positions = positions or [position for position, name in enumerate(source.columns) if name]
    check_cells_are_whole(source, positions, options)
    raw = _load(path, source, sorted(set(positions)))
    stated = {find_column(name, source.columns) for name in as_labels}

    number_format = NumberFormat(options.decimal, source.delimiter, options.missing_codes)
    numeric = [
        position
        for position in ([] if source.typed else sorted(set(raw) - stated))
        if _observe_if_numbers(number_format, source.columns[position], raw[position], options)
    ]
    number_format.settle()

    columns = []
    facts = []
    for position in positions:
        name = source.columns[position]
        if position in numeric:
            values = _numbers(number_format, name, raw[position])
            written = number_format.facts(name)
        else:
            values, written = _other(source, position, raw[position], options, position in stated)
        columns.append(pd.Series(values).reset_index(drop=True))
        facts.append(written)
    labels = list(names) or [source.columns[position] for position in positions]
    return pd.DataFrame(dict(enumerate(columns))).set_axis(labels, axis=1), facts


def _load(path: Path, source: Source, positions: list[int]) -> pd.DataFrame:
    chunks = []
    n_cells = 0
    with reading(path):
        for chunk, _ in source.read(positions):
            n_cells += chunk.size
            check_cells(n_cells, MAX_LOADED_CELLS)
            chunks.append(chunk)
    if not n_cells:
        raise ValueError(f"{path} has column names but no rows. Check that it was saved whole.")
    return pd.concat(chunks)


def _observe_if_numbers(
    form: NumberFormat, name: str, column: pd.Series, options: ReadOptions
) -> bool:
    strays = words_among_numbers(column, options.missing_codes)
    if strays is None:
        return False
    if strays:
        warn_of_strays(name, "numbers", strays, column.astype(str).str.strip().isin(strays).sum())
        form.known[name] = ColumnFacts(stray_words=tuple(strays))
    form.observe(name, column)
    return True


def _numbers(form: NumberFormat, name: str, column: pd.Series) -> Any:
    values = form.read(name, column)
    known = ~np.isnan(values)
    if np.isinf(values).any() or (values[known] % 1).any():
        return values
    if np.abs(values[known]).max(initial=0) < 2**53:
        return values.astype(np.int64) if known.all() else values
    with suppress(ValueError, OverflowError):  # long identifiers keep every digit
        whole = np.where(known, column.astype(str).str.strip(), "0").astype(np.int64)
        return whole if known.all() else pd.arrays.IntegerArray(whole, ~known)
    return values


def _other(
    source: Source, position: int, column: pd.Series, options: ReadOptions, is_stated: bool
) -> tuple[Any, ColumnFacts]:
    """Return labels, dates or truth values; or a typed column as it is, less its missing codes."""
    name = source.columns[position]
    notes = source.notes_of(position)
    facts = ColumnFacts(options.missing_codes)
    kind = pd.api.types.infer_dtype(column)
    if source.typed and not notes.value_labels and kind not in ("string", "categorical"):
        if kind in ("mixed", "unknown-array"):
            return column.infer_objects(), facts
        return _without_codes(column, notes, facts).infer_objects(), _declaring(
            column, notes, facts
        )
    if not is_stated and _is_labelled_measure(column, notes):
        table = TableFile(Path(os.devnull), options, [], [name], source=source)
        return table.whole()[1].iloc[:, 0], _declaring(column, notes, facts)

    labels = Labels(name, source.typed, notes, options.missing_codes)
    compact = labels.observe(column)
    labels.settle(options.decimal or ".")
    categorical = labels.read(compact)
    if notes.categorical or notes.value_labels:
        return categorical, facts
    dates = None if is_stated else _dates_in(categorical, name)
    if dates is None:
        return pd.Series(categorical.to_numpy(object, na_value=None)).infer_objects(), facts

    times = time_index(dates.times, dates.has_zone)
    facts = replace(facts, stray_words=dates.strays, date_order=dates.order)
    column = pd.Series(times.array.take(categorical.codes, allow_fill=True))
    return _without_codes(column, ColumnNotes(), facts), facts


def _without_codes(column: pd.Series, notes: ColumnNotes, facts: ColumnFacts) -> pd.Series:
    if notes.missing:
        column = without_declared(column, notes)
    if facts.missing_codes and pd.api.types.infer_dtype(column) in ("date", "datetime64"):
        times = time_index(column).tz_localize(None).to_numpy()
        return column.mask(np.isin(to_seconds(times), to_seconds(facts.absent_dates)))
    return column.mask(column.isin(facts.absent_numbers)) if facts.absent_numbers else column


def _declaring(column: pd.Series, notes: ColumnNotes, facts: ColumnFacts) -> ColumnFacts:
    """Add the file's own missing codes, which a later export will no longer declare."""
    if not notes.missing:
        return facts
    return replace(facts, missing_codes=facts.missing_codes + declared_codes(column, notes))


def _is_labelled_measure(column: pd.Series, notes: ColumnNotes) -> bool:
    """Tell whether a column with value labels is a measurement with a few special codes.

    It is taken for one if most of its distinct numbers have no label.
    """
    if not notes.value_labels:
        return False
    cells = [cell for cell in column.dropna().unique().tolist() if not isinstance(cell, str)]
    cells = [cell for cell in cells if not is_declared(cell, notes)]
    return 2 * sum(cell not in notes.value_labels for cell in cells) > len(cells)


def _dates_in(categorical: pd.Categorical, name: str) -> MostlyDates | None:
    levels = categorical.categories.tolist()
    counts = np.bincount(categorical.codes.astype(int) + 1, minlength=len(levels) + 1)[1:]
    try:
        return mostly_dates(levels, counts, name, strict=True)
    except ValueError as error:
        warn(f"{error} They were left as text.", InputWarning)
        return None
