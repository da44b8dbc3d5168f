"""The command that judges a saved policy on new rows."""

from argparse import Namespace

import numpy as np
import pandas as pd

from .._typing import Label
from ..analysis import analysis_of_logs
from ..evaluation import Experiment
from ..io import Source, open_source, typed_columns
from ..policies import Fit, fitted
from ._experiment_file import ExperimentFile
from ._finish import check_outputs, finish
from ._input import read_options
from ._predict import column_names, load, open_as_fitted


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
    analysis = analysis_of_logs(policy, experiment, context)
    assert analysis.by_segment is not None
    table = analysis.by_segment
    finish(
        analysis,
        options,
        table=table.fillna({"beaten_by": ""}) if options.format != "json" else table,
    )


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
