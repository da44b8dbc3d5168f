"""Whether some rows can judge a fitted policy at all, and what could void their verdict."""

from typing import Any

import numpy as np
import pandas as pd

from .._options import option
from ..effects import origin_of
from ..evaluation import Experiment
from ..moments import TooFewRowsError, metric_columns
from ..policies import Fit, SegmentFit, TableFit
from ._context import Line
from ._evidence import last_fit
from ._log_checks import AS_IN_A_TRIAL


def check_new_rows(policy: Any, experiment: Experiment) -> None:
    """Raise unless the rows are new, compare some arms, and measure what the policy weighs."""
    fit = last_fit(policy)
    is_ratio = fit.moments is not None and fit.moments.design.has_denominator
    if is_ratio or (isinstance(fit, TableFit) and origin_of(fit.rules[0].effects).logs):
        raise ValueError(
            "The policy was fitted on ratios, so its effects and its cost are not in the units of "
            "a row's outcome. Estimate the same ratios from the new rows, and compare the tables."
        )
    stated = experiment.design.metrics
    passed = {} if stated is None else metric_columns(stated)
    if lacking := [name for name in fit.settings.measured if name not in passed]:
        raise ValueError(
            f"The policy's cost or guardrails refer to the metrics {lacking}, which the new rows "
            "lack. Add those columns to X, or pass them in metrics."
        )
    if experiment.are_rows_of(policy):
        raise ValueError(
            "These are the rows that the policy was fitted on, so its gain on them is biased "
            "upward. Judge it on new rows, or fit a policy on these and analyse that."
        )
    if pd.Series(np.asarray(experiment.treatment)).nunique() < 2:
        raise TooFewRowsError(
            "Everyone in these rows got the same arm, so they cannot show what the policy gains. "
            f"Launch it with {option('holdout')}."
        )


def what_could_void(fit: Fit, experiment: Experiment, checks: pd.DataFrame) -> list[Line]:
    """Name what would void the verdict, and that the rows themselves cannot show."""
    lines = []
    if checks["message"]["assignment"].startswith(AS_IN_A_TRIAL):
        text = (
            "These look like the rows of a trial. If the policy was fitted on any of them, its "
            "gain is biased upward, and the confidence statements do not hold."
        )
        lines.append(Line("Caution", text))
    design = fit.design if isinstance(fit, SegmentFit) else fit.moments and fit.moments.design
    if design and design.has_cluster and experiment.design.cluster is None:
        text = (
            "The trial had clusters. If these rows were assigned in clusters too, pass "
            f"{option('cluster')}, or the intervals are too narrow."
        )
        lines.append(Line("Caution", text))
    return lines
