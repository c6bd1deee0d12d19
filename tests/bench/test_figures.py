"""The manual's pictures can be drawn, and the charts show today's tables."""

import json

import pytest
from PIL import Image

from bench import figures


@pytest.mark.parametrize("name", figures.CHARTS)
def test_a_chart_shows_its_table(name, tmp_path):
    figures.draw(name, tmp_path)
    with (
        Image.open(tmp_path / f"{name}.png") as fresh,
        Image.open(figures.DOCS / "images" / f"{name}.png") as kept,
    ):
        drawn, stored = (json.loads(image.info["Description"]) for image in (fresh, kept))
    assert stored == drawn, f"The table has changed. Run: python -m bench.figures {name}"


def test_the_method_is_drawn():
    assert all(ax.collections for ax in figures.method().axes)


def test_a_table_is_found_by_its_header(tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "DOCS", tmp_path)
    (tmp_path / "a.md").write_text("| n | s |\n|-|-|\n| 1 | 2 |\n\n| n | t |\n|-|-|\n| 3,000 | |\n")
    assert figures.table("a.md", "n", "t") == [["n", "t"], ["3,000", ""]]
    assert figures.number("3,000 (4)") == 3000
    with pytest.raises(ValueError, match=r"a\.md has no table"):
        figures.table("a.md", "m")
