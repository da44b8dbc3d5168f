"""The flags of the commands, in the groups that several commands share."""

import argparse
from pathlib import Path
from typing import Any

from .._choices import (
    HANDLE_UNKNOWN,
    LOCATIONS,
    MISSING,
    RULES,
    TARGETS,
    VARIANCES,
)

COLUMN: dict[str, Any] = {"metavar": "COLUMN"}
COLUMNS: dict[str, Any] = {"metavar": "COLUMN", "nargs": "+", "action": "extend"}
_FILE: dict[str, Any] = {"metavar": "FILE", "type": Path}


def number_or_text(text: str) -> float | str:
    """Read a flag's value as a number if it is one."""
    try:
        return float(text)
    except ValueError:
        return text


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or not character.isascii() or character in '"\r\n':
        raise argparse.ArgumentTypeError("give one character, or the word tab or space")
    return character


def add_reading(parser: argparse.ArgumentParser) -> None:
    """Add the file, and the flags on how to read it."""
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


def add_output(
    parser: argparse.ArgumentParser, form: str = "table", saves: bool = True, reports: bool = False
) -> None:
    """Add the format, and the files that a command that ``saves`` or ``reports`` can write."""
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


def add_rule(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a rule on given groups."""
    group = parser.add_argument_group("the rule")
    add = group.add_argument
    cost = group.add_mutually_exclusive_group().add_argument
    add(
        "--kappa",
        type=number_or_text,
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
    add("--ignore", **COLUMNS, help="--by columns that decisions may not depend on")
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


def add_segments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a search for segments."""
    add = parser.add_argument_group("the segments").add_argument
    add("--using", **COLUMNS, required=True, help="raw columns, all measured before the treatment")
    add("--categorical", **COLUMNS, help="those whose numbers are labels, such as postcodes")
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
        type=number_or_text,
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


def add_experiment(parser: argparse.ArgumentParser, grouped: bool) -> None:
    """Add the roles of a file's columns. ``grouped`` is for a command that takes ``--by``."""
    group = parser.add_argument_group("the experiment")
    add = group.add_argument
    add("--outcome", **COLUMN, required=True, help="the result measured")
    add("--treatment", **COLUMN, required=True, help="the arm that each row was assigned to")
    if grouped:
        add("--by", **COLUMNS, help="the columns that define the groups; none for a plain A/B test")
        add(
            "--denominator",
            **COLUMN,
            help="what the outcome is divided by, as in clicks per session",
        )
    _add_arms(group)
    add_design(group)

    add = add_metrics(parser).add_argument
    add("--cost-column", **COLUMN, help="what was paid for each person, in place of --cost")
    add(
        "--guardrail",
        action="append",
        metavar="COLUMN=LIMIT",
        help="the most that this column's mean may rise; COLUMN=LOW,HIGH for both ends",
    )
    if grouped:
        add("--take-up", **COLUMN, help="1 if the treatment was taken, for the effect on compliers")
    add_censoring(parser)


def add_design(group: Any) -> None:
    """Add the flags that say how the rows were sampled and assigned."""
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
    add("--sample-weight", **COLUMN, help="how many people each row stands for")
    add("--survey-weight", **COLUMN, help="sampling weights")
    add(
        "--propensity",
        **COLUMN,
        type=number_or_text,
        help="each row's probability of treatment, or of the arm that it was given (default: any "
        "columns propensity_ARM that predict wrote)",
    )
    add(
        "--covariates",
        **COLUMNS,
        help="numbers from before the experiment, to reduce variance (CUPED)",
    )
    add("--categorical-covariates", **COLUMNS, help="covariates that hold levels, such as a region")
    add("--strata", **COLUMNS, help="blocks, pairs or dates within which arms were assigned")
    add("--cluster", **COLUMN, help="rows assigned or sampled together")


def add_metrics(parser: argparse.ArgumentParser) -> Any:
    """Add the flags for further outcomes, and return their group."""
    group = parser.add_argument_group("further outcomes")
    add = group.add_argument
    add("--metrics", **COLUMNS, help="further outcomes, to show by arm and under the policy")
    add("--population", type=int, metavar="COUNT", help="people to be decided, for totals")
    return group


def add_censoring(parser: argparse.ArgumentParser) -> None:
    """Add the flags for an outcome that is a censored time."""
    group = parser.add_argument_group("if the outcome is a censored time")
    add = group.add_argument
    flag = group.add_mutually_exclusive_group().add_argument
    flag("--event", **COLUMN, help="1 if the event was seen, 0 if the time is censored")
    flag("--censored", **COLUMN, help="or the reverse: 1 if the time is censored, as in CNSR")
    add("--horizon", type=float, metavar="TIME", help="the time up to which events count")
    add(
        "--estimand",
        choices=TARGETS,
        help="the mean time without an event up to the horizon, or the probability of reaching "
        "the horizon without one (default: restricted_mean)",
    )


def add_summary(parser: argparse.ArgumentParser) -> None:
    """Add the roles of a summary table's columns."""
    add = parser.add_argument_group("the table").add_argument
    add("--by", **COLUMNS, required=True, help="the columns that name the groups")
    add("--study", **COLUMN, help="names the study, if each group has several to be pooled")
    add("--share", **COLUMN, help="the groups' sizes (default: the counts, or equal)")
    add = parser.add_argument_group("as estimates").add_argument
    add("--estimate", **COLUMN, help="treated less control")
    add("--std-error", **COLUMN, help="its standard error")
    add("--sampling-variance", **COLUMN, help="or its variance")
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
    group.add_argument("--treatment", **COLUMN, help="the arm")
    _add_arms(group)


def add_plan(parser: argparse.ArgumentParser) -> None:
    """Add the flags that describe a planned trial."""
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


def add_lottery(parser: argparse.ArgumentParser) -> None:
    """Add the flags for a holdout and for exploration."""
    add = parser.add_argument_group("to check the policy after its launch").add_argument
    add("--unit", **COLUMN, help="identifies each person; adds the assigned arm and propensities")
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
