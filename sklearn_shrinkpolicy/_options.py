"""Options in messages, spelled as the user would type them: as arguments or as flags."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_COMMAND = ContextVar("is_command", default=False)


@contextmanager
def as_command() -> Iterator[None]:
    """Address the messages that are made within this context to a user of the command."""
    token = _IS_COMMAND.set(True)
    try:
        yield
    finally:
        _IS_COMMAND.reset(token)


def is_command() -> bool:
    """Tell whether messages are addressed to a user of the command."""
    return _IS_COMMAND.get()


def option(name: str, value: object = None) -> str:
    """Return an option with any value, such as ``min_share=0.01`` or ``--min-share 0.01``."""
    if not is_command():
        return f"{name}=" if value is None else f"{name}={value!r}"
    flag = f"--{name.replace('_', '-')}"
    if value is None or value is True:
        return flag
    return " ".join([flag, *map(str, value if isinstance(value, list) else [value])])
