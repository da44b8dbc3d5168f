"""Saved policies. The fitted numbers are stored, so no later release can change a decision."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path

from ..._files import atomic_text
from ..._typing import (
    Json,
)
from .._base import BasePolicy, as_policy
from .._fitted._fit import fitted
from .._fitted._lookup_fit import as_lookup
from .._fitted._segment_fit import SegmentFit
from ._json import (
    MAX_DEPTH,
    load_value,
    render,
)
from ._migrations import VERSION, migrate
from ._save_fit import check_class, dump_fit, load_fit
from ._save_schema import dump_named, dump_schema, load_named, with_schema
from ._save_segments import without_estimates
from ._save_sums import (
    dump_moments,
    load_moments,
)

FORMAT = "sklearn_shrinkpolicy.policy"
MAX_BYTES = 4 * 2**30

_BEFORE_JSON = b"\xef\xbb\xbf\xff\xfe\0 \t\r\n"  # byte order marks, UTF-16's zeros, and spaces


def save_policy(policy: BasePolicy, path: str | os.PathLike[str], *, moments: bool = True) -> None:
    """Write a fitted policy as readable JSON. An interrupted write leaves the old file whole.

    Parameters
    ----------
    policy : fitted policy
        Any of this package's. An ``outcome_model`` is recorded by its description only:
        deciding does not need it, and it must be set again before a refit.
    path : str or path
        The file to write.
    moments : bool, default=True
        False writes a file to hand on, with no sums, estimates or counts. It still shows the
        settings, the groups or segments and their decisions, or a model's coefficients. Loaded,
        it predicts and scores, but takes no batches and gives no effects or report.

    See Also
    --------
    load_policy : Read a saved policy.
    to_sql : Write a policy as one SQL expression.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy, load_policy, save_policy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "policy.json")
    ...     save_policy(policy, path)
    ...     int(load_policy(path).decisions_.sum())
    20
    """
    check_class(type(policy))
    fit = fitted(policy)
    if not moments and fit.settings.noise:
        raise ValueError(
            "A randomised policy needs its estimates to decide, so it cannot be saved without "
            "them. Keep the moments."
        )
    schema = dump_schema(fit, has_rows=moments)
    if not moments:
        fit = without_estimates(fit) if isinstance(fit, SegmentFit) else as_lookup(fit)
    document = {"format": FORMAT, "version": VERSION, "policy": dump_fit(fit), "schema": schema}
    document["named_columns"] = dump_named(fit.named)
    document["outcome"] = fit.outcome_name
    if fit.moments is not None:
        document["moments"] = dump_moments(fit.moments)
    text = render(document) + "\n"
    with atomic_text(path) as file:
        file.write(text)


def load_policy(path: str | os.PathLike[str]) -> BasePolicy:
    """Read a policy written by :func:`save_policy`. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The file to read.

    Returns
    -------
    fitted policy
        It makes the same decisions as the one saved.

    See Also
    --------
    save_policy : Write a fitted policy as JSON.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from sklearn_shrinkpolicy import ShrinkagePolicy, load_policy, save_policy
    >>> from sklearn_shrinkpolicy.datasets import load_jtpa
    >>> policy = ShrinkagePolicy(kappa=500, cost=774).fit_effects(load_jtpa())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "policy.json")
    ...     save_policy(policy, path)
    ...     int(load_policy(path).decisions_.sum())
    20
    """
    try:
        document = _read_document(path)
        _check_version(document.get("version"), path)
        return _load_document(document, path)
    except RecursionError:
        raise ValueError(
            f"{path} nests values past the limit of {MAX_DEPTH} levels, which no saved policy does."
        ) from None


def _damaged(path: str | os.PathLike[str], cause: object) -> ValueError:
    return ValueError(
        f"{path} is cut off or damaged ({cause}). Restore it from a copy, or fit again."
    )


def _read_document(path: str | os.PathLike[str]) -> Json:
    with Path(path).open("rb") as file:
        if os.fstat(file.fileno()).st_size > MAX_BYTES:
            raise ValueError(
                f"{path} is larger than the limit of {MAX_BYTES / 2**30:g} GiB for a "
                "saved policy. Check its name."
            )
        start = file.read(4096)
        is_object = start.lstrip(_BEFORE_JSON).startswith(b"{")
        content = start + file.read() if is_object else b""

    try:
        document = json.loads(content)
    except ValueError as error:
        names_format = FORMAT.encode() in start.replace(b"\0", b"")
        ends_before_name = len(start) < 64 and start[:1] in (b"", b"{")
        if names_format or ends_before_name:
            raise _damaged(path, error) from None
        document = {}
    if document.get("format") != FORMAT:
        raise ValueError(
            f"{path} is not a saved policy. Write one with save_policy or `shrinkpolicy fit --out`."
        )
    return document


def _check_version(version: object, path: str | os.PathLike[str]) -> None:
    if isinstance(version, int) and version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade sklearn_shrinkpolicy."
        )
    if version not in range(1, VERSION + 1):
        raise _damaged(path, f"the version is {version!r}")


def _load_document(document: Json, path: str | os.PathLike[str]) -> BasePolicy:
    try:
        migrate(document)
        names = document["policy"]["columns"]
        names = None if names is None else tuple(load_value(names))
        if names is not None and len(set(names)) == 0:
            raise ValueError("it names no columns")
        moments = load_moments(document["moments"], names) if "moments" in document else None
        fit = with_schema(load_fit(document["policy"], names, moments), document["schema"])
        outcome = document["outcome"] and str(document["outcome"])
        fit = replace(fit, named=load_named(document["named_columns"]), outcome_name=outcome)
        # Use the fit once, so that fields which contradict each other fail here and not later.
        fit.summary()
        fit.costs(fit.groups)
        policy = as_policy(fit)
    except (MemoryError, RecursionError):
        raise
    except KeyError as error:
        raise _damaged(path, f"{error} is missing or unknown") from None
    except Exception as error:  # any field may hold anything
        raise _damaged(path, error) from None
    return policy
