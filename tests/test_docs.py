"""The README's example is true, and the reference is whole. `make docs` runs the manual's examples."""

import inspect
import re
from pathlib import Path

import pytest

import glmjax as gj

ROOT = Path(__file__).parents[1]


def test_the_readme_shows_the_output_of_its_example(capsys):
    code, output = re.findall(r"^```(?:python|text)\n(.*?)^```", (ROOT / "README.md").read_text(), re.M | re.S)
    exec(code, {"__name__": "example"})
    assert capsys.readouterr().out == output


@pytest.mark.parametrize("name", ["README.md", "CONTRIBUTING.md", "experiments/README.md"])
def test_links_outside_the_site_lead_somewhere(name):
    page = ROOT / name
    for target in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / target).exists(), target


def test_every_public_name_is_in_the_reference():
    reference = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.md"))
    assert not set(gj.__all__) - set(re.findall(r"^::: glmjax\.(\w+)", reference, re.M))
    assert all(getattr(gj, name).__doc__ for name in gj.__all__)
    for kind in (gj.Fit, gj.Family):
        for name in dir(kind):
            assert name.startswith(("_", "tree_")) or inspect.getdoc(inspect.getattr_static(kind, name)), name
