"""Writing a file whole or not at all."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TextIO


@contextmanager
def writing(target: object) -> Iterator[None]:
    """Name the ``target`` in any error of the system. The error keeps its class and number."""
    try:
        yield
    except OSError as error:
        if error.errno is None:
            raise
        remedy = "Check the space and your rights there, or write somewhere else."
        raise OSError(error.errno, f"Cannot write {target}: {error.strerror}. {remedy}") from None


@contextmanager
def atomic_text(path: str | os.PathLike[str]) -> Iterator[TextIO]:
    """Yield a UTF-8 file that replaces ``path`` only once it is completely written."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    if os.path.lexists(target) and not target.is_file():
        raise OSError(f"Cannot write {path}: it is not a regular file. Give a file name.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    old = target.stat() if target.exists() else None
    opener = partial(os.open, mode=0o666 if old is None else 0o600 & old.st_mode)
    with writing(path):
        try:
            # a lone surrogate becomes its escape, which JSON reads back as the same character
            with open(
                draft, "x", encoding="utf-8", errors="backslashreplace", newline="", opener=opener
            ) as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if old is not None:
                _inherit(draft, old)
            os.replace(draft, target)
        finally:
            with suppress(OSError):  # it has become the target, or could never be made
                draft.unlink()


def _inherit(draft: Path, old: os.stat_result) -> None:
    """Take over the owner and the mode. Another group does not get the old one's rights."""
    for owner in (old.st_uid, -1) if hasattr(os, "chown") else ():
        with suppress(OSError):
            os.chown(draft, owner, old.st_gid)
    mode = stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        mode &= ~stat.S_IRWXG
    draft.chmod(mode)
