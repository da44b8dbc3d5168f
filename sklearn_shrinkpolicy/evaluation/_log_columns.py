"""The columns of logs that are found by their names, so that logs can be passed whole."""

from dataclasses import replace

from .._typing import Table, Vector
from ..groups import as_objects, code_labels, names_of
from ..moments import RowDesign, propensity_name, split_target
from ..policies import Fit


def logged_propensities(X: Table, y: Table, treatment: Vector) -> dict[object, str]:
    """Return the column ``propensity_<arm>`` of each arm, or nothing unless X has them all."""
    names = [name for name in names_of(X) or () if str(name).startswith(propensity_name(""))]
    if len(names) < 2:
        return {}
    labels = as_objects(code_labels(split_target(y, treatment)[1], "treatment").levels)
    logged = {label: propensity_name(label) for label in labels}
    return logged if set(logged.values()) <= set(names) else {}


def with_needed_metrics(X: Table, design: RowDesign, fit: Fit) -> RowDesign:
    """Add the names of those columns of X that a policy's cost or guardrails refer to."""
    stated = design.metrics
    if stated is None:
        stated = fit.named.arguments.get("metrics", [])
    stated = [stated] if isinstance(stated, str) else stated
    if not isinstance(stated, list | tuple):  # the values themselves were passed
        return design
    available = names_of(X) or ()
    wanted = dict.fromkeys([*stated, *fit.settings.measured])
    is_passed = design.metrics is not None
    names = [name for name in wanted if name in available or (is_passed and name in stated)]
    return replace(design, metrics=names or None)
