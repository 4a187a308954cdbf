"""Turn $…$ and $$…$$ into MathML, which browsers set without a script or a web font."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
# latex2mathml writes these in ways that browsers do not space.
REPAIRS = {
    "<mi>&#x0007E;</mi>": "<mo>∼</mo>",
    "<mi>log</mi>": '<mo lspace="0.17em" rspace="0.17em">log</mo>',
    '"thinmathspace"': '"0.17em"',
}


def on_page_content(content: str, *, page: Page, **_: object) -> str:
    def typeset(formula: re.Match[str]) -> str:
        tag, latex = formula[1], html.unescape(formula[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := re.search(r"\\\w+", mathml):
            raise PluginError(f"{page.file.src_uri}: cannot typeset {unknown[0]} in {latex}")
        for written, meant in REPAIRS.items():
            mathml = mathml.replace(written, meant)
        return f'<{tag} class="arithmatex">{mathml}</{tag}>'

    return FORMULA.sub(typeset, content)
