"""The scorecard of a policy's logs.

In logs, the policy gave different arms to different kinds of people, so the arms' plain means
cannot be compared. The scorecard instead estimates the mean if everyone had been given each arm.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._checks import quietly
from ..evaluation import UNMEASURED, Experiment, ScoredPolicy, Terms
from ..groups import numbers
from ..moments import metric_columns
from ._scorecard import LIFT, metrics_frame


def scorecard_and_metrics(
    policy: Any, experiment: Experiment, confidence: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return each arm's mean if everyone had it, and the policy's change of each metric."""
    plain_terms = Terms(cost=0.0, greater_is_better=True)
    unadjusted = replace(experiment.design, covariates=None)
    is_left_out = np.isnan(numbers(experiment.outcome, "y").astype(float))

    def scored_on(rows: Experiment, with_covariates: bool) -> ScoredPolicy:
        with quietly():  # scoring the outcome has said it
            rows = rows if with_covariates else replace(rows, design=unadjusted)
            return ScoredPolicy(policy, plain_terms, rows)

    plain = scored_on(experiment, with_covariates=False)
    scorecard = _by_arm(plain, confidence)
    scorecard.insert(0, "n", plain.rows.table.sums.count.sum(axis=0).round().astype(int))
    adjusted = np.full((len(scorecard), len(LIFT)), np.nan)
    if experiment.design.covariates is not None:
        adjusted = _by_arm(scored_on(experiment, True), confidence)[LIFT].to_numpy()
    scorecard[[f"adjusted_{name}" for name in LIFT]] = adjusted

    changes = {}
    stated = experiment.design.metrics
    for name, column in ({} if stated is None else metric_columns(stated)).items():
        of_metric = replace(
            experiment, outcome=np.where(is_left_out, np.nan, numbers(column, name))
        )
        scored = scored_on(of_metric, with_covariates=False)
        scorecard = scorecard.join(_by_arm(scored, confidence).add_prefix(f"{name}_"))
        if experiment.design.covariates is not None:
            scored = scored_on(of_metric, with_covariates=True)
        change = scored.gain(scored.rows.probabilities, scored.everyone_gets(0))
        interval = change.estimate(confidence).confidence_interval
        changes[name] = [scorecard[f"{name}_mean"].iloc[0], change.value, *interval]
    return scorecard, metrics_frame(changes)


def _by_arm(scored: ScoredPolicy, confidence: float) -> pd.DataFrame:
    """Return each arm's mean if everyone had it, and its plain and relative lifts."""
    control = scored.everyone_gets(0)
    records = []
    for arm in range(len(scored.rows.table.arms)):
        everyone = scored.everyone_gets(arm)
        record = [scored.welfare(everyone).value]
        for compare in (scored.gain, scored.ratio):
            lift = compare(everyone, control) if arm else UNMEASURED
            record += [lift.value, *lift.estimate(confidence).confidence_interval]
        records.append(record)
    columns = ["mean", *LIFT, *(f"relative_{name}" for name in LIFT)]
    return pd.DataFrame(records, pd.Index(list(scored.rows.table.arms), name="arm"), columns)
