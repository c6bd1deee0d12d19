"""The manual's code runs, and its links lead somewhere."""

import re
import sys
import textwrap
from pathlib import Path
from urllib.parse import unquote

import pytest
import torch

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(
    r"(?P<excuse><!-- not run: \S[^\n]*-->\s*)?"
    r"^ *```(?P<language>\w*)[^\n]*\n(?P<code>.*?)^ *```",
    re.MULTILINE | re.DOTALL,
)
LINK = re.compile(r'\]\(([^)\s]+)[^)]*\)|(?:src|href)="([^"]+)"|^\[[^]]+\]: (\S+)', re.MULTILINE)


def python_blocks(page):
    """Yield each block to run, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text(encoding="utf-8")
    for fence in FENCE.finditer(text):
        if fence["language"] == "python" and not fence["excuse"]:
            yield "\n" * text.count("\n", 0, fence.start("code")) + textwrap.dedent(fence["code"])


def prose(page):
    return FENCE.sub("", page.read_text(encoding="utf-8"))


def anchors(page):
    """The anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", text.strip().lower()).replace(" ", "-") for text in headings}


def broken_links(page):
    for link in map("".join, LINK.findall(re.sub(r"`[^`\n]*`", "", prose(page)))):
        if re.match(r"[a-z]+:", link):
            continue
        path, _, anchor = unquote(link).partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (
            anchor and target.suffix == ".md" and anchor not in anchors(target)
        ):
            yield link


def name(page):
    return page.relative_to(ROOT).as_posix()


@pytest.mark.parametrize("page", [page for page in PAGES if any(python_blocks(page))], ids=name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace = {"__name__": "__main__"}
    try:
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            for code in python_blocks(page):
                exec(compile(code, str(page), "exec"), namespace)
    finally:
        if pyplot := sys.modules.get("matplotlib.pyplot"):
            pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    assert not list(broken_links(page))


def test_the_checks_see_what_they_should(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# A `name`, too\n```python\na = f[0](1)\n```\n"
        "<!-- not run: needs a GPU -->\n```python\nb = 2\n```\n```sh\nc\n```\n"
        "- item\n  ```python\n  d = 4\n  ```\n"
        "[good](#a-name-too) [bad](page.md#other) ![gone](x.png) [web](https://example.org)\n"
    )
    assert list(python_blocks(page)) == ["\n\na = f[0](1)\n", "\n" * 13 + "d = 4\n"]
    assert list(broken_links(page)) == ["page.md#other", "x.png"]
