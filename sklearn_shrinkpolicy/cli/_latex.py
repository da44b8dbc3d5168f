"""A table for a paper, in LaTeX's booktabs style."""

import re
from decimal import Decimal

import numpy as np
import pandas as pd

from .._text import level_text

_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break, a bracket or a star would be read as an option of that break.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
}
_WORDS = {"cate": "net effect", "std": "std.", "pvalue": "p-value", "relative": "rel."}
# The columns in the outcome's units, which are rounded alike.
_EFFECT = re.compile(r"(shrunk_|in_sample_)?cate|effect|mean_|std_error|posterior_std|lower|upper")
_PROPORTION = re.compile(r"share|weight|probability|pvalue|relative_lift")


def latex_table(table: pd.DataFrame, n_labels: int) -> str:
    """Return a tabular environment. The first ``n_labels`` columns name the rows."""
    effect_places = _effect_places(table.iloc[:, n_labels:])
    columns = []
    alignment = ""
    for position, (name, column) in enumerate(table.items()):
        is_number = position >= n_labels and column.dtype.kind in "fiu"
        alignment += "r" if is_number else "l"
        if is_number:
            places = _places(str(name), column, effect_places)
            cells = [_number(value, places) for value in column]
            if name == "pvalue":
                cells = [cell.replace("0.000", "$<$0.001") for cell in cells]
        else:
            cells = list(map(_escaped, column))
        heading = name if position < n_labels else _heading(str(name))
        columns.append([_escaped(heading), *cells])

    header, *rows = (" & ".join(cells) + r" \\" for cells in zip(*columns, strict=True))
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *rows]
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])


def _heading(name: str) -> str:
    """Return a column's name as words, such as "Shrunk net effect" for shrunk_cate."""
    text = " ".join(_WORDS.get(word, word) for word in name.split("_"))
    return text[:1].upper() + text[1:]


def _escaped(value: object) -> str:
    return "".join(_ESCAPES.get(letter, letter) for letter in level_text(value))


def _effect_places(table: pd.DataFrame) -> int | None:
    """Return the decimal places that give a typical standard error, or margin, two digits."""
    errors = table.filter(regex="^std_error").to_numpy(float)
    if not errors.size:
        upper, lower = (table.filter(regex=f"^{end}").to_numpy(float) for end in ("upper", "lower"))
        errors = (upper - lower) / 4
    return _places_for(errors, digits=2)


def _places_for(values: np.ndarray, digits: int) -> int | None:
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    return max(digits - 1 - Decimal(np.median(sizes)).adjusted(), 0) if len(sizes) else None


def _places(name: str, column: pd.Series, effect_places: int | None) -> int:
    if _PROPORTION.match(name):
        return 3
    if _EFFECT.match(name) and effect_places is not None:
        return effect_places
    values = column.to_numpy(float)
    is_whole = not (values[np.isfinite(values)] % 1).any()
    return 0 if is_whole else _places_for(values, digits=3) or 0


def _number(value: float, places: int) -> str:
    if np.isnan(value):
        return "--"
    text = r"$\infty$" if np.isinf(value) else f"{abs(value):,.{places}f}"
    return f"$-${text}" if round(value, places) < 0 else text
