"""The command's flags and help. argparse, because it can read ``--by A B C``."""

import argparse
import difflib
from pathlib import Path
from typing import Any, NoReturn

from .. import __version__
from .._choices import (
    DIALECTS,
    HANDLE_UNKNOWN,
    LOCATIONS,
    MISSING,
    RULES,
    TARGETS,
    VARIANCES,
)

_COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
_COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+", "action": "extend"}
_FILE: dict[str, Any] = {"metavar": "FILE", "type": Path}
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


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, or the word tab or space")
    return character


def _add_reading(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "file",
        **_FILE,
        help="text, JSON, Parquet, Feather, a workbook, Stata, SPSS, SAS or R; compressed too",
    )
    add = parser.add_argument_group("reading the file (detected unless given)").add_argument
    add("--sheet", help="the workbook's sheet")
    add("--member", metavar="NAME", help="the file within a zip or tar archive")
    add("--encoding", help="such as utf-8 or cp1251")
    add("--delimiter", type=_delimiter, help="one character, or tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    add(
        "--missing-codes",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="values that mean missing in every column read, such as 99",
    )


def _add_output(
    parser: argparse.ArgumentParser, form: str = "table", saves: bool = True, reports: bool = False
) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--format",
        choices=["table", "csv", "json", *(["latex"] if form == "table" else [])],
        default=form,
        help=f"the format of standard output (default: {form})",
    )
    if saves or reports:
        add("--report", **_FILE, help="write an HTML report")
        add("--analysis", **_FILE, help="write the analysis as JSON")
    if saves:
        add("--out", **_FILE, help="save the policy as JSON")
        add(
            "--require-evidence",
            action="store_true",
            help=(
                "recommend and save the best single decision, unless targeting is shown to beat it"
            ),
        )
        add(
            "--no-moments",
            action="store_true",
            help="save only what deciding needs, so that the file can be handed on",
        )


def _add_rule(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the rule")
    add = group.add_argument
    cost = group.add_mutually_exclusive_group().add_argument
    add(
        "--kappa",
        type=_number_or_text,
        help="the furthest a group's true effect can be from the average, in the outcome's units "
        "(default: auto, a heuristic with no bound)",
    )
    cost(
        "--cost",
        type=float,
        help="the cost of treating one person, in the outcome's units (default: 0)",
    )
    cost("--costs", **_FILE, help="a table with the --by columns and a column cost")
    add(
        "--lower-is-better",
        action="store_true",
        help="a lower outcome is better, as for weeks of unemployment",
    )
    add(
        "--rule",
        choices=RULES,
        default="shrinkage",
        help="hierarchical is best if you have no kappa (default: shrinkage)",
    )
    add(
        "--safeguard",
        type=float,
        metavar="Z",
        help="for hierarchical: never overrule an estimate so many standard errors from the cost",
    )
    add("--method", help="bound, refined or linear; for james-stein: positive, sure or classic")
    add("--location", choices=LOCATIONS, help="what to shrink toward (default: mean)")
    add("--regressors", **_FILE, help="a table with the --by columns and numbers to regress on")
    add("--shares", **_FILE, help="the target population: the --by columns and a column share")
    add("--randomization", type=float, metavar="NOISE", help="standard deviation of added noise")
    add(
        "--variance",
        choices=VARIANCES,
        help="each group's own, each arm's pooled, or moderated for rare outcomes (default: group;"
        " moderated for hierarchical)",
    )
    add(
        "--handle-unknown",
        choices=HANDLE_UNKNOWN,
        help="how predict decides groups that the trial lacked (default: pool)",
    )
    add = parser.add_argument_group("constraints (no regret bound holds with these)").add_argument
    add("--ignore", **_COLUMNS, help="--by columns that decisions may not depend on")
    add(
        "--monotone",
        action="append",
        metavar="COLUMN=A,B",
        help="treating level A treats level B too",
    )
    _add_limits(add)


def _add_limits(add: Any) -> None:
    add("--budget", type=float, metavar="SHARE", help="treat at most this share, from 0 to 1")
    add(
        "--max-spend",
        type=float,
        metavar="COST",
        help="spend at most this, per person in the population",
    )


def _add_segments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the segments").add_argument
    add("--using", **_COLUMNS, required=True, help="raw columns, all measured before the treatment")
    add("--categorical", **_COLUMNS, help="those whose numbers are labels, such as postcodes")
    add(
        "--max-segments",
        type=int,
        default=8,
        metavar="N",
        help="the most segments; 0 lets the model decide each person (default: 8)",
    )
    add(
        "--min-share",
        type=float,
        default=0.02,
        metavar="SHARE",
        help="the smallest share of people in a segment (default: 0.02)",
    )
    add(
        "--cost",
        type=float,
        help="the cost of treating one person, in the outcome's units (default: 0)",
    )
    add(
        "--lower-is-better",
        action="store_true",
        help="a lower outcome is better, as for weeks of unemployment",
    )
    add(
        "--kappa",
        type=_number_or_text,
        help="decide the segments by the paper's rule, on the half of the rows that did "
        "not find them",
    )
    add(
        "--variance",
        choices=VARIANCES,
        help="how standard errors are estimated, with --kappa (default: group)",
    )
    add("--seed", type=int, default=0, help="the seed of the folds (default: 0)")
    add(
        "--handle-unknown",
        choices=HANDLE_UNKNOWN,
        help="how predict and sql decide unseen levels and new blanks (default: pool)",
    )
    _add_limits(add)


def _add_arms(group: Any) -> None:
    add = group.add_argument
    arms = group.add_mutually_exclusive_group().add_argument
    add(
        "--control",
        metavar="LABEL",
        help="the control arm; needed unless the arms are 0/1, false/true or no/yes",
    )
    arms("--treated", metavar="LABEL", help="pick one of several arms")
    arms("--multi-arm", action="store_true", help="choose among all the arms")
    add(
        "--arm-cost", action="append", metavar="LABEL=COST", help="one arm's cost, with --multi-arm"
    )


def _add_experiment(parser: argparse.ArgumentParser, grouped: bool) -> None:
    group = parser.add_argument_group("the experiment")
    add = group.add_argument
    add("--outcome", **_COLUMN, required=True, help="the result measured")
    add("--treatment", **_COLUMN, required=True, help="the arm that each row was assigned to")
    if grouped:
        add(
            "--by", **_COLUMNS, help="the columns that define the groups; none for a plain A/B test"
        )
        add(
            "--denominator",
            **_COLUMN,
            help="what the outcome is divided by, as in clicks per session",
        )
    _add_arms(group)
    _add_design(group)

    add = _add_metrics(parser).add_argument
    add("--cost-column", **_COLUMN, help="what was paid for each person, in place of --cost")
    add(
        "--guardrail",
        action="append",
        metavar="COLUMN=LIMIT",
        help="the most that this column's mean may rise; COLUMN=LOW,HIGH for both ends",
    )
    if grouped:
        add(
            "--take-up", **_COLUMN, help="1 if the treatment was taken, for the effect on compliers"
        )
    _add_censoring(parser)


def _add_design(group: Any) -> None:
    add = group.add_argument
    add(
        "--planned-split",
        action="append",
        metavar="[LABEL=]SHARE",
        help="the share meant to be treated, or each arm's, to check for a sample ratio mismatch",
    )
    add(
        "--missing",
        choices=MISSING,
        help="what to do with rows that lack an outcome or a treatment (default: raise)",
    )
    add("--sample-weight", **_COLUMN, help="how many people each row stands for")
    add("--survey-weight", **_COLUMN, help="sampling weights")
    add(
        "--propensity",
        **_COLUMN,
        type=_number_or_text,
        help="each row's probability of treatment, or of the arm that it was given (default: any "
        "columns propensity_ARM that predict wrote)",
    )
    add(
        "--covariates",
        **_COLUMNS,
        help="numbers from before the experiment, to reduce variance (CUPED)",
    )
    add(
        "--categorical-covariates", **_COLUMNS, help="covariates that hold levels, such as a region"
    )
    add("--strata", **_COLUMNS, help="blocks, pairs or dates within which arms were assigned")
    add("--cluster", **_COLUMN, help="rows assigned or sampled together")


def _add_metrics(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("further outcomes")
    add = group.add_argument
    add("--metrics", **_COLUMNS, help="further outcomes, to show by arm and under the policy")
    add("--population", type=int, metavar="COUNT", help="people to be decided, for totals")
    return group


def _add_censoring(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("if the outcome is a censored time")
    add = group.add_argument
    flag = group.add_mutually_exclusive_group().add_argument
    flag("--event", **_COLUMN, help="1 if the event was seen, 0 if the time is censored")
    flag("--censored", **_COLUMN, help="or the reverse: 1 if the time is censored, as in CNSR")
    add("--horizon", type=float, metavar="TIME", help="the time up to which events count")
    add(
        "--estimand",
        choices=TARGETS,
        help="the mean time without an event up to the horizon, or the probability of reaching "
        "the horizon without one (default: restricted_mean)",
    )


def _add_summary(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the table").add_argument
    add("--by", **_COLUMNS, required=True, help="the columns that name the groups")
    add("--study", **_COLUMN, help="names the study, if each group has several to be pooled")
    add("--share", **_COLUMN, help="the groups' sizes (default: the counts, or equal)")
    add = parser.add_argument_group("as estimates").add_argument
    add("--estimate", **_COLUMN, help="treated less control")
    add("--std-error", **_COLUMN, help="its standard error")
    add("--sampling-variance", **_COLUMN, help="or its variance")
    add("--interval", nargs=2, metavar=("LOWER", "UPPER"), help="or its confidence interval")
    add("--level", type=float, help="the confidence level of the interval (default: 0.95)")
    add("--ratio", action="store_true", help="they are hazard, odds or risk ratios; use their logs")
    add = parser.add_argument_group("or arm by arm").add_argument
    for arm in ("treated", "control"):
        add(f"--{arm}-moments", nargs=3, metavar=("N", "MEAN", "VARIANCE"), help="three columns")
        add(
            f"--{arm}-counts", nargs=2, metavar=("N", "EVENTS"), help="or two, for a yes/no outcome"
        )
    add("--deviations", action="store_true", help="the VARIANCE columns hold standard deviations")
    group = parser.add_argument_group("or with a row for each group and arm")
    group.add_argument("--counts", nargs=2, metavar=("N", "EVENTS"), help="people, and events")
    group.add_argument("--treatment", **_COLUMN, help="the arm")
    _add_arms(group)


def _add_plan(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--target", type=float, help="the regret per person that can be accepted")
    add("--size", type=int, help="the number of people, to get the bound instead")
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--groups", type=int, help="a number of equal groups")
    add("--shares", type=float, nargs="+", help="each group's share or size")
    add = parser.add_argument
    add("--outcome-std", type=float, required=True, help="the outcome's standard deviation")
    add(
        "--kappa",
        type=float,
        required=True,
        help="the furthest a true effect can be from the average",
    )
    add(
        "--treated-fraction", type=float, default=0.5, help="the share to be treated (default: 0.5)"
    )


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
    _add_experiment(fit, grouped=True)
    _add_rule(fit)

    segment = _command(
        commands,
        "segment",
        "_fit",
        "Find a few segments in raw columns, and decide each.",
        "trial.csv --outcome spend --treatment mailed --using age plan joined \\\n"
        "      --cost 0.5 --out policy.json --report report.html",
    )
    _add_experiment(segment, grouped=False)
    _add_segments(segment)

    summary = _command(
        commands,
        "fit-summary",
        "_summary",
        "Fit a policy on a summary table.",
        "sites.csv --by site --estimate effect --std-error se --kappa 5",
    )
    _add_summary(summary)
    _add_rule(summary)

    for parser in (fit, segment, summary):
        _add_output(parser)
        _add_reading(parser)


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
    add("--by", **_COLUMNS, help="the group columns, if they are named otherwise here")
    add("--name", default="decision", help="the name of the new column (default: decision)")
    add("--segment", metavar="NAME", help="also add each row's segment, under this name")
    add("--n-treated", type=int, metavar="COUNT", help="treat at most so many of these rows")
    add("--total-spend", type=float, metavar="COST", help="spend at most this on them in all")
    _add_lottery(predict)
    _add_output(predict, "csv", saves=False)
    _add_reading(predict)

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
    _add_lottery(sql)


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
    add("--outcome", **_COLUMN, required=True, help="the result measured")
    add("--treatment", **_COLUMN, default="assigned", help="each row's arm (default: assigned)")
    add("--by", **_COLUMNS, help="the policy's columns, if they are named otherwise here")
    _add_design(group)
    _add_metrics(parser)
    _add_censoring(parser)
    _add_output(parser, saves=False, reports=True)
    _add_reading(parser)
    parser.set_defaults(out=None, require_evidence=False)


def _add_lottery(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("to check the policy after its launch").add_argument
    add("--unit", **_COLUMN, help="identifies each person; adds the assigned arm and propensities")
    add(
        "--holdout",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="the share of people who get the control",
    )
    add(
        "--explore",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="a further share, who get a random arm",
    )
    add("--salt", default="", metavar="TEXT", help="another salt picks other people")


def _add_commands_without_files(commands: Any) -> None:
    plan = _command(
        commands,
        "plan",
        "_no_file",
        "Print the trial size for a target regret, or the regret bound for a size.",
        "--target 150 --groups 24 --outcome-std 16767 --kappa 250",
        "--size 5000 --shares 5 3 2 --outcome-std 16767 --kappa 250",
    )
    _add_plan(plan)
    _add_output(plan, saves=False)

    demo = _command(
        commands,
        "demo",
        "_no_file",
        "Print the paper's JTPA decisions.",
        "--kappa 1000 --report jtpa.html",
    )
    demo.add_argument(
        "--kappa", type=_number_or_text, default=500.0, help="kappa, in dollars (default: 500)"
    )
    _add_output(demo)

    example = _command(
        commands,
        "example",
        "_no_file",
        "Print a simulated A/B test to try the commands on.",
        "> trial.csv",
    )
    _add_output(example, "csv", saves=False)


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
