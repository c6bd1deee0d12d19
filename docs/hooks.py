"""MkDocs hooks: pages made from files outside docs/, and the reference of the public names.

Links are written to work in the repository, and are turned here into those of the site.
"""

from __future__ import annotations

import inspect
import itertools
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import torchdp

ROOT = Path(__file__).parents[1]
COPIES = {
    "index.md": "README.md",
    "contributing.md": "CONTRIBUTING.md",
    "changelog.md": "CHANGELOG.md",
}
LOCAL_LINK = re.compile(r"\[(?P<text>[^][]*)\]\((?![a-z]+:)(?P<path>[^)#\s]+)(?P<anchor>#[^)]*)?\)")


class GroupedParameters(griffe.Extension):
    """Keep an entry such as ``device, progress`` whole.

    The parser would split it, and give each name the type and the default of the first.
    """

    def on_function_instance(self, *, func: griffe.Function, **_: object) -> None:
        for section in func.docstring.parsed if func.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                section.value = [*self._regrouped(section.value, func.docstring.value)]

    def _regrouped(self, parameters: list, text: str) -> Iterator[griffe.DocstringParameter]:
        for _, group in itertools.groupby(parameters, lambda each: each.description):
            first, *others = group
            names = ", ".join(each.name for each in (first, *others))
            if others and names in text:
                typed = f"{names} :" in text
                first.name, first.value = names, None
                first.annotation, others = first.annotation if typed else None, []
            yield from (first, *others)


def public_names(module: ModuleType, kind=callable) -> list[str]:
    names = (name for name in module.__all__ if kind(getattr(module, name)))
    return [f"{module.__name__}.{name}" for name in sorted(names, key=str.lower)]


def reference_pages() -> dict[str, str]:
    def page(title: str, names: list[str], options: str = "{}") -> str:
        return "\n\n".join([f"# {title}", *(f"::: {n}\n    options: {options}" for n in names)])

    shared = "Every clustering also has `labels`, `n_clusters` and `sizes`: see [API](../api.md)."
    with_signature = "{merge_init_into_class: true}"
    return {
        "reference/functions.md": page("Functions", public_names(torchdp, inspect.isfunction)),
        "reference/classes.md": page(
            f"Results and metrics\n\n{shared}", public_names(torchdp, inspect.isclass)
        ),
        "reference/nn.md": page("torchdp.nn", public_names(torchdp.nn), with_signature),
        "reference/scores.md": page("torchdp.scores", public_names(torchdp.scores)),
        "reference/estimators.md": page(
            "torchdp.estimators", public_names(torchdp.estimators), with_signature
        ),
        "reference/plot.md": page("torchdp.plot", public_names(torchdp.plot)),
    }


def examples_page() -> str:
    scripts = sorted((ROOT / "examples").glob("*.py"))
    parts = (f"## {path.stem}\n\n```python\n{path.read_text('utf-8')}```" for path in scripts)
    return "\n\n".join(["# Examples", "The scripts in `examples/`.", *parts])


def site_link(link: re.Match, page: str) -> str:
    """Point a link of `page` at its target in the site. Other source files are only named."""
    source = COPIES.get(page, f"docs/{page}")
    target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link["path"]))
    anchor, copied = link["anchor"] or "", {path: name for name, path in COPIES.items()}
    if target in copied:
        target = copied[target]
    elif target.startswith("docs/"):
        target = target.removeprefix("docs/")
    elif target.partition("/")[0] == "examples":
        target, anchor = "examples.md", f"#{Path(target).stem}"
    else:
        return link["text"] if (ROOT / target).exists() else link[0]
    return f"[{link['text']}]({posixpath.relpath(target, posixpath.dirname(page) or '.')}{anchor})"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {name: (ROOT / path).read_text("utf-8") for name, path in COPIES.items()}
    for name, content in {**pages, **reference_pages(), "examples.md": examples_page()}.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    return LOCAL_LINK.sub(lambda link: site_link(link, page.file.src_uri), markdown)
