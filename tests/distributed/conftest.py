"""Worlds of 2 and 3 ranks on gloo. Each is started once, and runs the functions that tests send."""

import datetime
import multiprocessing
import os
import sys
import traceback
import warnings

import pytest
import torch
import torch.distributed as dist

_SECONDS = 90  # far more than any call takes: a rank that is still silent then hangs


def _serve(rank, size, store, pipe):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=10 * _SECONDS)
    dist.init_process_group("gloo", f"file://{store}", timeout, size, rank)
    warnings.simplefilter("error")
    while (job := pipe.recv()) is not None:
        try:
            pipe.send((job[0](dist.group.WORLD, *job[1:]), None))
        except Exception as error:
            pipe.send((error, traceback.format_exc()))
    dist.destroy_process_group()


class World:
    def __init__(self, size, store):
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload(
            ["torch._dynamo", "torchdp.methods.stclu.fit"]
        )  # imported once
        self.size, self._pipes, self._processes = size, [], []
        for rank in range(size):
            near, far = context.Pipe()
            process = context.Process(target=_serve, args=(rank, size, store, far), daemon=True)
            process.start()
            far.close()
            self._pipes.append(near)
            self._processes.append(process)

    def run(self, function, *each_rank):
        """Return every rank's ``function(group, *its arguments)``."""
        answers = self._answers(function, each_rank)
        for _, trace in answers:
            assert trace is None, "\n".join(trace or "" for _, trace in answers)
        return [answer for answer, _ in answers]

    def errors(self, function, *each_rank):
        """Return what every rank raises."""
        answers = self._answers(function, each_rank)
        assert all(trace for _, trace in answers), "a rank did not raise"
        return [error for error, _ in answers]

    def close(self, patience=10):
        for pipe, process in zip(self._pipes, self._processes):
            if patience and process.is_alive():
                pipe.send(None)
        for process in self._processes:
            process.join(patience)
            process.kill()

    def _answers(self, function, each_rank):
        for rank, pipe in enumerate(self._pipes):
            pipe.send((function, *(values[rank] for values in each_rank)))
        # Waiting in short steps keeps a suspended run from counting as a hang.
        if not all(any(pipe.poll(1) for _ in range(_SECONDS)) for pipe in self._pipes):
            self.close(0)
            pytest.fail("a rank hangs")
        return [pipe.recv() for pipe in self._pipes]


def _world(size, folders):
    if not dist.is_available() or not dist.is_gloo_available():
        pytest.skip("this build of torch has no gloo")
    world = World(size, folders.mktemp("world") / "store")
    yield world
    world.close()


@pytest.fixture(scope="package")
def two(tmp_path_factory):
    yield from _world(2, tmp_path_factory)


@pytest.fixture(scope="package")
def three(tmp_path_factory):
    yield from _world(3, tmp_path_factory)
