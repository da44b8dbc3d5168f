"""Derive the bundled JTPA table from the study's rows.

    python -m sklearn_shrinkpolicy.datasets._derive_jtpa jtpa.tab > jtpa_groups.csv

``jtpa.tab`` is in Harvard Dataverse, doi:10.7910/DVN/XVADZ7.
"""

import os
import sys

import numpy as np
import pandas as pd

from ._tables import JTPA_GROUPS


def read_jtpa(path: str | os.PathLike[str]) -> pd.DataFrame:
    """Return the paper's groups, the assignment, enrolment and earnings, one row per adult."""
    raw = pd.read_csv(path, sep="\t")
    return pd.DataFrame(
        {
            "sex": np.where(raw["V5"] == 1, "male", "female"),
            # imputed dummies hold fractions; the paper's figures count those as yes
            "married": raw["V9"] > 0,
            "worked_le_12": raw["V10"] > 0,
            "race": np.select([raw["V7"] == 1, raw["V8"] == 1], ["black", "hispanic"], "other"),
            "assigned": raw["V3"],
            "enrolled": raw["V4"],
            "earnings": raw["V2"],
        }
    )


def derive(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the count, mean and variance of earnings in each group and arm."""
    arms = [
        rows[rows["assigned"] == label]
        .groupby(JTPA_GROUPS)["earnings"]
        .agg(n="size", mean="mean", var="var")
        .add_suffix(f"_{arm}")
        for arm, label in (("treated", 1), ("control", 0))
    ]
    return pd.concat(arms, axis=1).reset_index()


if __name__ == "__main__":
    derive(read_jtpa(sys.argv[1])).to_csv(sys.stdout, index=False)
