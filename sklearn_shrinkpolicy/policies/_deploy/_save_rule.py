"""The fields of a saved rule."""

from ..._typing import Json, Label
from ...effects import GroupEffects, Origin, origin_of
from ...groups import Keys
from ...moments import Moments
from .._fitted._beliefs import Beliefs
from .._fitted._locations import Fallback
from .._fitted._rule_fit import RuleFit
from .._fitted._settings import Settings
from .._hierarchical import HierarchicalPolicy
from .._shrinkage import ShrinkagePolicy
from ._json import dump_floats, dump_keys, dump_orders, load_floats
from ._save_sums import dump_keyed, dump_support, load_keyed, load_support


def dump_rule(fit: RuleFit) -> Json:
    """Return all but the settings."""
    fallback = fit.fallback
    numbers = {**fit.arrays(), **fit.further_results()}
    return {
        "groups": dump_keys(fit.groups),
        "orders": dump_orders(fit.groups),
        "decisions": fit.decisions.tolist(),
        "fitted": {name: dump_floats(values) for name, values in numbers.items()},
        "unseen": {
            "constant": fallback.constant,
            "main_effects": list(map(dump_keyed, fallback.main_effects)),
            "table": fallback.table and dump_keyed(fallback.table),
        },
        "effects": _dump_effects(fit.effects),
    }


def _dump_effects(effects: GroupEffects) -> Json:
    origin = origin_of(effects)
    return {
        "estimate": dump_floats(effects.estimate),
        "std_error": dump_floats(effects.std_error),
        "shares": dump_floats(effects.shares),
        "n_treated": dump_floats(effects.n_treated),
        "n_control": dump_floats(effects.n_control),
        "covariance": None if effects.covariance is None else dump_floats(effects.covariance),
        "labelled": effects.arms is not None,
        "overall": dump_floats(origin.overall),
        "variance": origin.variance,
        "logs": origin.logs,
        "support": origin.support and dump_support(origin.support),
    }


def load_rule(
    settings: Settings, saved: Json, groups: Keys, arms: tuple[Label, ...], moments: Moments | None
) -> RuleFit:
    """Undo :func:`dump_rule`."""
    n_groups = len(groups)
    if len(arms) != 2:
        raise ValueError("a rule does not have two arms")
    has_kappa = settings.recipe.kind is ShrinkagePolicy
    has_beliefs = settings.recipe.kind is HierarchicalPolicy
    numbers = saved["fitted"]
    unseen = saved["unseen"]
    return RuleFit(
        settings=settings,
        arms=arms,
        groups=groups,
        moments=moments,
        effects=_load_effects(saved["effects"], groups, (arms[0], arms[1]), moments),
        cate=load_floats(numbers["cate"], n_groups),
        std_error=load_floats(numbers["std_error"], n_groups),
        shares=load_floats(numbers["shares"], n_groups),
        weights=load_floats(numbers["weights"], n_groups),
        location=load_floats(numbers["location"], n_groups),
        shrunk_cate=load_floats(numbers["shrunk_cate"], n_groups),
        fallback=Fallback(
            constant=float(unseen["constant"]),
            main_effects=tuple(map(load_keyed, unseen["main_effects"])),
            table=unseen["table"] and load_keyed(unseen["table"]),
        ),
        kappa=_load_number(numbers["kappa"]) if has_kappa else None,
        regret_bound=_load_number(numbers["regret_bound"]) if has_kappa or has_beliefs else None,
        beliefs=_load_beliefs(numbers, groups) if has_beliefs else None,
    )


def _load_number(saved: float | None) -> float:
    return float(load_floats(saved))


def _load_beliefs(numbers: Json, groups: Keys) -> Beliefs:
    return Beliefs(
        posterior_std=load_floats(numbers["posterior_std"], len(groups)),
        probability=load_floats(numbers["probability"], len(groups)),
        feature_importances=load_floats(numbers["feature_importances"], len(groups.levels)),
        expected_regret=_load_number(numbers["expected_regret"]),
        prior_sensitivity=_load_number(numbers["prior_sensitivity"]),
    )


def _load_effects(
    saved: Json, groups: Keys, arms: tuple[Label, Label], moments: Moments | None
) -> GroupEffects:
    n_groups = len(groups)
    support = None if saved["support"] is None else load_support(saved["support"], n_groups)
    overall = _load_number(saved["overall"])
    covariance = saved["covariance"]
    return GroupEffects(
        Origin(groups, overall, moments, saved["variance"], support, bool(saved["logs"])),
        estimate=load_floats(saved["estimate"], n_groups),
        std_error=load_floats(saved["std_error"], n_groups),
        shares=load_floats(saved["shares"], n_groups),
        n_treated=load_floats(saved["n_treated"], n_groups),
        n_control=load_floats(saved["n_control"], n_groups),
        covariance=None if covariance is None else load_floats(covariance, n_groups, n_groups),
        arms=arms if saved["labelled"] else None,
    )
