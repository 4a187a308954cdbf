"""Every Python example in the manual runs, and every link in it leads somewhere.

`make docs` runs the tutorials, so here only their links are checked.
"""

import importlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def name(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def examples(page):
    return [code for language, code in FENCED.findall(page.read_text()) if language == "python"]


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    """Those of its headings, as GitHub and the site spell them, and of its generated reference."""
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        yield re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")
    for module in re.findall(r"^::: (.*)", prose(page), re.MULTILINE):
        yield from (f"{module}.{public}" for public in importlib.import_module(module).__all__)


def broken_links(page):
    text = re.sub(r"`[^`]*`|\$\$.*?\$\$", "", prose(page), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", text):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=name(page), marks=[pytest.mark.slow] * (page.parent != ROOT))
        for page in PAGES
        if examples(page) and page.parent.name != "tutorials"
    ],
)
def test_examples_run(page):
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_resolve(page):
    assert not list(broken_links(page))


def test_broken_links_are_found(tmp_path):
    good = ["page.md", "./", "#why-log_mass-is-exact", "page.md#truncax.sample"]
    bad = ["gone.md", "../gone/", "#comment", "page.md#why", "page.md#truncax.gone"]
    page = tmp_path / "page.md"
    page.write_text(
        "# Why `log_mass` is exact?\n\n::: truncax\n\n```python\n# comment\nf[0](x)\n```\n"
        + " ".join(f"[`link`]({link})" for link in good + bad)
    )
    assert list(broken_links(page)) == bad
