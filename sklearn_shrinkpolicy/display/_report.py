"""One self-contained page for someone who must decide, and will not open Python."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from typing import Any

from .._checks import quietly, warn
from .._docs import documented
from .._files import atomic_text
from .._html import render
from .._text import level_text
from .._typing import (
    ColumnLike,
    Estimator,
    Table,
    TableLike,
    Vector,
)
from ..analysis import (
    Analysis,
    Context,
    analysis_of_folds,
    analysis_of_groups,
    analysis_of_logs,
    analysis_of_table,
    answers_of,
    as_it_was_fitted,
    check_policy,
    has_tuned_kappa,
    last_fit,
)
from ..evaluation import Experiment, GainCurve, random_folds, read_logs
from ..exceptions import NewRowsWarning
from ..moments import RowDesign, outcome_name
from ..policies import DECISIONS_ONLY, BasePolicy, SegmentFit, as_policy, needs_rows
from ._curve import GainCurveDisplay
from ._details import drift_details, group_details, segment_details
from ._page import svg


@documented
def write_report(
    policy: Analysis | Estimator,
    path: str | os.PathLike[str],
    X: TableLike | None = None,
    y: TableLike | None = None,
    treatment: ColumnLike | None = None,
    *,
    title: str = "Whom to treat",
    outcome: str | None = None,
    **design: Any,
) -> None:
    """Write an analysis as one HTML page, which needs no network.

    It answers the four questions of :func:`~sklearn_shrinkpolicy.analyze`. The details follow: each
    group's or segment's effect, the worst case if κ was stated, and the assumptions.

    Parameters
    ----------
    policy : Analysis, or a fitted policy or Pipeline
        A policy is analysed as it is fitted. On other rows than those of its fit, it is judged as
        by ``analyze`` with ``refit=False``, and a warning says so. Lists are cut at the 1,000
        largest groups.
    path : str or path
        The file to write. It is replaced only once the page is complete.
    $X
    $y
    $treatment
    title : str, default="Whom to treat"
        The page's heading.
    outcome : str, default=None
        The name of the outcome, whose units all figures are in.
    **design : dict
        The other arguments that ``fit`` got with those rows, such as ``propensity``.

    See Also
    --------
    sklearn_shrinkpolicy.analyze : Analyse an experiment, and recommend a policy.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.display import write_report
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "report.html")
    ...     write_report(policy, path, outcome="earnings")
    ...     path.exists()
    True
    """
    if X is None and design:
        raise TypeError(f"write_report got the unexpected arguments {list(design)}.")
    if isinstance(policy, Analysis):
        if X is not None:
            raise ValueError("An Analysis needs no rows. Call write_report(analysis, path).")
        analysis = policy
    else:
        context = Context(outcome=outcome or outcome_name(y))
        analysis = _analysis_of(policy, X, y, treatment, RowDesign(**design), context)

    page = _page(analysis, title, outcome)
    with atomic_text(path) as file:
        file.write(page)


def _analysis_of(
    policy: Any, X: Table, y: Table, treatment: Vector, design: RowDesign, context: Context
) -> Analysis:
    """Analyse a fitted policy: with refits on its own rows, or as it stands on any others."""
    check_policy(policy)
    experiment = None
    if X is not None:
        logs = read_logs(policy, X, y, treatment, design)
        if logs.are_rows_of(policy) is False:
            warn(
                "These are not the rows that the policy was fitted on, so the report judges it as "
                "it stands. That is only valid if none of them were in the fit. To say that, pass "
                "analyze(policy, X, y, treatment, refit=False) in place of the policy.",
                NewRowsWarning,
            )
            return analysis_of_logs(policy, logs, X, context)
        experiment = Experiment.for_refits(X, y, treatment, design, policy)
    if not last_fit(policy).has_estimates:
        raise ValueError(DECISIONS_ONLY)
    if experiment is None and needs_rows(policy):
        remedy = "" if isinstance(policy, BasePolicy) else " Or pass its last step, pipeline[-1]."
        raise ValueError(
            f"A {type(policy).__name__}'s report needs its rows, as in write_report(policy, path, "
            f"X, y, treatment).{remedy}"
        )
    if experiment is None:
        return analysis_of_table(policy, context)
    if not needs_rows(policy):
        return analysis_of_groups(policy, experiment, context)
    with quietly():
        folds = random_folds(as_it_was_fitted(policy), experiment, context.random_state)
    return analysis_of_folds(policy, folds, context)


def _page(analysis: Analysis, title: str, outcome: str | None) -> str:
    fit = last_fit(analysis.policy)
    answers = answers_of(analysis)
    contents = {
        "title": title,
        "outcome": outcome,
        "answers": answers,
        "checks": list(analysis.checks.itertuples()),
        "curve": analysis.curve and svg(partial(_plot_curve, analysis.curve, answers.per), 3.2),
        "arms": [level_text(arm) for arm in fit.arms],
        "several": len(fit.arms) > 2,
        "warning": fit.warning,
        "costs": fit.costs(fit.groups).T[1:],
        "paid": fit.outcome_settings.cost_metric,
        "has_limits": bool(fit.limits),
        "drops_missing": fit.outcome_settings.missing == "drop",
    }
    if analysis.by_segment is not None:
        return render("display/follow_up.html", contents | drift_details(fit, analysis.by_segment))
    if isinstance(fit, SegmentFit):
        return render("display/segments.html", contents | segment_details(fit))
    return render(
        "display/report.html",
        contents | group_details(as_policy(fit), has_tuned_kappa(analysis.policy)),
    )


def _plot_curve(curve: GainCurve, per: int, ax: Any) -> None:
    """Draw the gains for as many people as the text gives them."""
    scaled = {name: per * curve.table[name] for name in ("gain", "lower", "upper")}
    GainCurveDisplay(replace(curve, table=curve.table.assign(**scaled))).plot(ax)
    if per > 1:
        ax.set_ylabel(f"Held-out gain per {per:,} people,\nnet of cost")
