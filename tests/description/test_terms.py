"""The terms of a cluster, in several scripts."""

import numpy as np
import pytest

from torchdp.description.terms import Vocabulary


def terms(*clusters, count=3):
    labels = np.repeat(np.arange(len(clusters)), [len(texts) for texts in clusters])
    texts = [text for each in clusters for text in each]
    return Vocabulary(texts).terms(labels, len(clusters), count)


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        (["Der {} ist da", "Wo ist der {}", "der {}"], ["bahnhof", "käse"]),
        (["где мой {}", "это мой {}"], ["поезд", "чемодан"]),
        (["यह {} है", "मेरी {} कहाँ है"], ["किताब", "रेलगाड़ी"]),
        (["أين {} الآن", "هذا {}"], ["القِطَار", "الكتاب"]),
        (["{} 어디", "여기 {}"], ["기차역", "도서관"]),
        (["我喜欢{}。", "{}很难吗", "关于{}的书"], ["机器学习", "天气预报"]),
        (["{}が好き", "この{}は高い", "新しい{}を買う"], ["コンピュータ", "自転車"]),
        (["ฉันชอบ{}มาก", "{}อยู่ที่ไหน", "ไป{}กัน"], ["โรงเรียน", "ทะเล"]),
        (["我用{}写", "{}很快"], ["python", "rust"]),
    ],
)
def test_the_first_term_is_the_whole_word_that_differs(frames, words):
    found = terms(*([frame.format(word) for frame in frames] * 2 for word in words))
    assert [each[0] for each in found] == words
    for first, *others in found:
        assert not any(other in first for other in others)


def test_a_word_counts_once_in_a_text():
    assert terms(["spam " * 50, "tea", "tea"], ["bus"] * 3)[0] == ("tea", "spam")


def test_a_word_that_is_commoner_elsewhere_is_no_term():
    assert terms(["tea bus", "tea", "tea"], ["bus"] * 3)[0] == ("tea",)


def test_english_stop_words_come_late_but_can_name():
    assert terms(["about tea", "about tea", "about"], ["two"] * 3) == [("tea", "about"), ("two",)]


def test_an_ending_makes_no_new_term():
    texts = ["card cards", "card cards", "card cardinal"]
    assert terms(texts, ["bus"] * 3)[0] == ("card", "cardinal")


def test_noise_has_no_terms_and_a_long_word_is_cut():
    found = Vocabulary(["junk", "x" * 500, "tea"]).terms(np.array([-1, 0, 1]), 2)
    assert found == [("x" * 40,), ("tea",)]
