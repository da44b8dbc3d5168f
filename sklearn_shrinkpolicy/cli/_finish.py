"""What every fitting command does first and last: check its outputs, then write them."""

import json
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from .._files import atomic_text
from .._optional import require
from .._printable import printable
from ..analysis import Analysis, Context, Line, answers_of, segment_rows
from ..display import segment_tree, write_report
from ..io import Labels
from ..moments import NO_NAMES
from ..parsing import ColumnFacts
from ..policies import SegmentFit, SegmentPolicy, fitted_as, save_policy, with_names, with_spellings
from ._output import write_tables, write_text
from ._policy import planned_split
from ._say import say, say_lines


def check_outputs(options: Namespace) -> None:
    """Refuse, before any work, to write over an input or where nothing can be written."""
    read = ("file", "policy", "costs", "shares", "regressors")
    inputs = (getattr(options, name, None) for name in read)
    taken = list(filter(None, inputs))
    for name in "out", "report", "analysis":
        path = getattr(options, name)
        if path is None:
            continue
        if any(_is_same_file(path, other) for other in taken):
            raise ValueError(
                f"--{name} {path} would overwrite another file of this command. Pick a new name."
            )
        real = Path(os.path.realpath(path))
        if (os.path.lexists(real) and not path.is_file()) or not real.parent.is_dir():
            raise ValueError(f"--{name} {path} must name a file in a folder that exists.")
        taken.append(path)
    if options.report:
        require("matplotlib", "cli")


def _is_same_file(path: Path, other: Path) -> bool:
    if os.path.realpath(path) == os.path.realpath(other):
        return True
    return path.exists() and other.exists() and os.path.samefile(path, other)


def context_of(
    options: Namespace, outcome: str | None, notes: Sequence[Line] = (), arm: Labels | None = None
) -> Context:
    """Return what the flags ask of the analysis."""
    return Context(
        planned_split=None if arm is None else planned_split(options, arm),
        require_evidence=options.require_evidence,
        outcome=outcome,
        is_summary=arm is None,
        saved_as=options.out and str(options.out),
        notes=notes,
        population=getattr(options, "population", None),
    )


def finish(
    analysis: Analysis,
    options: Namespace,
    spellings: Sequence[ColumnFacts] = (),
    table: pd.DataFrame | None = None,
) -> None:
    """Write the files, the analysis and the table. A terminal gets the analysis last, in view.

    ``spellings`` says how the file wrote X's columns, beyond its missing codes. A ``table``
    takes the place of the policy's summary.
    """
    if options.out:
        codes = ColumnFacts(tuple(getattr(options, "missing_codes", None) or ()))
        policy = with_spellings(
            analysis.policy, spellings or [codes] * analysis.policy.n_features_in_
        )
        policy = with_names(policy, NO_NAMES, answers_of(analysis).outcome)
        analysis = replace(analysis, policy=policy)
    try:
        written = _write_files(analysis, options)
    except OSError:
        say_lines(str(analysis))  # it may have taken long, and is not lost with the file
        raise
    text = "\n".join([str(analysis), "", *written])
    is_terminal = sys.stdout.isatty()
    if not is_terminal:
        say_lines(text)
    if table is None:
        _write_table(analysis.policy, options.format)
    else:
        labelled = table.reset_index(allow_duplicates=True)
        write_tables([labelled], options.format, table.index.nlevels)
    if is_terminal:
        say_lines(f"\n{text}")


def _write_files(analysis: Analysis, options: Namespace) -> list[str]:
    written = []
    if options.report:
        write_report(analysis, options.report)
        written.append(f"Wrote the report to {options.report}.")
    if options.analysis:
        with atomic_text(options.analysis) as file:
            json.dump(analysis.to_dict(), file, indent=1, ensure_ascii=False, allow_nan=False)
        written.append(f"Wrote the analysis to {options.analysis}.")
    if options.out:
        save_policy(analysis.policy, options.out, moments=not options.no_moments)
        written.append(f"Saved the recommended policy to {options.out}.")
    return list(map(printable, written))


def _write_table(policy: Any, form: str) -> None:
    if isinstance(policy, SegmentPolicy) and form == "table":
        rows = segment_rows(fitted_as(policy, SegmentFit))
        write_text(segment_tree(rows) + "\n")
        if any(row.action and row.words.also_holds for row in rows):
            say(
                "Some levels or blanks that the trial never had would be treated: see also_holds "
                "in --format csv. To leave them untreated, pass --handle-unknown control."
            )
        return
    summary = policy.summary()
    if "probability" in summary:
        say("posterior_std and probability (of beating the control) hold under the model.")
    write_tables([summary.reset_index(allow_duplicates=True)], form, summary.index.nlevels)
