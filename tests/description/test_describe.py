"""`describe`: the table of any clustering."""

import dataclasses
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import torch
from scipy.spatial.distance import cdist

import torchdp
from tests.samples import blobs, host
from torchdp.estimators import STClu

# Four groups along a line, so that the nearest to each is plain.
Y = np.arange(160) % 4
X = np.float32(np.random.default_rng(0).normal(size=(160, 5)))
X[:, 0] += np.array([0, 20, 70, 100])[Y]
NEAREST = np.array([1, 0, 3, 2])
WORDS = np.array(["apple", "train", "violin", "glacier"])
TEXTS = [f"a note on the {word}" for word in WORDS[Y]]
FITS = {
    "stclu": torchdp.stclu,
    "stclu without rows": lambda x: torchdp.stclu(x).without_data(),
    "stclu of distances": lambda x: torchdp.stclu(torch.cdist(x, x), metric="precomputed"),
    "dpc": lambda x: torchdp.dpc(x, n_clusters=4),
    "kmeans": lambda x: torchdp.kmeans(x, 4),
    "kmedoids": lambda x: torchdp.kmedoids(x, 4, metric="manhattan"),
    "gmeans": torchdp.gmeans,
    "ldps": lambda x: torchdp.ldps_means(x, n_clusters=4),
    "dlcc": lambda x: torchdp.dlcc(x, strategy="min", n_clusters=4),
}


@pytest.fixture(scope="module")
def result():
    return torchdp.stclu(X)


@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_any_clustering_is_described(fit, device):
    found = fit(torch.from_numpy(X)).to(device)
    table = torchdp.describe(found, TEXTS)
    assert table.sizes.device == table.exemplars.device == table.nearest.device == device
    exemplars = host(table.exemplars)
    assert (host(found.labels)[exemplars] == np.arange(4)[:, None]).all()
    groups = Y[exemplars[:, 0]]
    assert [terms[0] for terms in table.terms] == WORDS[groups].tolist()
    assert groups[host(table.nearest)].tolist() == NEAREST[groups].tolist()
    assert host(table.sizes).tolist() == [40] * 4
    radius = np.linalg.norm(X - np.array([X[y == Y].mean(0) for y in Y]), axis=1)
    if isinstance(found, torchdp.DLCCResult):
        assert exemplars[:, 0].tolist() == found.center_indices.tolist()
    else:
        assert radius[exemplars].mean() < 0.8 * radius.mean()


def test_the_nearest_cluster_follows_the_metric():
    means = np.float32([[1, 0.1], [1, 1], [9, 0.1]])
    found = dataclasses.replace(torchdp.kmeans(means, 3, metric="cosine"), centroids=means)
    assert torchdp.describe(found).nearest.tolist() == [2, 0, 0]


def test_no_nearest_cluster():
    lone = torchdp.describe(torchdp.kmeans(X, 1), TEXTS)
    assert lone.nearest.tolist() == [-1] and lone.terms[0][0] == "note"
    bare = torchdp.stclu(cdist(X, X), metric="precomputed").without_data()
    assert torchdp.describe(bare).nearest.tolist() == [-1] * 4


def test_noise_is_counted_and_is_no_exemplar():
    x = np.r_[blobs(200, 2, 2)[0], [[300, -300]]]
    for found in (torchdp.dbca(x), torchdp.stclu(x, noise=True)):
        table, noise = torchdp.describe(found), (found.labels < 0).sum()
        assert noise and f"201 rows, {noise} as noise" in str(table)
        assert (found.labels[table.exemplars[table.exemplars >= 0]] >= 0).all()
        assert table.names[1] == "cluster 1" and table.terms[1] == ()


@pytest.mark.parametrize(
    "form", [tuple, np.array, pa.array, lambda t: pd.Series(t, index=range(500, 340, -1))]
)
def test_texts_in_any_form_and_some_missing(result, form):
    texts = form([None if row % 3 else text for row, text in enumerate(TEXTS)])
    terms = torchdp.describe(result, texts).terms
    assert [each[0] for each in terms] == WORDS[Y[result.center_indices]].tolist()
    assert not {"none", "nan"} & {term for each in terms for term in each}


def test_texts_without_a_word(result):
    table = torchdp.describe(result, ["", "12 !", pd.NA, float("nan")] * 40)
    assert table.names == tuple(f"cluster {at}" for at in range(4))


def test_the_data_frame():
    estimator = STClu().fit(X)
    table = torchdp.describe(estimator, TEXTS)
    frame = table.to_pandas()
    assert list(frame) == ["size", "name", "terms", "exemplars", "nearest", "texts"]
    assert frame.index.name == "cluster" and frame["name"].tolist() == list(table.names)
    assert frame["exemplars"].tolist() == table.exemplars.tolist()
    assert frame["texts"][2] == [TEXTS[row] for row in table.exemplars[2]]
    assert torchdp.describe(torchdp.kmeans(X[:1], 1)).to_pandas()["exemplars"][0] == [0]


def parsed(page):
    tags, texts, parser = set(), [], HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), texts.append
    parser.feed(page)
    return tags, texts


def test_text_stays_text(result):
    typed = '</td><script>alert("a")</script> &amp; <b>'
    tags, texts = parsed(torchdp.describe(result, [typed] * 160)._repr_html_())
    assert texts.count(typed) == 12 and not tags & {"script", "b"}
    printed = str(torchdp.describe(result, ["one\ntwo\x1b[2J \ud800" + "long " * 999] * 160))
    lines = printed.encode().decode().splitlines()
    assert len(lines) == 6 and "\x1b" not in printed and max(map(len, lines)) < 120


def test_wide_characters_keep_the_columns_straight(result):
    texts = np.array(["tea", "天气预报", "cafe\u0301", "tea"])[Y]
    lines = str(torchdp.describe(result, texts))
    flat = lines.replace("天气预报", "12345678").replace("\u0301", "").splitlines()[2:]
    assert len({line.rindex(" ") for line in flat}) == 1


def test_a_long_table_is_cut_only_where_it_appears_unasked():
    found = torchdp.kmeans(X, 70)
    table = torchdp.describe(found)
    assert len(str(table).splitlines()) == 72
    caption, _, *lines = repr(table).splitlines()
    assert "60 largest" in caption and table._repr_html_().count("<tr>") == 61
    assert sorted(int(line.split()[1]) for line in lines) == sorted(found.sizes)[10:]


def test_a_notebook_shows_the_table_of_a_result(result):
    assert result._repr_html_() == torchdp.describe(result)._repr_html_()
    assert parsed(result._repr_html_())[1][0] == "4 clusters in 160 rows"
    assert dataclasses.replace(result, labels=result.labels[:80])._repr_html_() is None


def test_bad_arguments_are_named(result, monkeypatch):
    for texts, message in [
        (TEXTS[1:], "texts has 159 items, but there are 160 rows"),
        ("x" * 160, "texts is a str"),
        (iter(TEXTS), "texts is a list_iterator"),
        (pd.DataFrame({"text": TEXTS}), "texts is a DataFrame"),
        (X, r"texts has shape \(160, 5\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            torchdp.describe(result, texts)
    with pytest.raises(ValueError, match="describe got a ndarray"):
        torchdp.describe(result.labels)
    with pytest.raises(ValueError, match="one rank's share"):
        torchdp.describe(dataclasses.replace(result, labels=result.labels[:80]))
    monkeypatch.setitem(sys.modules, "sklearn.feature_extraction.text", None)
    assert torchdp.describe(result).names
    with pytest.raises(ImportError, match="pip install scikit-learn"):
        torchdp.describe(result, TEXTS)
