"""The ranks of one collective call: what they send each other, and how they fail together."""

from __future__ import annotations

import json
import math
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchdp.core.calls import mark_collective
from torchdp.core.workspace import even_slices

_PIECE_BYTES = 2**24  # the most that is staged on another device at a time
_FEW_ROWS = 256  # are sent sooner than the ranks agree on a smaller dtype
_CPU = torch.device("cpu")
_INTEGERS = torch.int8, torch.int16, torch.int32, torch.int64


class Group:
    """A process group for the length of a ``with`` block.

    Every transfer starts with a roll call, and so does leaving the block. A rank that raises
    answers the others' next roll call with its error, so that they raise too and none waits. Only
    all-reduce, broadcast and all-to-all are used, which gloo and NCCL both have.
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
        return self._roll_call("counts", count)

    def share(self, value: Any) -> list[Any]:
        """Return every rank's `value`, which JSON can hold."""
        text = json.dumps(value).encode()
        return self._texts(text, self._roll_call("share", len(text)))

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
        flat, starts = _bytes(out), starts * out[0].nbytes
        if len(flat) * self.size <= _PIECE_BYTES:
            sent = flat[starts[self.rank] : starts[self.rank + 1]].to(self._wire).repeat(self.size)
            received = sent.new_empty(len(flat))
            self._roll_call(("gather", starts.tolist()))
            self._tell_all(sent, received, np.diff(starts).tolist())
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
        return self.gather(values.to(self.narrowest(values, counts.sum())), counts).to(values.dtype)

    def send_back(self, values: Tensor, counts: np.ndarray) -> Tensor:
        """Answer a `gather`. Returns (size, own count, ...): what each rank says of our rows."""
        sent = values.new_empty(values.shape, device=self._wire).copy_(values)
        received = sent.new_empty((self.size, int(counts[self.rank]), *values.shape[1:]))
        sizes = (counts * sent[0].nbytes).tolist()
        self._roll_call(("send back", sizes))
        incoming = [sizes[self.rank]] * self.size
        self._run(dist.all_to_all_single, _bytes(received), _bytes(sent), incoming, sizes)
        return received.to(values.device)

    def exchange(self, values: Tensor, table: np.ndarray) -> Tensor:
        """Send runs of `values` to each rank in turn: rank i sends ``table[i, j]`` rows to j."""
        sent = values.to(self._wire).contiguous()
        received = sent.new_empty((int(table[:, self.rank].sum()), *values.shape[1:]))
        sizes = table * math.prod(values.shape[1:]) * values.itemsize
        incoming, outgoing = sizes[:, self.rank].tolist(), sizes[self.rank].tolist()
        self._roll_call(("exchange", zlib.crc32(sizes.tobytes())))
        self._run(dist.all_to_all_single, _bytes(received), _bytes(sent), incoming, outgoing)
        return received.to(values.device)

    def sum(self, values: Tensor) -> Tensor:
        """Return the sum of all ranks' `values`."""
        return self._reduce(values, "SUM")

    def max(self, values: Tensor) -> Tensor:
        """Return the greatest of all ranks' `values`, entry by entry."""
        return self._reduce(values, "MAX")

    def narrowest(self, values: Tensor, n_rows: int) -> torch.dtype:
        """Return the smallest dtype that holds all ranks' `values`, of `n_rows` in all."""
        if values.dtype != torch.int64 or n_rows <= _FEW_ROWS:
            return values.dtype
        low, high = torch.stack(values.aminmax()).tolist() if values.numel() else (0, 0)
        most = self.counts(max(high, ~low)).max()
        return next(dtype for dtype in _INTEGERS if most <= torch.iinfo(dtype).max)

    def _reduce(self, values: Tensor, how: str) -> Tensor:
        total = values.new_empty(values.shape, device=self._wire).copy_(values)
        self._roll_call((how, tuple(total.shape), str(total.dtype)))
        self._run(dist.all_reduce, total, getattr(dist.ReduceOp, how))
        return total.to(values.device)

    def _roll_call(self, step: Any, count: int = 0, error: Exception | None = None) -> np.ndarray:
        """Check that all ranks are about to take the same `step`, and return their counts."""
        report = b"" if error is None else json.dumps(_describe(error)).encode()
        answer = np.array([zlib.crc32(repr(step).encode()), count, len(report)], np.int64)
        answers = b"".join(self._exchange(answer.tobytes(), [answer.nbytes] * self.size))
        steps, counts, lengths = np.frombuffer(answers, np.int64).reshape(-1, 3).T.copy()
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
        return counts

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


def _bytes(values: Tensor) -> Tensor:
    """View a new tensor as bytes, which every backend can send."""
    return values.view(-1).view(torch.uint8) if values.numel() else values.view(-1).byte()


def _describe(error: Exception) -> tuple[bool, str]:
    is_bad_input = isinstance(error, ValueError)
    return is_bad_input, str(error) if is_bad_input else f"{type(error).__name__}: {error}"
