"""Welfare as a scorer, for the ``scoring`` argument of scikit-learn's tools."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

from sklearn.utils.metadata_routing import MetadataRequest

from .._docs import documented
from .._typing import (
    ByKey,
    ColumnLike,
    Estimator,
    Predictor,
    Propensity,
    TableLike,
)
from ..moments import RowDesign, check_outcome_model, predicted_by_model, read_rows
from ..policies import SCORE_METADATA
from ..segments import placeholder
from ._experiment import Experiment
from ._held_out import HeldOutDecisions
from ._row_scores import RowScores
from ._terms import Terms


@documented
@dataclass(frozen=True)
class WelfareScorer:
    """Score an estimator's welfare, as ``scoring=welfare_scorer``. It needs only ``predict``.

    For our own policies it equals ``score``. For another library's, call ``with_options`` with the
    ``cost``, ``control``, ``greater_is_better`` and ``missing`` that say what welfare means.

    Parameters
    ----------
    estimator : fitted estimator
        Its ``predict`` must answer in the treatment's labels.
    $X
    $y
    $treatment
    $sample_weight
    $survey_weight
    $propensity
    $strata

    See Also
    --------
    make_welfare_scorer : A score that depends on the decisions alone.

    Examples
    --------
    >>> from sklearn_shrinkpolicy import CESPolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import welfare_scorer
    >>> X, y, arm, _ = make_experiment(4000, random_state=0)
    >>> policy = CESPolicy().fit(X[:2000], y[:2000], arm[:2000])
    >>> held_out = X[2000:], y[2000:], arm[2000:]
    >>> abs(welfare_scorer(policy, *held_out) - policy.score(*held_out)) < 1e-9
    True
    """

    _terms: Terms

    def with_options(
        self,
        *,
        cost: float | ByKey | None = None,
        control: Hashable | None = None,
        greater_is_better: bool | None = None,
        missing: str | None = None,
    ) -> WelfareScorer:
        """Return a scorer with these options, which are as in :func:`policy_value`."""
        return WelfareScorer(Terms(cost, control, greater_is_better, missing))

    def __call__(
        self,
        estimator: Predictor,
        X: TableLike,
        y: TableLike,
        treatment: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
        survey_weight: ColumnLike | None = None,
        propensity: Propensity | None = None,
        strata: str | TableLike | None = None,
    ) -> float:
        """Return the estimator's welfare on these rows."""
        design = RowDesign(sample_weight, survey_weight, propensity, strata=strata)
        experiment = Experiment.of(X, y, treatment, design, scored=estimator, unused=["cluster"])
        return HeldOutDecisions(estimator, self._terms, experiment).value()

    def get_metadata_routing(self) -> MetadataRequest:
        """Request the treatment, the weights, the propensity and the strata."""
        return _requesting(*SCORE_METADATA)

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of each scorer in a dict, when routing is off."""
        return True


welfare_scorer = WelfareScorer(Terms())


@dataclass(frozen=True)
class DecisionScorer:
    """The scorer that :func:`make_welfare_scorer` returns."""

    terms: Terms
    outcome_model: Any

    def __call__(
        self,
        estimator: Predictor,
        X: TableLike,
        y: TableLike,
        treatment: ColumnLike | None = None,
        *,
        sample_weight: ColumnLike | None = None,
        survey_weight: ColumnLike | None = None,
        propensity: Propensity | None = None,
        covariates: str | TableLike | None = None,
        cluster: ColumnLike | None = None,
        strata: str | TableLike | None = None,
    ) -> float:
        """Return the welfare of the estimator's decisions on these rows."""
        design = RowDesign(sample_weight, survey_weight, propensity, covariates, cluster, strata)
        experiment = Experiment.of(X, y, treatment, design, scored=estimator, unused=["cluster"])
        predicted = None if self.outcome_model is None else self._predicted(experiment)
        scores = RowScores(estimator, self.terms, experiment, by_groups=False, predicted=predicted)
        return scores.influence().value

    def _predicted(self, experiment: Experiment) -> Any:
        design = experiment.design
        if design.sample_weight is not None:
            raise ValueError(
                "outcome_model needs one row for each person, so it cannot be combined with "
                "sample_weight. Repeat the rows, or leave outcome_model out."
            )
        units = RowDesign(cluster=design.cluster)
        rows = read_rows(placeholder(experiment.X), experiment.outcome, experiment.treatment, units)
        features = experiment.X if design.covariates is None else design.covariates
        try:
            return predicted_by_model(rows, self.outcome_model, features)
        except ValueError as error:
            source = "X" if design.covariates is None else "covariates"
            raise ValueError(
                f"outcome_model could not be fitted on {source}: {error}. It gets those columns as "
                "they are, so for text or blanks put an encoder before it in a Pipeline."
            ) from error

    def get_metadata_routing(self) -> MetadataRequest:
        """Request the treatment and the design."""
        return _requesting(*SCORE_METADATA, "covariates", "cluster")

    def _accept_sample_weight(self) -> bool:
        """scikit-learn asks this of each scorer in a dict, when routing is off."""
        return True


def _requesting(*names: str) -> MetadataRequest:
    request = MetadataRequest(owner="welfare_scorer")
    for name in names:
        request.score.add_request(param=name, alias=True)
    return request


@documented
def make_welfare_scorer(
    *,
    outcome_model: Estimator | None = None,
    cost: float | ByKey | None = None,
    control: Hashable | None = None,
    greater_is_better: bool | None = None,
    missing: str | None = None,
) -> DecisionScorer:
    """Make a scorer of welfare that depends on an estimator's decisions alone.

    A policy's own ``score`` compares the arms within that policy's groups. Two policies that decide
    alike, but group the rows differently, therefore get different scores. This scorer gives each
    row one unbiased score for each arm, by augmented inverse propensity weighting, and averages the
    scores of the arms that the estimator assigns. Use it to tune anything that changes the groups,
    and with ``permutation_importance``. If the probability of treatment differed among the rows,
    it needs ``propensity`` or ``strata``.

    Parameters
    ----------
    outcome_model : scikit-learn regressor, default=None
        Predicts the outcome from ``covariates``, or else from X, to make the score less noisy. It
        is cross-fitted on the scored rows, so a poor model adds no bias.
    $terms_cost
    $terms_control
    $terms_greater_is_better
    $terms_missing

    Returns
    -------
    callable
        The scorer, called as ``scorer(estimator, X, y, treatment=None, **design)``. It finds the
        columns that the estimator's fit was given by name, and supports metadata routing.

    See Also
    --------
    welfare_scorer : The scorer that equals a policy's own ``score``.
    compare_policies : The same kind of score, with intervals for the differences.

    Examples
    --------
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy
    >>> from sklearn_shrinkpolicy.datasets import make_experiment
    >>> from sklearn_shrinkpolicy.evaluation import make_welfare_scorer
    >>> X, y, arm, _ = make_experiment(4000, random_state=0)
    >>> search = GridSearchCV(ShrinkagePolicy(), {"kappa": [0.5, 1]}, scoring=make_welfare_scorer())
    >>> bool(search.fit(X.assign(arm=arm), y, treatment="arm").best_score_ > 0)
    True
    """
    check_outcome_model(outcome_model)
    return DecisionScorer(Terms(cost, control, greater_is_better, missing), outcome_model)
