"""Entries that many public docstrings share, so that each is written once and shown in full."""

import inspect
import re
import textwrap
from typing import TypeVar

_Documented = TypeVar("_Documented")

_ENTRIES = {
    "std_error": """
        std_error : array-like of shape (n_groups,)
            The standard error of each group's estimate.""",
    "kappa": """
        kappa : float
            No group's true effect is further than this from its location.""",
    "share_array": """
        shares : array-like of shape (n_groups,), default=None
            Each group's share of the population, or its size. Equal if None.""",
    "terms": """
        cost : float or dict keyed by arm, default=None
            The cost of treating one person, in the outcome's units. By default that of our own
            policy, or 0 for another library's.
        control : label, default=None
            The control arm. By default that of our own policy, or 0.
        greater_is_better : bool, default=None
            False if a lower outcome is better. By default as in our own policy, or True.
        missing : {"raise", "drop"}, default=None
            What to do with rows whose outcome or treatment is missing. By default as in our own
            policy, or "raise".""",
    "paper": """
        Takuya Ishihara and Daisuke Kurisu, "Shrinkage Methods for Treatment Choice",
        arXiv:2210.17063.""",
}


def documented(public: _Documented) -> _Documented:
    """Replace each line of a docstring that reads ``$name`` by the shared entry of that name."""

    def entry(line: re.Match[str]) -> str:
        return textwrap.indent(inspect.cleandoc("\n" + _ENTRIES[line[2]]), line[1])

    if public.__doc__:  # python -OO strips them
        public.__doc__ = re.sub(r"(?m)^( *)\$(\w+)$", entry, public.__doc__)
    return public
