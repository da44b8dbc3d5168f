"""The commands and their help. argparse, because it can read ``--by A B C``."""

import argparse
import difflib
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._choices import (
    DIALECTS,
)
from ._flags import (
    COLUMN,
    COLUMNS,
    add_censoring,
    add_design,
    add_experiment,
    add_lottery,
    add_metrics,
    add_output,
    add_plan,
    add_reading,
    add_rule,
    add_segments,
    add_summary,
    number_or_text,
)

# a repeat of these looks like a list, and argparse would keep the last in silence
_ONCE = ("--outcome", "--treatment", "--control", "--treated", "--cluster", "--sheet")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # an abbreviation that works today would break when a flag is added
        super().__init__(
            formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False, **options
        )

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Name the nearest flag to a mistyped one, before a missing one is complained of."""
        flags = list(self._option_string_actions)
        seen = set()
        for word in args if args and self.get_default("run") else []:
            flag = word.partition("=")[0]
            if flag in seen and flag in _ONCE:
                self.error(f"{flag} is given twice, but takes one value")
            seen.add(flag)
            if flag.startswith("--") and flag not in (*flags, "--") and " " not in flag:
                near = difflib.get_close_matches(flag, flags, 1)
                self.error(f"{flag} is not a flag" + (f"; did you mean {near[0]}" if near else ""))
        return super().parse_known_args(args, namespace)


def _command(
    commands: Any, name: str, module: str, purpose: str, *examples: str
) -> argparse.ArgumentParser:
    """Add a command, which the function of its name in ``module`` runs."""
    lines = "".join(f"\n  shrinkpolicy {name} {example}" for example in examples)
    parser = commands.add_parser(
        name, help=purpose, description=purpose, epilog=f"examples:{lines}"
    )
    parser.set_defaults(run=(module, name.replace("-", "_")))  # imported only when it runs
    return parser


def _add_fitting_commands(commands: Any) -> None:
    fit = _command(
        commands,
        "fit",
        "_fit",
        "Fit a policy on the rows of an experiment.",
        "trial.csv --outcome earnings --treatment offered",
        "trial.csv --outcome earnings --treatment offered --by region sex --format latex",
        "trial.csv --outcome earnings --treatment offered --by region sex \\\n"
        "      --kappa 500 --cost 774 --out policy.json --report report.html",
    )
    add_experiment(fit, grouped=True)
    add_rule(fit)

    segment = _command(
        commands,
        "segment",
        "_fit",
        "Find a few segments in raw columns, and decide each.",
        "trial.csv --outcome spend --treatment mailed --using age plan joined \\\n"
        "      --cost 0.5 --out policy.json --report report.html",
    )
    add_experiment(segment, grouped=False)
    add_segments(segment)

    summary = _command(
        commands,
        "fit-summary",
        "_summary",
        "Fit a policy on a summary table.",
        "sites.csv --by site --estimate effect --std-error se --kappa 5",
    )
    add_summary(summary)
    add_rule(summary)

    for parser in (fit, segment, summary):
        add_output(parser)
        add_reading(parser)


def _add_applying_commands(commands: Any) -> None:
    predict = _command(
        commands,
        "predict",
        "_predict",
        "Add a saved policy's decision to each row of a file.",
        "policy.json applicants.csv > decisions.csv",
    )
    add = predict.add_argument
    add("policy", type=Path, metavar="POLICY", help="a policy saved by --out")
    add("--by", **COLUMNS, help="the group columns, if they are named otherwise here")
    add("--name", default="decision", help="the name of the new column (default: decision)")
    add("--segment", metavar="NAME", help="also add each row's segment, under this name")
    add("--n-treated", type=int, metavar="COUNT", help="treat at most so many of these rows")
    add("--total-spend", type=float, metavar="COST", help="spend at most this on them in all")
    add_lottery(predict)
    add_output(predict, "csv", saves=False)
    add_reading(predict)

    sql = _command(
        commands,
        "sql",
        "_predict",
        "Print a saved policy as one SQL expression.",
        "policy.json --dialect postgres",
    )
    sql.add_argument("policy", type=Path, metavar="POLICY", help="a policy saved by --out")
    sql.add_argument(
        "--dialect", choices=DIALECTS, default="duckdb", help="the database (default: duckdb)"
    )
    sql.add_argument(
        "--output",
        default="decision",
        help="decision (default) or effect; with --unit, assigned or propensity_ARM",
    )
    add_lottery(sql)


def _add_evaluate(commands: Any) -> None:
    parser = _command(
        commands,
        "evaluate",
        "_evaluate",
        "Judge a saved policy on its logs, and say whether to keep or refit it.",
        "policy.json logs.csv --outcome spend --report month.html",
    )
    parser.add_argument("policy", type=Path, metavar="POLICY", help="a policy saved by --out")
    group = parser.add_argument_group("the new rows (columns propensity_ARM are found by name)")
    add = group.add_argument
    add("--outcome", **COLUMN, required=True, help="the result measured")
    add("--treatment", **COLUMN, default="assigned", help="each row's arm (default: assigned)")
    add("--by", **COLUMNS, help="the policy's columns, if they are named otherwise here")
    add_design(group)
    add_metrics(parser)
    add_censoring(parser)
    add_output(parser, saves=False, reports=True)
    add_reading(parser)
    parser.set_defaults(out=None, require_evidence=False)


def _add_commands_without_files(commands: Any) -> None:
    plan = _command(
        commands,
        "plan",
        "_no_file",
        "Print the trial size for a target regret, or the regret bound for a size.",
        "--target 150 --groups 24 --outcome-std 16767 --kappa 250",
        "--size 5000 --shares 5 3 2 --outcome-std 16767 --kappa 250",
    )
    add_plan(plan)
    add_output(plan, saves=False)

    demo = _command(
        commands,
        "demo",
        "_no_file",
        "Print the paper's JTPA decisions.",
        "--kappa 1000 --report jtpa.html",
    )
    demo.add_argument(
        "--kappa", type=number_or_text, default=500.0, help="kappa, in dollars (default: 500)"
    )
    add_output(demo)

    example = _command(
        commands,
        "example",
        "_no_file",
        "Print a simulated A/B test to try the commands on.",
        "> trial.csv",
    )
    add_output(example, "csv", saves=False)


def make_parser() -> argparse.ArgumentParser:
    """Build the parser of every command."""
    parser = _Parser(
        prog="shrinkpolicy",
        description="Decide which subgroups to treat after an experiment.",
        epilog="examples:\n  shrinkpolicy demo\n  shrinkpolicy fit --help",
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    _add_fitting_commands(commands)
    _add_applying_commands(commands)
    _add_evaluate(commands)
    _add_commands_without_files(commands)
    return parser
