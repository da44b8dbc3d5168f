"""From each version of the saved format to the next, so that one loader reads every file.

A migration changes the parsed JSON in place. It only adds what its version lacked, and leaves the
checking to the loader. What an old file cannot tell is written as null, which loads as unknown.
"""

from collections.abc import Callable, Iterator

import numpy as np

from ..._checks import quietly
from ..._typing import Json
from ...effects import from_rows, origin_of
from ...moments import Sums
from ._json import dump_floats, load_value
from ._save_sums import dump_support, load_moments


def migrate(document: Json) -> None:
    """Bring a document of any earlier version up to ``VERSION``."""
    for step in _STEPS[int(document["version"]) - 1 :]:
        step(document)
    document["version"] = VERSION


def _fits(saved: Json) -> Iterator[Json]:
    """Yield a saved fit, and every fit within it."""
    yield saved
    for inner in (saved.get("inner"), *saved.get("by_arm", ()), *saved.get("duels", ())):
        if inner:
            yield from _fits(inner)


def _add_parameters(document: Json, added: dict[str, Json]) -> None:
    """Give every policy of these classes the parameters that were ``added`` to the class."""
    for policy in _fits(document["policy"]):
        while policy:
            policy["parameters"] = added.get(policy["class"], {}) | policy["parameters"]
            policy = policy.get("estimator", {})


def _from_version_1(document: Json) -> None:
    """Add the orders of levels, the higher moments and their support, the prices and the duels."""
    no_limits = {"budget": None, "max_spend": None}
    _add_parameters(document, {"EWMPolicy": {"max_spend": None}, "MultiArmPolicy": no_limits})
    for fit in _fits(document["policy"]):
        if "effects" in fit:
            fit["orders"] = []
            fit["effects"] |= {"logs": False, "support": None}
        elif "by_arm" in fit:  # it goes on deciding without duels
            fit |= {"prices": [], "reference": 1, "duels": []}
        else:
            limits = [fit["parameters"][name] for name in no_limits]
            fit["prices"] = [None for limit in limits if limit is not None]

    if "moments" in document:
        moments = document["moments"]
        names = ("pivot", "count", "mass", "cross", "cross_sq")
        sums = Sums.without_higher(*(np.array(moments[name], dtype=float) for name in names))
        moments |= {"orders": [], "dropped": None, "higher": dump_floats(sums.higher)}
        rule = document["policy"].get("inner", document["policy"])
        if "effects" in rule:
            rule["effects"]["support"] = _support_from_moments(rule, moments)


def _support_from_moments(rule: Json, moments: Json) -> Json | None:
    """Recompute the diagnostics of a rule's estimates, from the sums that they came from."""
    effects = rule["effects"]
    control, treated = load_value(rule["arms"]) if effects["labelled"] else (0, 1)
    with quietly():  # any warning was given when the policy was fitted
        restated = from_rows(load_moments(moments, None), control, treated, effects["variance"])
    support = origin_of(restated).support
    return None if support is None else dump_support(support)


def _from_version_2(document: Json) -> None:
    """Add the schema, the segments' intervals and the prior's sensitivity; rewrite the model."""
    document["schema"] = []
    _add_parameters(document, {"SegmentPolicy": {"categorical_features": None}})
    for fit in _fits(document["policy"]):
        if "segments" in fit:
            _segments_from_version_2(fit)
        elif fit["class"] == "HierarchicalPolicy" and "fitted" in fit:
            fit["fitted"]["prior_sensitivity"] = None


def _segments_from_version_2(fit: Json) -> None:
    unknown = dump_floats(np.full(np.shape(fit["fitted"]["net"]), np.nan))
    fit["fitted"] |= {"lower": unknown, "upper": unknown}
    fit["warning"] = None
    for feature in fit["features"]:
        feature["shares"] = None
    for segment in fit["segments"]:
        segment["conditions"] = [segment["rule"]]
    if model := fit["model"]:
        fit["model"] = {"constant": model["constant"], "terms": list(_terms_of_version_2(model))}


def _terms_of_version_2(model: Json) -> Iterator[Json]:
    """Yield the terms of a model that is a table for each feature, plus ``products``·(u⊗u).

    u holds 1, the sum of the ``baseline`` tables, and the ``scores`` of the ``paired`` features.
    """
    one_treatment = np.eye(len(model["constant"])).tolist()
    for feature, table in enumerate(model["tables"]):
        for values, coefficients in zip(np.transpose(table).tolist(), one_treatment, strict=True):
            yield {"coefficients": coefficients, "factors": [[[feature, values]]]}

    baseline = list(enumerate(model["baseline"]))
    scores = zip(model["paired"], model["scores"], strict=True)
    inputs = [None, baseline, *([lookup] for lookup in scores)]
    products = np.array(model["products"], dtype=float)
    if products.shape[1:] != (len(inputs), len(inputs)):
        raise ValueError("its model's products do not match its scores")
    for first, second in np.argwhere(products.any(axis=0)):
        factors = [factor for factor in (inputs[first], inputs[second]) if factor is not None]
        if factors and all(factors):
            yield {"coefficients": products[:, first, second].tolist(), "factors": factors}


def _from_version_3(document: Json) -> None:
    """Add the columns' names, derived columns, the link, metrics, limits and the fingerprint."""
    document |= {"named_columns": {}, "outcome": None}
    added: dict[str, Json] = {
        name: {"guardrails": None} for name in ("EWMPolicy", "MultiArmPolicy")
    }
    added["SegmentPolicy"] = {"guardrails": None, "handle_unknown": "pool"}
    _add_parameters(document, added)
    for fit in _fits(document["policy"]):
        for feature in fit.get("features", ()):
            feature |= {"derivation": None, "sources": []}
        if "segments" in fit:
            fit["metrics"] = {}
            people = np.array(fit["fitted"]["counts"], dtype=float).sum(axis=0)
            fit["rows"] = None if np.isnan(people).any() else [*people.tolist(), None, 0]
        if fit.get("model"):
            fit["model"] |= {"linked": None, "limits": None}


_STEPS: list[Callable[[Json], None]] = [_from_version_1, _from_version_2, _from_version_3]
VERSION = len(_STEPS) + 1
