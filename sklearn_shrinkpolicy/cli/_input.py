"""Opening the file that a command names."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from .._checks import warn
from ..exceptions import InputWarning
from ..io import Labels, ReadOptions, TableFile


def open_table(
    options: Namespace,
    labels: Sequence[str | None],
    numbers: Sequence[str | None] = (),
    **more: Any,
) -> TableFile:
    """Read the columns that are named; None stands for a flag that was not given."""
    wanted = ([name for name in names if name is not None] for names in (labels, numbers))
    return TableFile(options.file, read_options(options), *wanted, **more)


def read_options(options: Namespace) -> ReadOptions:
    """Collect the flags on how to read."""
    codes = tuple(options.missing_codes or ())
    lenient = getattr(options, "missing", "drop") == "drop"
    return ReadOptions(
        options.sheet,
        options.encoding,
        options.delimiter,
        options.decimal,
        codes,
        lenient,
        options.member,
    )


def settle_groups(table: TableFile, by: list[str]) -> dict[str, Labels]:
    """Decide what the group columns' cells mean."""
    groups = {table.name(name): table.labels[name] for name in by}
    if len(groups) < len(by):
        raise ValueError(f"--by names a column twice: {by}. Give each once.")
    for name, labels in groups.items():
        labels.settle(table.decimal)
        if labels.n_blank:
            warn(
                f"Column {name!r} is blank in {labels.n_blank:,} rows; blank counts as a level of "
                "its own.",
                InputWarning,
            )
    return groups
