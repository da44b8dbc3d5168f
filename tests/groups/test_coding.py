"""The quick route for Arrow text gives the codes that pandas gives."""

import numpy as np
import pandas as pd
import pytest

from sklearn_shrinkpolicy.groups import factorize


@pytest.mark.parametrize("pieces", [1, 3])
@pytest.mark.parametrize("first", [["b", "a", ""], [None], ["a", None]])
@pytest.mark.parametrize("middle", [[], ["late", None, "é", "late", "b"]])
@pytest.mark.parametrize("last", [[], ["y"], ["y", "z"]])
def test_labels_that_come_late_or_are_missing(pieces, first, middle, last):
    cells = np.array(first * 5000 + middle + first * 200 + last, dtype=object)
    parts = [pd.Series(part, dtype="string[pyarrow]") for part in np.array_split(cells, pieces)]
    codes, labels = factorize(pd.concat(parts))
    expected = pd.factorize(cells)
    assert codes.tolist() == expected[0].tolist()
    assert labels.tolist() == expected[1].tolist()
