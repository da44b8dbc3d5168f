"""The design of an experiment's rows: as the user gives it, and as sums remember it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from .._typing import Array, Name, Table, Vector
from ..groups import take_rows


@dataclass(frozen=True, eq=False)
class RowDesign:
    """What is known of each row beyond its group, outcome and arm, in the user's own containers.

    Each public function builds one from its arguments of these names, and passes it on whole.
    ``read_rows`` checks it.
    """

    sample_weight: Vector = None
    survey_weight: Vector = None
    propensity: Vector = None
    covariates: Table = None
    cluster: Vector = None
    strata: Table = None
    metrics: Table = None
    denominator: Vector = None

    @property
    def stated(self) -> dict[str, Any]:
        """The parts that were given, as keyword arguments of ``fit``."""
        return {name: values for name, values in vars(self).items() if values is not None}

    def take(self, rows: Array) -> Self:
        """Return the design of these rows."""
        return replace(self, **take_rows(self.stated, rows))


NO_DESIGN = RowDesign()  # one coin for every row, and no weights

# The word for each flag of a DesignRecord, in messages and in saved files.
_WORDS = {
    "has_propensity": "propensity",
    "assumes_two_arms": "two arms",
    "has_survey_weight": "survey_weight",
    "has_cluster": "cluster",
    "has_denominator": "denominator",
}
_COVARIATE = "covariate "
_STRATA = "strata "
_METRIC = "metric "
_SIGNS = {"less ": -1.0, "plus ": 1.0}  # of a metric that was paid


@dataclass(frozen=True)
class DesignRecord:
    """Which parts of a design some sums were made with. Only sums with equal records can merge.

    ``assumes_two_arms`` tells that the propensity was one number a row, which describes no third
    arm. The sums' variables are the outcome, then any denominator, the ``metrics`` and the
    ``covariates``. ``strata`` names the columns that make up a stratum. If a metric was ``paid``,
    that holds its name and a sign, and effects are those on the outcome plus the signed metric.
    ``are_logs`` tells that some rows could not have had some arm. Such sums are only scored.
    """

    has_propensity: bool = False
    assumes_two_arms: bool = False
    has_survey_weight: bool = False
    has_cluster: bool = False
    has_denominator: bool = False
    covariates: tuple[str, ...] = ()
    strata: tuple[str, ...] = ()
    metrics: tuple[str, ...] = ()
    paid: tuple[str, float] | None = None
    are_logs: bool = False

    def with_covariates(self, names: Sequence[Name]) -> Self:
        """Record the covariates."""
        return replace(self, covariates=_recorded(names))

    def with_strata(self, names: Sequence[Name]) -> Self:
        """Record the columns of the strata."""
        return replace(self, strata=_recorded(names))

    @property
    def knows_propensities(self) -> bool:
        """Whether each row's probability of its arm was given, or follows from its stratum."""
        return self.has_propensity or bool(self.strata)

    @property
    def n_outcomes(self) -> int:
        """The number of variables that were measured after the treatment. They come first."""
        return 1 + self.has_denominator + len(self.metrics)

    def metric_position(self, name: str) -> int:
        """Return a metric's position among the sums' variables, or raise if there is none."""
        if name not in self.metrics:
            held = f"They have {list(self.metrics)}." if self.metrics else "They have none."
            raise ValueError(
                f"The rows lack the metric {name!r}. {held} Check the spelling, or pass its "
                "column in metrics. For score "
                "and cross-validation, keep it in X, and list its name in fit's metrics."
            )
        return 1 + self.has_denominator + self.metrics.index(name)

    @property
    def covariate_positions(self) -> range:
        """The position of each covariate among the sums' variables."""
        return range(self.n_outcomes, self.n_outcomes + len(self.covariates))

    def weights_lacking_in(self, other: "DesignRecord") -> list[str]:
        """Name the kinds of design weight that this record has, and the other has not."""
        lacking = []
        if self.knows_propensities and not other.knows_propensities:
            lacking.append("strata" if self.strata else "propensity")
        if self.has_survey_weight and not other.has_survey_weight:
            lacking.append("survey_weight")
        return lacking

    def to_words(self) -> list[str]:
        """Return the record as a list of words."""
        flags = [word for flag, word in _WORDS.items() if getattr(self, flag)]
        covariates = [_COVARIATE + name for name in self.covariates]
        strata = [_STRATA + name for name in self.strata]
        metrics = [_METRIC + name for name in self.metrics]
        name, sign = self.paid or ("", 0.0)
        paid = [word + name for word, own_sign in _SIGNS.items() if own_sign == sign]
        return [*flags, *covariates, *strata, *metrics, *paid]

    @classmethod
    def from_words(cls, words: Sequence[str]) -> Self:
        """Undo :meth:`to_words`."""

        def names_after(prefix: str) -> tuple[str, ...]:
            return tuple(word.removeprefix(prefix) for word in words if word.startswith(prefix))

        flags = {flag: word in words for flag, word in _WORDS.items()}
        paid = [(name, sign) for word, sign in _SIGNS.items() for name in names_after(word)]
        record = cls(
            **flags,
            covariates=names_after(_COVARIATE),
            strata=names_after(_STRATA),
            metrics=names_after(_METRIC),
            paid=paid[0] if paid else None,
        )
        if record.to_words() != list(words):
            raise ValueError(f"{list(words)!r:.80} does not describe a design")
        return record


def _recorded(names: Sequence[Name]) -> tuple[str, ...]:
    """A lone column cannot be out of order, so its name is dropped."""
    return ("0",) if len(names) == 1 else tuple(map(str, names))
