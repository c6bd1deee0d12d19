"""The ranks of one collective call: what they send each other, and how they fail together."""

from __future__ import annotations

import json
import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchdp.core.calls import mark_collective
from torchdp.core.workspace import even_slices
from torchdp.distributed.packing import (
    as_bytes,
    bytes_needed,
    narrowed,
    packed,
    row_bytes,
    unpacked,
)

_PIECE_BYTES = 2**24  # the most that is staged on another device at a time
#: The bytes of a roll call to each rank: its header, and its room for a small transfer.
_HEADER, _ROOM = 16, 2**12
_CPU = torch.device("cpu")


class Group:
    """A process group for the length of a ``with`` block.

    Every transfer starts with a roll call, and so does leaving the block. A rank that raises
    answers the others' next roll call with its error, so that they raise too and none waits. A
    small transfer rides in its roll call. Only all-reduce, broadcast and all-to-all are used, which
    gloo and NCCL both have.
    """

    def __init__(self, process_group: Any, device: torch.device) -> None:
        if not dist.is_available() or not isinstance(process_group, dist.ProcessGroup):
            raise ValueError(
                f"process_group={process_group!r} is no process group that this rank belongs to. "
                "Pass torch.distributed.group.WORLD or a result of new_group(), or leave it out."
            )
        self.process_group = process_group
        self.rank, self.size = dist.get_rank(process_group), dist.get_world_size(process_group)
        config = str(dist.get_backend_config(process_group))
        self._roll_wire, self._wire = wires(config, device, process_group.bound_device_id)
        self._in_step = True

    def __enter__(self) -> Group:
        mark_collective()
        return self

    def __exit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if error is None:
            self._roll_call("end")
        elif self._in_step and isinstance(error, Exception):
            self._roll_call("end", error=error)

    def counts(self, count: int) -> np.ndarray:
        """Return every rank's `count`."""
        return self.tell([count])[:, 0]

    def tell(self, numbers: Sequence[int]) -> np.ndarray:
        """Return every rank's whole `numbers` (size, m)."""
        own = torch.tensor([numbers], dtype=torch.int64)
        return self.gather(own, np.ones(self.size, np.int64)).numpy()

    def share(self, value: Any) -> list[Any]:
        """Return every rank's `value`, which JSON can hold."""
        text = json.dumps(value).encode()
        own = np.frombuffer(len(text).to_bytes(8, "little") + text[: _ROOM - 8], np.uint8)
        parcels = self._roll_call("share", [own] * self.size)
        lengths = parcels[:, :8].copy().view("<i8")[:, 0]
        if lengths.max() > _ROOM - 8:
            return self._texts(text, lengths)
        return [json.loads(each[8 : 8 + n].tobytes()) for each, n in zip(parcels, lengths)]

    def agree(self, values: dict[str, str]) -> None:
        """Raise on all ranks unless all have the same `values`."""
        first, *others = self.share(values)
        for rank, theirs in enumerate(others, 1):
            for name in first:
                if theirs.get(name) != first[name]:
                    raise ValueError(
                        f"{name} is {first[name]} on rank 0, but {theirs.get(name)} on rank "
                        f"{rank}. Make it the same on all ranks."
                    )

    def gather(self, values: Tensor, counts: np.ndarray) -> Tensor:
        """Return all ranks' `values` in rank order. `counts` says how many rows each has."""
        out = values.new_empty((int(counts.sum()), *values.shape[1:]))
        starts = np.concatenate([[0], counts.cumsum()])
        out[starts[self.rank] : starts[self.rank + 1]] = values
        if not out.numel():
            return out
        flat, starts = as_bytes(out), starts * out[0].nbytes
        if (sizes := np.diff(starts)).max() <= _ROOM:
            own = flat[starts[self.rank] : starts[self.rank + 1]].cpu().numpy()
            flat.copy_(self._ride(("gather", starts.tolist()), [own] * self.size, sizes))
            return out
        if len(flat) * self.size <= _PIECE_BYTES:
            sent = flat[starts[self.rank] : starts[self.rank + 1]].to(self._wire).repeat(self.size)
            received = sent.new_empty(len(flat))
            self._roll_call(("gather", starts.tolist()))
            self._tell_all(sent, received, sizes.tolist())
            flat.copy_(received)
            return out
        staged = out.device != self._wire
        buffer = flat.new_empty(min(len(flat), _PIECE_BYTES) * staged, device=self._wire)
        self._roll_call(("gather", starts.tolist()))
        for rank in range(self.size):
            theirs = flat[starts[rank] : starts[rank + 1]]
            for part in even_slices(len(theirs), _PIECE_BYTES):
                piece = buffer[: part.stop - part.start] if staged else theirs[part]
                if staged and rank == self.rank:
                    piece.copy_(theirs[part])
                self._broadcast(piece, rank)
                if staged and rank != self.rank:
                    theirs[part].copy_(piece)
        return out

    def gather_narrow(self, values: Tensor, counts: np.ndarray) -> Tensor:
        """`gather`, with small integers in few bytes."""
        return self.gather(self.narrowed(values, counts.max()), counts).to(values.dtype)

    def gather_all(self, *tables: Tensor) -> list[Tensor]:
        """`gather_narrow` for `tables` of one length, which the other ranks need not know."""
        told = self.tell([len(tables[0]), *map(bytes_needed, tables)])
        narrow = [narrowed(each, size) for each, size in zip(tables, told[:, 1:].max(0))]
        gathered = unpacked(self.gather(packed(narrow, tables[0].device), told[:, 0]), narrow)
        return [new.to(old.dtype) for new, old in zip(gathered, tables)]

    def exchange(self, values: Tensor, counts: np.ndarray) -> Tensor:
        """Send runs of `values` to each rank in turn: rank i sends ``counts[i, j]`` rows to j."""
        return self.exchange_all([values], counts)[0]

    def exchange_all(self, tables: Sequence[Tensor], counts: np.ndarray) -> list[Tensor]:
        """`exchange` for several `tables` of one length, in one transfer."""
        width = sum(map(row_bytes, tables))
        sizes, shape = counts * width, (int(counts[:, self.rank].sum()), width)
        incoming, outgoing = sizes[:, self.rank], sizes[self.rank]
        step = "exchange", zlib.crc32(sizes.tobytes())
        if sizes.max() <= _ROOM:
            parcels = np.split(packed(tables, _CPU).numpy().ravel(), outgoing.cumsum()[:-1])
            return unpacked(self._ride(step, parcels, incoming).view(shape), tables)
        sent = packed(tables, self._wire)
        received = sent.new_empty(shape)
        self._roll_call(step)
        runs = incoming.tolist(), outgoing.tolist()
        self._run(dist.all_to_all_single, received.view(-1), sent.view(-1), *runs)
        del sent
        return unpacked(received, tables)

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum of all ranks' `values`."""
        return self._reduce(values, "SUM")

    def max(self, values: Tensor) -> Tensor:
        """Return the greatest of all ranks' `values`, entry by entry."""
        return self._reduce(values, "MAX")

    def narrowed(self, values: Tensor, most_rows: int) -> Tensor:
        """Return `values` in the smallest dtype that holds all ranks', unless all have few rows."""
        if values.dtype != torch.int64 or most_rows * row_bytes(values) <= _ROOM:
            return values
        return narrowed(values, self.counts(bytes_needed(values)).max())

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        step = how, tuple(values.shape), str(values.dtype)
        if 0 < values.nbytes <= _ROOM:
            own, sizes = (
                as_bytes(values.cpu().contiguous()).numpy(),
                np.full(self.size, values.nbytes),
            )
            everyone = self._ride(step, [own] * self.size, sizes).view(values.dtype)
            everyone = everyone.view(self.size, *values.shape)
            total = everyone.sum(0, dtype=values.dtype) if how == "SUM" else everyone.amax(0)
            return total.to(values.device)
        total = values.new_empty(values.shape, device=self._wire).copy_(values)
        self._roll_call(step)
        self._run(dist.all_reduce, total, getattr(dist.ReduceOp, how))
        return total.to(values.device)

    def _ride(self, step: Any, parcels: Sequence[np.ndarray], incoming: np.ndarray) -> Tensor:
        """Send bytes with a roll call, and return the `incoming` many from each rank, joined."""
        arrived = zip(self._roll_call(step, parcels), incoming)
        return torch.from_numpy(np.concatenate([each[:size] for each, size in arrived]))

    def _roll_call(
        self, step: Any, parcels: Sequence[np.ndarray] = (), error: Exception | None = None
    ) -> np.ndarray:
        """Check that all ranks are about to take the same `step`, and hand each its parcel.

        Every roll call has the same length, so that any two meet. Returns the parcels, padded.
        """
        report = b"" if error is None else json.dumps(_describe(error)).encode()
        sent = np.zeros((self.size, _HEADER + _ROOM), np.uint8)
        header = np.array([zlib.crc32(repr(step).encode()), len(report)], np.int64)
        sent[:, :_HEADER] = header.view(np.uint8)
        for line, parcel in zip(sent, parcels):
            line[_HEADER : _HEADER + len(parcel)] = parcel
        outgoing = torch.from_numpy(sent.ravel()).to(self._roll_wire)
        received = torch.empty_like(outgoing)
        self._tell_all(outgoing, received, [sent.shape[1]] * self.size)
        answers = received.cpu().numpy().reshape(sent.shape)
        steps, lengths = answers[:, :_HEADER].copy().view(np.int64).T
        if lengths.any():
            reports = self._texts(report, lengths)
            self._in_step = False
            if error is None:
                rank = int(np.flatnonzero(lengths)[0])
                is_bad_input, message = reports[rank]
                raise (ValueError if is_bad_input else RuntimeError)(f"On rank {rank}: {message}")
        elif (steps != steps[0]).any():
            self._in_step = False
            raise RuntimeError(
                "The ranks are out of step. Make the same calls in the same order on all of them, "
                "with the same releases on the same kind of hardware."
            )
        return answers[:, _HEADER:]

    def _texts(self, text: bytes, lengths: np.ndarray) -> list[Any]:
        return [json.loads(each or "null") for each in self._exchange(text, lengths.tolist())]

    def _exchange(self, message: bytes, lengths: list[int]) -> list[bytes]:
        sent = torch.from_numpy(np.tile(np.frombuffer(message, np.uint8), self.size).copy())
        received = torch.empty(sum(lengths), dtype=torch.uint8, device=self._roll_wire)
        self._tell_all(sent.to(self._roll_wire), received, lengths)
        return [each.numpy().tobytes() for each in received.cpu().split(lengths)]

    def _tell_all(self, copies: Tensor, received: Tensor, lengths: list[int]) -> None:
        """Gather in one hop, for messages so short that a copy for each rank costs nothing."""
        self._run(
            dist.all_to_all_single, received, copies, lengths, [lengths[self.rank]] * self.size
        )

    def _broadcast(self, piece: Tensor, rank: int) -> None:
        self._run(dist.broadcast, piece, dist.get_global_rank(self.process_group, rank))

    def _run(self, collective: Callable[..., Any], *args: Any) -> None:
        self._in_step = False  # if the transfer itself fails, no roll call can follow
        collective(*args, group=self.process_group)
        self._in_step = True


def wires(
    config: str, device: torch.device, bound: torch.device | None
) -> tuple[torch.device, torch.device]:
    """Return where roll calls and where data travel, for backends such as ``"cuda:nccl"``.

    Roll calls come before the ranks have compared their devices, so their choice of backend must
    not depend on `device`. Gloo goes through the host in any case. Where no backend takes host
    tensors, they go through the device to which the group is `bound`, or else the current one.
    """
    backends = dict(pair.split(":") for pair in config.split(","))
    if backends.get(device.type, "gloo") != "gloo":
        return _CPU if "cpu" in backends else device, device
    if "cpu" in backends:
        return _CPU, _CPU
    kind = next(iter(backends))
    current = bound or torch.device(kind, getattr(torch, kind).current_device())
    return current, current


def _describe(error: Exception) -> tuple[bool, str]:
    is_bad_input = isinstance(error, ValueError)
    return is_bad_input, str(error) if is_bad_input else f"{type(error).__name__}: {error}"
