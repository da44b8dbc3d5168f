"""Effects on compliers, against statsmodels' two-stage least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.sandbox.regression.gmm import IVGMM

from sklearn_shrinkpolicy import estimate_effects
from sklearn_shrinkpolicy.exceptions import FewRowsWarning

ROLES = {"outcome": "pay", "treatment": "offered", "by": "site", "metrics": "enrolled"}


def offers(take_up=(0.7, 0.4), n_rows=4000):
    """The able enrol more often, and earn more anyway."""
    rng = np.random.default_rng(0)
    site, offered = rng.integers(2, size=(2, n_rows))
    ability = rng.random(n_rows)
    enrolled = 1 - ability < 0.1 + offered * np.take(take_up, site)
    pay = rng.normal(5 * ability + enrolled * (1 + 2 * site), 1 + offered)
    return pd.DataFrame({"site": site, "offered": offered, "enrolled": enrolled, "pay": pay})


def two_stage(outcome, taken, offered):
    """Return the coefficient, and its standard error under any heteroskedasticity."""
    terms, instruments = (np.column_stack([np.ones(len(x)), x]) for x in (taken, offered))
    result = IVGMM(outcome.to_numpy(), terms, instruments).fitgmm
    start = result(np.zeros(2), optim_method="bfgs", optim_args={"disp": 0})
    fit = IVGMM(outcome.to_numpy(), terms, instruments).fit(
        start, maxiter=1, optim_args={"disp": 0}
    )
    return fit.params[1], fit.bse[1]


def test_each_group_equals_two_stage_least_squares():
    data = offers()
    found = estimate_effects(data, **ROLES).complier_effects("enrolled")
    expected = [
        two_stage(*map(rows.get, ("pay", "enrolled", "offered")))
        for _, rows in data.groupby("site")
    ]
    assert_allclose(np.column_stack([found.estimate, found.std_error]), expected, rtol=2e-3)
    assert_allclose(found.shares, [7 / 11, 4 / 11], atol=0.03)


def test_jtpa_equals_two_stage_least_squares(jtpa_rows):
    roles = {"outcome": "earnings", "treatment": "assigned", "by": "sex", "metrics": "enrolled"}
    found = estimate_effects(jtpa_rows, **roles).complier_effects("enrolled")
    for position, (_, rows) in enumerate(jtpa_rows.groupby("sex")):
        estimate, std_error = two_stage(rows["earnings"] / 1000, rows["enrolled"], rows["assigned"])
        assert found.estimate[position] == pytest.approx(1000 * estimate, rel=1e-3)
        assert found.std_error[position] == pytest.approx(1000 * std_error, rel=2e-3)


def test_a_weak_first_stage_is_named():
    with pytest.warns(FewRowsWarning, match="barely raises 'enrolled' in 1 "):
        estimate_effects(offers((0.7, 0.01)), **ROLES).complier_effects("enrolled")


def test_the_command_adds_take_up_and_keeps_its_decisions(run):
    data = offers()
    data.to_csv("a.csv", index=False)
    command = "fit a.csv --outcome pay --treatment offered --by site --cost 1 --format csv"
    table = run(command, "--take-up", "enrolled").table()
    means = data.groupby(["offered", "site"]).mean()
    differences = means.loc[1] - means.loc[0]
    assert_allclose(table["take_up"], differences["enrolled"])
    assert_allclose(table["complier_effect"], differences["pay"] / differences["enrolled"])
    assert table["decision"].tolist() == run(command).table()["decision"].tolist()


def test_take_up_that_is_not_0_or_1_is_named():
    data = offers()
    with pytest.warns(UserWarning, match="other values than 0 and 1"):
        estimate_effects(data.assign(enrolled=2 * data["enrolled"]), **ROLES).complier_effects(
            "enrolled"
        )


def test_the_average_allows_for_the_noise_in_the_compliers_shares():
    """With opposite effects in two sites, that noise is most of the error."""
    rng = np.random.default_rng(0)
    site, offered = np.tile(np.indices((2, 2)).reshape(2, -1), 1000)
    enrolled = offered * (rng.random(4000) < 0.4)
    pay = rng.normal(enrolled * (10 * site - 5))
    data = pd.DataFrame({"site": site, "offered": offered, "enrolled": enrolled, "pay": pay})
    average = estimate_effects(data, **ROLES).complier_effects("enrolled").average()
    # Within a site the variance is 1 in the control, and 1 + 25 · 0.4 · 0.6 among those offered.
    assert average.std_error == pytest.approx(np.sqrt((1 + 7) / 2000) / 0.4, rel=0.06)


def test_with_full_take_up_and_few_clusters_the_table_is_that_of_the_offer():
    rng = np.random.default_rng(0)
    village = np.arange(800) % 8
    data = pd.DataFrame({"site": 0, "offered": village % 2, "enrolled": village % 2, "v": village})
    data["pay"] = rng.normal(rng.normal(size=8)[village])
    effects = estimate_effects(data, **ROLES, cluster="v")
    compliers = effects.complier_effects("enrolled")
    with pytest.warns(FewRowsWarning, match="clusters"):
        tables = [each.table()[["lower", "upper", "pvalue"]] for each in (effects, compliers)]
    assert_allclose(*tables)
    assert_allclose(compliers.average().confidence_interval, effects.average().confidence_interval)
