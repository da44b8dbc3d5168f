"""Import of the extras, on first use."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import ``module``, or say how to install the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}, which could not be imported ({error}). "
            f'In a clone of sklearn_shrinkpolicy, run: pip install ".[{extra}]"'
        ) from error
