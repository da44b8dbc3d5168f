"""The command that judges a saved policy on new rows."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from .._checks import quietly
from .._typing import Label
from ..analysis import Check, analysis_of_logs, quoted
from ..evaluation import Experiment
from ..io import Source, open_source, reading, typed_columns
from ..policies import Fit, fitted
from ._experiment_file import ExperimentFile
from ._finish import check_outputs, finish
from ._input import read_options
from ._predict import column_names, load, open_as_fitted
from ._scan import SCANNED_COLUMNS


def evaluate(options: Namespace) -> None:
    """Judge the policy as it stands, with all the rows in memory."""
    policy = load(options)
    options.missing = options.missing or fitted(policy).outcome_settings.missing
    policy.missing = options.missing  # which a fitted policy applies to new rows
    fit = fitted(policy)
    check_outputs(options)
    names = column_names(fit, options)
    source = open_source(options.file, [options.outcome, options.treatment], read_options(options))
    options = _with_policys_flags(options, fit)

    data = ExperimentFile(options, [], source, arms=fit.arms)
    labels, numbers = data.table.whole()
    X = _columns_of_policy(options, fit, names, source, len(labels))
    outcome, context = data.outcome_of(X, labels, numbers, _compared(fit))
    experiment = Experiment.of(X, outcome, labels[data.treatment], data.design(labels, numbers))
    if check := _trials_missing_code(fit, outcome):
        context = replace(context, checks={**context.checks, "missing_outcomes": check})
    analysis = analysis_of_logs(policy, experiment, _first_rows(options, source), context)
    assert analysis.by_segment is not None
    table = analysis.by_segment
    finish(
        analysis,
        options,
        table=table.fillna({"beaten_by": ""}) if options.format != "json" else table,
    )


def _trials_missing_code(fit: Fit, outcome: pd.Series) -> Check | None:
    """Fail a check if the highest or lowest outcome is a code that meant missing in the trial.

    The code is not applied unasked, since it may have belonged to another column alone.
    """
    codes = {code for schema in fit.plan.schemas.values() for code in schema.facts.missing_codes}
    for code in sorted(codes):
        if pd.to_numeric(code, errors="coerce") in (outcome.min(), outcome.max()):
            return Check(
                False,
                f"The outcome holds {quoted(code)}, which meant missing in the trial, and is read "
                "as a number here. If it means missing, name it in --missing-codes.",
            )
    return None


def _first_rows(options: Namespace, source: Source) -> pd.DataFrame:
    """Return the start of the file with all its columns, in which identifiers are looked for."""
    places = list(range(min(len(source.columns), SCANNED_COLUMNS)))
    # A column that no flag names need not be readable.
    with quietly(), suppress(ValueError), reading(options.file):
        return next(iter(source.read(places)))[0].set_axis(source.columns[: len(places)], axis=1)
    return pd.DataFrame({"none": []})


def _compared(fit: Fit) -> tuple[Label, ...]:
    return () if fit.outcome_settings.treated is None else fit.arms


def _with_policys_flags(options: Namespace, fit: Fit) -> Namespace:
    """Return the options, with the metrics that the policy needs added to them.

    This command has no flags for the arms or the cost, so those options are set to None.
    """
    metrics = [*(options.metrics or ()), *fit.settings.measured]
    own = {"control": None, "treated": None, "cost_column": None, "metrics": metrics}
    return Namespace(**vars(options) | own)


def _columns_of_policy(
    options: Namespace, fit: Fit, names: list[str], source: Source, n_rows: int
) -> pd.DataFrame:
    """Return X. The columns that decide are read as ``predict`` reads them.

    The other columns of the fit only serve the checks and a trial refit, so the file may lack them.
    """
    schemas = fit.plan.schemas
    deciding = {names[position]: schema for position, schema in schemas.items()}
    columns = dict.fromkeys(names, np.zeros(n_rows))
    if deciding:
        table = open_as_fitted(options, deciding)
        values = pd.concat([part.reset_index(drop=True) for part in table.whole()], axis=1)
        columns |= {name: values[table.name(name)] for name in deciding}
    if others := [name for name in names if name not in deciding and name in source.columns]:
        columns |= dict(
            typed_columns(options.file, source, others, read_options(options))[0].items()
        )
    return pd.DataFrame(columns).set_axis(fit.plan.names or range(len(names)), axis=1)
