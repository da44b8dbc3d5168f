"""Saved policies. The fitted numbers are stored, so no later release can change a decision."""

import importlib
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import atomic_text
from ..._typing import Array, Label, Name
from ...effects import GroupEffects, Origin, from_rows, origin_of
from ...groups import Keys, as_objects, objects
from ...moments import Moments
from .._base import BasePolicy, as_policy
from .._ewm import EWMPolicy
from .._fitted._constrained_fit import ConstrainedFit
from .._fitted._fit import Fit, fitted
from .._fitted._limits import limits_of
from .._fitted._locations import Fallback
from .._fitted._lookup_fit import LookupFit, as_lookup
from .._fitted._multi_arm_fit import MultiArmFit
from .._fitted._rule_fit import SHARED_ARRAYS, RuleFit
from .._fitted._segment_fit import SegmentFit
from .._multi_arm import MultiArmPolicy
from .._rule import Rule
from .._segment import SegmentPolicy
from ._json import (
    MAX_DEPTH,
    dump_floats,
    dump_keys,
    dump_orders,
    dump_value,
    load_floats,
    load_keys,
    load_value,
    render,
)
from ._save_segments import dump_segments, load_segments, without_estimates
from ._save_sums import (
    dump_keyed,
    dump_moments,
    dump_support,
    load_keyed,
    load_moments,
    load_support,
)

FORMAT = "sklearn_shrinkpolicy.policy"
VERSION = 2
MAX_BYTES = 4 * 2**30
_EFFECT_ARRAYS = ("estimate", "std_error", "shares", "n_treated", "n_control")


def save_policy(policy: BasePolicy, path: str | os.PathLike[str], *, moments: bool = True) -> None:
    """Write a fitted policy as readable JSON. An interrupted write leaves the old file whole.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's. An ``outcome_model`` is recorded by its description only:
        deciding does not need it, and it must be set again before a refit.
    path : str or path
        The file to write.
    moments : bool
        False writes a file to hand on, with no sums, estimates or counts. It still shows the
        settings, the groups or segments and their decisions, or a model's coefficients. Loaded,
        it predicts and scores, but takes no batches and gives no effects or report.
    """
    _check_class(policy)
    fit = fitted(policy)
    if not moments and hasattr(policy, "predict_proba"):
        raise ValueError("A randomised policy's chances give its estimates away. Keep the moments.")
    if not moments:
        fit = without_estimates(fit) if isinstance(fit, SegmentFit) else as_lookup(fit)
    document = {"format": FORMAT, "version": VERSION, "policy": _dump(fit)}
    if fit.moments is not None:
        document["moments"] = dump_moments(fit.moments)
    text = render(document) + "\n"
    with atomic_text(path) as file:
        file.write(text)


def load_policy(path: str | os.PathLike[str]) -> Any:
    """Read a policy written by :func:`save_policy`. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The file to read.

    Returns
    -------
    fitted policy
        It makes the same decisions as the one saved.
    """
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(
                f"{path} is larger than the limit of {MAX_BYTES / 2**30:g} GiB for a "
                "saved policy. Check its name."
            )
        start = file.read(4096)
        ours = FORMAT.encode() in start.replace(b"\0", b"")
        content = (
            start + file.read()
            if start.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n")[:1] == b"{"
            else b""
        )
    foreign = (
        f"{path} is not a saved policy. Write one with save_policy or `shrinkpolicy fit --out`."
    )
    damaged = f"{path} is cut off or damaged ({{}}). Restore it from a copy, or fit again."
    deep = f"{path} nests values past the limit of {MAX_DEPTH} levels, which no saved policy does."
    try:
        document = json.loads(content)
    except RecursionError:
        raise ValueError(deep) from None
    except ValueError as error:
        cut = ours or (len(start) < 64 and start[:1] in (b"", b"{"))
        raise ValueError(damaged.replace("{}", str(error)) if cut else foreign) from None
    if document.get("format") != FORMAT:
        raise ValueError(foreign)
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade sklearn_shrinkpolicy."
        )
    try:
        if version not in range(1, VERSION + 1):
            raise ValueError(f"the version is {version!r}")
        names = document["policy"]["columns"]
        names = None if names is None else tuple(load_value(names))
        if names is not None and len(set(names)) == 0:
            raise ValueError("it names no columns")
        moments = load_moments(document["moments"], names) if "moments" in document else None
        policy = _load(document["policy"], names, moments)
        fitted(policy).summary()  # whatever contradicts itself fails here, and not in use
        return policy
    except RecursionError:
        raise ValueError(deep) from None
    except MemoryError:
        raise
    except Exception as error:  # any field may hold anything
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise ValueError(damaged.replace("{}", cause)) from None


def _classes() -> dict[str, Any]:
    """Return the policies that the package exports, by name."""
    door = importlib.import_module("..", __package__)
    exported = {name: getattr(door, name) for name in door.__all__}
    return {name: kind for name, kind in exported.items() if isinstance(kind, type)}


def _check_class(policy: Any) -> None:
    if _classes().get(type(policy).__name__) is not type(policy):
        raise ValueError(
            f"Only {', '.join(_classes())} can be saved; got a {type(policy).__name__}. For a "
            "search, save its best_estimator_; for a Pipeline, its last step."
        )


def _dump_settings(policy: BasePolicy) -> dict[str, Any]:
    _check_class(policy)
    parameters = policy.get_params(deep=False)
    inner, model = parameters.pop("estimator", None), parameters.get("outcome_model")
    if model is not None and not isinstance(model, str):
        parameters["outcome_model"] = repr(model)
    settings = {
        "class": type(policy).__name__,
        "parameters": {name: dump_value(value) for name, value in parameters.items()},
    }
    return settings if inner is None else settings | {"estimator": _dump_settings(inner)}


def _load_settings(saved: dict[str, Any]) -> Any:
    parameters = {name: load_value(value) for name, value in saved["parameters"].items()}
    if "estimator" in saved:
        parameters["estimator"] = _load_settings(saved["estimator"])
    return _classes()[saved["class"]](**parameters)


def _dump(fit: Fit) -> dict[str, Any]:
    names = fit.column_layout()[1]
    saved = _dump_settings(fit.settings)
    saved |= {"columns": dump_value(names and list(names)), "arms": dump_value(list(fit.arms))}
    if isinstance(fit, LookupFit):
        lookup = {
            "levels": dump_value(list(map(as_objects, fit.levels))),
            "cases": fit.cases.T.tolist(),
        }
        lookup |= {"answers": fit.answers.tolist(), "default": fit.default}
        return saved | {"groups": dump_keys(fit.groups), "lookup": lookup}
    if isinstance(fit, SegmentFit):
        return (
            saved | dump_segments(fit) | {"inner": fit.estimator and _dump(fitted(fit.estimator))}
        )
    if isinstance(fit, MultiArmFit):
        return saved | {
            "by_arm": [_dump(each) for each in fit.by_arm],
            "decisions": fit.decisions.tolist(),
            "prices": dump_floats(fit.prices),
            "reference": fit.reference,
            "duels": [_dump(each) for each in fit.duels],
        }
    if isinstance(fit, ConstrainedFit):
        return saved | {
            "decisions": fit.decisions.tolist(),
            "prices": dump_floats(fit.prices),
            "inner": _dump(fit.rule),
        }
    assert isinstance(fit, RuleFit)
    numbers = {**{name: getattr(fit, name) for name in SHARED_ARRAYS}, **fit.results}
    effects, fallback, origin = fit.effects, fit.fallback, origin_of(fit.effects)
    return saved | {
        "groups": dump_keys(fit.groups),
        "orders": dump_orders(fit.groups),
        "decisions": fit.decisions.tolist(),
        "fitted": {name: dump_floats(values) for name, values in numbers.items()},
        "unseen": {
            "constant": fallback.constant,
            "main_effects": [dump_keyed(each) for each in fallback.main_effects],
            "table": fallback.table and dump_keyed(fallback.table),
        },
        "effects": {name: dump_floats(getattr(effects, name)) for name in _EFFECT_ARRAYS}
        | {
            "covariance": None if effects.covariance is None else dump_floats(effects.covariance),
            "labelled": effects.arms is not None,
            "overall": dump_floats(origin.overall),
            "variance": origin.variance,
            "logs": origin.logs,
            "support": origin.support and dump_support(origin.support),
        },
    }


def _load(saved: dict[str, Any], names: tuple[Name, ...] | None, moments: Moments | None) -> Any:
    settings, arms = _load_settings(saved), tuple(load_value(saved["arms"]))
    if "lookup" in saved:
        return as_policy(
            _load_lookup(settings, saved["lookup"], arms, load_keys(saved["groups"], names))
        )
    limits = len(limits_of(settings))
    prices = load_floats(saved.get("prices", [None] * limits), limits)
    if isinstance(settings, SegmentPolicy):
        inner = saved["inner"] and _load(saved["inner"], ("segment",), None)
        return as_policy(load_segments(settings, saved, arms, names, inner))
    if isinstance(settings, MultiArmPolicy):
        by_arm = [_load(each, names, None) for each in saved["by_arm"]]
        estimators = dict(zip(arms[1:], by_arm, strict=True))
        # version 1 has no duels, and goes on deciding without them
        duels = tuple(fitted(_load(each, names, None)) for each in saved.get("duels", ()))
        reference, groups = saved.get("reference", 1), fitted(by_arm[0]).groups
        if reference not in range(1, len(arms)) or len(duels) not in (0, len(arms) - 2):
            raise ValueError("its duels do not match its arms")
        packed = _positions(saved["decisions"], len(arms), len(groups)) if limits else None
        return as_policy(
            MultiArmFit(
                settings, arms, groups, moments, estimators, reference, duels, packed, prices
            )
        )
    fit: Fit
    decisions = load_floats(saved["decisions"], len(saved["decisions"])).astype(np.int64)
    if isinstance(settings, EWMPolicy):
        inner = _load(saved["inner"], names, moments)
        fit = ConstrainedFit(
            settings, arms, fitted(inner).groups, moments, inner, decisions, prices
        )
    else:
        groups = load_keys(saved["groups"], names, saved.get("orders", ()))
        fit = _load_rule(settings, saved, groups, arms, moments)
    if not np.array_equal(fit.choices(fit.groups), decisions):
        raise ValueError("its decisions contradict its other fields")
    return as_policy(fit)


def _positions(values: Any, count: int, *shape: int, low: int = 0) -> Array:
    array = load_floats(values, *shape)
    if not np.isin(array, np.arange(low, count)).all():
        raise ValueError("a position is out of range")
    return array.astype(np.intp)


def _load_lookup(
    settings: Any, saved: dict[str, Any], arms: tuple[Label, ...], groups: Keys
) -> LookupFit:
    size, levels = len(saved["answers"]), tuple(map(objects, load_value(saved["levels"])))
    cases = [
        _positions(c, len(own) + 2, size) for c, own in zip(saved["cases"], levels, strict=True)
    ]
    answers, default = (
        _positions(saved["answers"], len(arms), size),
        _positions(saved["default"], len(arms), low=-1),
    )
    return LookupFit(
        settings, arms, groups, None, levels, np.column_stack(cases), answers, int(default)
    )


def _load_rule(
    settings: Rule, saved: dict[str, Any], groups: Keys, arms: Any, moments: Moments | None
) -> RuleFit:
    size, effects, unseen = len(groups), saved["effects"], saved["unseen"]
    if len(groups.unique()[0]) != size or len(arms) != 2:
        raise ValueError("its groups or arms are not distinct")
    covariance = effects["covariance"]
    overall, support = float(load_floats(effects["overall"])), None
    if effects.get("support"):
        support = load_support(effects["support"], size)
    elif moments is not None:  # version 1
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            compared = arms if effects["labelled"] else (0, 1)
            support = origin_of(
                from_rows(moments, compared[0], compared[1], effects["variance"])
            ).support
    table = GroupEffects(
        Origin(groups, overall, moments, effects["variance"], support, bool(effects.get("logs"))),
        **{name: load_floats(effects[name], size) for name in _EFFECT_ARRAYS},
        covariance=None if covariance is None else load_floats(covariance, size, size),
        arms=arms if effects["labelled"] else None,
    )
    fallback = Fallback(
        float(unseen["constant"]),
        tuple(map(load_keyed, unseen["main_effects"])),
        unseen["table"] and load_keyed(unseen["table"]),
    )
    arrays = {name: load_floats(saved["fitted"][name], size) for name in SHARED_ARRAYS}
    shapes = dict.fromkeys(settings._per_group, (size,)) | dict.fromkeys(
        settings._per_column, (len(groups.levels),)
    )
    results: dict[str, Any] = {
        name: float(load_floats(saved["fitted"][name])) for name in settings._results
    }
    results |= {name: load_floats(saved["fitted"][name], *shape) for name, shape in shapes.items()}
    return RuleFit(
        settings, arms, groups, moments, table, **arrays, fallback=fallback, results=results
    )
