"""The examples in the README and the docs run, and the docs name what exists."""

import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import glmjax as gj

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.stem)
def test_examples_run(page, capsys):
    matplotlib.use("Agg")
    namespace = {"__name__": "example"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), namespace)
    if page.name == "README.md":
        assert capsys.readouterr().out == blocks(page, "text")[0]


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


def test_every_public_name_is_documented():
    reference = (ROOT / "docs/reference.md").read_text()
    for name in gj.__all__:
        assert f"`gj.{name}`" in reference and getattr(gj, name).__doc__, name
    for kind in (gj.Fit, gj.Family):
        for name, member in vars(kind).items():
            if not name.startswith(("_", "tree_")):
                assert f"`{name}" in reference and inspect.getdoc(member), name
