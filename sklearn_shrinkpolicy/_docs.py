"""Entries that many public docstrings share, so that each is written once and shown in full."""

import inspect
import re
import textwrap
from typing import Any, TypeVar

_Documented = TypeVar("_Documented")

_ROWS = {
    "X": """
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            What is known of each person before the treatment. Each distinct row is a group, and a
            missing value is a level of its own. Only :class:`SegmentPolicy` takes raw columns, and
            finds its own groups. A column that another argument names is not used in that way.""",
    "new_X": """
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            The columns seen in ``fit``. Those that ``fit`` was given by name may be left out.""",
    "unit": """
        unit : str
            The column that identifies each person, as text or as a whole number. A hash of it and
            the salt says who is held out or explored, alike in every engine and in SQL.""",
    "holdout": """
        holdout : float
            The share of units that get the control, whatever the policy decides.""",
    "explore": """
        explore : float
            A further share of units, each of which gets a uniformly random arm.""",
    "salt": """
        salt : str
            Any text, such as the campaign's name. Another salt picks other people.""",
    "scored_X": """
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            The columns seen in ``fit``, with any that it was given by name.""",
    "logged_X": """
        X : data frame, array-like or sparse matrix of shape (n_rows, n_columns)
            The columns that the policy decides by; or None, if ``policy`` is an array. For one of
            our policies, a data frame may hold other columns too. Those that :func:`apply_policy`
            named ``propensity_<arm>`` are used, unless ``propensity`` is given.""",
    "y": """
        y : array-like of shape (n_rows,) or (n_rows, 2)
            The outcome; or two columns, outcome then treatment.""",
    "treatment": """
        treatment : str or array-like of shape (n_rows,)
            The arm that each row was assigned to, or the name of that column of X. Leave it out if
            it is the second column of ``y``.""",
    "sample_weight": """
        sample_weight : str or array-like of shape (n_rows,)
            Frequencies, or the name of their column: a weight of 2 is the row twice.""",
    "survey_weight": """
        survey_weight : str or array-like of shape (n_rows,)
            Sampling weights of any scale, or the name of their column. Standard errors are then
            design-based.""",
    "propensity": """
        propensity : float, str, array-like of shape (n_rows,), dict or data frame
            Each row's known probability of being treated, or the name of that column. It is needed
            if the probability differs within a group, unless ``strata`` accounts for that. With
            more than two arms, give a column for each arm, keyed by its label, or one column with
            the probability of the arm that was given. A fit leaves out the rows that have a
            propensity of 0 for some arm.""",
    "covariates": """
        covariates : str, list of str, or array-like of shape (n_rows, n_covariates)
            Measures from before the experiment, or the names of their columns. They reduce
            variance by regression adjustment (CUPED), and no decision depends on them.""",
    "cluster": """
        cluster : str or array-like of shape (n_rows,)
            Labels of the rows that were assigned or sampled together, or the name of their column.
            Standard errors are then cluster-robust.""",
    "metrics": """
        metrics : str, list of str, or data frame of shape (n_rows, n_metrics)
            Further outcomes, such as what was paid or who unsubscribed, or the names of their
            columns in X. A policy's ``cost`` and ``guardrails`` refer to them by name.""",
    "strata": """
        strata : str, list of str, or array-like of shape (n_rows,) or (n_rows, n_columns)
            Labels of the blocks, pairs or periods within which arms were assigned, or the names of
            their columns. Times count by the day. The propensities and the standard errors follow
            from them. A stratum that holds only one arm is left out, with a warning.""",
}

_POLICY = {
    "cost": """
        cost : float, str, or dict or Series keyed by group
            The cost of treating one person, in the outcome's units. It is never shrunk. Or the name
            of the one of the ``metrics`` that holds what was paid for each person. That is taken
            from each row's outcome, so effects, standard errors and any κ are net of it.""",
    "control": """
        control : label
            The control arm. It is needed unless that arm is 0 or False.""",
    "treated": """
        treated : label
            The treatment to compare with the control, if there are more than two arms. The rows of
            the other arms are left out.""",
    "greater_is_better": """
        greater_is_better : bool
            False if a lower outcome is better. The outcome is then negated, so that a positive
            effect and a higher score are still good.""",
    "variance": """
        variance : {"group", "pooled", "moderated"}
            How the standard errors are estimated. "group" uses each group's own variances, as the
            paper does; an arm with one row or no spread borrows the pooled variance. "pooled" uses
            each arm's variance within all the groups. "moderated" pulls each group's variance
            toward a common one as far as it is noisy, which suits rare or skewed outcomes.""",
    "shares": """
        shares : dict or Series keyed by group
            Each group's share or size in the target population. By default the sample's. A group
            that is named here and that the trial lacks is decided by its location, and
            ``summary`` marks it in the column ``in_trial``.""",
    "missing": """
        missing : {"raise", "drop"}
            What to do with rows whose outcome or treatment is missing.""",
    "handle_unknown": """
        handle_unknown : {"pool", "control", "error"}
            Whether a group not seen in ``fit`` is decided by the other groups' estimates, is left
            untreated, or is refused.""",
    "outcome_model": """
        outcome_model : scikit-learn regressor
            A model of the outcome, which is cross-fitted on ``covariates`` to reduce variance. By
            default the adjustment is linear.""",
    "location": """
        location : {"mean", "share_mean", "regression", "share_regression"} or DataFrame
            What the estimates are shrunk toward: their mean, or their regression on ``regressors``,
            each plain or weighted by the groups' shares. Or a matrix Ω whose index and columns are
            group keys, which gives the locations Ω·θ̂.""",
    "regressors": """
        regressors : str, list of str, or DataFrame or dict keyed by group
            The terms of a regression location, beside an intercept: columns of X, or values given
            for each group. A number gets a slope, and a category a term for each level. By default
            every column of X is a category. A value of X not seen in ``fit`` counts as average.""",
    "budget": """
        budget : float
            The largest share of the population to treat, from 0 to 1.""",
    "max_spend": """
        max_spend : float
            The most to spend, as the mean cost per person in the whole population.""",
    "guardrails": """
        guardrails : dict from a metric's name to float, or to a pair
            The most that the policy may raise the mean of one of the ``metrics``, over the whole
            population. A pair gives the lowest and the highest change, with None for no limit. A
            limit holds for estimated effects, so the true change may pass it by chance;
            :func:`analyze` measures it on held-out rows.""",
    "spending_": """
        spending_ : DataFrame
            For ``budget``, ``max_spend`` and each guardrail: the ``limit``, what is ``used`` and
            ``left``, and the ``marginal_gain`` per person from one more unit, if groups could be
            treated in part.""",
    "column_attributes": """
        n_features_in_ : int
            The number of X's columns, apart from those that ``fit`` was given by name.
        feature_names_in_ : ndarray of shape (n_features,)
            The names of those columns, if they are all text.""",
    "rule_attributes": """
        groups_ : DataFrame
            The groups' keys, sorted. Each array below has one entry for each group.
        cate_ : ndarray of shape (n_groups,)
            Each group's own estimate of its average treatment effect, net of cost. It is NaN if
            the group lacks an arm.
        std_error_ : ndarray of shape (n_groups,)
            The standard error of that estimate.
        shares_ : ndarray of shape (n_groups,)
            Each group's share of the population.
        weights_ : ndarray of shape (n_groups,)
            The weight on each group's own estimate.
        location_ : ndarray of shape (n_groups,)
            What each estimate is shrunk toward, net of cost.
        shrunk_cate_ : ndarray of shape (n_groups,)
            ``weights_ * cate_ + (1 - weights_) * location_``.
        decisions_ : ndarray of shape (n_groups,)
            1 for a group that is treated, and 0 for one that is not.
        effects_ : GroupEffects
            The estimates before any cost, and never negated: treated less control. Its ``table``
            method gives intervals and p-values.
        arms_ : tuple
            The labels of the control and of the treatment.""",
    "location_coef_": """
        location_coef_ : DataFrame
            Only with a regression location: each term's ``coef`` and its ``std_error``, before any
            cost. A category's first level is the reference. The errors are those of the groups'
            estimates alone, so they concern these groups and not others like them.""",
}

_EVALUATION = {
    "terms_cost": """
        cost : float or dict keyed by arm
            The cost of treating one person, in the outcome's units. By default that of our own
            policy, or 0 for another library's.""",
    "terms_control": """
        control : label
            The control arm. By default that of our own policy, or 0.""",
    "terms_greater_is_better": """
        greater_is_better : bool
            False if a lower outcome is better. By default as in our own policy, or True.""",
    "terms_missing": """
        missing : {"raise", "drop"}
            What to do with rows whose outcome or treatment is missing. By default as in our own
            policy, or "raise".""",
    "confidence": """
        confidence : float
            The level of the intervals.""",
    "outcome_std": """
        outcome_std : float or array-like of shape (n_groups,)
            The outcome's standard deviation within a group and arm.""",
    "treated_fraction": """
        treated_fraction : float or array-like of shape (n_groups,)
            The fraction that is assigned to the treatment.""",
    "ax": """
        ax : matplotlib Axes
            Where to draw. By default a new figure is made.""",
    "plot_attributes": """
        ax_ : matplotlib Axes
            Where the plot was drawn, after ``plot``.
        figure_ : matplotlib Figure
            The figure that holds it.""",
}

_ARRAYS = {
    "groups": """
        groups : array-like or data frame
            One key for each group. By default the index of a Series, or 0, 1, 2, ...""",
    "array_weights": """
        weights : float or array-like of shape (n_groups,)
            Weights from 0 to 1 that do not depend on the estimates. 1 is CES, and 0 is pooling.""",
    "array_std_error": """
        std_error : array-like of shape (n_groups,)
            The standard error σ of each group's estimate.""",
    "array_kappa": """
        kappa : float
            No group's true effect is further than this from its location.""",
    "array_shares": """
        shares : array-like of shape (n_groups,)
            Each group's share of the population, or its size. By default they are equal.""",
    "array_location": """
        location : {"mean", "share_mean", "regression", "share_regression"} or array-like
            What the estimates are shrunk toward: a name, or a matrix Ω.""",
    "array_regressors": """
        regressors : array-like of shape (n_groups, n_regressors)
            The terms of a regression location. An intercept is added.""",
    "array_covariance": """
        covariance : array-like of shape (n_groups, n_groups)
            The covariance of correlated estimates, with ``std_error**2`` on its diagonal.""",
    "array_randomization": """
        randomization : float or array-like of shape (n_groups,)
            The standard deviation of the noise that a randomised rule adds before it decides.""",
    "array_cost": """
        cost : float or array-like of shape (n_groups,)
            Costs that differ by group. κ then limits the effects before cost.""",
    "array_rtol": """
        rtol : float
            The largest ``upper / lower - 1`` that is wanted of the certificate.""",
    "paper": """
        Takuya Ishihara and Daisuke Kurisu, "Shrinkage Methods for Treatment Choice",
        arXiv:2210.17063.""",
}

_ENTRIES = _ROWS | _POLICY | _EVALUATION | _ARRAYS


def documented(public: _Documented) -> _Documented:
    """Replace each line of a docstring that reads ``$name`` by the shared entry of that name.

    An entry for a parameter also gets the default that the parameter has in this signature.
    """
    target: Any = public
    parameters = inspect.signature(target).parameters

    def entry(line: re.Match[str]) -> str:
        heading, *description = inspect.cleandoc(_ENTRIES[line[2]]).splitlines()
        parameter = parameters.get(heading.partition(" : ")[0])
        if parameter is not None and parameter.default is not parameter.empty:
            heading += f", default={parameter.default!r}".replace("'", '"')
        return textwrap.indent("\n".join([heading, *description]), line[1])

    if public.__doc__:  # python -OO strips them
        public.__doc__ = re.sub(r"(?m)^( *)\$(\w+)$", entry, public.__doc__)
    return public
