"""Decide which subgroups to treat after an experiment, with a bound on the regret."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .analysis import *  # noqa: F403
    from .effects import *  # noqa: F403
    from .policies import *  # noqa: F403

__version__ = "0.2.0"


def __getattr__(name: str) -> Any:
    """Import the estimators on first use, so that the command's help need not wait for them."""
    if name == "__all__" or not (name.startswith("_") or name in ("cli", "exceptions", "testing")):
        public: dict[str, Any] = {}
        for folder in ("effects", "policies", "analysis"):
            module = importlib.import_module(f".{folder}", __name__)
            public |= {export: getattr(module, export) for export in module.__all__}
        globals().update(public, __all__=list(public))
    if name not in globals():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals()[name]


def __dir__() -> list[str]:
    __getattr__("__all__")
    return list(globals())
