"""`STClu` takes the hints by name."""

import numpy as np
import pandas as pd
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from tests.samples import blobs
from torchdp.estimators import STClu

X, Y = blobs(240, 8, 4)


def test_hints_go_by_name_and_y_is_ignored():
    known = pd.Series([*"ccba"])[Y].where(np.arange(240) < 80)
    assert STClu().fit(X, known.fillna("")).n_clusters_ == 4
    expected = np.array([2, 2, 1, 0])[Y]
    assert np.array_equal(STClu().fit_predict(X, known=known), expected)
    pipeline = make_pipeline(StandardScaler(), STClu())
    assert np.array_equal(pipeline.fit(X, stclu__known=known).predict(X), expected)
    assert np.array_equal(STClu().fit_predict(X, init=3 - Y), 3 - Y)


def test_hints_last_through_a_stream_but_not_into_the_next_fit():
    (a, b, *_), (c, *_) = (np.flatnonzero(each == Y) for each in (2, 3))
    known = np.where(Y[:120] < 2, 0, -1)
    model = STClu().fit(X[:120], known=known, must_link=[(a, c)], cannot_link=[(a, b)])
    labels = model.partial_fit(X[120:]).result_.labels
    assert np.mean(labels[Y < 2] == 0) == 1 and labels[c] == labels[a] != labels[b]
    assert model.fit(X[:120]).partial_fit(X[120:]).n_clusters_ == 4
