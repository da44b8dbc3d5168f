import matplotlib.pyplot as plt
import numpy as np
import pytest

from sklearn_shrinkpolicy import GroupEffects, ShrinkagePolicy
from sklearn_shrinkpolicy.datasets import load_jtpa


@pytest.fixture(autouse=True)
def _no_windows():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture
def jtpa():
    return ShrinkagePolicy(500, cost=774).fit_effects(load_jtpa())


@pytest.fixture
def labels():
    script = "</text></svg><script>document.title='run'</script>"
    return ["<b>x</b>", "=1+1", "$100 - $200", r"$\oops{$", "{{ 7 * 7 }}", script, "long" * 60]


@pytest.fixture
def awkward(labels):
    estimates, errors = np.linspace(-0.5, 2, len(labels)), np.linspace(1, 2, len(labels))
    return ShrinkagePolicy(0.3).fit_effects(
        GroupEffects.from_estimates(estimates, errors, groups=labels)
    )
