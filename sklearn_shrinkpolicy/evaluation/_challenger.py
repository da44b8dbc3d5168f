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

_FEWEST_FOLDS = 3  # A refit on fewer folds has too few rows to beat the policy in use.


def lead_of_refit(in_use: Any, unfitted: Any, experiment: Experiment, seed: int | None) -> Measured:
    """Estimate how much a refitted policy gains over the policy in use, on held-out rows.

    The rows are split into folds. Each of the last folds scores a copy of ``unfitted`` that was
    fitted on all the earlier folds. No copy has seen the fold that scores it, or any later fold, so
    the errors of the folds' estimates are uncorrelated.
    """
    leads = []
    outcomes = []
    with quietly():  # any warnings were given when the policy in use was scored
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
