"""Word vectors as word2vec, fastText and GloVe write them."""

import gzip

import numpy as np
import pytest

from torchdp.cli.readers import read_source
from torchdp.cli.source import Request

ODD = ['"', ",", "#", "1990", "nan", '""', "señor", "\u00a0", "a\x85b", ";", '"quoted"', "</s>"]
WORDS = ["the", *ODD, *(f"word{i}" for i in range(60)), ". . .", '"', "end"]
X = np.random.default_rng(0).normal(size=(len(WORDS), 5)).round(4)
COUNTS = f"{len(WORDS)} 5\n"


def lines(words=WORDS, end="\n"):
    return "".join(f"{word} {' '.join(map(str, row))}{end}" for word, row in zip(words, X))


@pytest.fixture
def read(tmp_path):
    def read(name, text, **flags):
        data = gzip.compress(text.encode()) if name.endswith(".gz") else text.encode()
        (tmp_path / name).write_bytes(data)
        return read_source(tmp_path / name, Request(**flags))

    return read


@pytest.mark.parametrize("name", ["x.txt", "x.vec", "x.vec.gz"])
@pytest.mark.parametrize("first", ["", COUNTS])
@pytest.mark.parametrize("end", ["\n", " \n", "\r"])
def test_every_word_stays_as_written(read, name, first, end):
    source = read(name, first + lines(end=end))
    assert source.ids == WORDS
    np.testing.assert_allclose(source.x, X, rtol=1e-7)


def test_words_may_all_be_numbers(read):
    """As the nodes of node2vec are."""
    nodes = [str(i) for i in range(len(X))]
    source = read("x.txt", COUNTS + lines(nodes))
    assert (source.ids, source.x.shape) == (nodes, X.shape)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (COUNTS + lines(WORDS[:-1]), "announces 76 words, but 75 follow"),
        (lines() + "short 0.5 0.5\n", r"Line 77 \('short'\) is not a word and 5 numbers"),
        (lines() + "long 1 2 3 4 5 6\n", "Line 77 .* another number of values"),
        (lines() + "text 1 2 3 4 five\n", "Line 77 .*'five'"),
        (lines() + "gap 1 2 3 4 nan\n", "holds 'nan'"),
    ],
)
@pytest.mark.parametrize("name", ["x.txt", "x.vec"])
def test_a_bad_line_is_named(read, name, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(name, text)


@pytest.mark.parametrize(
    ("text", "ids", "x"),
    [
        ("id 0 1\na 0.5 1.5\nb 2.5 3.5\n", ["a", "b"], [[0.5, 1.5], [2.5, 3.5]]),
        ('"a" 0.5 1.5\n"b" 2.5 3.5\n', ["a", "b"], [[0.5, 1.5], [2.5, 3.5]]),
        (
            "a,0.5 1.5 2.5 3.5\nb,1.5 1.5 2.5 3.5\n",
            ["a", "b"],
            [[0.5, 1.5, 2.5, 3.5], [1.5, 1.5, 2.5, 3.5]],
        ),
        ("7.5 0.5 1.5\n8.5 2.5 3.5\n", None, [[7.5, 0.5, 1.5], [8.5, 2.5, 3.5]]),
        ("2 1\n7 4\n5 3\n", None, [[2, 1], [7, 4], [5, 3]]),
    ],
)
def test_other_tables_are_not_taken_for_words(read, text, ids, x):
    source = read("x.txt", text)
    assert (source.ids, source.x.tolist()) == (ids, x)


def test_the_columns_of_a_table_in_gloves_form_keep_their_names(read):
    np.testing.assert_array_equal(
        read("x.txt", lines(), features="column3,column2").x, X[:, [1, 0]]
    )
