"""The result of an analysis, as an object, as text, as HTML and as a dict."""

from __future__ import annotations

import json
import textwrap
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._html import render
from .._text import fit_label, level_text, number_text, rough_text
from ..evaluation import Area, GainCurve, PolicyGain
from ._context import Line
from ._segment_rows import SegmentRow

_WIDTH = 100
_LABEL_WIDTH = 16


class Answers(NamedTuple):
    """The failed checks, the lines that answer each question, and the tables as text.

    The gains are given for ``per`` people, and a chart beside them must be too. ``outcome`` is
    the name of what they are measured in.
    """

    failed: list[Line]
    action: list[Line]
    gain: list[Line]
    trust: list[Line]
    next_step: list[Line]
    scorecard: list[list[str]]
    segments: list[SegmentRow]
    per: int
    outcome: str | None

    @property
    def by_question(self) -> dict[str, list[Line]]:
        return {
            "What should we do?": self.action,
            "What does it gain?": self.gain,
            "Can we trust the experiment?": self.trust,
            "What next?": self.next_step,
        }


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of :func:`analyze`. Print it, show it in a notebook, or write it as a report.

    Attributes
    ----------
    policy : fitted policy
        The recommended one. Every figure is about it.
    scorecard : DataFrame
        By arm: ``n``, ``mean``, and the plain ``lift`` over the control with its confidence
        interval, ``lift_lower`` to ``lift_upper``. They are in the outcome's own direction, before
        any cost, and weighted if there are propensities or survey weights. ``relative_lift`` is the
        lift over the control's mean. ``adjusted_lift`` uses any covariates, and is NaN without
        them. Each has its ``_lower`` and ``_upper`` too. Each metric has the same columns, from the
        mean to the relative lift, under its own name, such as ``unsubscribed_lift``.
    gain : PolicyGain
        Over treating everyone and no one, as from ``estimate_gain``. A policy that gives everyone
        the same has that decision's gains. They are NaN if the rows are too few.
    curve : GainCurve or None
        For the fitted policy's ranking, if there are enough rows.
    checks : DataFrame
        ``passed``, a ``message`` and ``tested`` for "sample_ratio", "balance", "overlap",
        "repeated_units", "few_events" and "outlier", and for "missing_outcomes" if there are any.
        With ``refit=False``, "assignment" checks that the arms follow the policy.
        ``passed`` is False only if a fault was found. ``tested`` is False if the check could not be
        made, or not in full, and the message says why. Checks that need the rows are left out of an
        analysis without them.
    rows : dict or None
        The rows ``read``, as the sum of those ``used``, ``missing`` something, in ``other_arms``
        and of ``zero_weight``. With strata, it also counts those in ``one_arm_strata``, and in logs
        those ``not_randomised``, which could not have had every arm.
    rows_needed : int or None
        If the gain is positive but unproven, the people that a new trial of this policy needs for
        80% power.
    metrics : DataFrame
        By metric: its ``control_mean``, and the ``change`` of its mean over everyone under the
        recommended policy, with the confidence interval ``lower`` to ``upper``. Held-out rows
        correct the change for the policy's having been fitted on these rows, so it is NaN for a
        policy that targets if the rows were not given. It has no rows if there are no metrics.
    by_segment : DataFrame or None
        Only with ``refit=False``. For each segment or group: its ``decision`` and ``share``; the
        net effect of one ``arm``, which is the one decided on or else the best treatment, as the
        ``trial_effect`` and as the new ``effect``, with its interval ``lower`` to ``upper``; the
        ``change``, which is "fell" or "rose" if it is beyond chance; and any arm that the decision
        is shown to be ``beaten_by``. The last two allow for the number of segments.
    needs_refit : bool or None
        With ``refit=False``, whether the new rows contradict the policy. It is None otherwise, and
        if the rows cannot test any decision.
    """

    policy: Any
    scorecard: pd.DataFrame
    gain: PolicyGain
    curve: GainCurve | None
    checks: pd.DataFrame
    rows: dict[str, int] | None
    rows_needed: int | None
    _answers: Answers
    metrics: pd.DataFrame = field(default_factory=pd.DataFrame)
    by_segment: pd.DataFrame | None = None
    needs_refit: bool | None = None

    def __repr__(self) -> str:
        answers = self._answers
        blocks = []
        if answers.failed:
            blocks.append(["FAILED CHECKS", *map(_wrapped, answers.failed)])
        for question, lines in answers.by_question.items():
            table = _aligned(answers.scorecard) if lines is answers.trust else []
            blocks.append([question, *table, *map(_wrapped, lines)])
        return "\n\n".join(map("\n".join, blocks))

    def _repr_html_(self) -> str:
        return render("analysis/notebook.html", {"answers": self._answers})

    def to_dict(self) -> dict[str, Any]:
        """Return the figures and the answers, as values that strict JSON can hold.

        Returns
        -------
        dict
            With the keys "answers", "gain", "scorecard", "metrics", "checks", "curve", "qini",
            "rows" and "rows_needed". With ``refit=False``, also "by_segment" and "needs_refit".
        """
        gain = {
            name: _plain(pd.Series(asdict(getattr(self.gain, name))))
            for name in ("over_none", "over_all", "over_random")
        }
        follow_up = {}
        if self.by_segment is not None:
            by_segment = _plain(self.by_segment.reset_index())
            follow_up = {"by_segment": by_segment, "needs_refit": self.needs_refit}
        return {
            "answers": {
                question: [line._asdict() for line in lines]
                for question, lines in self._answers.by_question.items()
            },
            "gain": gain | {"targeting_helps": bool(self.gain.targeting_helps)},
            "scorecard": _plain(self.scorecard.reset_index()),
            "metrics": _plain(self.metrics.reset_index()),
            "checks": _plain(self.checks.reset_index()),
            "curve": None if self.curve is None else _plain(self.curve.table),
            "qini": None if self.curve is None else _plain_area(self.curve.area),
            "rows": self.rows,
            "rows_needed": self.rows_needed,
            **follow_up,
        }


def answers_of(analysis: Analysis) -> Answers:
    """Return the part of an analysis that its views show."""
    return analysis._answers  # noqa: SLF001


def _plain(table: pd.DataFrame | pd.Series) -> Any:
    orient = "records" if table.ndim == 2 else "index"
    return json.loads(
        table.to_json(orient=orient, double_precision=15, date_format="iso", default_handler=str)
    )


def _plain_area(area: Area | None) -> Any:
    if area is None:
        return None
    lower, upper = area.confidence_interval
    return _plain(
        pd.Series(
            {"value": area.value, "std_error": area.std_error, "lower": lower, "upper": upper}
        )
    )


def _wrapped(line: Line) -> str:
    """Wrap a line, but never within a command."""
    pieces = line.text.split("`")
    pieces[1::2] = [command.replace(" ", "\0") for command in pieces[1::2]]
    text = textwrap.fill(
        "`".join(pieces),
        _WIDTH,
        initial_indent=f"  {line.label:<{_LABEL_WIDTH - 1}} ",
        subsequent_indent=" " * (2 + _LABEL_WIDTH),
        break_long_words=False,
        break_on_hyphens=False,
    )
    return text.replace("\0", " ")


def _aligned(rows: list[list[str]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return [
        "  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip()
        for row in rows
    ]


def scorecard_cells(
    scorecard: pd.DataFrame, metrics: Sequence[str], confidence: str
) -> list[list[str]]:
    """Return the header and each arm's row, and then the same for each metric."""
    header = ["arm", "people", "mean", "lift", f"{confidence} interval", "relative"]
    cells = [header, *_arm_rows(scorecard, "")]
    for name in metrics:
        cells.append([f"{fit_label(level_text(name), 28, 1)}:", *[""] * (len(header) - 1)])
        cells += [[f"  {arm}", "", *rest] for arm, _, *rest in _arm_rows(scorecard, f"{name}_")]
    has_relative = any(row[-1] for row in cells[1:])
    return cells if has_relative else [row[:-1] for row in cells]


def _arm_rows(scorecard: pd.DataFrame, prefix: str) -> list[list[str]]:
    """Return the rows for the columns with a prefix. Means have the digits that lifts warrant."""
    names = [name for name in scorecard if name.startswith(prefix)]
    table = scorecard[names].rename(columns=lambda name: name.removeprefix(prefix))
    margin = ((table["lift_upper"] - table["lift_lower"]) / 2).min()
    rows = []
    for position, (arm, figures) in enumerate(table.iterrows()):
        label = fit_label(level_text(arm), 30, 1)
        start = [
            label,
            number_text(scorecard["n"].iloc[position]),
            rough_text(figures["mean"], margin),
        ]
        if position == 0:
            rows.append([*start, "control", "", ""])
            continue
        is_bounded = np.isfinite(figures["relative_lift_upper"])
        relative = f"{figures['relative_lift']:+.1%}" if is_bounded else ""
        rows.append([*start, *_lift_cells(figures, "lift", margin), relative])
        if not np.isnan(figures.get("adjusted_lift", np.nan)):
            narrower = figures["adjusted_lift_upper"] - figures["adjusted_lift"]
            adjusted = _lift_cells(figures, "adjusted_lift", narrower)
            rows.append(["  with covariates", "", "", *adjusted, ""])
    return rows


def _lift_cells(figures: pd.Series, name: str, margin: float) -> list[str]:
    lift, lower, upper = (
        rough_text(figures[name + end], margin) for end in ("", "_lower", "_upper")
    )
    return [lift, "–" if np.isnan(figures[name]) else f"{lower} to {upper}"]
