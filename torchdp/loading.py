"""`torchdp.load`: from a saved file back to a result."""

from __future__ import annotations

import dataclasses
import json
from typing import Any

import torch
from torch import Tensor

from torchdp.core import archive
from torchdp.core.calls import public_call
from torchdp.core.migrations import migrated
from torchdp.core.options import check_device
from torchdp.core.result import Fit, Result
from torchdp.core.saved_names import record_of
from torchdp.space.standardized import Standardized

#: The member that the command line adds to a saved file: the columns that it clustered.
COLUMNS_MEMBER = "columns.json"


@public_call
def load(path: archive.File, device: Any = None) -> Any:
    """Open a result that ``result.save(path)`` wrote. No code in the file is run.

    A model from ``torchdp cluster --standardize`` scales new rows itself, so pass it raw ones.

    Parameters
    ----------
    path : str, pathlib.Path or binary file object
        A file object is read from where it stands to its end, and is left open.
    device : optional
        Where the result's tensors go, and where `cut` and `predict` compute. The CPU by default,
        wherever the result was made. A result that held NumPy arrays still does.

    Returns
    -------
    A result of the class that was saved.

    Raises
    ------
    ValueError
        If the file is no saved result, is cut short or damaged, or is from a newer release.

    Examples
    --------
    >>> import tempfile, torchdp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     torchdp.kmeans([[0.0], [1.0], [9.0], [10.0]], 2).save(f"{folder}/model")
    ...     torchdp.load(f"{folder}/model").sizes.tolist()
    [2, 2]
    """
    return load_with_columns(path, device)[0]


def load_with_columns(path: archive.File, device: Any) -> tuple[Any, dict[str, Any]]:
    """Return the result, and what the command line saved beside it, if anything."""
    target = check_device(device, torch.device("cpu"))
    tree, version, beside = archive.read(path, COLUMNS_MEMBER)
    try:
        result = _build(migrated(tree, version))
        _check_whole(result)
    except (TypeError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise archive.damaged(path, str(error)) from None
    try:
        columns = {} if beside is None else dict(json.loads(beside))
        if version < 5 and "scaler" in columns:  # these formats kept the scaling beside the result
            metric = Standardized(**columns.pop("scaler"), base=result._fit.metric)
            result = with_fit(result, metric=metric)
    except (ValueError, TypeError) as error:
        raise archive.damaged(path, f"{COLUMNS_MEMBER}: {error}") from None
    if isinstance(result.labels, Tensor):
        return result.to(target), columns
    return with_fit(result, device=None if target.type == "cpu" else str(target)), columns


def with_fit(result: Any, **changes: Any) -> Any:
    """Return `result` with these changes to what it remembers of its call."""
    return dataclasses.replace(result, _fit=dataclasses.replace(result._fit, **changes))


def _build(tree: Any) -> Any:
    if isinstance(tree, tuple):
        return tuple(map(_build, tree))
    if isinstance(tree, archive.Node):
        fields = {name: _build(value) for name, value in tree.fields.items()}
        return record_of(archive.Node(tree.name, fields))
    return tree


def _check_whole(result: Any) -> None:
    if not isinstance(result, Result) or not isinstance(result._fit, Fit):
        raise ValueError("it holds no result")
    shapes = [getattr(values, "shape", None) for values in (result.labels, result.sizes)]
    if shapes != [result._fit.shape[:1], (result.n_clusters,)]:
        raise ValueError("its labels, sizes and rows do not fit together")
