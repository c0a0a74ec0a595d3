import ast
from pathlib import Path

import glmjax as gj

PACKAGE = Path(gj.__file__).parent
LAYERS = [
    "errors",
    "datasets",
    "display",
    "jaxtools",
    "devices",
    "likelihood",
    "families",
    "model",
    "solvers",
    "inference",
    "fitting",
    "workbench",
]


def test_imports_run_one_way():
    checked = 0
    for layer in LAYERS:
        for path in [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]:
            tree = ast.parse(path.read_text())
            for node in ast.walk(tree):
                if not isinstance(node, ast.ImportFrom) or not node.module.startswith("glmjax"):
                    continue
                for alias in node.names:
                    other = f"{node.module}.{alias.name}".split(".")[1]
                    assert LAYERS.index(other) <= LAYERS.index(layer), (path, other)
                    checked += 1
    assert checked > 100
