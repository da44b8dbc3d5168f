"""The recommendation, and every figure about it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.pipeline import Pipeline

from .._typing import Array, Floats, Name
from ..evaluation import Gain, PolicyGain
from ..policies import Estimates, Fit, fitted, single_decision
from ._evidence import Evidence


@dataclass(frozen=True)
class Findings:
    """``policy`` is the recommended one, and ``fit`` is its state, or that of its last step.

    ``single`` is the arm that it gives to everyone, if it does. ``is_allowed`` tells for each arm
    whether the limits let everyone have it. ``is_replaced`` tells that the best single decision
    took the fitted policy's place.
    """

    policy: Any
    fit: Fit
    evidence: Evidence
    single: int | None
    is_allowed: Array
    alpha: float
    is_replaced: bool = False

    @property
    def may_treat_all(self) -> bool:
        """Whether the limits let everyone have some treatment."""
        return bool(self.is_allowed[1:].any())

    @property
    def _treatments(self) -> Array:
        """Those that everyone could have, or all if there is none."""
        return 1 + np.flatnonzero(self.is_allowed[1:] | (not self.may_treat_all))

    @property
    def best_single(self) -> int:
        """The best arm for everyone that the limits allow. A tie treats."""
        best = self.best_treatment
        is_wanted = self.evidence.average_effects[best] >= 0 or not self.is_allowed[0]
        return best if self.may_treat_all and is_wanted else 0

    @property
    def gain(self) -> PolicyGain:
        """The policy's gains over no one, and over the best treatment for everyone."""
        return self.evidence.gain(self.single, self._treatments, self.alpha)

    @property
    def best_treatment(self) -> int:
        """The treatment that the policy is compared with."""
        return self.evidence.best_of(self._treatments)

    @property
    def model_lead(self) -> Gain | None:
        """What the whole model would gain over the recommended segments, if that is shown."""
        lead = self.evidence.model_lead
        return lead if lead is not None and lead.lower > 0 and not self.is_replaced else None

    @property
    def random_shares(self) -> Floats | None:
        """The arms' shares in the best untargeted policy, unless it is an allowed single decision.

        The plain effects may allow a treatment for everyone that the fitted effects rule out.
        """
        shares = self.evidence.over_random and self.evidence.over_random.shares
        if shares is None:
            return None
        arm = int(shares.argmax())
        is_single = shares[arm] > 1 - 1e-9 and (arm == 0 or self.is_allowed[arm])
        return None if is_single else shares

    @property
    def may_be_replaced(self) -> bool:
        """Whether the best single decision could take the fitted policy's place.

        If a random part of the people would do better, only a treatment that pays could.
        """
        if self.random_shares is not None:
            pays = self.evidence.average_effects[self.best_single] > 0
            return bool(pays) and not self._beats_rivals
        return bool(self.is_allowed[self.best_single])

    @property
    def yields_to_single_decision(self) -> bool:
        """Whether ``require_evidence`` puts the best single decision in the policy's place."""
        is_settled = self.single == self.best_single or (self.single is None and self.is_shown)
        return not is_settled and self.may_be_replaced

    @property
    def _beats_rivals(self) -> bool:
        return all(gain.lower > 0 for gain in self.rivals.values())

    @property
    def rivals(self) -> dict[int, Gain]:
        """The gain over each single decision that the policy must beat, by its arm."""
        gains = {0: self.gain.over_none} if self.is_allowed[0] else {}
        if self.may_treat_all:
            gains[self.best_treatment] = self.gain.over_all
        return {arm: gain for arm, gain in gains.items() if arm != self.single}

    @property
    def is_shown(self) -> bool:
        """Whether the policy is shown to beat its rivals.

        The rival is the best random policy if ``random_shares`` is set, and otherwise each single
        decision in ``rivals``.
        """
        if self.random_shares is not None:
            return self.gain.targeting_helps
        return self._beats_rivals


def _allowed_for_all(fit: Fit) -> Array:
    """Tell for each arm whether the limits let everyone have it."""
    loads = fit.loads()
    return (loads.amounts.sum(axis=1) <= loads.limits[:, None] + 1e-12).all(axis=0)


def findings_of(policy: Any, fit: Fit, evidence: Evidence, alpha: float) -> Findings:
    """Return those of the fitted policy."""
    return Findings(policy, fit, evidence, fit.single_arm, _allowed_for_all(fit), alpha)


def with_best_single_decision(
    findings: Findings, columns: tuple[Name, ...] | int, scorecard: pd.DataFrame
) -> Findings:
    """Return the findings for the best single decision, as a policy on these columns."""
    fit = findings.fit
    arm = findings.best_single
    costs = fit.shares @ fit.costs(fit.groups)
    net = findings.evidence.average_effects[None, 1:]
    margin = ndtri(0.975) * findings.evidence.of_single[0].std_error[1:]
    raw = fit.outcome_settings.sign * scorecard["lift"].to_numpy()[None, 1:] - costs[1:]
    if (paid := fit.outcome_settings.cost_metric) is not None:
        raw -= scorecard[f"{paid}_lift"].to_numpy()[1:]
    estimates = Estimates(
        net, net - margin, net + margin, raw, scorecard["n"].to_numpy(float)[None]
    )
    policy = single_decision(fit, columns, arm, costs, estimates)

    evidence = findings.evidence.for_single_decision(arm, findings.alpha)
    return Findings(
        policy, fitted(policy), evidence, arm, findings.is_allowed, findings.alpha, True
    )


def has_tuned_kappa(estimator: Any) -> bool:
    """Tell whether a search chose κ on the data, which voids the bound on the regret."""
    if isinstance(estimator, Pipeline):
        return has_tuned_kappa(estimator[-1])
    return any(name.endswith("kappa") for name in getattr(estimator, "best_params_", ()))
