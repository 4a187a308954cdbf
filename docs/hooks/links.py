"""The site holds only docs/, so a link to another file of the checkout becomes words."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.pages import Page

RELATIVE_LINK = re.compile(r"\[([^\[\]]+)\]\((\.\./[^)#\s]*)[^)\s]*\)")


def on_page_markdown(markdown: str, *, page: Page, config: MkDocsConfig, **_: object) -> str:
    docs = Path(config.docs_dir).resolve()

    def in_words(link: re.Match[str]) -> str:
        text, target = link[1], ((docs / page.file.src_uri).parent / link[2]).resolve()
        if target.is_relative_to(docs) or not target.exists():
            return link[0]  # MkDocs follows it, or fails the build.
        path = target.relative_to(docs.parent).as_posix()
        return text if text.strip("`/").lower() in path.lower() else f"{text} (`{path}`)"

    return RELATIVE_LINK.sub(in_words, markdown)
