"""Runs every experiment."""

import importlib
import pkgutil
from pathlib import Path


def names() -> list[str]:
    """The modules of this folder, without the demo, the benchmarks and private helpers."""
    modules = pkgutil.iter_modules([str(Path(__file__).parent)])
    return [module.name for module in modules if not (module.ispkg or module.name[0] == "_" or module.name == "demo")]


if __name__ == "__main__":
    for name in names():
        print(f"\n{f' {name} ':=^80}")
        importlib.import_module(f"experiments.{name}").main()
