"""Write docs/flags.md from the command's parser, so that the page cannot drift from the program.

python docs/write_flags.py
"""

import argparse
import re
from pathlib import Path

from sklearn_shrinkpolicy.cli._parser import make_parser

PAGE = Path(__file__).with_name("flags.md")
INTRODUCTION = """# The command's flags

`shrinkpolicy COMMAND --help` prints the same lists. [The command](command.md) shows the flags in
use.
"""


def usage(action):
    """Return a flag with the form of its value."""
    if not action.option_strings:
        return action.metavar
    value = action.metavar or action.dest.upper()
    value = " ".join(value) if isinstance(value, tuple) else value
    forms = {0: "", "+": f" {value} ..."}
    return action.option_strings[-1] + forms.get(action.nargs, f" {value}")


def meaning(action):
    """Return a flag's help with its choices. Backticks keep a flag's two hyphens."""
    text = re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", action.help or "")
    if action.choices:
        text += ". One of " + ", ".join(f"`{choice}`" for choice in action.choices)
    return text + (" (required)" if action.required and action.option_strings else "")


def section(name, parser, listed):
    """Describe one command. Groups of flags that were ``listed`` for an earlier one get a link."""
    lines = [f"## {name}", "", parser.description, ""]
    for group in parser._action_groups:
        rows = tuple(
            f"| `{usage(action)}` | {meaning(action)} |"
            for action in group._group_actions
            if action.dest != "help"
        )
        title = {"positional arguments": "arguments"}.get(group.title, group.title).capitalize()
        if len(rows) > 2 and rows in listed:
            lines += [f"{title}: as for [`{listed[rows]}`](#{listed[rows]}).", ""]
        elif rows:
            listed[rows] = name
            lines += [f"| {title} | Meaning |", "|---|---|", *rows, ""]
    return "\n".join(lines)


def page():
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    listed = {}
    sections = [section(name, parser, listed) for name, parser in commands.choices.items()]
    return "\n".join([INTRODUCTION, *sections])


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
