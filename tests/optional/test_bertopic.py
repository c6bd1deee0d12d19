"""`STClu` inside the real BERTopic, on MiniLM embeddings of the standard library's docstrings.

It needs bertopic and downloads the model: ``TORCHDP_TEST_BERTOPIC=1 pytest -s tests/optional``.
"""

import ast
import os
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score, homogeneity_score

import torchdp
from tests.samples import blobs

pytestmark = [
    pytest.mark.skipif(
        os.environ.get("TORCHDP_TEST_BERTOPIC") != "1", reason="set TORCHDP_TEST_BERTOPIC=1 to run"
    ),
    pytest.mark.filterwarnings("ignore", "error:::torchdp.*"),
]

MODULES = ("turtle", "_pydecimal", "logging/__init__", "ipaddress", "mailbox", "tarfile")


def docstrings(module):
    """Up to 70 different docstrings of `module`, cut to 30 words."""
    source = (Path(sysconfig.get_path("stdlib")) / f"{module}.py").read_text(encoding="utf-8")
    kinds = (ast.FunctionDef, ast.ClassDef)
    found = [ast.get_docstring(n) for n in ast.walk(ast.parse(source)) if isinstance(n, kinds)]
    words = [text.split()[:30] for text in found if text]
    return list(dict.fromkeys(" ".join(each) for each in words if len(each) >= 6))[:70]


@pytest.fixture(scope="module")
def corpus():
    from sentence_transformers import SentenceTransformer

    pairs = [(text, module) for module in MODULES for text in docstrings(module)]
    documents, sources = map(np.array, zip(*pairs))
    encoder = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2", device="cpu")
    return documents, sources, encoder, encoder.encode(documents.tolist())


@pytest.mark.parametrize("route", ["plain", "noise", "umap"])
def test_fit_and_transform(corpus, route):
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from umap import UMAP

    from torchdp.estimators import STClu

    documents, sources, encoder, embeddings = corpus
    new = np.arange(len(documents)) % 6 == 0
    if route == "umap":  # BERTopic's own settings, with a seed
        reducer = UMAP(n_components=5, min_dist=0.0, metric="cosine", random_state=0)
        clusterer = STClu()
    else:
        reducer = BaseDimensionalityReduction()
        clusterer = STClu(metric="cosine", noise=0.53 if route == "noise" else False)
    model = BERTopic(embedding_model=encoder, umap_model=reducer, hdbscan_model=clusterer)
    topics, probabilities = model.fit_transform(documents[~new].tolist(), embeddings[~new])

    assert adjusted_rand_score(topics, clusterer.labels_) == 1
    assert np.array_equal(np.less(topics, 0), clusterer.labels_ < 0)
    assert (-1 in topics) == (route == "noise")
    assert np.array_equal(probabilities, clusterer.result_.strengths)
    assert 4 <= clusterer.n_clusters_ <= 20 and homogeneity_score(sources[~new], topics) > 0.7
    words = {word for topic in model.get_topics().values() for word, _ in topic}
    assert {"turtle", "address"} <= words

    predicted, _ = model.transform(documents[new].tolist())
    usual = {t: max(MODULES, key=list(sources[~new][np.equal(topics, t)]).count) for t in topics}
    right = np.mean([usual.get(t) == source for t, source in zip(predicted, sources[new])])
    print(
        f"\n{route}: {len(topics)} documents, {clusterer.n_clusters_} topics, "
        f"ARI {adjusted_rand_score(sources[~new], topics):.2f}, {topics.count(-1)} as noise; "
        f"{right:.0%} of {new.sum()} new documents go to a topic of their module"
    )
    assert right > 0.75


def test_online_mode_finds_a_later_topic():
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from bertopic.vectorizers import OnlineCountVectorizer

    from torchdp.estimators import STClu

    x, y = blobs(600, d=32, k=4)
    words = np.array(["tennis", "violin", "granite", "comet"])
    model = BERTopic(
        umap_model=BaseDimensionalityReduction(),
        hdbscan_model=STClu(),
        vectorizer_model=OnlineCountVectorizer(),
    )
    order, topics = np.argsort((y == 3) * 300 + np.arange(600), kind="stable"), []
    for rows in order.reshape(4, -1):
        topics += list(model.partial_fit(words[y[rows]].tolist(), x[rows]).topics_)
    assert adjusted_rand_score(topics, y[order]) == 1
    assert [model.get_topic(topic)[0][0] for topic in topics] == words[y[order]].tolist()


def test_online_mode_needs_coordinates_that_hold_still(corpus):
    from bertopic import BERTopic
    from bertopic.dimensionality import BaseDimensionalityReduction
    from bertopic.vectorizers import OnlineCountVectorizer
    from sklearn.decomposition import PCA, IncrementalPCA

    from torchdp.estimators import STClu

    documents, sources, _, embeddings = corpus
    order, scores = np.random.default_rng(0).permutation(len(documents)), []
    for reducer in BaseDimensionalityReduction(), PCA(50), IncrementalPCA(50), IncrementalPCA(5):
        clusterer = STClu(metric="cosine")
        model = BERTopic(
            umap_model=reducer, hdbscan_model=clusterer, vectorizer_model=OnlineCountVectorizer()
        )
        for rows in np.array_split(order, 4):
            model.partial_fit(documents[rows].tolist(), embeddings[rows])
        scores.append(homogeneity_score(sources[order], clusterer.result_.labels))
        print(f"\n{reducer}: {clusterer.n_clusters_} topics, homogeneity {scores[-1]:.2f}")
    assert scores[0] > 0.7 and min(scores[:2]) > max(scores[2:]) + 0.1


@pytest.mark.parametrize("noise", [False, 0.6])
def test_the_line_that_gives_a_matrix_of_probabilities(noise):
    from bertopic import BERTopic
    from sklearn.decomposition import PCA

    from torchdp.estimators import STClu

    x, y = blobs(600, d=32, k=4)
    x, y = (each[np.arange(600) < 200 + 100 * y] for each in (x, y))
    x[y == 0] = (x[y == 0] + x[y == 0].mean(0)) / 2  # our first cluster, and BERTopic's last topic
    documents = np.array(["tennis", "violin", "granite", "comet"])[y].tolist()
    clusterer = STClu(noise=noise)
    model = BERTopic(umap_model=PCA(5), hdbscan_model=clusterer, calculate_probabilities=True)
    topics, _ = model.fit_transform(documents, x)
    reduced = model.umap_model.transform(x)
    matrix = clusterer.predict_proba(reduced)[:, torchdp.match(topics, clusterer.labels_)]
    assert topics != clusterer.labels_.tolist() and (-1 in topics) == bool(noise)
    assert np.array_equal(np.where(clusterer.labels_ < 0, -1, matrix.argmax(1)), topics)
