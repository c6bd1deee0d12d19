"""The terms that set each cluster's texts apart: TF-IDF in which a cluster is one document."""

from __future__ import annotations

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse

from torchdp.core.options import import_extra

# Scripts that put no space between words: Thai, Lao, Myanmar, Khmer, kana and Han.
_UNSPACED = (
    r"\u0e01-\u0e3a\u0e40-\u0e4e\u0e81-\u0ece\u1000-\u103f\u1780-\u17d3\u3005\u3041-\u30fa"
    r"\u30fc-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\uff66-\uff9f\U00020000-\U000323af"
)
_IS_UNSPACED = re.compile(f"[{_UNSPACED}]")
_NAME_TERMS = 3
_CANDIDATES = 4  # for each term that is wanted, as some repeat an earlier one
_STOP_WORD_WEIGHT = 0.1  # not 0: the English list has words such as "fire", "bill" and "two"
_LEAST_RARITY = 0.01  # so that the terms of a lone cluster go by their frequency
_MAX_WORD, _MAX_ENDING = 40, 2  # characters
_MAX_PHRASE, _PHRASE_SHARE, _PHRASE_TEXTS = 12, 0.7, 50


class Vocabulary:
    """Which terms each text has. It is made once, and then names any clustering of the texts."""

    def __init__(self, texts: Sequence[str]) -> None:
        tools = import_extra("sklearn.feature_extraction.text", "scikit-learn", "Naming clusters")
        self._texts, self._words = texts, np.empty(0, object)
        self._has = scipy.sparse.csr_matrix((len(texts), 0), dtype=np.int32)
        counter = tools.CountVectorizer(token_pattern=_token_pattern(), binary=True, dtype=np.int32)
        if any(map(counter.build_analyzer(), texts)):  # or it would refuse them
            self._has, self._words = counter.fit_transform(texts), counter.get_feature_names_out()
        self._overall = np.asarray(self._has.sum(0)).ravel() / len(texts)
        is_stop_word = np.array([word in tools.ENGLISH_STOP_WORDS for word in self._words], bool)
        self._weights = np.where(is_stop_word, _STOP_WORD_WEIGHT, 1)

    def terms(self, labels: np.ndarray, k: int, count: int = _NAME_TERMS) -> list[tuple[str, ...]]:
        """Return up to `count` terms for each of `k` clusters, the most telling first.

        A term that is in a share p of a cluster's texts and q of all scores p log(p / q). So words
        that are common everywhere score nothing, in any language.
        """
        rows = np.flatnonzero(labels >= 0)
        ones = np.ones(len(rows), np.int32)
        members = scipy.sparse.csr_matrix((ones, (labels[rows], rows)), (k, len(labels)))
        counts, found = (members @ self._has).sorted_indices(), []
        for cluster in range(k):
            own = members.indices[slice(*members.indptr[cluster : cluster + 2])]
            span = slice(*counts.indptr[cluster : cluster + 2])
            words, shares = counts.indices[span], counts.data[span] / len(own)
            rarity = np.log(shares / self._overall[words]) + _LEAST_RARITY
            scores = shares * rarity * self._weights[words]
            best = np.argsort(-scores, kind="stable")[: _CANDIDATES * count]
            found.append(self._picked(self._words[words[best[scores[best] > 0]]], own, count))
        return found

    def _picked(self, words: Iterable[str], rows: np.ndarray, count: int) -> tuple[str, ...]:
        """Return the first `count` of `words` that repeat no earlier one."""
        picked: list[str] = []
        for word in words:
            if _IS_UNSPACED.match(word):
                some = rows[:: -(-len(rows) // _PHRASE_TEXTS)]
                word = _phrase_around(word, "\n".join(self._texts[row] for row in some))
            if not any(_repeats(word, earlier) for earlier in picked):
                picked.append(word)
            if len(picked) == count:
                break
        return tuple(picked)


def name_of(terms: Sequence[str]) -> str:
    """Return a cluster's name, which is empty if it has no terms."""
    return ", ".join(terms[:_NAME_TERMS])


@functools.cache
def _token_pattern() -> str:
    """Match words, and where a script has no spaces each pair of adjacent characters.

    The default pattern would cut words at every combining mark, such as the vowels of Hindi.
    """
    marks = "".join(c for c in map(chr, range(0xFFFF)) if unicodedata.category(c)[0] == "M")
    letter = rf"(?:[^\W{_UNSPACED}]|[{marks}\u200c\u200d])"
    word = rf"[^\W\d_{_UNSPACED}]{letter}{{1,{_MAX_WORD - 1}}}"
    return rf"(?=([{_UNSPACED}]{{2}}|{word}))(?:[{_UNSPACED}]|{letter}+)"


def _phrase_around(pair: str, text: str) -> str:
    """Lengthen a `pair` of characters by those that nearly always stand beside it in `text`."""
    phrase, least = pair, max(2, _PHRASE_SHARE * text.count(pair))
    for pattern in ("{0}[{1}]", "[{1}]{0}"):
        while len(phrase) < _MAX_PHRASE:
            longer = Counter(re.findall(pattern.format(phrase, _UNSPACED), text)).most_common(1)
            if not longer or longer[0][1] < least:
                break
            phrase = longer[0][0]
    return phrase


def _repeats(a: str, b: str) -> bool:
    """Whether one term is the other with a short ending, or a part of the other's phrase."""
    short, long = sorted((a, b), key=len)
    if _IS_UNSPACED.match(short):
        return short in long
    return long.startswith(short) and len(long) - len(short) <= min(_MAX_ENDING, len(short) - 2)
