"""Run each tutorial, and put what an example prints and plots below it.

An exception or a warning fails the build.
"""

import contextlib
import html
import io
import re
import time
import warnings
from collections.abc import Iterator
from pathlib import PurePosixPath

import matplotlib.pyplot as plt
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File, Files

EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
log = get_plugin_logger("tutorials")


def on_files(files: Files, *, config: MkDocsConfig) -> None:
    plt.switch_backend("agg")
    for page in files.documentation_pages():
        if page.src_uri.startswith("tutorials/"):
            start = time.perf_counter()
            page.content_string = with_results(page, files, config)
            log.info(f"Ran {page.src_uri} in {time.perf_counter() - start:.0f} s")


def with_results(page: File, files: Files, config: MkDocsConfig) -> str:
    source, uri = page.content_string, PurePosixPath(page.src_uri)
    namespace: dict[str, object] = {"__name__": "tutorial"}

    def followed_by_results(example: re.Match[str]) -> str:
        line = source.count("\n", 0, example.start(1))
        # The blank lines make a traceback point into the page.
        printed = run("\n" * line + example[1], str(page.abs_src_path), namespace)
        parts = [example[0]]
        if printed:
            parts.append(f'<pre class="printed"><code>{html.escape(printed)}</code></pre>')
        for index, (description, png) in enumerate(take_figures()):
            image = uri.with_name(f"{uri.stem}-{line}-{index}.png")
            files.append(File.generated(config, str(image), content=png))
            parts.append(f"![{description}]({image.name})")
        return "\n\n".join(parts)

    return EXAMPLE.sub(followed_by_results, source)


def run(code: str, path: str, namespace: dict[str, object]) -> str:
    with (
        warnings.catch_warnings(action="error"),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        exec(compile(code, path, "exec"), namespace)
    return printed.getvalue().rstrip()


def take_figures() -> Iterator[tuple[str, bytes]]:
    for figure in map(plt.figure, plt.get_fignums()):
        png = io.BytesIO()
        with warnings.catch_warnings(action="error"):
            figure.savefig(png, format="png", dpi=150)
        plt.close(figure)
        yield "; ".join(filter(None, (axes.get_title() for axes in figure.axes))), png.getvalue()
