"""A MkDocs hook that runs the manual's examples, so that the site shows their own output and pictures.

The `python` blocks of a page run in order, in one namespace. What a block prints takes the place of the `text` block
under it, and its figures take the place of the pictures linked under that. An error stops the build, and so does a
warning that the stored output does not show. With REFRESH=1 the copies in docs/ are rewritten too. With
PAGES="tutorial lasso" only those pages are run, and the others keep their stored output.
"""

import contextlib
import io
import os
import re
import textwrap
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import pyplot
from mkdocs.exceptions import PluginError
from mkdocs.plugins import get_plugin_logger
from mkdocs.structure.files import File
from PIL import Image

EXAMPLE = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?"
    r"(?P<links>(?:\n!\[[^\]]*\]\(pictures/[\w-]+\.png\)\n)*)",
    re.MULTILINE | re.DOTALL,
)
TABLES = ("display.width", 100, "display.max_columns", 20, "display.precision", 4)
log = get_plugin_logger("examples")


def printed(code: str, namespace: dict, stored: str) -> str:
    """Run an example, and give what it prints, after the warnings that its stored output expects."""
    with contextlib.redirect_stdout(io.StringIO()) as output, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with pd.option_context(*TABLES), np.printoptions(suppress=True):
            exec(compile(code, "<example>", "exec"), namespace)
    for warning in caught:
        if warning.category.__name__ not in stored:
            raise warning.message
    text = "\n".join([*(textwrap.fill(f"{w.category.__name__}: {w.message}", 90) for w in caught), output.getvalue()])
    return "".join(f"{line.rstrip()}\n" for line in text.rstrip().splitlines())


def drawn() -> list[bytes]:
    """Close the open figures, and give them as small PNG files."""
    pictures = []
    for number in pyplot.get_fignums():
        full, small = io.BytesIO(), io.BytesIO()
        pyplot.figure(number).savefig(full, dpi=100, bbox_inches="tight")
        Image.open(full).convert("RGB").quantize(dither=Image.Dither.NONE).save(small, "png", optimize=True)
        pictures.append(small.getvalue())
    pyplot.close("all")
    return pictures


def run_page(text: str, name: str) -> tuple[str, dict[str, bytes]]:
    """The page with its examples' output, and their pictures by path."""
    namespace, pictures = {"__name__": "example"}, {}

    def run(example: re.Match) -> str:
        line = text.count("\n", 0, example.start()) + 1
        try:
            output = printed(example["code"], namespace, example["output"] or "")
        except Exception as error:
            raise PluginError(f"The example at docs/{name}:{line} failed with {error!r}") from error
        paths, figures = re.findall(r"\((pictures/.*?)\)", example["links"]), drawn()
        if len(paths) != len(figures):
            raise PluginError(f"The example at docs/{name}:{line} draws {len(figures)} pictures and links {len(paths)}")
        pictures.update(zip(paths, figures))
        return f"```python\n{example['code']}```\n" + (output and f"\n```text\n{output}```\n") + example["links"]

    return EXAMPLE.sub(run, text), pictures


def on_files(files, config):
    matplotlib.use("Agg")
    for page in files.documentation_pages():
        if page.name not in os.environ.get("PAGES", page.name).split():
            continue
        text, pictures = run_page(page.content_string, page.src_uri)
        if os.environ.get("REFRESH"):
            for path, content in {page.src_uri: text.encode(), **pictures}.items():
                Path(config.docs_dir, path).write_bytes(content)
        elif text != page.content_string:
            log.info(f"The output stored in docs/{page.src_uri} differs from today's: make docs REFRESH=1")
        page.content_string = text
        for path, content in pictures.items():
            if stored := files.get_file_from_path(path):
                files.remove(stored)
            picture = File(path, None, config.site_dir, config.use_directory_urls)
            picture.content_bytes = content
            files.append(picture)
    return files
