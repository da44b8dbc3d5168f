"""Each segment's effect in new rows, set against its decision and against the trial.

Two questions are asked of a segment. Does another arm now beat the one that it gets? And has its
effect changed since the trial? Each question is asked of many segments and arms, so its error rate
is shared among them, by Bonferroni's correction.
"""

from contextlib import suppress
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from .._checks import quietly
from .._text import group_labels
from .._typing import Array, Floats
from ..effects import GroupEffects, from_table
from ..evaluation import ScoredPolicy
from ..groups import Keys, objects
from ..moments import TooFewRowsError
from ..policies import Fit, SegmentFit, TableFit


class _TrialEffects(NamedTuple):
    """Each group's ``net`` effect of each arm, and its ``std_error``; 0 for the control.

    Both have the shape (n_groups, n_arms), and are NaN where the fit holds no estimate.
    """

    net: Floats
    std_error: Floats


def _trial_effects(fit: Fit, groups: Keys, present: list[int]) -> _TrialEffects:
    net = std_error = np.full((len(fit.groups), len(fit.arms) - 1), np.nan)
    if isinstance(fit, SegmentFit):
        net = fit.estimates.net
        std_error = (fit.estimates.upper - fit.estimates.lower) / (2 * ndtri(0.975))
    elif isinstance(fit, TableFit):
        net = np.column_stack([rule.cate for rule in fit.rules])
        std_error = np.column_stack([rule.std_error for rule in fit.rules])
    position = fit.groups.locate(groups)

    def of_groups(values: Floats) -> Floats:
        with_unseen = np.vstack([values, np.full(values.shape[1], np.nan)])
        return np.insert(with_unseen[position], 0, 0, axis=1)[:, present]

    return _TrialEffects(of_groups(net), of_groups(std_error))


class _NewEffects:
    """The differences between every two arms in each of the policy's groups, net of cost."""

    def __init__(self, scored: ScoredPolicy, sign: float) -> None:
        self._sign = sign
        self._costs = scored.rows.costs
        self._is_known = scored.unknown == 0
        self._pairs: dict[tuple[int, int], GroupEffects] = {}
        table = scored.rows.table_with_clusters()
        # A holdout is small, so its groups borrow from each other's variances where they can.
        variance = "moderated" if table.clusters is None else "group"
        for base, arm in combinations(range(len(table.arms)), 2):
            with quietly(), suppress(TooFewRowsError):  # these arms are then not compared
                self._pairs[arm, base] = from_table(table.pair(arm, base), variance)

    def leads(self, confidence: float) -> Floats:
        """Return each arm's lead over each other arm, with the two ends of its interval.

        The shape is (3, n_groups, n_arms, n_arms). A lead is NaN if the rows cannot tell.
        """
        n_groups, n_arms = self._is_known.shape
        leads = np.full((3, n_groups, n_arms, n_arms), np.nan)
        for (arm, base), effects in self._pairs.items():
            with quietly():
                table = effects.table(confidence=confidence)
            effect, *ends = self._sign * table[["effect", "lower", "upper"]].to_numpy().T
            lead = np.array([effect, np.minimum(*ends), np.maximum(*ends)])
            lead -= self._costs[:, arm] - self._costs[:, base]
            lead[:, ~(self._is_known[:, arm] & self._is_known[:, base])] = np.nan
            leads[:, :, arm, base] = lead
            leads[:, :, base, arm] = -lead[[0, 2, 1]]
        return leads


def drift_table(
    fit: Fit, scored: ScoredPolicy, alpha: float, alpha_of_verdict: float
) -> pd.DataFrame:
    """Return the table ``Analysis.by_segment``.

    ``alpha`` sets the level of the intervals, and the error rate of the column ``change``.
    ``alpha_of_verdict`` is the error rate of the column ``beaten_by``, over all the segments.
    """
    rows = scored.rows
    decision = rows.probabilities.argmax(axis=1)
    each = np.arange(len(decision))
    trial = _trial_effects(fit, rows.table.groups, rows.present)
    new = _NewEffects(scored, fit.outcome_settings.sign)
    leads = new.leads(1 - alpha)
    over_control = leads[..., 0]  # (3, n_groups, n_arms)

    # A group that gets the control is shown with its best treatment.
    best = 1 + np.nan_to_num(over_control[0, :, 1:], nan=-np.inf).argmax(axis=1)
    shown = np.where(decision > 0, decision, best)
    effect, lower, upper = over_control[:, each, shown]
    labels = objects(list(rows.table.arms))
    n_tests = max(np.isfinite(leads[0, each, :, decision]).sum(), 1)
    rival = _better_arm(fit, new, trial, decision, alpha_of_verdict / n_tests)
    n_effects = max(np.isfinite(over_control[0]).sum(), 1)
    columns = {
        "decision": labels[decision],
        "share": rows.shares,
        "arm": labels[shown],
        "trial_effect": trial.net[each, shown],
        "effect": effect,
        "lower": lower,
        "upper": upper,
        "change": _changes(new, trial, alpha / n_effects)[each, shown],
        "beaten_by": objects([*labels, None])[rival],
    }
    return pd.DataFrame(columns, _names(fit, rows.table.groups)).astype({"beaten_by": object})


def _better_arm(
    fit: Fit, new: _NewEffects, trial: _TrialEffects, decision: Array, level: float
) -> Array:
    """Return the arm that is shown to beat each group's decision, or −1 if there is none.

    Under limits or constraints, the policy may have passed over a better arm on purpose. Such an
    arm counts only if its lead in the new rows exceeds the upper confidence bound of its lead in
    the trial.
    """
    each = np.arange(len(decision))
    least_lead = new.leads(1 - 2 * level)[1, each, :, decision]  # (n_groups, n_arms)
    foreseen = np.zeros_like(least_lead)
    if fit.limits or fit.settings.constraints:
        noise = np.hypot(trial.std_error, trial.std_error[each, decision][:, None])
        foreseen = np.maximum(
            trial.net - trial.net[each, decision][:, None] - ndtri(level) * noise, 0
        )
        if not may_treat_at_a_loss(fit):
            foreseen[:, 0] = 0
    excess = np.nan_to_num(least_lead - foreseen, nan=-np.inf)
    return np.where(excess.max(axis=1) > 0, excess.argmax(axis=1), -1)


def may_treat_at_a_loss(fit: Fit) -> bool:
    """Tell whether limits or constraints may call for a treatment that does net harm.

    A budget never does. A guardrail may, since one group's effect on a metric can offset another's.
    """
    return bool(fit.limits.guardrails or fit.settings.constraints)


def _changes(new: _NewEffects, trial: _TrialEffects, level: float) -> Array:
    """Say whether each effect "fell" or "rose" since the trial, shape (n_groups, n_arms).

    The margins of the two independent estimates add in quadrature.
    """
    effect, lower, upper = new.leads(1 - level)[..., 0]
    trial_margin = -ndtri(level / 2) * trial.std_error
    fell = trial.net - effect > np.hypot(upper - effect, trial_margin)
    rose = effect - trial.net > np.hypot(effect - lower, trial_margin)
    return np.select([fell, rose], ["fell", "rose"], "")


def _names(fit: Fit, groups: Keys) -> pd.Index:
    if not fit.words:
        return pd.Index(group_labels(groups.to_index()), name="segment")
    rules = objects([*(words.rule for words in fit.words), "values that the trial never had"])
    return pd.Index(rules[fit.groups.locate(groups)], name="segment")
