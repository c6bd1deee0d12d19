"""The explorer's page in headless Chromium, used as a person would use it."""

import io
import os

import numpy as np
import pytest
from matplotlib.colors import to_rgb
from PIL import Image
from plotly.offline import get_plotlyjs

import torchdp
from tests.plot.test_page import data_of
from tests.samples import blobs
from torchdp import plot
from torchdp.plot import page, page_data

pytest.importorskip("selenium")
from tests.plot.browser import Browser, is_installed

# Four themes of four topics each.
Y = np.arange(480) % 16
_rng = np.random.default_rng(0)
_CENTERS = 3 * _rng.normal(size=(4, 32))[np.arange(16) // 4] + _rng.normal(size=(16, 32))
X = _CENTERS[Y] + 0.5 * _rng.normal(size=(480, 32))
THEMES = ["food", "travel", "music", "sport"]
TEXTS = [f"{THEMES[y // 4]} topic{y:x} #{row};" for row, y in enumerate(Y)]
TYPED = "</script><!--<script> <img src=x onerror=\"alert('$data')\"> &amp; <b>%{x}</b> \\u003c"


@pytest.fixture(scope="module")
def chromium():
    if not is_installed() and not os.environ.get("CI"):
        pytest.skip("needs chromium and chromedriver")
    browser = Browser()
    yield browser
    browser.driver.quit()


@pytest.fixture
def browser(chromium):
    """The browser, whose last page must have run with no error and asked for nothing."""
    yield chromium
    assert chromium.errors() == [] and chromium.requests() == [chromium.driver.current_url]


@pytest.fixture(scope="module")
def topics(tmp_path_factory):
    result, path = torchdp.stclu(X, n_clusters=4), tmp_path_factory.mktemp("page") / "page.html"
    columns = {"parity": [None if row == 1 else ["even", "odd"][row % 2] for row in range(480)]}
    plot.explorer(result, path, texts=TEXTS, columns=columns)
    return result, result.layout(), path


def color_at(browser, point):
    """Return the screen's color at a point of the map, with nothing on top of it."""
    browser.run("byId('names').hidden = true")
    browser.mouse("Moved", (0, 0))
    screen = Image.open(io.BytesIO(browser.driver.get_screenshot_as_png())).convert("RGB")
    return np.array(screen.getpixel(tuple(map(int, browser.pixel(point))))) / 255


def test_hover_click_and_search(browser, topics):
    result, points, path = topics
    browser.open(path)
    assert browser.texts("h1") == ["4 clusters in 480 rows"] and not browser.texts("#tip")
    browser.hover(points[7])
    assert browser.texts("#tip .text, #tip .values") == [TEXTS[7], "parity: odd"]

    browser.drag(*[browser.pixel(points[7])] * 2)  # a click
    assert browser.texts("h2")[0].startswith("travel")
    assert browser.texts(".row .text")[0] == TEXTS[7]
    others = np.flatnonzero(result.labels != result.labels[7])
    clear = others[torchdp.knn(points, 1).distances[others, 0].argmax()]  # no point covers it
    browser.hover(points[clear])
    assert browser.texts("#tip .text") == [TEXTS[clear]]
    browser.click(".about .link")
    browser.click(".cluster", 2)
    assert browser.texts(".row .text")[:3] == [TEXTS[row] for row in result.exemplars(3)[2]]
    browser.click(".more")
    assert set(browser.texts(".row .text")) == set(np.array(TEXTS)[result.labels == 2])

    browser.click(".about .link")
    browser.search("TOPICa ")
    assert browser.texts("#count") == ["30 rows match"]
    assert set(browser.texts(".row .text")) == set(TEXTS[10::16])
    browser.hover(points[7])
    assert not browser.texts("#tip") and color_at(browser, points[7]).min() > 0.8  # pale
    assert color_at(browser, points[10]).min() < 0.5
    browser.search("nothing (like this")
    assert browser.texts("#count") == ["0 rows match"] and not browser.texts(".row")


def test_names_follow_zoom_and_pan(browser, topics):
    _, points, path = topics
    browser.open(path)
    themes = browser.texts("#names span")
    assert sorted(name.partition(",")[0] for name in themes) == sorted(THEMES)
    before, start = browser.find("#names span").rect, browser.pixel(points[0])
    browser.drag(start, (start[0] + 30, start[1] + 20))
    after = browser.find("#names span").rect
    assert [after[axis] - before[axis] for axis in "xy"] == pytest.approx([30, 20], abs=1)
    assert not browser.texts("h2")  # a drag is no click
    for _ in range(12):
        browser.mouse("Wheel", browser.pixel(points[0]), deltaX=0, deltaY=-100)
    browser.settle()
    assert "topic0, food" in browser.texts("#names span")
    browser.hover(points[0])
    assert browser.texts("#tip .text") == [TEXTS[0]]
    browser.click("#zoom-all")
    assert browser.texts("#names span") == themes


def test_colors_in_a_narrow_window(browser, topics):
    result, points, path = topics
    browser.open(path)
    browser.resize(360, 640)
    browser.settle()
    assert browser.run("return document.documentElement.scrollWidth") == 360
    stage, panel = browser.find("#stage").rect, browser.find("#panel").rect
    assert stage["width"] == 360 and min(stage["height"], panel["height"]) > 200
    assert all(0 < browser.pixel(points[row])[0] < 360 for row in range(16))
    palette = data_of(path)["palette"]
    row = np.flatnonzero(result.labels == 3)[0]
    assert color_at(browser, points[row]) == pytest.approx(to_rgb(palette[3]), abs=0.2)
    browser.color_by(1)
    assert browser.texts("#legend button") == ["even", "odd", "(missing)"]
    browser.click("#legend button", 1)
    assert browser.texts("#count") == ["239 rows match"]
    assert color_at(browser, points[3]) == pytest.approx(to_rgb(palette[1]), abs=0.2)


def test_text_stays_text(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(page_data, "name_of", lambda terms: TYPED)  # no term has such characters
    x = np.r_[blobs(60, k=1)[0], np.full((1, 8), 99)]
    result = torchdp.stclu(x, noise=True)
    texts = [TYPED, "", None, "long" * 9999, "\0\u2028\ud800", *["天气"] * 56]
    images = np.zeros((61, 8, 8))
    path = tmp_path / "page.html"
    plot.explorer(result, path, texts=texts, images=images, columns={TYPED: [TYPED] * 61})
    browser.open(path)
    assert browser.texts(".cluster .name") == [TYPED, "noise"]
    assert browser.texts("#names span") == [TYPED]
    assert browser.texts("#notes") == ["Texts are cut at 10,000 characters."]
    browser.color_by(1)
    assert browser.texts("#legend button") == [TYPED]
    assert browser.find("#color option", 1).get_property("textContent") == f"Color: {TYPED}"
    points = result.layout()
    browser.hover(points[0])
    assert browser.texts("#tip .text, #tip .values") == [TYPED, f"{TYPED}: {TYPED}"]
    assert browser.find("#tip img").get_property("naturalWidth") == 8
    browser.hover(points[3])
    assert browser.find("#tip").rect["height"] < 500
    browser.click(".cluster", 1)
    assert len(browser.texts(".row")) == (result.labels < 0).sum()
    assert len(browser.driver.find_elements("css selector", "script, b")) == 4


def test_5000_clusters_without_texts(browser, tmp_path):
    path = tmp_path / "page.html"
    plot.explorer(torchdp.stclu(X[:1]), path)
    k, names = 5000, [f"cluster {at}" for at in range(5000)]
    x, y = np.random.default_rng(0).normal(size=(2, k)).tolist()
    data = data_of(path) | {"x": x, "y": y, "names": names, "levels": [list(zip(names, x, y))]}
    data |= {"rows": [*range(k)], "labels": [*range(k)], "sizes": [1] * k}
    path.write_text(page._filled(data, get_plotlyjs()), "utf-8")
    browser.open(path)
    assert len(browser.texts(".cluster")) == 200 and 20 < len(browser.texts("#names span")) <= 80
    browser.search("cluster 4999")
    browser.click(".cluster")
    assert browser.texts("h2") == ["cluster 4999"]
