"""The entry point: a user's mistake gives one message and exit status 2."""

import errno
import importlib
import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._options import as_command
from ._parser import make_parser
from ._say import say

# the library's advice, reworded for the command line
_REWORDINGS = (
    (
        r" If these are outcomes, swap y's columns.*",
        " Check that --treatment names the right column.",
    ),
    (r"Each distinct row of X is a group", "Each combination of the --by columns is a group"),
    (r"bin a continuous column with KBinsDiscretizer", "bin a continuous column first"),
    (r"(?<![\w'])MultiArmPolicy", "--multi-arm"),
    (r"(?<![\w'-])(sample|survey)_weight\b", r"--\1-weight"),
    (r"(?<![\w'-])handle_unknown=", "--handle-unknown "),
    (
        r"(?<![\w'-])(control|treated|missing|method|location|variance|randomization)=(?=[^\s,.])",
        r"--\1 ",
    ),
    (r"(?<![\w'-])(control|treated)=(?=[\s,.])", r"--\1"),
    (r"Leave them out of the inner estimator", "Leave them out with --multi-arm"),
    (r"(?<![\w'])categorical_features\b", "--categorical"),
    (r"pass 1 minus that column", "give it as --censored"),
    (r"^X has", "The file has"),
    (r"sampling_variance= takes", "--sampling-variance takes"),
    (r"std_treated= and std_control= take", "--deviations takes"),
    (r"from_intervals\(ratio=True\) takes", "--interval with --ratio takes"),
    (r"pass ratio=True", "pass --ratio"),
    (r"GroupEffects\.from_counts", "fit-summary --counts"),
    (r"pass (propensity|cluster|strata)(?=[;.])", r"pass --\1"),
    (r"(?<![\w'-])min_share=", "--min-share "),
    (r"(?<![\w'-])min_share\b", "--min-share"),
    (r"(?<![\w'-])max_segments=", "--max-segments "),
    (r"(?<![\w'-])max_(spend|segments)\b", r"--max-\1"),
    (
        r"a data frame with one column of propensities per arm, named by its label",
        "the probability of the arm that each row was given",
    ),
)


def _reword(message: Any) -> str:
    text = str(message)
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)
    return text


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports one as an invalid argument, with no file's name."""
    if isinstance(error, BrokenPipeError):
        return True
    is_invalid = isinstance(error, OSError) and error.errno == errno.EINVAL and not error.filename
    return is_invalid and sys.platform == "win32"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    if hasattr(sys.stdout, "reconfigure"):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace", newline="\n")
    shown: set[str] = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {_reword(message)}")

    with as_command(), warnings.catch_warnings(action="always", category=UserWarning):
        warnings.showwarning = show
        try:
            options = make_parser().parse_args(arguments)
            module, function = options.run
            getattr(importlib.import_module(f".{module}", __package__), function)(options)
            sys.stdout.flush()
        except (ValueError, OSError, ImportError) as error:
            if _is_closed_pipe(error):  # the reader, such as head, has seen enough
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                return 0
            say(f"error: {_reword(error)}")
            return 2
        except MemoryError:
            say("error: The memory ran out. Use fewer groups, or save the data as CSV or Parquet.")
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
