"""What a report shows beyond the analysis: the groups or segments, and the worst case."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import quietly
from .._text import group_labels, level_text
from .._typing import Array
from ..analysis import segment_rows
from ..evaluation import kappa_path
from ..moments import DesignRecord
from ..policies import (
    Fit,
    MultiArmPolicy,
    RuleFit,
    SegmentFit,
    ShrinkagePolicy,
    TableFit,
    as_policy,
    deciding_rule,
    fitted_as,
)
from ..regret import MaxRegret, of_fixed_weights
from ._canvas import rows_height
from ._effects import EffectsDisplay
from ._page import svg
from ._segments import segments_svg

_MAX_ROWS = 1000
_MAX_DRIFTING = 100  # segments in the table of a policy in use
_MAX_CERTIFIED = 2000
_FEW_ROWS = 10
_FEW_EVENTS = 5
_SURE = 0.9


def segment_details(fit: SegmentFit) -> dict[str, Any]:
    """Return the contents of the page for segments."""
    rows = segment_rows(fit)
    importances = pd.Series(fit.importances, fit.labels).sort_values(ascending=False, kind="stable")
    return {
        "rows": rows,
        "has_segments": fit.segments is not None,
        "has_model": fit.model is not None,
        "picture": segments_svg(rows),
        "columns": list(importances[importances >= 0.005].items()),
        "is_held_out": fit.inner is not None,
        "kind": "SegmentPolicy",
        "design": fit.design,
    }


def drift_details(fit: Fit, by_segment: pd.DataFrame) -> dict[str, Any]:
    """Return the contents of the page on a policy in use."""
    table = by_segment.assign(is_beaten=by_segment["beaten_by"].notna())
    if len(table) > _MAX_DRIFTING:
        order = table.assign(has_changed=table["change"] != "").reset_index(drop=True)
        first = order.sort_values(["is_beaten", "has_changed", "share"], ascending=False).index
        table = table.iloc[first[:_MAX_DRIFTING]]
    return {
        "rows": list(table.itertuples()),
        "n_segments": len(by_segment),
        "control": fit.arms[0],
        "kind": fit.settings.recipe.kind.__name__,
        "design": DesignRecord(),
    }


class Listed(NamedTuple):
    """Some groups: the ``names`` of the larger ones, their number and their ``share``."""

    names: list[str]
    size: int
    share: float


class _Lister:
    """Names groups, as far as they are among the largest."""

    def __init__(self, fit: TableFit) -> None:
        self._shares = fit.shares
        largest = np.argsort(-self._shares, kind="stable")[:_MAX_ROWS]
        largest = largest[fit.groups[largest].in_order()]
        self.labels = pd.Series(group_labels(fit.groups[largest].to_index()), largest)

    def __call__(self, chosen: Array) -> Listed:
        names = self.labels[chosen[self.labels.index]].tolist()
        return Listed(names, int(chosen.sum()), float(self._shares[chosen].sum()))


def group_details(policy: Any, is_tuned: bool) -> dict[str, Any]:
    """Return the contents of the page for given groups. A tuned κ has no worst case."""
    fit = fitted_as(policy, TableFit)
    rule = as_policy(fit.rules[0])
    listed = _Lister(fit)
    is_bare = deciding_rule(fit) is not None and not fit.lacking.all()
    has_path = is_bare and fit.rules[0].kappa is not None and not is_tuned
    beliefs = fit.rules[0].beliefs if is_bare else None
    return _shortages(fit, listed) | {
        "rule": rule,
        "kind": type(rule).__name__,
        "location": _location(fit.rules[0]),
        "n_groups": len(fit.groups),
        "max_rows": _MAX_ROWS,
        "chosen": [listed(policy.decisions_ == arm) for arm in range(len(fit.arms))],
        "comparisons": _comparisons(policy, listed.labels),
        "constraints": fit.settings.constraints,
        "is_constrained": bool(fit.settings.constraints or fit.limits),
        "model": _model(policy, fit, listed) if beliefs else None,
        "worst": _worst_cases(policy) if has_path and policy.kappa != "auto" else None,
        "refuted": fit.rules[0].least_kappa() if has_path else None,
        "flips": _flips(policy, listed.labels) if has_path else None,
        "design": fit.moments.design if fit.moments else DesignRecord(),
    }


def _comparisons(policy: Any, labels: pd.Series) -> list[dict[str, Any]]:
    """Return each treatment's plot, and its table from the highest effect down."""
    summary = policy.summary()
    treatments = policy.arms_[1:]
    is_stacked = isinstance(policy, MultiArmPolicy)
    comparisons = []
    for number, arm in enumerate(treatments):
        table = summary.iloc[number :: len(treatments)].droplevel(-1) if is_stacked else summary
        rows = table.iloc[labels.index].reset_index(drop=True).assign(label=labels.to_numpy())
        rows = rows.sort_values("shrunk_cate", ascending=False, kind="stable")
        plot = _plot(table, len(treatments) > 1)
        comparisons.append({"arm": level_text(arm), "plot": plot, "rows": rows.to_dict("records")})
    return comparisons


def _shortages(fit: TableFit, listed: _Lister) -> dict[str, Any]:
    """Return the groups that have no estimate, few rows or few events."""
    lacking = fit.lacking
    counts = np.array([[rule.effects.n_treated, rule.effects.n_control] for rule in fit.rules])
    has_few_rows = (counts < _FEW_ROWS).any(axis=(0, 1)) & ~lacking
    has_few_events = np.zeros(len(lacking), dtype=bool)
    for rule in fit.rules:
        if rule.support is not None:
            has_few_events |= rule.support.events < _FEW_EVENTS
    emptied = fit.moments and fit.moments.emptied(fit.groups)
    return {
        "emptied": group_labels(emptied[:_MAX_ROWS].to_index()) if emptied else [],
        "lacking": listed(lacking),
        "thin": listed(has_few_rows),
        "rare": listed(has_few_events & ~has_few_rows & ~lacking),
        "few_events": _FEW_EVENTS,
        "few_rows": _FEW_ROWS,
        "counts_known": not np.isnan(counts).all(),
    }


def _model(policy: Any, fit: TableFit, listed: _Lister) -> dict[str, Any]:
    is_right = np.where(policy.decisions_, policy.probability_, 1 - policy.probability_)
    importances = pd.Series(policy.feature_importances_, fit.groups.labels)
    return {
        "level": _SURE,
        "sure": listed(is_right >= _SURE),
        "close": listed(is_right < _SURE),
        "columns": list(importances.sort_values(ascending=False).items()),
    }


def _location(rule: RuleFit) -> str:
    if rule.beliefs is not None:
        return "what similar groups predict"
    location = rule.settings.location
    if not isinstance(location, str):
        return "the given mix of the groups"
    return "the average over groups" if location.endswith("mean") else "what similar groups predict"


class WorstCase(NamedTuple):
    """A rule's bound on the regret, and the worst case ``found`` if that is clearly lower."""

    name: str
    bound: float
    found: float | None = None

    @classmethod
    def of(cls, name: str, result: MaxRegret) -> "WorstCase":
        return cls(name, result.upper, None if result.kind == "certified" else result.lower)


def _worst_cases(policy: ShrinkagePolicy) -> list[WorstCase]:
    design = fitted_as(policy, RuleFit).problem().design
    design = replace(design, noise=0 * design.noise)
    rivals = {
        "Each group's own result (CES)": np.ones(len(design)),
        "Pooling": np.zeros(len(design)),
    }
    if len(design) > _MAX_CERTIFIED:
        bounds = [
            WorstCase(name, design.bound(weights, policy.kappa_))
            for name, weights in rivals.items()
        ]
        return [WorstCase("This policy", policy.regret_bound_), *bounds]
    cases = [WorstCase.of("This policy", policy.max_regret())]
    for name, weights in rivals.items():
        cases.append(WorstCase.of(name, of_fixed_weights(design, weights, policy.kappa_, 1e-3, 0)))
    return cases


def _flips(policy: ShrinkagePolicy, labels: pd.Series) -> dict[str, Any]:
    """Return the groups whose decision depends on κ, with the values at which it changes."""
    stand_in = policy.method == "refined"
    if stand_in:
        settings = policy.get_params(deep=False) | {"method": "bound"}
        with quietly():  # the policy's own fit has said it
            policy = ShrinkagePolicy(**settings).fit_effects(policy.effects_)
    path = kappa_path(policy)
    shown = sorted(labels.index[~path.stable[labels.index]], key=lambda group: path.flips[group][0])
    rows = [(labels[group], path.initial[group], path.flips[group]) for group in shown]
    return {"rows": rows, "count": int((~path.stable).sum()), "stand_in": stand_in}


def _plot(summary: pd.DataFrame, several: bool) -> str:
    def draw(ax: Any) -> None:
        EffectsDisplay(summary).plot(ax, narrow=True)
        for text in ax.get_legend().get_texts() if several else []:
            text.set_text(text.get_text().replace("do not treat", "not this"))

    return svg(draw, rows_height(len(summary), 0.36))
