"""One self-contained page for someone who must decide, and will not open Python."""

import io
import os
import warnings
from dataclasses import replace
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from .._files import atomic_text
from .._optional import require
from ..evaluation import kappa_path
from ..policies import (
    BasePolicy,
    EWMPolicy,
    HierarchicalPolicy,
    MultiArmPolicy,
    Rule,
    ShrinkagePolicy,
    as_policy,
    fitted,
)
from ..regret import of_fixed_weights
from ._canvas import rows_height
from ._effects import EffectsDisplay
from ._text import (
    chance_text,
    group_labels,
    level_text,
    limit_text,
    number_text,
    printable,
    rough_text,
)
from ._verdict import Findings, findings_of

_MAX_ROWS = 1000
_MAX_CERTIFIED = 2000
_FEW_ROWS = 10
_FEW_EVENTS = 5
_SURE = 0.9


def write_report(
    policy: BasePolicy,
    path: str | os.PathLike[str],
    *,
    title: str = "Whom to treat",
    outcome: str | None = None,
) -> None:
    """Write a fitted policy as one HTML page, which needs no network.

    It opens with a verdict on whether targeting beats one decision for everyone, from
    ``estimate_gain``. Then it shows whom to treat, the effects, the worst case if κ was stated,
    the decisions that depend on κ, groups with too little data, and the assumptions.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's. Lists are cut at the 1,000 largest groups.
    path : str or path
        The file to write. It is replaced only once the page is complete.
    title : str
        The page's heading.
    outcome : str, optional
        The name of the outcome, whose units all figures are in.
    """
    if not isinstance(policy, BasePolicy):
        raise ValueError(f"write_report takes a fitted policy; got a {type(policy).__name__}.")
    write_page(policy, findings_of(policy), path, title, outcome)


def write_page(
    policy: BasePolicy,
    findings: Findings,
    path: str | os.PathLike[str],
    title: str,
    outcome: str | None,
) -> None:
    """Write the report, given what was found."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters |= {"number": number_text, "percent": _percent, "text": printable}
    environment.filters |= {"limit": limit_text, "rough": rough_text, "chance": chance_text}
    template = environment.from_string(
        files(__package__).joinpath("report.html").read_text("utf-8")
    )
    page = template.render(
        _contents(as_policy(fitted(policy))), **vars(findings), title=title, outcome=outcome
    )
    with atomic_text(path) as file:
        file.write(page)


def _percent(share: float) -> str:
    return f"{share:.1%}" if 0 < share < 0.01 or 0.99 < share < 1 - 1e-9 else f"{share:.0%}"


def _contents(policy: Any) -> dict[str, Any]:
    fit, several = fitted(policy), isinstance(policy, MultiArmPolicy)
    by_arm = list(policy.estimators_.values()) if several else [policy]
    rule: Rule = getattr(by_arm[0], "estimator_", by_arm[0])
    shares, decisions = rule.shares_, policy.decisions_
    largest = np.sort(np.argsort(-shares, kind="stable")[:_MAX_ROWS])
    labels = pd.Series(group_labels(fit.groups[largest].to_index()), largest)
    arms = [level_text(arm) for arm in policy.arms_]

    def listed(chosen: Any) -> dict[str, Any]:
        names = labels[chosen[largest]].tolist()
        return {"names": names, "count": int(chosen.sum()), "share": float(shares[chosen].sum())}

    comparisons, summary = [], policy.summary()
    for at in range(1, len(arms)):
        table = summary.iloc[at - 1 :: len(by_arm)].droplevel(-1) if several else summary
        rows = table.iloc[largest].reset_index(drop=True).assign(label=labels.to_numpy())
        rows = rows.sort_values("shrunk_cate", ascending=False, kind="stable")
        comparisons.append(
            {"arm": arms[at], "plot": _plot(table, several), "rows": rows.to_dict("records")}
        )
    lacking = np.any([np.isnan(each.cate_) for each in by_arm], axis=0)
    counts = np.array([[each.effects_.n_treated, each.effects_.n_control] for each in by_arm])
    supports = [each.rule.support for each in fit.by_arm]
    few_events = np.any(
        [0 * shares if s is None else s.events < _FEW_EVENTS for s in supports], axis=0
    )
    thin = (counts < _FEW_ROWS).any(axis=(0, 1)) & ~lacking
    alone = rule is policy and isinstance(rule, ShrinkagePolicy) and not lacking.all()
    model = None
    if rule is policy and isinstance(rule, HierarchicalPolicy) and not lacking.all():
        right = np.where(decisions, policy.probability_, 1 - policy.probability_)
        parts = pd.Series(policy.feature_importances_, fit.groups.labels)
        model = {"level": _SURE, "close": listed(right < _SURE), "sure": listed(right >= _SURE)}
        model["columns"] = list(parts.sort_values(ascending=False).items())
    return {
        "model": model,
        "arms": arms,
        "several": several,
        "n_groups": len(shares),
        "max_rows": _MAX_ROWS,
        "chosen": [listed(decisions == at) for at in range(len(arms))],
        "comparisons": comparisons,
        "lacking": listed(lacking),
        "thin": listed(thin),
        "rare": listed(few_events & ~thin & ~lacking),
        "few_events": _FEW_EVENTS,
        "few_rows": _FEW_ROWS,
        "counts_known": not np.isnan(counts).all(),
        "rule": rule,
        "kind": type(rule).__name__,
        "location": _location(rule),
        "costs": [each.costs(fit.groups)[:, 1] for each in fit.by_arm],
        "constraints": by_arm[0] if isinstance(by_arm[0], EWMPolicy) else None,
        "worst": _worst_cases(policy) if alone and policy.kappa != "auto" else None,
        "doubt": fit.doubt,
        "flips": _flips(policy, labels) if alone else None,
        "extras": fit.moments.extras if fit.moments else (),
    }


def _location(rule: Rule) -> str:
    location = getattr(
        rule, "location", "levels" if isinstance(rule, HierarchicalPolicy) else "mean"
    )
    if not isinstance(location, str):
        return "the given mix of the groups"
    return "the average over groups" if location.endswith("mean") else "what similar groups predict"


def _worst_cases(policy: ShrinkagePolicy) -> list[tuple[str, float, float | None]]:
    """Return each rule's proved limit, and the worst case found if that is clearly lower."""
    design, kappa = fitted(policy).problem().design, policy.kappa_
    design = replace(design, noise=0 * design.noise)
    rivals = {"Each group's own result (CES)": 1.0, "Pooling": 0.0}
    weights = {name: np.full(len(design), weight) for name, weight in rivals.items()}
    if len(design) > _MAX_CERTIFIED:
        bounds = [(name, design.bound(each, kappa), None) for name, each in weights.items()]
        return [("This policy", policy.regret_bound_, None), *bounds]
    found = {"This policy": policy.max_regret()}
    found |= {
        name: of_fixed_weights(design, each, kappa, 1e-3, 0) for name, each in weights.items()
    }
    return [
        (name, result.upper, None if result.kind == "certified" else result.lower)
        for name, result in found.items()
    ]


def _flips(policy: ShrinkagePolicy, labels: pd.Series) -> dict[str, Any]:
    stand_in = policy.method == "refined"
    if stand_in:
        settings = policy.get_params(deep=False) | {"method": "bound"}
        policy = ShrinkagePolicy(**settings).fit_effects(policy.effects_)
    path = kappa_path(policy)
    shown = sorted(labels.index[~path.stable[labels.index]], key=lambda at: path.flips[at][0])
    rows = [(labels[at], path.initial[at], path.flips[at]) for at in shown]
    return {"rows": rows, "count": int((~path.stable).sum()), "stand_in": stand_in}


def _plot(summary: pd.DataFrame, several: bool) -> str:
    """Return the effects as SVG whose labels are escaped text, narrow enough for a phone."""
    matplotlib = require("matplotlib", "plot")
    size = (4.4, rows_height(len(summary), 0.36))
    figure = require("matplotlib.figure", "plot").Figure(size, layout="constrained")
    output = io.StringIO()
    with (
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "", "text.usetex": False}),
        warnings.catch_warnings(),
    ):
        # the browser's fonts draw the text
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently")
        ax = EffectsDisplay(summary).plot(figure.subplots(), narrow=True).ax_
        for text in ax.get_legend().get_texts() if several else []:
            text.set_text(text.get_text().replace("do not treat", "not this"))
        figure.savefig(
            output, format="svg", metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"])
        )
    return output.getvalue()[output.getvalue().index("<svg") :]
