"""The plots draw what the results hold, at any size."""

import dataclasses
import functools
import io

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy.spatial.distance import cdist, pdist

import torchdp
from tests.samples import blobs
from torchdp import plot
from torchdp.estimators import STClu
from torchdp.plot.drawing import GRAY, colors
from torchdp.plot.projection import sample_rows

X, Y = blobs(n=240, d=6, k=4)
FITS = {
    "decision_graph": torchdp.dpc,
    "gamma": torchdp.stclu,
    "hierarchy": torchdp.stclu,
    "clusters": torchdp.stclu,
    "gap": torchdp.ldps_means,
    "local_centers": lambda x: torchdp.dlcc(x, strategy="min"),
}


@functools.cache
def fitted(method):
    return method(X)


def draw(name, *args, **options):
    ax = Figure(figsize=(6, 4)).add_subplot()
    assert getattr(plot, name)(*args, ax=ax, **options) is ax
    ax.figure.savefig(io.BytesIO(), format="raw", dpi=30)
    return ax


def points(ax, layer):
    return np.asarray(ax.collections[layer].get_offsets())


@pytest.mark.parametrize("name", sorted({*plot.__all__} - {"explorer"}))
def test_a_device_changes_nothing(name, accelerator):
    result = fitted(FITS[name])
    options = {"projection": "pca"} if name == "clusters" else {}  # a map depends on the rounding
    on_host, on_device = (draw(name, r, **options) for r in (result, result.to(accelerator)))
    assert on_host.get_title() == on_device.get_title()
    assert np.array_equal(points(on_host, 0), points(on_device, 0))
    with pytest.raises(ValueError, match=f"plot.{name} cannot draw this ndarray"):
        draw(name, X)


@pytest.mark.parametrize("x", [X[:1], X[:3], np.ones((10, 3)), X[:40, :1], X[:40] * 1e20])
def test_awkward_results_are_drawn(x):
    for name in ("decision_graph", "gamma", "clusters", "gap"):
        ax = draw(name, FITS[name](x))
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()


def test_an_estimator_is_drawn_on_a_new_figure():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = plot.hierarchy(STClu().fit(X))
    assert ax.get_title() == "Hierarchy: 4 clusters"
    pyplot.close(ax.figure)


def test_the_decision_graph_thins_the_crowd_and_keeps_what_stands_out():
    result, rng = fitted(torchdp.dpc), np.random.default_rng(0)
    density, delta = rng.random((2, 1_000_000)) * [[1], [0.1]]
    density[result.center_indices], delta[result.center_indices] = 1, 1
    density[777_777], delta[777_777] = 0.01, 0.9
    ax = draw("decision_graph", dataclasses.replace(result, density=density, delta=delta))
    assert len(points(ax, 0)) < 20_000 and [0.01, 0.9] in points(ax, 0).tolist()
    assert points(ax, 1).tolist() == [[1, 1]] * result.n_clusters
    assert [text.get_text() for text in ax.texts] == ["0"]


def test_the_last_gamma_above_its_threshold_is_the_tests_answer():
    result = torchdp.stclu(blobs(n=600, d=2, k=5)[0], selection="outward")
    ax = draw("gamma", result)
    ranks, thresholds = ax.lines[0].get_data()
    assert ranks[points(ax, 0)[ranks - 1, 1] > thresholds].max() == result.test.n_centers == 5
    assert not draw("gamma", torchdp.dpc(X, n_clusters=4)).lines
    with pytest.raises(ValueError, match="no hierarchy"):
        draw("hierarchy", result)


def test_the_gap_lies_between_the_seeds_and_the_rest():
    seeds = fitted(torchdp.ldps_means).seeds
    (band,) = draw("gap", seeds).patches
    below, above = np.sort(seeds.center_scores)[-seeds.n_clusters - 1 :][:2]
    heights = band.get_patch_transform().transform(band.get_path().vertices)[:, 1]
    assert [heights.min(), heights.max()] == pytest.approx([below, above], abs=1e-6)
    unclear = draw("gap", torchdp.ldps_seeds(X, min_gap=1))
    assert not unclear.patches and "no clear gap" in unclear.get_title()


def test_a_line_at_k_crosses_k_branches():
    result = fitted(torchdp.stclu)
    (tree,) = draw("hierarchy", result).collections
    starts, ends = np.array([line[1:, 0] for line in tree.get_segments()]).T
    for k in range(1, 9):
        assert np.count_nonzero((starts < k) & (k < ends)) == k
    crossed = tree.get_colors()[(starts < 4) & (ends > 4), :3]
    assert sorted(crossed.tolist()) == sorted(colors(np.arange(4)).tolist())
    assert draw("hierarchy", result.cut(len(X))).get_xlim()[1] > len(X)


def test_stclu_is_drawn_on_its_own_map():
    result = fitted(torchdp.stclu)
    expected = sorted(result.layout().tolist())
    for ax in draw("clusters", result), draw("clusters", result, X, projection="layout"):
        assert sorted(points(ax, 0).tolist()) == expected
    assert draw("clusters", fitted(torchdp.dpc)).get_xlabel() == "principal component 1"
    assert draw("clusters", torchdp.stclu(X[:, :2])).get_xlabel() == "column 0"
    with pytest.raises(ValueError, match="projection='layout' needs the graph of stclu"):
        draw("clusters", fitted(torchdp.dpc), projection="layout")


def test_the_projection_keeps_a_plane_as_it_is():
    flat = X[:, :2].astype(np.float64) @ np.linalg.qr(X[:6].T.astype(np.float64))[0][:2] + 1e6
    drawn = points(draw("clusters", fitted(torchdp.stclu), flat), 0)
    assert np.allclose(np.sort(pdist(drawn)), np.sort(pdist(X[:, :2])), atol=1e-4)


@pytest.mark.parametrize(
    ("x", "metric", "projection"),
    [
        (X[:80], "euclidean", "tsne"),
        (X * np.geomspace(1e-3, 1e3, len(X))[:, None], "cosine", "pca"),
        (cdist(X, X), "precomputed", "pca"),
        (torch.from_numpy(X).bfloat16(), "euclidean", "pca"),
        (X.reshape(-1, 2, 3), lambda a, b: torch.cdist(a.flatten(1), b.flatten(1)), "pca"),
    ],
)
def test_neighbors_in_the_picture_share_a_color(x, metric, projection):
    ax = draw("clusters", torchdp.dpc(x, n_clusters=4, metric=metric), projection=projection)
    rgb, distances = ax.collections[0].get_facecolors(), cdist(points(ax, 0), points(ax, 0))
    assert (rgb == rgb[distances.argsort(1)[:, 1]]).all(1).mean() > 0.9


def test_a_million_rows_are_sampled_and_no_cluster_is_lost():
    labels = np.zeros(1_000_000, np.int64)
    labels[:600] = np.arange(600) // 3 - 1
    labels[600:603] = 199
    sizes = np.bincount(labels[labels >= 0])
    result = dataclasses.replace(fitted(torchdp.stclu), labels=labels, n_clusters=200, sizes=sizes)
    ax = draw("clusters", result, np.column_stack([labels % 15, labels // 15]))
    assert ax.get_title() == "200 clusters, 3 as noise (30,000 of 1,000,000 rows)"
    rgb = ax.collections[0].get_facecolors()[:, :3]
    assert len(np.unique(rgb, axis=0)) == 201 and tuple(rgb[0]) == GRAY
    assert 40 < len(ax.texts) <= 200 and ax.texts[0].get_text() == "0"
    assert np.isin([700, 701], sample_rows(labels[:5000], 50, np.array([700, 701]))).all()


def test_local_centers_are_marked_on_their_rows():
    result = fitted(FITS["local_centers"])
    marked = points(draw("local_centers", result, X[:, :2]), 1)
    assert sorted(marked.tolist()) == sorted(X[result.local_centers, :2].tolist())


def test_bad_arguments_are_named():
    result = torchdp.kmeans(X, 4)
    with pytest.raises(ValueError, match=r"plot.clusters\(result, x\)"):
        draw("clusters", result)
    with pytest.raises(ValueError, match="x has 5 rows"):
        draw("clusters", result, X[:5])
    with pytest.raises(ValueError, match="projection='umap'"):
        draw("clusters", result, X, projection="umap")
    with pytest.raises(ValueError, match="ax is a Figure"):
        plot.clusters(result, X, ax=Figure())
