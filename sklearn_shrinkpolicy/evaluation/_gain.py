"""What a policy really gains, from estimates that did not choose its decisions."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._checks import check_number, warn
from .._typing import Floats, Table, Vector
from ..policies import BasePolicy, SegmentPolicy, fitted
from ._row_split import RowSplit, gains_from_rows, given_design
from ._table_split import gains_from_table


@dataclass(frozen=True)
class Gain:
    """An estimate per person (``value``), and a one-sided ``lower`` confidence limit."""

    value: float
    lower: float


@dataclass(frozen=True)
class PolicyGain:
    """The result of :func:`estimate_gain`.

    Attributes
    ----------
    over_all, over_none : Gain
        The gain over treating everyone and no one, net of cost, each with a ``value`` and a
        ``lower`` limit. With several arms, "everyone" gets the best single treatment.
    targeting_helps : bool
        Whether both lower limits exceed 0.
    """

    over_all: Gain
    over_none: Gain
    targeting_helps: bool


def estimate_gain(
    policy: Any,
    X: Table = None,
    y: Table = None,
    treatment: Vector = None,
    *,
    alpha: float = 0.05,
    random_state: int | None = 0,
    propensity: Vector = None,
    sample_weight: Vector = None,
    survey_weight: Vector = None,
    covariates: Table = None,
    cluster: Vector = None,
) -> PolicyGain:
    """Estimate what a way of deciding gains over one decision for everyone, without flattery.

    The data are split into five independent parts. The policy is refitted on the first ones and
    scored on the next, so no decision is paid for the noise that chose it. What is measured is
    the method on less data than it had, so the result tends to be low.

    Parameters
    ----------
    policy : estimator
        Without rows, a fitted policy: its table of estimates is split, which takes them as
        normal, and the gain is per person in the groups that have one. A κ or groups that were
        picked by looking at the same data make that too high. With rows, any estimator that
        :func:`compare_policies` takes, such as a Pipeline or a search.
    X, y, treatment : optional
        The rows of the experiment, as in :meth:`ShrinkagePolicy.fit`.
    alpha : float
        The chance that each lower limit is too high.
    random_state : int or None
        Seed of the splits.
    propensity, sample_weight, survey_weight, covariates, cluster : optional
        As in :meth:`ShrinkagePolicy.fit`, if rows are given.

    Returns
    -------
    PolicyGain

    Examples
    --------
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> from sklearn_shrinkpolicy.evaluation import estimate_gain
    >>> estimate_gain(ShrinkagePolicy(500, cost=774).fit_effects(load_jtpa())).targeting_helps
    False
    """
    alpha = check_number("alpha", alpha, 0, 0.5, strict=True)
    design = given_design(propensity, sample_weight, survey_weight, covariates, cluster)
    if X is not None:
        return gain_of_split(RowSplit(X, y, treatment, design, random_state), policy, alpha)
    if design or y is not None or treatment is not None:
        raise ValueError("X is missing. Pass all the rows' columns, or the fitted policy alone.")
    if (
        isinstance(policy, SegmentPolicy)
        and policy.estimator is not None
        and not fitted(policy).capped
    ):
        policy = fitted(policy).estimator or policy  # its rows did not find the segments
    if not isinstance(policy, BasePolicy) or isinstance(policy, SegmentPolicy):
        raise ValueError(
            f"A {type(policy).__name__} may find or tune something on the rows, so it must be "
            "refitted on parts of them. Call estimate_gain(policy, X, y, treatment)."
        )
    if doubt := fitted(policy).doubt:
        warn(f"The estimates are not close to normal, so the gain's limits are rough. {doubt}")
    return _result(*gains_from_table(fitted(policy), alpha, np.random.default_rng(random_state)))


def gain_of_split(split: RowSplit, policy: Any, alpha: float) -> PolicyGain:
    """Return what :func:`estimate_gain` does, for rows that are already split."""
    return _result(*gains_from_rows(split, policy, alpha))


def _result(values: Floats, lowers: Floats) -> PolicyGain:
    # to beat the best single treatment is to beat each, so no limit needs widening
    over_none = Gain(float(values[0]), float(min(lowers[0], values[0])))
    over_all = Gain(float(values[1]), float(min(*lowers[1:], values[1])))
    return PolicyGain(over_all, over_none, over_all.lower > 0 and over_none.lower > 0)
