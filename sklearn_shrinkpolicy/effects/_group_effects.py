"""The table that every rule starts from."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri, stdtrit

from .._checks import check_choice, check_number, check_shares, quietly, warn
from .._choices import VARIANCES
from .._docs import documented
from .._typing import (
    Array,
    ByKey,
    Floats,
    Label,
    PerGroup,
    Table,
    TableLike,
    Vector,
    VectorLike,
)
from ..exceptions import FewRowsWarning, InputWarning
from ..groups import Keys, columns_of, numbers, read_keyed, shape_of
from ..moments import (
    ArmTable,
    Moments,
    RowDesign,
    Sums,
    accumulate,
    arm_table,
    find_pair,
    merge,
    read_rows,
    refuse_lone_label,
    symmetric,
    warn_if_arms_lack,
)
from ._contrast import contrast
from ._inference import (
    Estimate,
    HomogeneityTest,
    PlainArms,
    correlated_homogeneity,
    effect_columns,
    independent_homogeneity,
    weighted_average,
)
from ._strata import overall_degrees_of_freedom, strata_degrees_of_freedom
from ._summary_checks import warn_if_misnamed, warn_if_odd
from ._summary_table import ArmSummary, SummaryTable
from ._support import Support


@dataclass(frozen=True, eq=False)
class Origin:
    """The private part of a :class:`GroupEffects`: its keys, and how it was estimated.

    ``overall`` is the effect in all rows together. ``moments`` holds the sums behind the estimates,
    if they came from rows or from summaries of the arms. ``variance`` names the kind of variance
    that was used, and ``support`` holds the diagnostics of the normal approximation.

    A table with no moments may know its ``n_clusters``, which limit an average's degrees of
    freedom. A table of ratios has a ``pooled`` table, which gives its average and its degrees of
    freedom.
    """

    keys: Keys
    overall: float = np.nan
    moments: Moments | None = None
    variance: str = "group"
    support: Support | None = None
    logs: bool = False  # whether the effects are logarithms of ratios
    n_clusters: float = np.inf
    pooled: GroupEffects | None = None


@dataclass(frozen=True, eq=False, repr=False)
class GroupEffects:
    """For each group, in sorted order: an estimate, its standard error and a share.

    Build one with :func:`estimate_effects` or a ``from_`` method, and pass it to a policy's
    ``fit_effects``. The constructor itself is private.

    Attributes
    ----------
    estimate : ndarray of shape (n_groups,)
        Treated less control, before any cost and in the outcome's own direction. NaN for a
        group that lacks an arm.
    std_error, shares : ndarray of shape (n_groups,)
        The standard errors, and the population shares, which sum to 1.
    n_treated, n_control : ndarray of shape (n_groups,)
        Rows in each arm, or NaN if unknown.
    covariance : ndarray of shape (n_groups, n_groups) or None
        Covariance of the estimates, if they are correlated.
    arms : tuple or None
        The control and treated labels, if known.

    See Also
    --------
    estimate_effects : Estimate each group's effect from a data frame.
    ShrinkagePolicy : Shrink by the amount that limits the worst-case regret.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import GroupEffects, ShrinkagePolicy
    >>> effects = GroupEffects.from_estimates([3, -1, 2], [1, 4, 1], groups=["a", "b", "c"])
    >>> ShrinkagePolicy(kappa=1).fit_effects(effects).predict([["b"]])
    array([1])
    """

    _origin: Origin
    estimate: Floats
    std_error: Floats
    shares: Floats
    n_treated: Floats
    n_control: Floats
    covariance: Floats | None = None
    arms: tuple[Label, Label] | None = None

    def __len__(self) -> int:
        return len(self.estimate)

    def __repr__(self) -> str:
        return f"GroupEffects of {len(self):,} groups\n{self.to_frame()!r}"

    @property
    def groups(self) -> pd.DataFrame:
        """The groups' keys, one row each."""
        return self._origin.keys.to_frame()

    def to_frame(self) -> pd.DataFrame:
        """Return the table, indexed by group.

        Returns
        -------
        DataFrame
            With the columns ``n_treated, n_control, share, estimate, std_error``.
        """
        columns = {
            "n_treated": whole(self.n_treated),
            "n_control": whole(self.n_control),
            "share": self.shares,
            "estimate": self.estimate,
            "std_error": self.std_error,
        }
        return pd.DataFrame(columns, index=self._origin.keys.to_index())

    def table(self, *, confidence: float = 0.95, adjust: str | None = None) -> pd.DataFrame:
        """Return each group's means, effect, interval and p-value, as a paper would print them.

        Intervals and p-values use Student's t with Welch's degrees of freedom, or the normal
        distribution if only estimates were given. No effect is shrunk.

        Parameters
        ----------
        confidence : float, default=0.95
            The level of each interval, taken alone.
        adjust : {"holm", "fdr"}, default=None
            Adjust the p-values for testing every group: to limit the probability of any false
            finding (Holm), or the expected share of false ones (Benjamini and Hochberg).

        Returns
        -------
        DataFrame
            Indexed by group, with the columns ``n_control, n_treated, mean_control, mean_treated,
            effect, std_error, lower, upper, pvalue, relative_lift, relative_lift_lower,
            relative_lift_upper``. The means are not adjusted for covariates, but the effect is. The
            relative lift is the effect over the control's mean. Its interval, by Fieller's method,
            is infinite if that mean could be 0. What the source does not give is NaN.

        Examples
        --------
        >>> from sklearn_shrinkpolicy.datasets import load_jtpa
        >>> table = load_jtpa().table(adjust="holm")
        >>> int((table["lower"] > 0).sum()), int((table["pvalue"] < 0.05).sum())
        (4, 0)
        """
        confidence = check_number("confidence", confidence, 0, 1, strict=True)
        if adjust is not None:
            check_choice("adjust", adjust, ("holm", "fdr"))
        arms, degrees_of_freedom = self._plain_arms()
        table = effect_columns(
            self.estimate, self.std_error, degrees_of_freedom, arms, confidence, adjust
        )
        table.insert(0, "n_treated", whole(self.n_treated))
        table.insert(0, "n_control", whole(self.n_control))
        return table.set_axis(self._origin.keys.to_index())

    def average(self, shares: ByKey | None = None, *, confidence: float = 0.95) -> Estimate:
        """Estimate the average effect over the groups.

        Parameters
        ----------
        shares : dict or Series keyed by group, default=None
            Each group's share or size in the target population. By default the table's own. They
            are taken as fixed, so the interval is for a population of just that mix.
        confidence : float, default=0.95
            The interval's level.

        Returns
        -------
        Estimate
            With a ``value``, a ``std_error`` and a ``confidence_interval``. Groups that have no
            estimate are left out, with a warning.

        Examples
        --------
        >>> from sklearn_shrinkpolicy.datasets import load_jtpa
        >>> average = load_jtpa().average()
        >>> round(average.value), round(average.std_error)
        (1170, 315)
        """
        confidence = check_number("confidence", confidence, 0, 1, strict=True)
        if shares is None and self._origin.pooled is not None:
            return self._origin.pooled.average(confidence=confidence)
        keys = self._origin.keys
        mass = self.shares
        if shares is not None:
            mass = read_keyed(shares, keys, "shares", low=0).for_groups(keys)
        known = ~np.isnan(self.estimate)
        if not mass[known].any():
            raise ValueError("No group with a positive share has an estimate. Use fewer groups.")
        if mass[~known].any():
            warn(
                f"The average leaves out {mass[~known].sum() / mass.sum():.1%} of the population, "
                f"in groups that have no estimate: {keys[~known].describe()}.",
                FewRowsWarning,
            )
        value, std_error, degrees_of_freedom = weighted_average(
            self.estimate[known],
            self._covariance_of(known),
            self._plain_arms(of_each_group=False)[1][known],
            mass[known] / mass[known].sum(),
        )
        degrees_of_freedom = min(degrees_of_freedom, self._overall_degrees_of_freedom())
        margin = float(stats.t.ppf((1 + confidence) / 2, degrees_of_freedom)) * std_error
        return Estimate(value, std_error, (value - margin, value + margin))

    def homogeneity_test(self) -> HomogeneityTest:
        """Test whether the groups' effects differ at all.

        The statistic is Cochran's Q: the sum of the estimates' squared distances from their
        precision-weighted mean, in standard errors. The p-value allows for the standard errors
        being estimates, by Welch's correction, or by Hotelling's if groups share clusters.

        Returns
        -------
        HomogeneityTest
            With a ``statistic`` and a ``pvalue``. A large p-value does not show that the effects
            are equal, nor a small one that the best decisions differ.

        Examples
        --------
        >>> from sklearn_shrinkpolicy.datasets import load_jtpa
        >>> round(load_jtpa().homogeneity_test().pvalue, 2)
        0.71
        """
        known = ~np.isnan(self.estimate)
        if known.sum() < 2 or not self.std_error[known].all():
            raise ValueError(
                "The test needs two or more groups with an estimate, and no standard error of 0."
            )
        estimate = self.estimate[known]
        covariance = self._covariance_of(known)
        degrees_of_freedom = self._plain_arms()[1][known]
        if covariance.ndim == 1:
            return independent_homogeneity(estimate, covariance, degrees_of_freedom)
        return correlated_homogeneity(estimate, covariance, float(np.median(degrees_of_freedom)))

    def complier_effects(self, metric: str) -> GroupEffects:
        """Estimate each group's effect on the people who take the treatment because it is offered.

        It is the offer's effect on the outcome over its effect on take-up (Imbens and Angrist,
        1994), which equals two-stage least squares in that group. It holds if the offer changes the
        outcome only through take-up, and makes no one less likely to take the treatment. Whom to
        make the offer to is still decided from the effects of the offer itself.

        Parameters
        ----------
        metric : str
            The one of the ``metrics`` that is 1 for those who took the treatment.

        Returns
        -------
        GroupEffects
            With standard errors by the delta method, and each group's share of the compliers, so
            that ``average()`` is the effect on all of them. A group whose take-up the offer does
            not raise has NaN. It warns if the offer barely moves some group's take-up.

        Examples
        --------
        >>> import numpy as np, pandas as pd
        >>> from sklearn_shrinkpolicy import estimate_effects
        >>> rng = np.random.default_rng(0)
        >>> data = pd.DataFrame({"site": "a", "offered": rng.integers(2, size=4000)})
        >>> data["enrolled"] = data["offered"] * (rng.random(4000) < 0.5)
        >>> data["pay"] = rng.normal(2 * data["enrolled"])
        >>> effects = estimate_effects(
        ...     data, outcome="pay", treatment="offered", by="site", metrics="enrolled"
        ... )
        >>> effects.estimate.round(), effects.complier_effects("enrolled").estimate.round()
        (array([1.]), array([2.]))
        """
        take_up = metric_effects(self, metric)
        moments = self._origin.moments
        assert moments is not None
        if moments.design.has_denominator:
            raise ValueError("complier_effects cannot be combined with a denominator. Drop it.")
        first_stage = np.where(take_up.estimate > 0, take_up.estimate, np.nan)
        if np.isnan(first_stage).all():
            raise ValueError(
                f"The offer raises {metric!r} in no group, so there are no compliers. Check that "
                "it is 1 for those who took the treatment."
            )
        _warn_if_weak(take_up, metric)
        _warn_unless_yes_or_no(moments, metric)
        ratio = self.estimate / first_stage

        # By the delta method, the ratio's error is the error of the effect on
        # outcome − ratio · take-up, divided by the first stage.
        of_cell = np.nan_to_num(np.append(ratio, 0.0))[self._origin.keys.locate(moments.groups)]
        residual = _of_other_outcome(self, moments.less_metric(metric, of_cell))
        scale = np.nan_to_num(1 / first_stage)
        covariance = residual.covariance
        compliers = self.shares * np.nan_to_num(first_stage)
        overall = float(np.nansum(compliers * ratio) / compliers.sum())
        pooled = _pooled_ratio(self, take_up, metric)
        return replace(
            residual,
            _origin=Origin(self._origin.keys, overall, pooled=pooled),
            estimate=ratio,
            std_error=residual.std_error / first_stage,
            shares=compliers / compliers.sum(),
            covariance=None if covariance is None else covariance * np.outer(scale, scale),
        )

    def _covariance_of(self, known: Array) -> Floats:
        """Return these groups' covariance matrix, or their variances if they are independent."""
        if self.covariance is None:
            return self.std_error[known] ** 2
        return self.covariance[np.ix_(known, known)]

    def _plain_arms(self, of_each_group: bool = True) -> tuple[PlainArms | None, Floats]:
        """Return the arms' means, if they are known, and each estimate's degrees of freedom.

        With ``of_each_group``, the caller makes a statement about single groups. That relies on
        each estimate being nearly normal, so a warning is given if that is in doubt.
        """
        if (pooled := self._origin.pooled) is not None:  # which rests on the same rows
            position = origin_of(pooled).keys.locate(self._origin.keys)
            return None, _at(pooled._plain_arms(of_each_group)[1], position)  # noqa: SLF001
        moments, support = self._origin.moments, self._origin.support
        if of_each_group and support is not None and support.warning:
            warn(f"The intervals and p-values are rough. {support.warning}", FewRowsWarning)
        if moments is None:
            known_exactly = np.full(len(self), np.inf)
            return None, known_exactly if support is None else support.degrees_of_freedom
        table = self._arm_table(moments)
        arms = PlainArms.of(table)
        freedom = np.minimum(arms.degrees_of_freedom, strata_degrees_of_freedom(table))
        position = table.groups.locate(self._origin.keys)  # a policy may have added groups
        arms = PlainArms(*(_at(values, position) for values in vars(arms).values()))
        return arms, _at(freedom, position)

    def _overall_degrees_of_freedom(self) -> float:
        if self._origin.pooled is not None:
            return self._origin.pooled._overall_degrees_of_freedom()  # noqa: SLF001
        moments = self._origin.moments
        if moments is None:
            return self._origin.n_clusters - 1
        return overall_degrees_of_freedom(self._arm_table(moments.as_one_group()))

    def _arm_table(self, moments: Moments) -> ArmTable:
        with quietly():  # any warning was given when the effects were estimated
            return arm_table(moments, [moments.arms.index(arm) for arm in self.arms or (0, 1)])

    @classmethod
    def from_estimates(
        cls,
        estimate: VectorLike,
        std_error: float | VectorLike | None = None,
        *,
        groups: TableLike | None = None,
        shares: VectorLike | ByKey | None = None,
        covariance: TableLike | None = None,
        sampling_variance: float | VectorLike | None = None,
    ) -> GroupEffects:
        """Build the table from estimates made elsewhere.

        Parameters
        ----------
        estimate : array-like of shape (n_groups,)
            Treated less control. NaN marks a group with no estimate.
        std_error : float or array-like of shape (n_groups,), default=None
            Needed unless ``covariance`` is given. 0 means known exactly.
        groups : array-like or data frame, default=None
            One key per estimate. By default the index of a Series, or 0, 1, 2, ...
        shares : array-like of shape (n_groups,) or dict, default=None
            Population shares or sizes. Equal by default.
        covariance : array-like of shape (n_groups, n_groups), default=None
            Covariance of correlated estimates.
        sampling_variance : float or array-like of shape (n_groups,), default=None
            The estimates' variances, in place of ``std_error``.

        Returns
        -------
        GroupEffects
            The table, which a policy's ``fit_effects`` takes.
        """
        table = SummaryTable(estimate, groups, "estimate")
        values = table.estimates(estimate)
        known = ~np.isnan(values)
        errors = table.std_errors(std_error, sampling_variance)
        matrix = None
        if errors is not None:
            table.require("std_error", errors, known)
        if covariance is not None:
            matrix = table.covariance(covariance, errors, known)
            errors = np.sqrt(np.diag(matrix))
        if errors is None:
            raise ValueError("Give std_error or covariance: shrinkage depends on the noise.")

        warn_if_misnamed("estimate", estimate)
        warn_if_odd(table.keys, values, errors, may_be_ratios=True)
        return _of_estimates(Origin(table.keys), values, errors, table.shares(shares), matrix)

    @classmethod
    @documented
    def from_intervals(
        cls,
        estimate: VectorLike,
        lower: VectorLike,
        upper: VectorLike,
        *,
        level: float = 0.95,
        ratio: bool = False,
        groups: TableLike | None = None,
        shares: VectorLike | ByKey | None = None,
    ) -> GroupEffects:
        """Build the table from estimates with normal confidence intervals, as in a forest plot.

        Parameters
        ----------
        estimate, lower, upper : array-like of shape (n_groups,)
            The estimates, and the ends of their intervals.
        level : float, default=0.95
            The intervals' level.
        ratio : bool, default=False
            Whether they are ratios, such as hazard or odds ratios. Effects, κ and costs are then
            in natural logarithms. If a lower ratio is better, set ``greater_is_better=False``.
        $groups
        shares : array-like of shape (n_groups,) or dict, default=None
            Population shares or sizes. By default they are equal.

        Returns
        -------
        GroupEffects
            The table, which a policy's ``fit_effects`` takes.
        """
        check_choice("ratio", ratio, (True, False))
        table = SummaryTable(estimate, groups, "estimate")
        values, std_error = table.intervals(estimate, lower, upper, level, ratio)
        warn_if_misnamed("estimate", estimate, expected="ratios" if ratio else None)
        warn_if_odd(table.keys, values, std_error, may_be_ratios=not ratio)
        origin = Origin(table.keys, logs=bool(ratio))
        return _of_estimates(origin, values, std_error, table.shares(shares))

    @classmethod
    @documented
    def from_counts(
        cls,
        *,
        n_treated: VectorLike,
        events_treated: VectorLike,
        n_control: VectorLike,
        events_control: VectorLike,
        groups: TableLike | None = None,
        shares: VectorLike | ByKey | None = None,
    ) -> GroupEffects:
        """Build the table from events out of trials, as the yes/no rows would give it.

        Parameters
        ----------
        n_treated, events_treated, n_control, events_control : array-like of shape (n_groups,)
            The people in each arm, and how many of them had the event.
        $groups
        shares : array-like of shape (n_groups,) or dict, default=None
            Population shares or sizes. By default they follow the counts.

        Returns
        -------
        GroupEffects
            The table, which a policy's ``fit_effects`` takes.
        """
        table = SummaryTable(events_treated, groups, "events_treated")
        arms = [
            table.counts("control", n_control, events_control),
            table.counts("treated", n_treated, events_treated),
        ]
        return _of_arms(table, arms, shares, "group")

    @classmethod
    @documented
    def from_moments(
        cls,
        *,
        n_treated: VectorLike,
        mean_treated: VectorLike,
        var_treated: VectorLike | None = None,
        n_control: VectorLike,
        mean_control: VectorLike,
        var_control: VectorLike | None = None,
        std_treated: VectorLike | None = None,
        std_control: VectorLike | None = None,
        groups: TableLike | None = None,
        shares: VectorLike | ByKey | None = None,
        variance: str = "group",
    ) -> GroupEffects:
        """Build the table from each arm's count, mean and variance, as the rows would give it.

        Parameters
        ----------
        n_treated : array-like of shape (n_groups,)
            The number of treated people.
        mean_treated : array-like of shape (n_groups,)
            The mean outcome of the treated.
        var_treated : array-like of shape (n_groups,), default=None
            The sample variance of the outcome among the treated, with the divisor n − 1. A missing
            variance is borrowed from the arm's other groups, with a warning.
        n_control : array-like of shape (n_groups,)
            The number of controls.
        mean_control : array-like of shape (n_groups,)
            The mean outcome of the controls.
        var_control : array-like of shape (n_groups,), default=None
            The sample variance among the controls. A missing one is borrowed in the same way.
        std_treated, std_control : array-like of shape (n_groups,), default=None
            Standard deviations, in place of the variances.
        $groups
        shares : array-like of shape (n_groups,) or dict, default=None
            Population shares or sizes. By default they follow the counts.
        variance : {"group", "pooled", "moderated"}, default="group"
            Use each group's variances, each arm's pooled variance, or each group's variances shrunk
            toward a common value. The outcome's tails are taken as normal, unless its variances are
            those of a yes/no outcome.

        Returns
        -------
        GroupEffects
            The table, which a policy's ``fit_effects`` takes.
        """
        check_choice("variance", variance, VARIANCES)
        table = SummaryTable(mean_treated, groups, "mean_treated")
        arms = [
            table.arm("control", n_control, mean_control, var_control, std_control),
            table.arm("treated", n_treated, mean_treated, var_treated, std_treated),
        ]
        return _of_arms(table, arms, shares, variance)

    @classmethod
    def from_scores(
        cls,
        scores: TableLike,
        groups: TableLike,
        *,
        sample_weight: VectorLike | None = None,
        survey_weight: VectorLike | None = None,
        cluster: VectorLike | None = None,
    ) -> GroupEffects:
        """Average doubly robust scores within groups, as from EconML or DoubleML.

        Parameters
        ----------
        scores : array-like of shape (n_rows,) or (n_rows, 2)
            Each row's cross-fitted score for the effect, or its scores for the control and the
            treated outcome. They must be noisy unbiased scores: a model's smooth predictions
            would give standard errors that are far too small.
        groups : array-like or data frame with n_rows rows
            The columns that define the groups.
        sample_weight : array-like of shape (n_rows,), default=None
            Frequencies: a weight of 2 is the row twice.
        survey_weight : array-like of shape (n_rows,), default=None
            Sampling weights, of any scale.
        cluster : array-like of shape (n_rows,), default=None
            Labels of the rows that were assigned or sampled together.

        Returns
        -------
        GroupEffects
            The table, which a policy's ``fit_effects`` takes.
        """
        scores = _effect_scores(scores)
        one_arm = np.ones(len(scores), dtype=np.int8)
        design = RowDesign(sample_weight, survey_weight, cluster=cluster)
        rows = read_rows(_as_table(groups), scores, one_arm, design)
        moments = accumulate(rows)
        moments.report("raise")
        if not moments.arms:
            raise ValueError("Every row has a weight of zero. Give some a positive weight.")

        table = arm_table(moments, [0])
        means = contrast(table, "group")
        n_clusters = np.inf if moments.clusters is None else len(np.unique(moments.clusters))
        origin = Origin(table.groups, support=means.support, n_clusters=n_clusters)
        shares = table.mass / table.mass.sum()
        return _of_estimates(origin, means.estimate, means.std_error, shares, means.covariance)

    def merge(self, *others: GroupEffects) -> GroupEffects:
        """Combine with the effects of other batches or sites, as if their rows were stacked.

        All must come from rows or from moments. Shares follow the combined sample. If the
        sites treated different fractions, estimate each with its ``propensity``.

        Parameters
        ----------
        *others : GroupEffects
            With the same group columns and arms.

        Returns
        -------
        GroupEffects
            The effects in all the rows together.
        """
        batches = []
        for effects in (self, *others):
            moments = origin_of(effects).moments if isinstance(effects, GroupEffects) else None
            if moments is None:
                raise ValueError(
                    "Only effects made from rows or by from_moments can be merged; estimates alone "
                    "lack the counts and variances."
                )
            batches.append(moments)
        arms = self.arms or (0, 1)
        if any((effects.arms or (0, 1)) != arms for effects in others):
            raise ValueError(f"The effects compare different arms. All must compare {arms}.")
        merged = from_rows(merge(batches), arms[0], arms[1], self._origin.variance)
        return replace(merged, arms=self.arms)


def _as_table(groups: Table) -> Table:
    """Return one column of keys as a table, and any table as it is."""
    if len(shape_of(groups)) != 1:
        return groups
    return groups.to_frame() if hasattr(groups, "to_frame") else [[key] for key in groups]


def _effect_scores(scores: Table) -> Vector:
    """Return one column of finite scores for the effect."""
    if shape_of(scores)[1:] == (1, 1):  # DoubleML's rows by repetitions by treatments
        scores = np.asarray(scores)[:, 0, 0]
    columns = columns_of(scores, "scores")
    if len(columns) == 2:
        scores = numbers(columns[1], "scores").astype(float) - numbers(columns[0], "scores")
    values = numbers(scores, "scores")
    if len(values) < 2 or not np.isfinite(values).all():
        raise ValueError("scores must be two or more finite numbers. Drop the other rows first.")
    return scores


def _of_estimates(
    origin: Origin,
    estimate: Floats,
    std_error: Floats,
    shares: Floats,
    covariance: Floats | None = None,
) -> GroupEffects:
    unknown = np.full(len(estimate), np.nan)
    std_error = np.where(np.isnan(estimate), np.nan, std_error)
    return GroupEffects(origin, estimate, std_error, shares, unknown, unknown, covariance)


def _of_arms(
    table: SummaryTable, arms: list[ArmSummary], shares: PerGroup, variance: str
) -> GroupEffects:
    effects = replace(from_rows(_moments_of(table.keys, arms), None, None, variance), arms=None)
    keys = origin_of(effects).keys
    sizes = effects.n_treated + effects.n_control
    warn_if_odd(keys, effects.estimate, effects.std_error, sizes=sizes)
    if shares is None:
        return effects
    stated = table.shares(shares)[table.keys.locate(keys)]
    return replace(effects, shares=check_shares(stated, len(effects)))


def _moments_of(groups: Keys, arms: list[ArmSummary]) -> Moments:
    """Return the moments that rows with these summaries would have, in the arms 0 and 1."""
    count, mean, squares = np.concatenate(arms, axis=1)
    cross = symmetric(np.column_stack([count, 0 * count, squares]), 2)
    sums = Sums.without_higher(mean[:, None], count, count, cross, cross)
    codes = np.column_stack([np.tile(groups.codes, (2, 1)), np.repeat([0, 1], len(groups))])
    keys = Keys((*groups.levels, np.arange(2)), codes, None, groups.orders)
    return Moments(keys, sums, groups.names).tidy()


def has_sample_shares(effects: GroupEffects) -> bool:
    """Tell whether the shares are those of the rows, and not stated by the user."""
    sizes = effects.n_treated + effects.n_control
    return np.allclose(effects.shares, sizes / sizes.sum(), rtol=1e-9, atol=0)


def origin_of(effects: GroupEffects) -> Origin:
    """Return the part of the effects that users do not see."""
    return effects._origin  # noqa: SLF001


def whole(counts: Floats) -> Array:
    """Return counts as integers if they all are."""
    return counts.astype(np.int64) if (counts % 1 == 0).all() else counts


def from_table(table: ArmTable, variance: str, moments: Moments | None = None) -> GroupEffects:
    """Estimate the effects in a table of two arms."""
    differences = contrast(table, variance)
    return GroupEffects(
        Origin(table.groups, differences.overall, moments, variance, differences.support),
        estimate=differences.estimate,
        std_error=differences.std_error,
        shares=table.mass / table.mass.sum(),
        n_treated=table.sums.count[:, 1],
        n_control=table.sums.count[:, 0],
        covariance=differences.covariance,
        arms=(table.arms[0], table.arms[1]),
    )


def from_rows(moments: Moments, control: Label, treated: Label, variance: str) -> GroupEffects:
    """Estimate the effects of one arm against the control, and keep the moments for merging."""
    if treated is None:
        refuse_lone_label(moments.arms, moments.arm_counts)
    table = arm_table(moments, list(find_pair(moments.arms, control, treated)))
    warn_if_arms_lack(table)
    return from_table(table, variance, moments)


def metric_effects(effects: GroupEffects, metric: str) -> GroupEffects:
    """Return the same groups' effects on one of the metrics that their rows came with."""
    moments = origin_of(effects).moments
    if moments is None:
        raise ValueError(
            f"These effects hold no metric {metric!r}. Make them from rows, with metrics=."
        )
    return _of_other_outcome(effects, moments.of_metric(metric))


def _of_other_outcome(effects: GroupEffects, moments: Moments) -> GroupEffects:
    """Estimate the effects in ``moments``, for the groups, arms and variance of ``effects``."""
    control, treated = effects.arms or (0, 1)
    origin = origin_of(effects)
    with quietly():  # any warning about the rows was given when the effects were estimated
        return padded(from_rows(moments, control, treated, origin.variance), origin.keys)


def _pooled_ratio(effects: GroupEffects, take_up: GroupEffects, metric: str) -> GroupEffects:
    """Return a table whose average is the effect on all compliers, with its standard error.

    That effect is the average effect on the outcome over the average effect on take-up. It weights
    the groups by their estimated take-up, so its error is not that of an average with fixed shares.
    By the delta method it is the error of the average effect on outcome − ratio · take-up, divided
    by the average first stage.
    """
    moments = origin_of(effects).moments
    assert moments is not None
    known = ~np.isnan(effects.estimate)
    first_stage = np.average(take_up.estimate[known], weights=effects.shares[known])
    ratio = np.average(effects.estimate[known], weights=effects.shares[known]) / first_stage
    residual = _of_other_outcome(
        effects, moments.less_metric(metric, np.full(len(moments.keys), ratio))
    )
    pooled = redrawn(residual, ratio + residual.estimate / first_stage, float(1 / abs(first_stage)))
    return replace(pooled, shares=effects.shares)


def _warn_if_weak(take_up: GroupEffects, metric: str) -> None:
    """Warn of a first stage whose F statistic is below 10, as in Staiger and Stock (1997)."""
    is_weak = take_up.estimate <= np.sqrt(10) * take_up.std_error
    if is_weak.any():
        warn(
            f"The offer barely raises {metric!r} in {origin_of(take_up).keys[is_weak].describe()} "
            "(a weak first stage, with F below 10), so the effect on compliers there and its "
            "interval are not reliable. Use larger groups.",
            FewRowsWarning,
        )


def _warn_unless_yes_or_no(moments: Moments, metric: str) -> None:
    """Warn unless the metric is coded 0 and 1, judging by mean(x²) = mean(x) in every cell."""
    sums = moments.of_metric(metric).sums
    mean = sums.pivot[:, 0] + sums.offset[:, 0]
    variance = sums.cross[:, 1, 1] / sums.weight - sums.offset[:, 0] ** 2
    if not np.allclose(variance + mean**2, mean):
        warn(
            f"{metric!r} has other values than 0 and 1, so the result is the effect of one more "
            "unit of it. For the effect of taking the treatment, code it as 0 and 1.",
            InputWarning,
        )


def net_of(effects: GroupEffects, paid: tuple[str, float] | None) -> GroupEffects:
    """Return a user's effects net of a metric that was paid, as in ``Moments.net_of``."""
    moments = origin_of(effects).moments
    if paid is None or (moments is not None and moments.design.paid == paid):
        return effects
    if moments is None:
        raise ValueError(
            f"cost={paid[0]!r} names a metric, and these effects hold none. Make them with "
            "estimate_effects(..., metrics=), or give cost as a number."
        )
    net = _of_other_outcome(effects, moments.net_of(paid))
    return replace(net, shares=effects.shares, arms=effects.arms)


def with_variance(effects: GroupEffects, variance: str) -> GroupEffects:
    """Return a user's effects with the kind of variance that a policy asks for.

    "group" is a policy's default, so it leaves the effects as they are.
    """
    origin = origin_of(effects)
    if variance in ("group", origin.variance):
        return effects
    if origin.moments is None:
        raise ValueError(
            f"variance={variance!r} needs each arm's variances, and these effects hold only "
            "standard errors. Use variance='group', or GroupEffects.from_moments."
        )
    control, treated = effects.arms or (0, 1)
    restated = padded(from_rows(origin.moments, control, treated, variance), origin.keys)
    return replace(restated, shares=effects.shares, arms=effects.arms)


def padded(effects: GroupEffects, keys: Keys, share: float = 0.0) -> GroupEffects:
    """Return the table for the groups in ``keys``. A new group gets ``share``, and no estimate."""
    origin = origin_of(effects)
    position = origin.keys.locate(keys)
    covariance = effects.covariance
    if covariance is not None:
        covariance = np.pad(covariance, (0, 1))[np.ix_(position, position)]
    support = origin.support
    if support is not None:
        arrays = {name: values for name, values in vars(support).items() if name != "warning"}
        support = replace(support, **{name: _at(arrays[name], position) for name in arrays})

    no_rows = np.nan if origin.moments is None else 0
    return GroupEffects(
        replace(origin, keys=keys, support=support),
        estimate=_at(effects.estimate, position),
        std_error=_at(effects.std_error, position),
        shares=_at(effects.shares, position, share),
        n_treated=_at(effects.n_treated, position, no_rows),
        n_control=_at(effects.n_control, position, no_rows),
        covariance=covariance,
        arms=effects.arms,
    )


def _at(values: Floats, position: Array, fill: float = np.nan) -> Any:
    """Return the groups' values at these positions, where −1 stands for a group with none."""
    return np.insert(values.astype(float), len(values), fill, axis=0)[position]


def detached(effects: GroupEffects) -> GroupEffects:
    """Return a copy of the table, so that a user's edits to its arrays change only the copy."""
    return GroupEffects(**{name: copy(value) for name, value in vars(effects).items()})


def redrawn(effects: GroupEffects, estimate: Floats, scale: float) -> GroupEffects:
    """Return the same table with other estimates, and ``scale`` times the standard errors."""
    covariance = None if effects.covariance is None else effects.covariance * scale**2
    estimate = np.where(np.isnan(effects.estimate), np.nan, estimate)
    std_error = effects.std_error * scale
    return replace(effects, estimate=estimate, std_error=std_error, covariance=covariance)


def widened_std_errors(effects: GroupEffects, alpha: float) -> Floats:
    """Return the standard errors of the groups that have an estimate, widened for being estimated.

    The cautious standard errors are multiplied by Student's quantile over the normal quantile, at
    the Bonferroni level for a two-sided test of all the groups at the level ``alpha``. A test with
    normal quantiles then behaves like a t test.
    """
    known = ~np.isnan(effects.estimate)
    support = origin_of(effects).support
    if support is None:
        return effects.std_error[known]
    level = alpha / (2 * known.sum())
    # the floor on the variance is worth a few degrees of freedom
    quantile = stdtrit(support.degrees_of_freedom[known] + 4, level)
    return support.cautious_std_error[known] * quantile / ndtri(level)
