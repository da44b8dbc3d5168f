"""The fourth answer: what to do next. Arguments and commands are named here, and not above."""

import shlex

import pandas as pd

from .._options import is_command, option
from .._printable import printable
from .._text import rough_text
from ..policies import BasePolicy
from ._answers import single_text
from ._context import Context, Line
from ._findings import Findings
from ._split_check import split_advice

RESOLVE_FIRST = Line("First", "Resolve the failed check, and analyse again.")


def what_next(
    findings: Findings, rows_needed: int | None, checks: pd.DataFrame, context: Context
) -> list[Line]:
    """Return the repair; or any better step, and then the way to apply the policy."""
    if not checks["passed"].all():
        return [RESOLVE_FIRST]
    lines = [
        *_confirm(findings, rows_needed),
        *_simplify(findings, rows_needed),
        *_improve(findings),
    ]
    lines.append(Line("Or apply" if lines else "Apply", _how_to_apply(findings, context)))
    if checks["message"].get("sample_ratio", "").endswith(split_advice()):
        lines.append(Line("Check", f"The split between the arms is untested.{split_advice()}"))
    return lines


def _confirm(findings: Findings, rows_needed: int | None) -> list[Line]:
    if rows_needed is None:
        return []
    unproven = [
        single_text(findings.fit.arms, arm, as_noun=True)
        for arm, gain in findings.rivals.items()
        if not gain.lower > 0
    ]
    text = (
        f"The gain over {' and '.join(unproven)} is positive but unproven. A new trial of about "
        f"{rough_text(rows_needed, rows_needed)} people, split as this one was, would confirm it "
        "with 80% power if the estimate is right."
    )
    return [Line("Confirm", text)]


def _simplify(findings: Findings, rows_needed: int | None) -> list[Line]:
    if findings.single is not None or findings.is_shown or not findings.may_be_replaced:
        return []
    single = single_text(findings.fit.arms, findings.best_single, as_noun=True)
    reason = f"Nothing suggests that the policy beats {single}."
    if rows_needed is not None:
        reason = f"The policy is not yet shown to beat {single}."
    remedy = f"Pass {option('require_evidence', True)} to get that decision."
    return [Line("Simplify", f"{reason} {remedy}")]


def _improve(findings: Findings) -> list[Line]:
    if findings.model_lead is None:
        return []
    setting = option("max_segments", 0) if is_command() else "max_segments=None"
    text = f"Pass {setting} to let the whole model decide. It has SQL too, but no rules to read."
    return [Line("Improve", text)]


def _how_to_apply(findings: Findings, context: Context) -> str:
    if context.is_plain_test:
        return (
            "Follow the recommendation for everyone. To see whether some people should get another "
            "arm, add --by, or run `shrinkpolicy segment`."
        )
    if is_command():
        path = shlex.quote(printable(context.saved_as or "policy.json"))
        first = "Run" if context.saved_as else "Save it with --out policy.json, then run"
        return f"{first} `shrinkpolicy predict {path} NEW_FILE`, or `shrinkpolicy sql {path}`."
    if not isinstance(findings.policy, BasePolicy):
        return "Call analysis.policy.predict(X_new)."
    return "Call analysis.policy.predict(X_new), or export it with save_policy or to_sql."
