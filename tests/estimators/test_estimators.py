"""The estimators are their functions, and behave as scikit-learn's do."""

import inspect
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import torchdp
from bench.quality_sets import classes
from tests.samples import blobs, same_partition
from torchdp import estimators
from torchdp.estimators import stream
from torchdp.scores import ari

FUNCTIONS = {
    "STClu": "stclu",
    "DPC": "dpc",
    "LDPSMeans": "ldps_means",
    "LDPSMedoids": "ldps_medoids",
    "GMeans": "gmeans",
    "XMeans": "xmeans",
    "DipMeans": "dipmeans",
    "DLCC": "dlcc",
    "KMeans": "kmeans",
    "KMedoids": "kmedoids",
}
X, Y = blobs(n=150, d=4, k=3)
each_estimator = pytest.mark.parametrize("name", estimators.__all__)


def options(name):
    return {"n_clusters": 3} if name in ("KMeans", "KMedoids") else {}


def make(name):
    return getattr(estimators, name)(**options(name))


@each_estimator
def test_parameters_and_defaults_are_the_functions(name):
    parameters = inspect.signature(getattr(torchdp, FUNCTIONS[name])).parameters
    per_call = "x", "process_group", *inspect.signature(getattr(estimators, name).fit).parameters
    defaults = {key: each.default for key, each in parameters.items() if key not in per_call}
    if options(name):
        defaults["n_clusters"] = 8
    assert getattr(estimators, name)().get_params() == defaults


def assert_checks_pass(model, excused):
    checks = check_estimator(model, expected_failed_checks=excused, on_fail=None, on_skip=None)
    failed = {c["check_name"]: repr(c["exception"]) for c in checks if c["status"] == "failed"}
    assert not failed and len(checks) > 30, "\n".join(map(str, failed.items()))


@each_estimator
@pytest.mark.filterwarnings("ignore:n_clusters=8 is too large")
def test_scikit_learns_checks_pass(name):
    why = "seeds are drawn from other rows, as in scikit-learn's KMeans"
    excused = {"check_sample_weight_equivalence_on_dense_data": why} if name == "KMeans" else {}
    assert_checks_pass(getattr(estimators, name)(), excused)


def test_too_few_weighted_rows_give_fewer_means_and_a_warning():
    with pytest.warns(UserWarning, match="Fitting with n_clusters=5"):
        assert estimators.KMeans().fit(X, sample_weight=np.arange(150) < 5).n_clusters_ == 5


@each_estimator
def test_tensors_give_the_functions_answer_as_numpy(name, accelerator):
    device = accelerator if name in ("STClu", "KMeans") else torch.device("cpu")
    x = torch.from_numpy(X).to(device).requires_grad_()
    expected = getattr(torchdp, FUNCTIONS[name])(X, **options(name))
    model = make(name).fit(x)
    assert model.result_.labels.device == device
    assert (model.n_clusters_, model.n_features_in_) == (expected.n_clusters, 4)
    np.testing.assert_array_equal(model.labels_, expected.labels, strict=True)
    np.testing.assert_array_equal(model.predict(x[:9]), expected.predict(X[:9]), strict=True)
    assert not any(isinstance(value, torch.Tensor) for value in vars(model).values())


@each_estimator
def test_in_a_pipeline_cloned_and_pickled(name):
    pipeline = make_pipeline(StandardScaler(), make(name))
    labels = pipeline.fit_predict(X)
    assert np.array_equal(clone(pipeline).fit(X)[-1].labels_, labels)
    assert np.array_equal(pickle.loads(pickle.dumps(pipeline)).predict(X), pipeline.predict(X))


def test_a_grid_search_finds_the_number_of_clusters():
    pipeline = make_pipeline(StandardScaler(), estimators.STClu())
    grid = {"stclu__n_clusters": np.array([2, 3, 6])}
    search = GridSearchCV(pipeline, grid, scoring="adjusted_rand_score", cv=2).fit(X, Y)
    assert search.best_params_ == {"stclu__n_clusters": 3} and search.best_score_ == 1


@pytest.mark.parametrize("metric", ["precomputed", torchdp.Geodesic(base="precomputed")])
def test_cross_validation_cuts_a_precomputed_matrix_both_ways(metric):
    model = estimators.KMedoids(3, metric=metric)
    assert cross_val_score(model, cdist(X, X), Y, scoring="adjusted_rand_score", cv=2).min() == 1


def test_distances_may_be_below_zero_by_rounding():
    model = estimators.STClu(metric="precomputed").fit(cdist(X, X) - 1e-7)
    assert same_partition(model.labels_, Y)


def test_other_names_for_fields():
    model = estimators.STClu().fit(X, y=Y)
    assert np.array_equal(model.probabilities_, model.result_.strengths)
    assert np.array_equal(model.cluster_centers_, model.result_.centroids)
    assert not hasattr(estimators.DPC().fit(X), "probabilities_")


def test_random_state_follows_scikit_learn():
    def centers(random_state):
        return estimators.KMeans(20, random_state=random_state).fit(X).cluster_centers_

    state = np.random.RandomState(1)
    first, second = centers(state), centers(state)
    assert not np.array_equal(first, second)
    before = np.random.get_state()
    try:
        np.random.seed(1)
        assert np.array_equal(centers(None), first) and np.array_equal(centers(None), second)
    finally:
        np.random.set_state(before)


def test_a_classifier_is_a_nested_estimator():
    model = estimators.DLCC(classifier=LogisticRegression()).set_params(classifier__max_iter=333)
    assert same_partition(clone(model).fit_predict(X), Y)
    assert model.fit(X).estimator_.max_iter == 333 and not hasattr(model.classifier, "coef_")


def test_column_names_are_checked():
    frame = pd.DataFrame(X, columns=list("abcd"))
    model = estimators.GMeans().fit(frame)
    assert list(model.feature_names_in_) == list("abcd")
    with pytest.raises(ValueError, match="feature names should match"):
        model.predict(frame[list("dcba")])


def test_other_forms_of_rows():
    x = torch.from_numpy(X)
    for rows in (x.bfloat16(), list(x.clone().requires_grad_())):
        assert same_partition(estimators.STClu().fit_predict(rows), Y)
    images = X.reshape(-1, 2, 2)
    model = estimators.KMedoids(3, metric=lambda a, b: torch.cdist(a.flatten(1), b.flatten(1)))
    assert same_partition(model.fit(images).predict(images), Y)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (torch.ones(5), "reshape"),
        (torch.full((5, 2), torch.nan), "NaN"),
        (np.ma.masked_greater(X, 0), "masked"),
    ],
)
def test_a_failed_fit_leaves_no_model(rows, message):
    model = estimators.GMeans().fit(X)
    with pytest.raises(ValueError, match=message):
        model.fit(rows)
    with pytest.raises(NotFittedError):
        model.predict(X)
    assert not [name for name in vars(model) if name.endswith("_")]


@pytest.mark.parametrize("name", ["STClu", "DPC", "LDPSMedoids", "KMedoids"])
def test_scikit_learns_checks_pass_on_distances(name):
    excused = {"check_clustering": "it passes coordinates, whatever the metric"}
    assert_checks_pass(getattr(estimators, name)(metric="precomputed"), excused)


@pytest.mark.parametrize("name", ["STClu", "KMeans"])
def test_weights_reach_the_function(name):
    weights = np.arange(len(X)) % 4
    pipeline = make_pipeline(make(name))
    pipeline.fit_predict(X, **{f"{name.lower()}__sample_weight": weights})
    means = [np.average(X, 0, weights * (pipeline[0].labels_ == c)) for c in range(3)]
    np.testing.assert_allclose(pipeline[0].cluster_centers_, means, atol=1e-4)


@pytest.mark.parametrize("form", [np.array, torch.tensor])
def test_partial_fit_labels_each_batch_from_one_buffer(form):
    X, Y = blobs(150, d=16, k=3)
    order, model, labels = np.argsort(Y == 2, kind="stable"), estimators.STClu(), []
    buffer = form(X[:50])
    for rows in order.reshape(3, 50):
        buffer[:] = form(X[rows])
        labels += model.partial_fit(buffer).labels_.tolist()
        assert model.probabilities_.shape == (50,)
    assert same_partition(labels, Y[order]) and model.result_.labels.tolist() == labels
    with pytest.raises(ValueError, match="features"):
        model.partial_fit(X[:, :2])
    assert model.predict(X[order]).tolist() == labels


@pytest.mark.parametrize("first", [5, 20])
@pytest.mark.parametrize("by_class", [False, True])
def test_partial_fit_outgrows_its_first_batch(first, by_class):
    x, y = classes(np.full(8, 60), 64, 1.3)
    order = y.argsort() if by_class else np.arange(len(y))
    model = estimators.STClu().partial_fit(x[order[:first]])
    for rows in np.array_split(order[first:], 6):
        model.partial_fit(x[rows])
    assert ari(y[order], model.result_.labels) > ari(y, torchdp.stclu(x).labels) - 0.05


def test_partial_fit_keeps_ids_when_it_fits_again(device):
    x, y = blobs(480, d=16, k=6)
    x, model, labels = torch.tensor(x, device=device), estimators.STClu(), []
    for rows in np.argsort(y // 2, kind="stable").reshape(3, -1):
        labels += model.partial_fit(x[torch.tensor(rows, device=device)]).labels_.tolist()
    assert model.result_._state.n_fitted == 480 and model.result_.labels.device == device
    assert model.result_.labels.tolist() == labels and model.n_clusters_ == 6
    assert same_partition(model.predict(model.cluster_centers_), np.arange(6))


@pytest.mark.parametrize("bound", ["max_clusters", "n_clusters"])
def test_partial_fit_holds_its_bound_and_weights(bound):
    x, y = blobs(600, d=16, k=6)
    weights = np.arange((y < 3).sum()) % 3 / 4
    model = estimators.STClu(**{bound: 3}).fit(x[y < 3], sample_weight=weights)
    for c in 3, 4, 5:
        assert model.partial_fit(x[y == c][:30]).n_clusters_ <= 3
    kept = model.result_._state.weights
    np.testing.assert_allclose(kept.values / kept.scale, np.r_[weights, np.ones(90)], rtol=1e-5)


def test_partial_fit_counts_copies_towards_the_next_fit():
    x = blobs(120, d=16, k=3)[0]
    model, far = estimators.STClu().partial_fit(x), x[:1] + 50 / 4
    for _ in range(32):
        model.partial_fit(far)
    assert model.n_clusters_ == 4 and (model.result_.labels[120:] == 3).all()


def test_known_classes_keep_their_ids_when_other_rows_change_sides():
    labels, before = np.array([[0, 1, 1, 1, 2, 2, 3], [0, 0, 0, 0, 1, 1, 2]])
    assert stream._steady_ids(labels, before, 4, 0).tolist() == [3, 0, 1, 2]
    assert stream._steady_ids(labels, before, 4, 1).tolist() == [0, 3, 1, 2]


def test_predict_proba():
    model = estimators.STClu(n_clusters=9).fit(X[:100])
    shares = model.predict_proba(X)
    np.testing.assert_allclose(shares.sum(1), 1, atol=1e-6)
    assert shares.shape == (150, 9) and (shares.max(1) < 0.9).any()
    assert np.array_equal(shares[np.arange(150), model.predict(X)], shares.max(1))


def test_shards():
    assert same_partition(estimators.STClu().fit_predict(torchdp.concat([X[:70], X[70:]])), Y)
