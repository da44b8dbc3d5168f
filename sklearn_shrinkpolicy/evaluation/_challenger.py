"""Whether a policy that is fitted on new rows would decide better than the one in use."""

from typing import Any

from .._checks import quietly
from ..moments import N_FOLDS
from ._experiment import Experiment
from ._folds import RowFolds
from ._interval import Noise, gather
from ._row_scores import RowScores
from ._scored_policy import Measured
from ._terms import Terms

_FEWEST_FOLDS = 3  # that a challenger is fitted on, since it stands no chance with fewer rows


def lead_of_refit(in_use: Any, unfitted: Any, experiment: Experiment, seed: int | None) -> Measured:
    """Return what refits gain over the policy in use, on rows that neither has seen.

    Each of the last folds is scored by a refit on the folds before it. No refit has then seen a
    later fold, so the folds' errors are uncorrelated.
    """
    leads = []
    outcomes = []
    with quietly():  # scoring the policy in use has said it
        folds = RowFolds(experiment, seed)
        for fold in range(_FEWEST_FOLDS, N_FOLDS):
            test = folds.test(fold)
            challenger = folds.train_before(unfitted, fold, n_folds=fold)
            present = RowScores(in_use, Terms(), test, by_groups=False)
            refitted = RowScores(challenger, Terms(), test, by_groups=False)
            leads.append(refitted.influence() - present.influence())
            outcomes.append(present.outcomes())
    lead = gather(leads)
    return Measured(lead.value, Noise(outcomes).measure(lead))
