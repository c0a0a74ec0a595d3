"""The modules that pickles of earlier releases name, and where what they held stands today.

A pickle names a class or a function by its module. When such a module moves, its old name goes in this table.
"""

import sys
from collections.abc import Sequence
from functools import partial
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

_FORMULAS = ("arithmetic", "encoder", "expression", "factors", "functions", "response", "syntax", "table")
_MOVED = {
    "glmjax.fitting.analysis": "glmjax.results",
    "glmjax.fitting.analysis.pairs": "glmjax.results.tests",
    "glmjax.fitting.formulas": "glmjax.formulas",
    **{f"glmjax.fitting.formulas.{name}": f"glmjax.formulas.{name}" for name in _FORMULAS},
    "glmjax.fitting.nested_tests": "glmjax.results.tests",
    "glmjax.fitting.results": "glmjax.results",
    "glmjax.fitting.results.distribution": "glmjax.results.distribution",
    "glmjax.fitting.results.profiles": "glmjax.results.profiles",
    "glmjax.fitting.storage": "glmjax.results.storage",
}


class _OldNames(MetaPathFinder, Loader):
    """Imports an old name as an empty module, which looks each attribute up in the new one."""

    def find_spec(self, name: str, path: Sequence[str] | None, target: ModuleType | None = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = partial(getattr, import_module(_MOVED[module.__name__]))


sys.meta_path.append(_OldNames())
