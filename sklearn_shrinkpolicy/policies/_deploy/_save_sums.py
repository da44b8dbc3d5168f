"""The parts of a saved policy that hold sums, and values by group."""

from typing import Any

from ..._typing import Name
from ...effects import Support
from ...groups import Keyed
from ...moments import DesignRecord, Moments, Sums
from ._json import dump_floats, dump_keys, dump_orders, load_floats, load_keys


def dump_support(support: Support) -> dict[str, Any]:
    """Return the diagnostics of the estimates' normal approximation."""
    return {
        "events": dump_floats(support.events),
        "freedom": dump_floats(support.degrees_of_freedom),
        "skew": dump_floats(support.skew),
        "cautious_error": dump_floats(support.cautious_std_error),
        "doubt": support.warning,
    }


def load_support(saved: dict[str, Any], size: int) -> Support:
    """Undo :func:`dump_support`."""
    return Support(
        events=load_floats(saved["events"], size),
        degrees_of_freedom=load_floats(saved["freedom"], size),
        skew=load_floats(saved["skew"], size),
        cautious_std_error=load_floats(saved["cautious_error"], size),
        warning=saved["doubt"] and str(saved["doubt"]),
    )


def dump_keyed(keyed: Keyed) -> dict[str, Any]:
    """Return values with their keys."""
    return {"name": keyed.name, "keys": dump_keys(keyed.keys), "values": dump_floats(keyed.values)}


def load_keyed(saved: dict[str, Any]) -> Keyed:
    """Undo :func:`dump_keyed`."""
    keys = load_keys(saved["keys"])
    return Keyed(saved["name"], keys, load_floats(saved["values"], len(keys)))


def dump_moments(moments: Moments) -> dict[str, Any]:
    """Return the sums of every cell."""
    sums = moments.sums
    return {
        "keys": dump_keys(moments.keys),
        "orders": dump_orders(moments.keys),
        "extras": moments.design.to_words(),
        "dropped": dump_keys(moments.dropped) if moments.dropped else None,
        "pivot": dump_floats(sums.pivot),
        "count": dump_floats(sums.count),
        "mass": dump_floats(sums.mass),
        "cross": dump_floats(sums.cross),
        "cross_sq": dump_floats(sums.cross_sq),
        "higher": dump_floats(sums.higher),
    }


def load_moments(saved: dict[str, Any], names: tuple[Name, ...] | None) -> Moments:
    """Undo :func:`dump_moments`."""
    keys = load_keys(saved["keys"], None, saved["orders"])
    n_cells = len(keys)
    n_values = len(saved["pivot"][0])
    sums = Sums(
        pivot=load_floats(saved["pivot"], n_cells, n_values),
        count=load_floats(saved["count"], n_cells),
        mass=load_floats(saved["mass"], n_cells),
        cross=load_floats(saved["cross"], n_cells, n_values + 1, n_values + 1),
        cross_sq=load_floats(saved["cross_sq"], n_cells, n_values + 1, n_values + 1),
        higher=load_floats(saved["higher"], n_cells, 3),
    )
    dropped = load_keys(saved["dropped"], names) if saved["dropped"] else None
    return Moments(keys, sums, names, DesignRecord.from_words(saved["extras"]), dropped=dropped)
