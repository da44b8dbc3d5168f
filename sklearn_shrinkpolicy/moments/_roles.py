"""Which column of a data frame plays which role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .._checks import is_number
from .._typing import Label, Name, Table
from ..groups import check_columns, select
from ._accumulate import accumulate
from ._cross_fit import cross_fit
from ._design import RowDesign
from ._moments import Moments
from ._rows import read_rows


def check_roles(
    outcome: Name,
    treatment: Name,
    by: Sequence[Name],
    covariates: Sequence[Name],
    metrics: Sequence[Name],
) -> None:
    """Raise if a column plays two roles that exclude each other."""
    if not by or len(set(map(str, by))) < len(by):
        raise ValueError(f"by must name one or more distinct columns; got {list(by)}.")
    for name in (outcome, treatment):
        if isinstance(name, str | int) and name in (*by, *covariates):
            raise ValueError(
                f"Column {name!r} is the outcome or the treatment, so it cannot also define "
                "groups or be a covariate, nor label strata. Use columns measured before the "
                "experiment."
            )
    if isinstance(outcome, str | int) and isinstance(treatment, str | int) and outcome == treatment:
        raise ValueError(f"Column {outcome!r} is both the outcome and the treatment. Name two.")
    for name in metrics:
        if name in (*by, *covariates):
            raise ValueError(
                f"Column {name!r} is a metric, which the treatment may change, so it cannot also "
                "define groups or be a covariate. Use columns measured before the experiment."
            )


@dataclass(frozen=True)
class Roles:
    """Column names, as ``estimate_effects`` takes them, and the arms compared."""

    outcome: Name
    treatment: Name
    by: tuple[Name, ...]
    control: Label = None
    treated: Label = None
    sample_weight: Name = None
    survey_weight: Name = None
    propensity: Name = None
    covariates: tuple[Name, ...] = ()
    cluster: Name = None
    denominator: Name = None
    strata: tuple[Name, ...] = ()
    metrics: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        check_roles(
            self.outcome, self.treatment, self.by, (*self.covariates, *self.strata), self.metrics
        )

    @property
    def propensities(self) -> list[Any]:
        """The numbers or column names in ``propensity``."""
        if isinstance(self.propensity, Mapping):
            return list(self.propensity.values())
        return [] if self.propensity is None else [self.propensity]

    def columns(self, available: Sequence[Name]) -> list[Any]:
        """Return the distinct columns used, having checked that they exist."""
        optional = [self.sample_weight, self.survey_weight, self.cluster, self.denominator]
        names = [self.outcome, self.treatment, *self.by, *self.covariates, *self.strata]
        names += self.metrics
        names += [name for name in optional if name is not None]
        names += [entry for entry in self.propensities if not is_number(entry)]
        check_columns(names, available)
        return list(dict.fromkeys(names))

    def summarise(self, frame: Table, outcome_model: Any = None) -> Moments:
        """Return the moments of a pandas, Polars or PyArrow table that is in memory."""

        def column(name: Name) -> Any:
            return name if name is None else getattr(frame, "get_column", frame.__getitem__)(name)

        def number_or_column(name: Name) -> Any:
            return name if is_number(name) else column(name)

        if isinstance(self.propensity, Mapping):
            propensity = {arm: number_or_column(name) for arm, name in self.propensity.items()}
        else:
            propensity = number_or_column(self.propensity)
        design = RowDesign(
            sample_weight=column(self.sample_weight),
            survey_weight=column(self.survey_weight),
            propensity=propensity,
            covariates=select(frame, self.covariates) if self.covariates else None,
            cluster=column(self.cluster),
            strata=select(frame, self.strata) if self.strata else None,
            denominator=column(self.denominator),
            metrics=select(frame, self.metrics) if self.metrics else None,
        )
        core = select(frame, self.by), column(self.outcome), column(self.treatment)
        rows = read_rows(*core, design, control=self.control, treated=self.treated)
        return accumulate(cross_fit(rows, outcome_model))
