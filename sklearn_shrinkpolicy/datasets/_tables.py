"""Summary tables of two published experiments."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd

from ..effects import GroupEffects

JTPA_GROUPS = ["sex", "married", "worked_le_12", "race"]


def load_jtpa(*, as_frame: bool = False) -> GroupEffects | pd.DataFrame:
    """Load the effects of job training on 30-month earnings, in the paper's 24 groups.

    The figures summarise the 11,204 adults of the National JTPA Study (US Department of Labor)
    in the sample of Abadie, Angrist and Imbens (2002). In sorted order the groups are the
    paper's 1 to 24. Effects are in dollars, before the paper's cost of 774.

    Parameters
    ----------
    as_frame : bool, default=False
        Return the count, mean and variance of each group and arm in place of the effects.

    Returns
    -------
    GroupEffects or DataFrame
        The 24 groups.

    See Also
    --------
    load_eight_schools : Eight estimates of the effect of coaching.
    make_experiment : A simulated experiment.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> round(float(load_jtpa().estimate.mean()) - 774, 2)
    540.93
    """
    with files(__package__).joinpath("jtpa_groups.csv").open(encoding="utf-8") as file:
        table = pd.read_csv(file)
    if as_frame:
        return table
    return GroupEffects.from_moments(groups=table[JTPA_GROUPS], **table.drop(columns=JTPA_GROUPS))


def load_eight_schools(*, as_frame: bool = False) -> GroupEffects | pd.DataFrame:
    """Load the effects of coaching on SAT scores in eight schools, from Rubin (1981).

    Parameters
    ----------
    as_frame : bool, default=False
        Return the estimates and standard errors as a plain table.

    Returns
    -------
    GroupEffects or DataFrame
        The eight schools.

    See Also
    --------
    load_jtpa : The paper's job-training data.

    Examples
    --------
    >>> from sklearn_shrinkpolicy.datasets import load_eight_schools
    >>> float(load_eight_schools().estimate.mean())
    8.75
    """
    table = pd.DataFrame(
        {
            "school": list("ABCDEFGH"),
            "estimate": [28, 8, -3, 7, -1, 1, 18, 12],
            "std_error": [15, 10, 16, 11, 9, 11, 10, 18],
        }
    )
    if as_frame:
        return table
    return GroupEffects.from_estimates(
        table["estimate"], table["std_error"], groups=table["school"]
    )
