"""Other libraries' ways to decide from raw columns. Each maps a trial to its new rows' arms."""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegressionCV, RidgeCV
from sklearn.model_selection import KFold

RIDGE = partial(RidgeCV, alphas=np.logspace(0, 6, 13))
LOGISTIC = partial(
    LogisticRegressionCV,
    Cs=np.logspace(-4, 2, 13),
    l1_ratios=(0,),
    scoring="neg_log_loss",
    max_iter=500,
    use_legacy_attributes=False,
)
BOOSTING = {"num_leaves": 8, "learning_rate": 0.05, "num_threads": 1, "seed": 0, "verbose": -1}
# larger leaves than the default of 5, since the effects are weak beside the noise
GRF = """
read <- function(name) as.matrix(read.csv(name))
rows <- read("rows.csv")
forest <- grf::causal_forest(
  read("X.csv"), rows[, "y"], rows[, "arm"], Y.hat = rows[, "baseline"], num.trees = 500,
  W.hat = mean(rows[, "arm"]), min.node.size = 25, ci.group.size = 1, num.threads = 1, seed = 1,
  compute.oob.predictions = FALSE
)
write(predict(forest, read("new.csv"), num.threads = 1)$predictions, "effects.txt", 1)
"""


def _boosted(X, target, weight=None):
    """Return five folds' boosters, with the rounds that do best across them, and the folds."""
    import lightgbm

    folds = list(KFold(5, shuffle=True, random_state=0).split(X))
    stop = lightgbm.early_stopping(30, verbose=False)
    data = lightgbm.Dataset(X, target, weight=weight)
    result = lightgbm.cv(BOOSTING, data, 2000, folds, callbacks=[stop], return_cvbooster=True)
    return result["cvbooster"], folds


def _with_categories(trial):
    both = trial.both
    both = both.astype(dict.fromkeys(both.select_dtypes(exclude=["number", "bool"]), "category"))
    return both[: len(trial.raw)], both[len(trial.raw) :]


def _out_of_fold(X, y):
    boosters, folds = _boosted(X, y)
    predicted = np.zeros(len(y))
    for booster, (_, test) in zip(boosters.boosters, folds, strict=True):
        predicted[test] = booster.predict(X.iloc[test], num_iteration=boosters.best_iteration)
    return predicted


def r_learner(trial):
    """Nie and Wager's, with LightGBM for both stages."""
    import lightgbm

    X, new_X = _with_categories(trial)
    treatment_residual = trial.arm - trial.arm.mean()
    score = (trial.y - _out_of_fold(X, trial.y)) / treatment_residual
    n_rounds = _boosted(X, score, treatment_residual**2)[0].best_iteration
    data = lightgbm.Dataset(X, score, weight=treatment_residual**2)
    return lightgbm.train(BOOSTING, data, n_rounds).predict(new_X) >= 0


def grf(trial):
    """R's causal forest, with LightGBM's baseline. GRF_RSCRIPT names an Rscript that has it."""
    baseline = _out_of_fold(_with_categories(trial)[0], trial.y)
    rows = {"y": trial.y, "arm": trial.arm, "baseline": baseline}
    with tempfile.TemporaryDirectory() as folder:
        for name, table in {"rows": rows, "X": trial.X, "new": trial.new_X}.items():
            pd.DataFrame(table).to_csv(
                Path(folder, f"{name}.csv"), index=False, float_format="%.6g"
            )
        subprocess.run([os.environ["GRF_RSCRIPT"], "-e", GRF], cwd=folder, check=True)
        return np.loadtxt(Path(folder, "effects.txt")) >= 0


def causal_forest(**settings):
    from econml.dml import CausalForestDML

    return CausalForestDML(
        model_y=RIDGE(),
        model_t=DummyClassifier(),
        discrete_treatment=True,
        random_state=0,
        **settings,
    )


def forest(trial):
    model = causal_forest(min_samples_leaf=25, n_jobs=1, inference=False)
    return model.fit(trial.y, trial.arm, X=trial.X, inference=None).effect(trial.new_X) >= 0


def doubly_robust(trial, tree):
    from econml.dr import DRLearner
    from econml.policy import DRPolicyTree

    known = {"model_regression": RIDGE(), "model_propensity": DummyClassifier(), "random_state": 0}
    if tree:
        model = DRPolicyTree(max_depth=2, honest=False, min_samples_leaf=40, **known)
        return model.fit(trial.y, trial.arm, X=trial.X).predict(trial.new_X)
    model = DRLearner(model_final=RIDGE(), **known)
    return model.fit(trial.y, trial.arm, X=trial.X).effect(trial.new_X) >= 0


def bayesian_forest(trial):
    from stochtree import BCFModel

    model, settings = (
        BCFModel(),
        {"propensity_covariate": "none", "random_seed": 0, "num_threads": 1},
    )
    model.sample(
        trial.X,
        trial.arm.astype(float),
        trial.y,
        X_test=trial.new_X,
        Z_test=np.ones(len(trial.new_X)),
        general_params=settings,
    )
    return model.tau_hat_test.mean(axis=-1) >= 0


def two_ridges(trial):
    control, treated = (
        RIDGE().fit(trial.X[rows], trial.y[rows]).predict(trial.new_X)
        for rows in (trial.arm == 0, trial.arm == 1)
    )
    return treated >= control


def two_logistic(trial):
    """One logistic model for each arm if the outcome is yes or no, and otherwise two ridges."""
    values = np.unique(trial.outcome)
    if len(values) > 2:
        return two_ridges(trial)
    is_yes = trial.outcome == values[1]
    control, treated = (
        LOGISTIC().fit(trial.X[rows], is_yes[rows]).predict_proba(trial.new_X)[:, 1]
        for rows in (trial.arm == 0, trial.arm == 1)
    )
    return np.ptp(values) * (treated - control) >= trial.cost


def one_boosted(trial):
    model = HistGradientBoostingRegressor(
        max_iter=100, learning_rate=0.05, max_depth=4, random_state=0
    )
    model.fit(np.c_[trial.X, trial.arm], trial.y)
    control, treated = (
        model.predict(np.insert(trial.new_X, trial.X.shape[1], arm, 1)) for arm in (0, 1)
    )
    return (
        treated - control >= 0
        if (treated != control).any()
        else 0 * treated + (np.cov(trial.y, trial.arm)[0, 1] >= 0)
    )


STRONGEST = {
    "LightGBM R-learner": r_learner,
    "two linear or logistic models": two_logistic,
    "Bayesian causal forest": bayesian_forest,
}
if os.environ.get("GRF_RSCRIPT"):
    STRONGEST["grf"] = grf
RIVALS = STRONGEST | {
    "CausalForestDML": forest,
    "DRLearner": partial(doubly_robust, tree=False),
    "DRPolicyTree": partial(doubly_robust, tree=True),
    "two ridges": two_ridges,
    "one boosted model": one_boosted,
    "one decision for all": lambda trial: np.cov(trial.y, trial.arm)[0, 1] >= 0,
}
