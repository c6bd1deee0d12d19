"""What the benchmarks share: options, data sets, clocks, memory and tables."""

from __future__ import annotations

import argparse
import os
import platform
import statistics
import threading
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import torch


def parser(description: str | None) -> argparse.ArgumentParser:
    """Return a parser with the options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--data", type=Path, help="folder of the labelled sets")
    options.add_argument("--device", default="cpu", help="where torchdp computes")
    return options


def parse(options: argparse.ArgumentParser, tables: Iterable[str]) -> argparse.Namespace:
    """Read the command line, where `tables` may be named, and print the hardware."""
    known = list(tables)
    options.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    options.add_argument("--only", "--tables", nargs="+", default=[], help="the same, as an option")
    args = options.parse_args()
    args.tables = args.names + args.only or known
    if unknown := [name for name in args.tables if name not in known]:
        options.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(known)}")
    print(hardware(args.device), end="\n\n")
    return args


def load(data: Path | None, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and labels of a set such as ``"papers/s1"``; half precision as float32."""
    if data is None or not (data / f"{name}.npz").exists():
        raise SystemExit(f"{name}.npz was not found. Pass --data DIR; see docs/benchmarks.md.")
    with np.load(data / f"{name}.npz") as stored:
        x, y = stored["x"], stored["y"]
    return (x.astype(np.float32) if x.dtype == np.float16 else x), y


def names(data: Path | None, folder: str) -> list[str]:
    """Return the names of all sets in one folder of `data`."""
    found = sorted((data / folder).glob("*.npz")) if data else []
    if not found:
        raise SystemExit(f"No sets were found in {folder}/. Pass --data DIR.")
    return [f"{folder}/{path.stem}" for path in found]


def timed(call: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """Return the last result of `call` and its median seconds, a GPU's queue included."""
    seconds = []
    for _ in range(repeats):
        _wait_for_device()
        start = time.perf_counter()
        result = call()
        _wait_for_device()
        seconds.append(time.perf_counter() - start)
    return result, statistics.median(seconds)


def peak_memory(call: Callable[[], Any], device: str = "cpu") -> tuple[Any, int]:
    """Return the result of `call` and the most bytes it added: the device's, or resident memory."""
    if device != "cpu":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        return call(), torch.cuda.max_memory_allocated(device) - before
    process, done = psutil.Process(), threading.Event()
    readings = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            readings.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = call()
    finally:
        done.set()
        watcher.join()
    return result, max(readings) - readings[0]


def hardware(device: str = "cpu") -> str:
    """Describe the machine in a line."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.partition(": ")[2] for line in lines if line.startswith("model name")]
    host = f"{models[0] if models else platform.machine()}, {os.cpu_count()} cores"
    card = "" if device == "cpu" else f", {torch.cuda.get_device_name(device)}"
    return f"{host}, {torch.get_num_threads()} threads{card}, torch {torch.__version__}"


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print("| " + " | ".join(header) + " |\n" + "|---" * len(header) + "|", flush=True)
    for row in rows:
        cells = (f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
    print()


def _wait_for_device() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
