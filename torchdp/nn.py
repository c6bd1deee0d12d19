"""Clusters as a layer of a model that is being trained."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torchdp.core.calls import public_call
from torchdp.core.inputs import as_tensor, to_host
from torchdp.core.options import check_real
from torchdp.distributed.group import Group
from torchdp.methods.stclu.call import stclu
from torchdp.metrics import read_items
from torchdp.scores.matching import match

__all__ = ["Prototypes"]

_OF_ROWS = ("known", "must_link", "cannot_link", "sample_weight", "neighbors")


class _State(NamedTuple):
    labels: Tensor
    means: Tensor
    sizes: Tensor


class Prototypes(torch.nn.Module):
    """Pseudo-labels that keep their ids from round to round, and logits over those ids.

    It has no parameters, and keeps no reference to the rows. Its ``state_dict`` loads whatever the
    number of rows and clusters.

    Parameters
    ----------
    temperature : float
        A logit is a cosine over this.

    Attributes
    ----------
    labels : (n,) int64
        Each row's id, or -1 for noise and for a row that no cluster holds.
    means : (ids, d)
        The direction of each cluster's mean, of unit length.
    sizes : (ids,) int64
        The rows that each id had in the last refresh. It is 0 if the cluster is gone.

    Examples
    --------
    >>> import torch, torchdp
    >>> z = torch.randn(300, 16) + 10 * torch.eye(16)[torch.arange(300) % 3]
    >>> prototypes = torchdp.nn.Prototypes()
    >>> labels = prototypes.refresh(z)
    >>> prototypes(z[:5]).shape
    torch.Size([5, 3])
    >>> torch.equal(prototypes.refresh(z.flip(1)), labels)
    True
    """

    # These are no buffers. DistributedDataParallel would send those at every step, and it and the
    # averaging of weights count on shapes that never change.
    labels: Tensor
    means: Tensor
    sizes: Tensor

    def __init__(self, *, temperature: float = 0.1) -> None:
        super().__init__()
        self.temperature = check_real("temperature", temperature)
        self.means = torch.empty(0, 0)
        self.labels, self.sizes = torch.empty(0, dtype=torch.long), torch.empty(0, dtype=torch.long)

    @property
    def n_clusters(self) -> int:
        """The number of ids that have a cluster."""
        return int(self.sizes.count_nonzero())

    def forward(self, z: Tensor) -> Tensor:
        """Return the logits (..., ids) of `z` (..., d). An id with no cluster has the cosine -1."""
        if not len(self.means):
            raise ValueError("Prototypes has no clusters yet. Call refresh(z), or load a state.")
        if z.shape[-1:] != self.means.shape[1:] or not z.is_floating_point():
            raise ValueError(
                f"z has shape {tuple(z.shape)} and dtype {z.dtype}, but the clusters have rows of "
                f"{self.means.shape[1]} floats. Pass such rows, or call refresh(z)."
            )
        unit = F.normalize(z, dim=-1, eps=torch.finfo(z.dtype).tiny ** 0.5)
        cosines = F.linear(unit, self.means.to(z.dtype))
        return cosines.masked_fill(self.sizes == 0, -1) / self.temperature

    @public_call
    def refresh(
        self, z: Any, *, indices: Any = None, process_group: Any = None, **options: Any
    ) -> Tensor:
        """Cluster `z` under cosine, from the last labels and with their ids, and return `labels`.

        A new cluster gets the lowest id that had no cluster before this call.

        Parameters
        ----------
        z : (m, d)
            The rows' embeddings, in the same order each time unless there are `indices`. The state
            stays on the module's device if `z` is on the CPU, and else follows `z`.
        indices : (m,) integers, optional
            The rows' places in `labels`, in any order and with repeats. Other rows keep their
            label as long as its cluster lasts.
        process_group : torch.distributed.ProcessGroup, optional
            All its ranks make the call, each with its own rows. The first clusters them all, and
            every rank gets the whole state. Without `indices`, rows count in rank order.
        **options
            Those of `torchdp.stclu`, but for ``metric`` and ``init``.
        """
        device = z.device if isinstance(z, Tensor) and not z.is_cpu else self.means.device
        if process_group is None:
            state = self._refreshed(*_read(z, indices, options), options)
        else:
            with Group(process_group, device) as group:
                state = self._refreshed_by_first(group, *_read(z, indices, options), options)
        self.labels, self.sizes = state.labels.to(device), state.sizes.to(device)
        self.means = state.means.to(device, self.means.dtype)
        return self.labels

    def _refreshed(self, z: Tensor, indices: Tensor | None, options: dict[str, Any]) -> _State:
        labels = to_host(self.labels)
        if indices is None and len(labels) not in (0, len(z)):
            raise ValueError(
                f"z has {len(z)} rows, but the last labels are of {len(labels)}. Pass the same "
                "rows in the same order, or say which they are with indices."
            )
        rows = np.arange(len(z)) if indices is None else to_host(indices)
        labels = np.r_[labels, np.full(max(rows.max(initial=-1) + 1 - len(labels), 0), -1)]
        result = stclu(z, metric="cosine", init=labels[rows], **options)
        found, centroids = to_host(result.labels), as_tensor(result.centroids)

        ids = match(found, labels[rows])
        free = np.flatnonzero(np.r_[to_host(self.sizes), np.zeros(len(ids))] == 0)
        ids[ids < 0] = free[: np.count_nonzero(ids < 0)]
        sizes = np.zeros(max(len(self.sizes), ids.max() + 1), np.int64)
        sizes[ids] = to_host(result.sizes)
        labels[np.r_[sizes, 0][labels] == 0] = -1
        rows, first = np.unique(rows, return_index=True)
        labels[rows] = np.r_[ids, -1][found[first]]
        means = centroids.new_zeros(len(sizes), centroids.shape[1])
        means.index_copy_(0, torch.from_numpy(ids).to(means.device), F.normalize(centroids))
        return _State(torch.from_numpy(labels), means, torch.from_numpy(sizes))

    def _refreshed_by_first(
        self, group: Group, z: Tensor, indices: Tensor | None, options: dict[str, Any]
    ) -> _State:
        if named := [name for name in _OF_ROWS if options.get(name) is not None]:
            raise ValueError(
                f"{named[0]} does not work with process_group. Give every rank all the rows, and "
                "leave process_group out."
            )
        given = "left out" if indices is None else "given"
        group.agree({"z": f"{z.dtype} of width {z.shape[1]}", "indices": given})
        table = np.zeros((group.size, group.size), np.int64)
        table[:, 0] = group.counts(len(z))
        z = group.exchange(z, table)
        indices = None if indices is None else group.exchange(indices, table)
        none = torch.empty(0, dtype=torch.long)
        state = _State(none, z[:0], none) if group.rank else self._refreshed(z, indices, options)
        state = state._replace(means=state.means.float())
        return _State(*(group.gather(each, group.counts(len(each))) for each in state))

    def extra_repr(self) -> str:
        return f"temperature={self.temperature:g}, rows={len(self.labels)}, ids={len(self.sizes)}"

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Prototypes:
        for name in _State._fields:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        destination.update({prefix + name: getattr(self, name) for name in _State._fields})

    def _load_from_state_dict(  # type: ignore[override]
        self,
        state_dict: Mapping[str, Any],
        prefix: str,
        local_metadata: Mapping[str, Any],
        strict: bool,
        missing_keys: list[str],
        unexpected_keys: list[str],
        error_msgs: list[str],
    ) -> None:
        keys = [prefix + name for name in _State._fields]
        unexpected_keys += [key for key in state_dict if key.startswith(prefix) and key not in keys]
        if missing := [key for key in keys if key not in state_dict]:
            missing_keys += missing
            return
        labels, means, sizes = saved = [state_dict[key] for key in keys]
        if labels.ndim != 1 or means.ndim != 2 or sizes.shape != means.shape[:1]:
            shapes = ", ".join(f"{key} {tuple(each.shape)}" for key, each in zip(keys, saved))
            error_msgs.append(f"The shapes of {shapes} are not (n,), (ids, d) and (ids,).")
            return
        for name, value in zip(_State._fields, saved):
            like = value if local_metadata.get("assign_to_params_buffers") else getattr(self, name)
            setattr(self, name, value.detach().to(like.device, like.dtype, copy=True))


def _read(z: Any, indices: Any, options: dict[str, Any]) -> tuple[Tensor, Tensor | None]:
    """Check the arguments of `refresh`. A rank may have no rows."""
    allowed = inspect.signature(stclu).parameters.keys() - {"x", "metric", "init"}
    if unknown := [name for name in options if name not in allowed]:
        raise ValueError(
            f"refresh has no option {unknown[0]}. It takes those of stclu, but always clusters "
            "under cosine and from its own labels."
        )
    z = read_items(z, "cosine", "z", allow_empty=True)
    if indices is None:
        return z, None
    places = to_host(as_tensor(indices, "indices"))
    if places.shape != (len(z),) or (places.size and places.dtype.kind not in "iu"):
        raise ValueError(
            f"indices has shape {places.shape} and dtype {places.dtype}, but z has {len(z)} rows. "
            "Pass one integer for each row."
        )
    if places.min(initial=0) < 0:
        raise ValueError(f"indices holds {places.min()}. Pass places in labels, from 0 up.")
    return z, torch.from_numpy(places.astype(np.int64))
