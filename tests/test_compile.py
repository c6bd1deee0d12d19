"""Under torch.compile: public calls are opaque, and `dpc_knn` is one operator in the graph."""

import logging
import subprocess
import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torchdp
from tests.robustness.methods import METHODS, X, clean_answer
from torchdp.core.calls import public_call, warn

# torch's compiler uses parts of torch and of Python that are deprecated.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:torch")

OPAQUE = [method for method in METHODS if method.name not in ("dpc_knn", "stclu_updated")]
ROWS = torch.from_numpy(X)
TOKENS = torch.randn(4, 40, 8, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def graphs():
    """A backend for torch.compile, which lists the operators of each graph that it is given."""

    class Graphs(list):
        def __call__(self, module, inputs):
            calls = [node for node in module.graph.nodes if node.op.startswith("call")]
            self.append([getattr(node.target, "__name__", node.target) for node in calls])
            return module.forward

    torch.compiler.reset()
    return Graphs()


@pytest.mark.parametrize("method", OPAQUE, ids=lambda method: method.name)
def test_nothing_inside_a_public_call_is_traced(method, graphs):
    with mock.patch.object(torchdp, method.function) as recorded:
        method(ROWS)
    (rows, *extra), options = recorded.call_args
    function = getattr(torchdp, method.function)

    def step(x):
        result = function(x.neg().neg(), *extra, **options)
        return result, result.predict(x) if method.kind == "clusters" else None

    result, predicted = torch.compile(step, backend=graphs)(rows)
    assert graphs == [["neg", "neg"]]
    method.assert_same(method.answer(result), clean_answer(method))
    assert predicted is None or torch.equal(predicted, result.labels)


def test_what_follows_a_fit_is_not_traced(graphs, tmp_path):
    from torchdp.estimators import STClu

    def step(x):
        model = STClu().fit(x.neg())
        model.result_.update(x[:5]).to("cpu").save(tmp_path / "fit")
        labels = torchdp.load(tmp_path / "fit").tree().labels
        return model.predict_proba(x), torchdp.scores.clustering_error(labels[0], labels[0])

    shares, error = torch.compile(step, backend=graphs)(ROWS)
    assert shares.shape == (len(ROWS), 3) and error == 0
    assert {name for graph in graphs for name in graph} <= {"neg", "getitem"}


def test_calls_do_not_use_up_each_others_limit_on_recompiling(graphs, caplog):
    def step(x):
        return torchdp.knn(x, k=2), torchdp.kmeans(x, 2).predict(x), torchdp.spatial_depth(x, x)

    logger = logging.getLogger("torch._dynamo")
    logger.addHandler(caplog.handler)
    try:
        with torch._dynamo.config.patch(cache_size_limit=2):
            torch.compile(step, backend=graphs)(ROWS)
    finally:
        logger.removeHandler(caplog.handler)
    assert not [each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING]


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # torch's, at any graph break
def test_a_loss_on_the_labels_has_the_same_gradient():
    def loss(x):
        result = torchdp.stclu(x * 2)
        return (x - result.centroids[result.labels]).square().sum()

    x = ROWS.clone().requires_grad_()
    found = torch.autograd.grad(torch.compile(loss, backend="aot_eager")(x), x)
    torch.testing.assert_close(found, torch.autograd.grad(loss(x), x))


def merge_tokens(tokens, mask):
    result = torchdp.dpc_knn(tokens, tokens.shape[1] // 4, mask=mask)
    centers = tokens.gather(1, result.center_indices[:, :, None].expand(-1, -1, tokens.shape[2]))
    return centers, result.labels


@pytest.mark.parametrize("masked", [False, True])
def test_dpc_knn_compiles_as_a_full_graph(masked):
    torch.compiler.reset()
    compiled = torch.compile(merge_tokens, backend="aot_eager", fullgraph=True)
    for n in (40, 24, 32):  # the second size makes the shapes symbolic
        tokens = TOKENS[:, :n].clone().requires_grad_()
        mask = (torch.arange(n) < n - 5).repeat(4, 1) if masked else None
        found, expected = compiled(tokens, mask), merge_tokens(tokens, mask)
        torch.testing.assert_close(found, expected)
        gradients = [torch.autograd.grad(each[0].sum(), tokens) for each in (found, expected)]
        torch.testing.assert_close(*gradients)


def test_the_options_of_dpc_knn_reach_the_operator(graphs):
    def labels(tokens, limit):
        return torchdp.dpc_knn(tokens, 5, n_neighbors=2, device="cpu", memory_limit=limit).labels

    compiled = torch.compile(labels, backend=graphs, fullgraph=True)
    assert torch.equal(compiled(TOKENS, 1e6), labels(TOKENS, None))
    assert len(graphs) == 1 and "dpc_knn" in graphs[0]
    with pytest.raises(ValueError, match="memory_limit=1,000"):
        compiled(TOKENS, 1000)


def test_the_declared_outputs_of_the_operator_are_its_real_ones():
    assert torchdp.dpc_knn  # registers it
    torch.library.opcheck(torch.ops.torchdp.dpc_knn.default, (TOKENS, 5, 3, None, None, None))


@pytest.mark.parametrize(
    ("batch", "n_clusters", "message"),
    [
        (TOKENS[0], 3, "3-D"),
        (TOKENS, -1, "1 or more"),
        (TOKENS, 41, "40 rows"),
        (TOKENS, 2.5, "2.5"),
    ],
)
def test_dpc_knn_refuses_in_its_own_words_when_compiled(batch, n_clusters, message, graphs):
    with pytest.raises(ValueError, match=message):
        torch.compile(lambda x: torchdp.dpc_knn(x, n_clusters).labels, backend=graphs)(batch)


def test_arrays_stay_arrays(graphs):
    found = torch.compile(lambda x: torchdp.knn(x, 2).indices, backend=graphs)(X)
    assert isinstance(found, np.ndarray) and np.array_equal(found, torchdp.knn(X, 2).indices)


def test_a_warning_names_the_callers_line_once_the_compiler_is_loaded(graphs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        public_call(warn)("careful")
    assert [each.filename for each in caught] == [__file__]


def test_a_plain_call_does_not_import_the_compiler():
    code = (
        "import sys, torch, torchdp; x = torch.rand(50, 8); torchdp.stclu(x); "
        "torchdp.dpc_knn(x[None], 2); sys.exit('torch._dynamo' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
