"""Showing clusters: the map beside UMAP's, what exemplars cover, and the explorer in a browser."""

from __future__ import annotations

import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import torchdp
from bench import harness
from bench import quality_sets as sets
from bench.after_fit import Fit, Table, with_mean
from bench.synthetic import embeddings
from torchdp.core.inputs import to_host


def cpu_timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """Return the result of `call` and the process's CPU seconds, which other load leaves alone."""
    start = time.process_time()
    return call(), time.process_time() - start


def class_share(points: np.ndarray, y: np.ndarray) -> float:
    return float((y[torchdp.knn(points, 10).indices] == y[:, None]).mean())


def umap(x: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from umap import UMAP

        return UMAP(metric="cosine").fit_transform(x)


def layout(data: Path | None, fit: Fit) -> Table:
    """The share of each row's 10 nearest on the map that have its class, and time over UMAP's."""
    for n in (200, 4200):  # UMAP compiles its exact and its approximate search
        umap(embeddings(n, 16)[0])
    for name, x, y in sets.embeddings(data):
        result, fitting = cpu_timed(partial(fit, x))
        (ours, mapping), (theirs, peer) = cpu_timed(result.layout), cpu_timed(partial(umap, x))
        shares = class_share(ours, y), class_share(theirs, y)
        yield [name, *shares, mapping / peer, (fitting + mapping) / peer]


def exemplars(data: Path | None, fit: Fit) -> Table:
    """In clusters that join classes of a quarter or more each: how many of those five rows show."""
    for name, x, y in sets.embeddings(data):
        result, shown = fit(x, n_clusters=max(1, (y.max() + 1) // 3)), []
        for cluster, rows in enumerate(result.exemplars(5)):
            own = np.flatnonzero(result.labels == cluster)
            densest = own[np.argsort(-(result.density * result.strengths)[own])[:5]]
            large = np.flatnonzero(np.bincount(y[own]) >= len(own) / 4)
            if len(large) > 1:
                shown += [(c in y[rows[rows >= 0]], c in y[densest]) for c in large]
        if shown:
            yield [name, len(shown), *np.mean(shown, 0)]


def scale(data: Path | None, fit: Fit) -> Table:
    """Seconds for a map, the tree included. A million rows are left to a GPU."""
    for n in (10_000, 100_000, *([] if fit.keywords["device"] == "cpu" else [1_000_000])):
        x, y = embeddings(n, 64)
        points, seconds = harness.timed(fit(x).layout, 3)
        yield [f"{n:,}", seconds, class_share(to_host(points), y)]


def page(data: Path | None, fit: Fit) -> Table:
    """Seconds until the page has drawn what was asked, with 100,000 texts of 12 words."""
    from tests.plot.browser import Browser

    x, y = embeddings(100_000, 64)
    words = np.random.default_rng(0).zipf(1.5, (len(x), 11)).clip(max=9999)
    texts = [f"topic{c} word" + " word".join(map(str, row)) for c, row in zip(y, words)]
    result, browser = fit(x), Browser()
    with browser.driver, tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "page.html")
        write = partial(torchdp.plot.explorer, result, path, texts=texts, columns={"class": y})
        yield ["write", harness.timed(write)[1]]
        yield ["open", harness.timed(partial(browser.open, path))[1]]
        steps = {
            "hover": "map.mark(map.pointAt({clientX: 800, clientY: 400}), true)",
            "search": "change({query: 'word77'})",
            "color": "change({query: '', column: data.columns[0]})",
            "zoom": "map.zoomBy(1.1)",
        }
        for name, script in steps.items():
            clock = "performance.now()"
            seconds = browser.run(f"const t = {clock}; {script}; return ({clock} - t) / 1000")
            yield [name, float(seconds)]
            browser.settle()


TABLES = {
    "layout": (layout, ["Set", "layout", "UMAP", "CPU time over UMAP's", "With the fit"]),
    "exemplars": (exemplars, ["Set", "Classes", "Shown", "By the five densest rows"]),
    "scale": (scale, ["Rows", "Seconds", "Share of the 10 nearest in the row's class"]),
    "page": (page, ["Step", "Seconds"]),
}


def main() -> None:
    args = harness.parse(harness.parser(__doc__), TABLES)
    for name in args.tables:
        rows, header = TABLES[name]
        found = rows(args.data, partial(torchdp.stclu, device=args.device))
        harness.print_table(header, with_mean(found) if name in ("layout", "exemplars") else found)


if __name__ == "__main__":
    main()
