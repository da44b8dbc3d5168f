import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

from sklearn_shrinkpolicy import CESPolicy
from sklearn_shrinkpolicy.datasets import load_eight_schools, load_jtpa, make_experiment
from sklearn_shrinkpolicy.datasets._derive_jtpa import derive


def test_the_jtpa_table_is_what_its_script_derives(jtpa_rows):
    pd.testing.assert_frame_equal(load_jtpa(as_frame=True), derive(jtpa_rows), rtol=1e-12)


def test_eight_schools_are_the_published_figures(data_dir):
    published = pd.read_csv(data_dir / "eight_schools.csv").to_numpy().tolist()
    assert load_eight_schools(as_frame=True).to_numpy().tolist() == published


def test_a_simulated_experiment_is_seeded_and_has_its_stated_effects():
    options = {"mean_effect": 0.3, "kappa": 1, "treated_fraction": 0.3, "random_state": 0}
    X, y, treatment, effects = make_experiment(200_000, 5, **options)
    assert y.equals(make_experiment(200_000, 5, **options).y)
    assert_allclose(np.sort(effects), [-0.7, -0.2, 0.3, 0.8, 1.3])
    assert_allclose(treatment.mean(), 0.3, atol=0.01)
    assert_allclose(CESPolicy().fit(X, y, treatment).cate_, effects, atol=0.04)
