"""The parts of a saved policy that hold sums, and values by group."""

from dataclasses import replace
from typing import Any

from ..._typing import Name
from ...effects import Support
from ...groups import Keyed
from ...moments import Moments, Sums
from ._json import dump_floats, dump_keys, dump_orders, load_floats, load_keys


def dump_support(support: Support) -> dict[str, Any]:
    """Return what stands behind the estimates."""
    return {k: v if k == "doubt" else dump_floats(v) for k, v in vars(support).items()}


def load_support(saved: dict[str, Any], size: int) -> Support:
    """Undo :func:`dump_support`."""
    arrays = {name: load_floats(values, size) for name, values in saved.items() if name != "doubt"}
    return Support(**arrays, doubt=saved["doubt"] and str(saved["doubt"]))


def dump_keyed(keyed: Keyed) -> dict[str, Any]:
    """Return values with their keys."""
    return {"name": keyed.name, "keys": dump_keys(keyed.keys), "values": dump_floats(keyed.values)}


def load_keyed(saved: dict[str, Any]) -> Keyed:
    """Undo :func:`dump_keyed`."""
    keys = load_keys(saved["keys"])
    return Keyed(saved["name"], keys, load_floats(saved["values"], len(keys)))


def dump_moments(moments: Moments) -> dict[str, Any]:
    """Return the sums of every cell."""
    sums = {name: dump_floats(values) for name, values in vars(moments.sums).items()}
    return {
        "keys": dump_keys(moments.keys),
        "orders": dump_orders(moments.keys),
        "extras": list(moments.extras),
        "dropped": moments.dropped and dump_keys(moments.dropped),
        **sums,
    }


def load_moments(saved: dict[str, Any], names: tuple[Name, ...] | None) -> Moments:
    """Undo :func:`dump_moments`."""
    keys = load_keys(saved["keys"], None, saved.get("orders", ()))
    size, width = len(keys), len(saved["pivot"][0])
    lower = (
        load_floats(saved["pivot"], size, width),
        *(load_floats(saved[name], size) for name in ("count", "mass")),
        *(load_floats(saved[name], size, width + 1, width + 1) for name in ("cross", "cross_sq")),
    )
    sums = Sums.without_higher(*lower)
    if "higher" in saved:  # version 1 lacks them
        sums = replace(sums, higher=load_floats(saved["higher"], size, 3))
    dropped = load_keys(saved["dropped"], names) if saved.get("dropped") else None
    return Moments(keys, sums, names, tuple(saved["extras"]), dropped=dropped)
