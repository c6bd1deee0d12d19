"""A job past a limit of size is refused at once: here within a cap on memory and on CPU time."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import torchdp
from tests.robustness.methods import METHODS, X, clean_answer, named, on

_SPARE_BYTES, _SPARE_SECONDS = 2**29, 30


def copies(n, d):
    """An (n, d) array that takes no memory. Its byte order would make the library copy it."""
    return np.broadcast_to(np.ones(1, ">f4" if n * d > 2**30 else "f4"), (n, d))


def jobs():
    """Yield a name, the words expected of the refusal, and the call."""
    for method in METHODS:
        yield f"{method.name}, rows", "past the limit", lambda m=method: m(copies(2**31, 2))
        yield f"{method.name}, columns", "past the limit", lambda m=method: m(copies(2**8, 2**25))
    for method in named("dpc", "ldps_means", "ldps_medoids"):
        yield f"{method.name}, pairs", "use stclu", lambda m=method: m(copies(10**7 + 1, 1))
    yield "kmedoids", "use kmeans", lambda: torchdp.kmedoids(copies(2 * 10**7, 1), 2)
    yield "exact knn", "exact=False", lambda: torchdp.knn(copies(10**7 + 1, 8), 1)
    many = copies(10**7 + 1, 8)
    yield "exact deduplicate", "exact=False", lambda: torchdp.deduplicate(many, 1, exact=True)
    yield "predict", "past the limit", lambda: torchdp.kmeans(X, 2).predict(copies(2**31, 6))
    tall = np.random.default_rng(0).random((200_000, 2), np.float32)
    yield "lists", "fewer neighbors", lambda: torchdp.knn(tall, len(tall) - 1)
    wide = tall.reshape(4, -1)
    for name, call in {
        "geodesic": lambda: torchdp.kmedoids(tall, 2, metric="geodesic"),
        "whitening": lambda: torchdp.knn(wide, 1, metric="mahalanobis"),
        "dpc_knn": lambda: torchdp.dpc_knn(tall[None], 2),
        "long lists": lambda: torchdp.stclu(tall, n_neighbors=5000),
        "dbca": lambda: torchdp.dbca(tall),
        "exact dlcc": lambda: torchdp.dlcc(tall, exact=True),
        "depth_similarity": lambda: torchdp.depth_similarity(tall),
    }.items():
        yield name, "Raise memory_limit", call


def refuse_under_caps():
    import resource

    import psutil

    todo = list(jobs())
    for method in METHODS:  # loading libraries is not part of any job
        getattr(torchdp, method.function)
    torchdp.dipmeans(X)
    process = psutil.Process()
    caps = {
        resource.RLIMIT_DATA: process.memory_info().data + _SPARE_BYTES,
        resource.RLIMIT_CPU: int(sum(process.cpu_times()[:2])) + _SPARE_SECONDS,
    }
    for kind, cap in caps.items():
        resource.setrlimit(kind, (cap, cap))
    for name, words, call in todo:
        try:
            call()
        except ValueError as error:
            print(json.dumps([name, words, str(error)]), flush=True)


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory is Linux's")
def test_jobs_past_a_limit_are_refused_within_the_caps():
    run = subprocess.run(
        [sys.executable, "-m", __name__],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout[-300:] + run.stderr
    refusals = [json.loads(line) for line in run.stdout.splitlines()]
    assert [name for name, *_ in refusals] == [name for name, *_ in jobs()]
    assert not [(name, message) for name, words, message in refusals if words not in message]


@pytest.mark.methods(named("stclu_batch"))
@pytest.mark.parametrize("limit", [200_000, 3_000_000], ids=["no room", "room"])
def test_a_budget_around_one_sets_distances_is_not_refused(method, device, limit):
    result = method(on(device, X), memory_limit=limit)
    method.assert_same(method.answer(result), clean_answer(method))


if __name__ == "__main__":
    refuse_under_caps()
