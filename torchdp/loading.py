"""`torchdp.load`: from a saved file back to a result."""

from __future__ import annotations

import dataclasses
import json
import zipfile
from typing import Any

import torch
from torch import Tensor

from torchdp.core import archive
from torchdp.core.calls import public_call, warn
from torchdp.core.migrations import migrated
from torchdp.core.options import check_device
from torchdp.core.result import Fit, Result
from torchdp.core.saved_names import record_of

#: The member that the command line adds to a saved file: the fit's columns, and their scaling.
COLUMNS_MEMBER = "columns.json"


@public_call
def load(path: archive.Path, device: Any = None) -> Any:
    """Open a result that ``result.save(path)`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or pathlib.Path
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

    Warns
    -----
    UserWarning
        If ``torchdp cluster --standardize`` saved the file: the result expects standardized rows.

    Examples
    --------
    >>> import tempfile, torchdp
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     torchdp.kmeans([[0.0], [1.0], [9.0], [10.0]], 2).save(f"{folder}/model")
    ...     torchdp.load(f"{folder}/model").sizes.tolist()
    [2, 2]
    """
    result, columns = load_with_columns(path, device)
    if "scaler" in columns:
        warn(
            f"{path} was fitted with --standardize, and the loaded result does not scale new rows: "
            "raw rows get wrong labels. Use `torchdp predict`, or pass (x - mean) / scale, with "
            f"both from json.loads(zipfile.ZipFile(path).read({COLUMNS_MEMBER!r}))['scaler']."
        )
    return result


def load_with_columns(path: archive.Path, device: Any) -> tuple[Any, dict[str, Any]]:
    """Return the result, and what the command line saved beside it, if anything."""
    result = _load_result(path, device)
    try:
        with zipfile.ZipFile(path) as members:
            found = COLUMNS_MEMBER in members.namelist()
            return result, dict(json.loads(members.read(COLUMNS_MEMBER))) if found else {}
    except (zipfile.BadZipFile, ValueError, TypeError) as error:
        raise archive.damaged(path, f"{COLUMNS_MEMBER}: {error}") from None


def _load_result(path: archive.Path, device: Any) -> Any:
    target = check_device(device, torch.device("cpu"))
    tree, version = archive.read(path)
    try:
        result = _build(tree, version)
        _check_whole(result)
    except (TypeError, ValueError, LookupError, AttributeError, RecursionError) as error:
        raise archive.damaged(path, str(error)) from None
    if isinstance(result.labels, Tensor):
        return result.to(target)
    where = None if target.type == "cpu" else str(target)
    return dataclasses.replace(result, _fit=dataclasses.replace(result._fit, device=where))


def _build(tree: Any, version: int) -> Any:
    if isinstance(tree, tuple):
        return tuple(_build(each, version) for each in tree)
    if isinstance(tree, archive.Node):
        node = migrated(tree, version)
        fields = {name: _build(value, version) for name, value in node.fields.items()}
        return record_of(archive.Node(node.name, fields))
    return tree


def _check_whole(result: Any) -> None:
    if not isinstance(result, Result) or not isinstance(result._fit, Fit):
        raise ValueError("it holds no result")
    shapes = [getattr(values, "shape", None) for values in (result.labels, result.sizes)]
    if shapes != [result._fit.shape[:1], (result.n_clusters,)]:
        raise ValueError("its labels, sizes and rows do not fit together")
