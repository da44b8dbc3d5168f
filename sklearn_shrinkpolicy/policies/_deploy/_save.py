"""Saved policies. The fitted numbers are stored, so no later release can change a decision."""

import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..._files import atomic_text
from ...effects import GroupEffects
from ...groups import Keyed, Keys
from ...moments import Moments, Sums
from .._base import BasePolicy
from .._ces import CESPolicy
from .._ewm import SHARED_ARRAYS, EWMPolicy
from .._james_stein import JamesSteinPolicy
from .._locations import Fallback
from .._multi_arm import MultiArmPolicy
from .._pooling import PoolingPolicy
from .._rule import Rule
from .._shrinkage import ShrinkagePolicy
from ._json import dump_floats, dump_keys, dump_value, load_floats, load_keys, load_value, render

FORMAT = "sklearn_shrinkpolicy.policy"
VERSION = 1
_CLASSES = {
    kind.__name__: kind
    for kind in (
        ShrinkagePolicy,
        CESPolicy,
        PoolingPolicy,
        JamesSteinPolicy,
        EWMPolicy,
        MultiArmPolicy,
    )
}
_EFFECT_ARRAYS = ("estimate", "std_error", "shares", "n_treated", "n_control")
_SHRINKAGE_NUMBERS = ("kappa_", "regret_bound_", "covered_share_")


def save_policy(policy: BasePolicy, path: str | os.PathLike[str]) -> None:
    """Write a fitted policy as readable JSON. An interrupted write leaves the old file whole.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's. An ``outcome_model`` is recorded by its description only:
        deciding does not need it, and it must be set again before a refit.
    path : str or path
        The file to write.
    """
    _check_class(policy)
    document = {"format": FORMAT, "version": VERSION, "policy": _dump(policy._as_fitted())}
    if policy._moments is not None:
        document["moments"] = _dump_moments(policy._moments)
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
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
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
        if version != VERSION:
            raise ValueError(f"the version is {version!r}")
        names = document["policy"]["columns"]
        names = None if names is None else tuple(load_value(names))
        moments = _load_moments(document["moments"], names) if "moments" in document else None
        return _load(document["policy"], names, moments)
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise ValueError(damaged.replace("{}", cause)) from None


def _check_class(policy: Any) -> None:
    if _CLASSES.get(type(policy).__name__) is not type(policy):
        raise ValueError(
            f"Only {', '.join(_CLASSES)} can be saved; got a {type(policy).__name__}. For a "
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
    return _CLASSES[saved["class"]](**parameters)


def _dump(policy: BasePolicy) -> dict[str, Any]:
    names = policy._groups.names
    saved = _dump_settings(policy)
    saved |= {"columns": dump_value(names and list(names)), "arms": dump_value(list(policy.arms_))}
    if isinstance(policy, MultiArmPolicy):
        return saved | {"by_arm": [_dump(each) for each in policy.estimators_.values()]}
    if isinstance(policy, EWMPolicy):
        return saved | {"decisions": policy.decisions_.tolist(), "inner": _dump(policy.estimator_)}
    assert isinstance(policy, Rule)
    fitted = SHARED_ARRAYS + (_SHRINKAGE_NUMBERS if isinstance(policy, ShrinkagePolicy) else ())
    effects, fallback = policy.effects_, policy._fallback
    return saved | {
        "groups": dump_keys(policy._groups),
        "decisions": policy.decisions_.tolist(),
        "fitted": {name[:-1]: dump_floats(getattr(policy, name)) for name in fitted},
        "unseen": {
            "constant": fallback.constant,
            "main_effects": [_dump_keyed(each) for each in fallback.main_effects],
            "table": fallback.table and _dump_keyed(fallback.table),
        },
        "effects": {name: dump_floats(getattr(effects, name)) for name in _EFFECT_ARRAYS}
        | {
            "covariance": None if effects.covariance is None else dump_floats(effects.covariance),
            "labelled": effects.arms is not None,
            "overall": dump_floats(effects._overall),
            "variance": effects._variance,
        },
    }


def _load(saved: dict[str, Any], names: tuple[Any, ...] | None, moments: Moments | None) -> Any:
    policy, arms = _load_settings(saved), tuple(load_value(saved["arms"]))
    if isinstance(policy, MultiArmPolicy):
        by_arm = [_load(each, names, None) for each in saved["by_arm"]]
        policy._adopt(arms, dict(zip(arms[1:], by_arm, strict=True)))
    elif isinstance(policy, EWMPolicy):
        policy._adopt(_load(saved["inner"], names, moments))
        policy._take_effects(policy.estimator_.effects_, arms)
    else:
        _load_rule(policy, saved, load_keys(saved["groups"], names), arms, moments)
    if not isinstance(policy, MultiArmPolicy):
        policy.decisions_ = load_floats(saved["decisions"], len(policy._groups)).astype(np.int64)
    policy._moments = moments
    policy._take_columns(policy._groups)
    policy._remember_parameters()
    if not np.array_equal(policy._choices(policy._groups), policy.decisions_):
        raise ValueError("its decisions contradict its other fields")
    return policy


def _load_rule(
    policy: Any, saved: dict[str, Any], groups: Keys, arms: Any, moments: Moments | None
) -> None:
    size, effects, unseen = len(groups), saved["effects"], saved["unseen"]
    if len(groups.unique()[0]) != size or len(arms) != 2:
        raise ValueError("its groups or arms are not distinct")
    covariance = effects["covariance"]
    table = GroupEffects(
        groups,
        **{name: load_floats(effects[name], size) for name in _EFFECT_ARRAYS},
        covariance=None if covariance is None else load_floats(covariance, size, size),
        arms=arms if effects["labelled"] else None,
        _overall=float(load_floats(effects["overall"])),
        _moments=moments,
        _variance=effects["variance"],
    )
    policy._take_effects(table, arms)
    for name in SHARED_ARRAYS:
        setattr(policy, name, load_floats(saved["fitted"][name[:-1]], size))
    for name in _SHRINKAGE_NUMBERS if isinstance(policy, ShrinkagePolicy) else ():
        setattr(policy, name, float(load_floats(saved["fitted"][name[:-1]])))
    policy._fallback = Fallback(
        float(unseen["constant"]),
        tuple(map(_load_keyed, unseen["main_effects"])),
        unseen["table"] and _load_keyed(unseen["table"]),
    )


def _dump_keyed(keyed: Keyed) -> dict[str, Any]:
    return {"name": keyed.name, "keys": dump_keys(keyed.keys), "values": dump_floats(keyed.values)}


def _load_keyed(saved: dict[str, Any]) -> Keyed:
    keys = load_keys(saved["keys"])
    return Keyed(saved["name"], keys, load_floats(saved["values"], len(keys)))


def _dump_moments(moments: Moments) -> dict[str, Any]:
    sums = {name: dump_floats(values) for name, values in vars(moments.sums).items()}
    return {"keys": dump_keys(moments.keys), "extras": list(moments.extras), **sums}


def _load_moments(saved: dict[str, Any], names: tuple[Any, ...] | None) -> Moments:
    keys = load_keys(saved["keys"])
    size, width = len(keys), len(saved["pivot"][0])
    sums = Sums(
        load_floats(saved["pivot"], size, width),
        *(load_floats(saved[name], size) for name in ("count", "mass")),
        *(load_floats(saved[name], size, width + 1, width + 1) for name in ("cross", "cross_sq")),
    )
    return Moments(keys, sums, names, tuple(saved["extras"]))
