import dataclasses
import itertools
import sys

import numpy as np
import pytest
import torch

import torchdp
from tests.samples import blobs, host, same_partition
from torchdp.core.result import Record
from torchdp.methods.dlcc import routes
from torchdp.scores import ari

DEPTHS = ["spatial", "mahalanobis"]
SETTINGS = {
    "min": {"subset_size": 45, "strategy": "min"},
    "max": {"subset_size": 20, "threshold": 0},
}


def three(n=150, seed=0):
    return blobs(n, 2, 3, seed=seed)


def rings(n=400):
    rng = np.random.default_rng(0)
    angles, labels = np.linspace(0, 2 * np.pi, n, endpoint=False), np.arange(n) % 2
    radii = 1 + 2 * labels + 0.05 * rng.normal(size=n)
    return (radii * [np.cos(angles), np.sin(angles)]).T.astype(np.float32), labels


class NearestMean:
    def fit(self, x, y):
        self.classes = np.unique(y)
        self.means = np.stack([x[y == each].mean(0) for each in self.classes])

    def predict(self, x):
        return self.classes[np.linalg.norm(x[:, None] - self.means, axis=2).argmin(1)]


def assert_well_formed(result, x):
    labels = host(result.labels)
    assert labels.dtype == np.int64 and np.array_equal(np.bincount(labels), host(result.sizes))
    assert np.array_equal(labels[host(result.center_indices)], np.arange(result.n_clusters))
    assert np.array_equal(host(result.predict(x)), labels)


def is_plain(value):
    if isinstance(value, Record):
        fields = {each.name: getattr(value, each.name) for each in dataclasses.fields(value)}
        return all(map(is_plain, value._to_saved(fields).values()))
    if isinstance(value, tuple):
        return all(map(is_plain, value))
    scalar = value is None or type(value) in (bool, int, float, str)
    return scalar or isinstance(value, (np.ndarray, torch.Tensor))


@pytest.mark.parametrize(
    ("depth", "strategy", "classifier"),
    [
        ("spatial", "min", "knn"),
        ("spatial", "min", "forest"),
        ("spatial", "max", "depth"),
        ("mahalanobis", "min", "depth"),
        ("mahalanobis", "max", "knn"),
        ("spatial", "max", NearestMean()),
    ],
)
def test_every_classifier_labels_and_predicts(device, depth, strategy, classifier):
    if classifier == "forest":
        pytest.importorskip("sklearn")
    x, y = three(180)
    rows = torch.from_numpy(x).to(device)
    result = torchdp.dlcc(rows[:150], depth=depth, classifier=classifier, **SETTINGS[strategy])
    assert_well_formed(result, rows[:150])
    assert result.labels.device == device and (result.route, result.exact) == ("exact", True)
    assert same_partition(np.r_[host(result.labels), host(result.predict(rows[150:]))], y)
    assert result.predict(x[:0]).shape == (0,) and isinstance(result.predict(x[-1:]), np.ndarray)
    assert is_plain(dataclasses.replace(result, estimator=None))


def test_a_custom_classifier_is_copied_checked_and_missed():
    x, mine = three()[0], NearestMean()
    result = torchdp.dlcc(x, classifier=mine, **SETTINGS["min"])
    assert not hasattr(mine, "means") and result.estimator.means.shape == (3, 2)
    with pytest.raises(ValueError, match="never saved"):
        dataclasses.replace(result, estimator=None).predict(x + 1)
    mine.predict = lambda x: np.full(len(x), 9)
    with pytest.raises(ValueError, match="labels that fit was not given"):
        torchdp.dlcc(x, classifier=mine, **SETTINGS["min"])


@pytest.mark.parametrize(
    ("depth", "options"),
    [
        ("spatial", {"subset_size": 30, "loop": True, "max_depth": True}),
        ("mahalanobis", {"subset_size": 30, "strategy": "min", "covariance": "sample"}),
    ],
)
def test_the_device_gives_the_cpus_labels_within_the_budget(measure, depth, options):
    x = torch.from_numpy(blobs(100, 3, 3, spread=2.5)[0])
    rows = x.to("sim")
    with measure(tf32=True, shuffle_ties=True, float64=False, memory=2**23) as cost:
        result = torchdp.dlcc(rows, depth=depth, memory_limit=2**23, **options)
    assert ari(result.labels.cpu(), torchdp.dlcc(x, depth=depth, **options).labels) > 0.95
    assert cost.host_flops == 0


@pytest.mark.parametrize("depth", DEPTHS)
def test_device_work_does_not_grow_with_rows_or_clusters(measure, depth):
    def launches(k):
        rows = torch.from_numpy(blobs(40 * k, 3, k)[0]).to("sim")
        options = {"covariance": "sample"} if depth == "mahalanobis" else {}
        with measure() as cost:
            torchdp.dlcc(
                rows, depth=depth, subset_size=36, strategy="min", classifier="depth", **options
            )
        return cost.ops

    assert launches(8) < 1.3 * launches(2)


def test_a_similarity_is_reused_and_checked(monkeypatch):
    x = blobs(150, 3, 3, spread=3.0)[0]
    similarity, expected = torchdp.depth_similarity(x), torchdp.dlcc(x, **SETTINGS["min"])
    before = similarity.matrix.copy()
    monkeypatch.delattr("torchdp.depth.spatial.reflected_depths")
    result = torchdp.dlcc(x, similarity=similarity, **SETTINGS["min"])
    assert np.array_equal(result.labels, expected.labels)
    assert np.array_equal(similarity.matrix, before) and is_plain(similarity)
    with pytest.raises(ValueError, match="other rows than x"):
        torchdp.dlcc(x + 1, similarity=similarity)


@pytest.mark.parametrize(
    ("depth", "route", "options"),
    [
        ("spatial", "sample", {"subset_size": 140, "strategy": "min"}),
        ("spatial", "sample", {}),
        ("spatial", "neighbors", {"subset_size": 30}),
        ("mahalanobis", "neighbors", {"subset_size": 30, "threshold": 0}),
    ],
)
def test_the_routes_for_many_rows(monkeypatch, device, depth, route, options):
    for name, rows in (("DENSE_ROWS", 400), ("SAMPLE_ROWS", 200), ("SEARCH_ROWS", 60)):
        monkeypatch.setattr(routes, name, rows)
    x, y = three(450)
    rows = torch.from_numpy(x).to(device)
    result = torchdp.dlcc(rows, depth=depth, exact=False, **options)
    assert (result.route, result.exact) == (route, False)
    assert ari(host(result.labels), y) > 0.97
    assert ari(host(result.predict(rows[:90] + 0.01)), y[:90]) > 0.9


def test_exact_fits_all_rows_after_a_search_on_a_sample(monkeypatch):
    monkeypatch.setattr(routes, "SEARCH_ROWS", 100)
    x, y = three(240)
    result = torchdp.dlcc(x, exact=True)
    assert result.route == "exact" and same_partition(result.labels, y)


def test_anchors_give_the_exact_clusters():
    x = blobs(400, 6, 4, spread=4.0)[0]
    exact, quick = (torchdp.dlcc(x, subset_size=90, strategy="min", exact=e) for e in (True, False))
    assert quick.route == "anchors" and np.array_equal(quick.local_centers, exact.local_centers)
    assert ari(quick.labels, exact.labels) > 0.97


@pytest.mark.parametrize("case", ["blobs", "one blob", "rings"])
def test_no_settings_are_needed_and_the_picks_repeat(case):
    x, y = {"blobs": blobs(300, 8, 4), "one blob": blobs(300, 8, 1), "rings": rings()}[case]
    result = torchdp.dlcc(x)
    assert same_partition(result.labels, y)
    picks = {name: getattr(result, name) for name in ("subset_size", "strategy", "threshold")}
    assert np.array_equal(torchdp.dlcc(x, **picks).labels, result.labels)


@pytest.mark.parametrize("n_clusters", [None, 10])
def test_outlying_centers_do_not_hide_the_right_threshold(n_clusters):
    rng = np.random.default_rng(0)
    y = rng.permutation(12_000) % 10
    x = (2**0.5 * rng.normal(size=(10, 16))[y] + rng.normal(size=(len(y), 16))).astype(np.float32)
    result = torchdp.dlcc(x, subset_size=20, strategy="max", n_clusters=n_clusters)
    assert result.n_clusters == 10 and ari(y, result.labels) > 0.9


def test_small_clusters_are_not_outliers():
    y = np.repeat(np.arange(4), [500, 500, 60, 60])
    x = np.random.default_rng(0).normal(size=(len(y), 2)) + 15 * np.c_[y % 2, y // 2]
    assert same_partition(torchdp.dlcc(x, subset_size=18, strategy="max", exact=False).labels, y)


@pytest.mark.parametrize("strategy", [None, "min", "max"])
@pytest.mark.parametrize("n_clusters", [1, 2, 3, 5])
def test_the_search_meets_n_clusters(strategy, n_clusters):
    result = torchdp.dlcc(three()[0], n_clusters=n_clusters, strategy=strategy)
    assert result.n_clusters == n_clusters and strategy in (None, result.strategy)


def test_too_few_groups_are_reported():
    with pytest.warns(UserWarning, match="found only . of n_clusters=9") as caught:
        torchdp.dlcc(three()[0], subset_size=50, strategy="min", n_clusters=9)
    assert caught[0].filename == __file__


def test_only_the_forest_needs_scikit_learn(monkeypatch):
    for name in {"sklearn", *(name for name in sys.modules if name.startswith("sklearn."))}:
        monkeypatch.setitem(sys.modules, name, None)
    assert torchdp.dlcc(three(60)[0]).n_clusters == 3
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        torchdp.dlcc(three(60)[0], classifier="forest")


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize("change", ["tiny", "huge", "shifted", "constant", "integer", "budget"])
def test_the_form_of_the_data_does_not_matter(depth, change):
    x = (blobs(120, 3, 3, spread=2.5)[0] * 1000).round()
    changed = {
        "tiny": x * np.float32(1e-23),
        "huge": x * np.float32(1e17),
        "shifted": x.astype(np.float64) + 1e9,
        "constant": np.c_[x, np.full(len(x), 0.3, dtype=np.float32)],
        "integer": x.astype(np.int64),
    }.get(change, x)
    options = {"depth": depth, "subset_size": 35, "strategy": "min", "classifier": "depth"}
    result = torchdp.dlcc(changed, memory_limit=2**19 if change == "budget" else None, **options)
    assert np.array_equal(result.labels, torchdp.dlcc(x, **options).labels)


def awkward():
    x, y = three(90)
    yield from ((f"{n} rows", (x[:n], None)) for n in (1, 2, 3, 10))
    yield "one column", ((x[:, :1] - x[:, :1].round()) + 9 * y[:, None], y)
    yield "wide", blobs(45, 400, 3)
    yield "all equal", (np.ones((20, 2)), np.zeros(20))
    yield "half copies", (np.r_[x, np.tile(x[0], (90, 1))], np.r_[y, np.full(90, y[0])])
    yield "all repeated", (np.repeat(x, 8, 0), np.repeat(y, 8))
    yield "grid", (np.array(list(itertools.product(range(9), repeat=2))), None)
    yield "far row", (np.r_[x, x[:1] * 1e6], y)


@pytest.mark.parametrize("depth", DEPTHS)
@pytest.mark.parametrize("case", dict(awkward()))
def test_awkward_data_get_a_sensible_answer(depth, case):
    x, y = dict(awkward())[case]
    result = torchdp.dlcc(x, depth=depth)
    assert_well_formed(result, x)
    assert y is None or same_partition(result.labels[: len(y)], y)
    assert 0 <= result.predict(x[:1] + 0.5)[0] < result.n_clusters


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"depth": "spacial"}, "depth='spacial' is not known"),
        ({"strategy": "mean"}, "strategy='mean' is not known"),
        ({"classifier": "svm"}, "object with fit and predict"),
        ({"classifier": NearestMean}, "object with fit and predict"),
        ({"subset_size": 151}, "x has 150 rows"),
        ({"subset_size": 1}, "2 or more"),
        ({"n_clusters": 151}, "150 distinct rows"),
        ({"strategy": "min", "threshold": 0.2}, "belongs to strategy='max'"),
        ({"strategy": "max", "loop": True}, "belongs to strategy='min'"),
        ({"covariance": "sample"}, "no meaning for depth='spatial'"),
        ({"similarity": np.eye(150)}, "what depth_similarity"),
        ({"metric": "precomputed"}, "metric='precomputed' is not known"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        torchdp.dlcc(three()[0], **options)


BY_DEPTH = {"depth": "mahalanobis", "classifier": "depth", "max_depth": True}


@pytest.mark.parametrize(
    ("name", "published", "options"),
    [
        ("iris", 0.9039, {"subset_size": 50, "strategy": "min", "n_clusters": 3, **BY_DEPTH}),
        ("seed", 0.7612, {"subset_size": 65, "n_clusters": 3, "loop": True, **BY_DEPTH}),
        ("wine", 0.9817, {"subset_size": 50, "loop": True, "n_components": [2, 3, 4], **BY_DEPTH}),
        ("seed", 0.7626, {"subset_size": 63, "strategy": "min"}),
        ("leukemia", 0.8897, {"subset_size": 10, "threshold": 0.1, "classifier": "depth"}),
        ("starbeam", 1, {"subset_size": 50, "threshold": 0.3, "depth": "mahalanobis"}),
    ],
)
def test_published_figures(dataset, name, published, options):
    x, y = dataset(f"dlcc/{name}")
    assert ari(y, torchdp.dlcc(x, **options).labels) == pytest.approx(published, abs=1e-4)
