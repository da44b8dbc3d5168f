"""The classes of this package's warnings. Filter them by class, since their texts may change."""

__all__ = [
    "DesignWarning",
    "FewRowsWarning",
    "InputWarning",
    "KappaWarning",
    "NewRowsWarning",
    "SearchWarning",
    "SettingWarning",
    "ShrinkPolicyWarning",
]


class ShrinkPolicyWarning(UserWarning):
    """The base of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> from sklearn_shrinkpolicy import CESPolicy
    >>> from sklearn_shrinkpolicy.exceptions import FewRowsWarning
    >>> with warnings.catch_warnings(action="ignore", category=FewRowsWarning):
    ...     policy = CESPolicy().fit([["a"]] * 4, [1, 2, 4, 6], [0, 0, 1, 1])
    """


class InputWarning(ShrinkPolicyWarning):
    """A file, column or table may not mean what it was read as.

    Examples are an unclear decimal mark, a row of totals, and a column whose name contradicts its
    role.
    """


class DesignWarning(ShrinkPolicyWarning):
    """The experiment does not look as it was stated to be, so effects or intervals may be wrong.

    Examples are a column that predicts the arm, propensities near 0 or 1, and outcomes that are
    missing more often in one arm.
    """


class FewRowsWarning(ShrinkPolicyWarning):
    """There are too few rows, events or groups for an approximation behind a stated figure."""


class KappaWarning(ShrinkPolicyWarning):
    """The data reject the stated κ, so the rule shrinks too far and its bound does not hold."""


class SettingWarning(ShrinkPolicyWarning):
    """A setting has no effect on these data, or keeps the policy from a clearly better decision.

    An example is a group that is clearly harmed, but is smaller than ``min_share``.
    """


class NewRowsWarning(ShrinkPolicyWarning):
    """The rows to be decided differ from those of the fit, in their values or in their mix."""


class SearchWarning(ShrinkPolicyWarning):
    """A search stopped at its limit. The message says how far its result can be from the best."""
