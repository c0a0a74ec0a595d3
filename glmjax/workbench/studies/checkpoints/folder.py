"""A checkpoint is a folder of finished replicates. docs/reference/formats.md describes the format."""

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glmjax.errors import DataWarning, InputError, warn
from glmjax.workbench.studies.checkpoints.chunks import Chunks, write_whole
from glmjax.workbench.studies.checkpoints.upgrades import REPLICATES_TO_REPEAT, first_difference, software
from glmjax.workbench.studies.execution.plans import Plan

_FORMAT, _VERSION = "glmjax study", 1
_ADVICE = "It is left untouched. Choose another folder, or delete this one to start again."


def _read(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    try:
        return dict(json.loads(path.read_bytes()))
    except (ValueError, TypeError):
        raise InputError(f"{path} is damaged, so the checkpoint's study is unknown. {_ADVICE}") from None


def identity(plan: Plan) -> dict[str, Any]:
    """Return all that a scenario's records depend on, but for the seed."""
    return {
        "scenario": plan.scenario.text,
        "generate": plan.generator.computation.fingerprint,
        **{"analyse" if a.name is None else f"analysis {a.name!r}": a.computation.fingerprint for a in plan.analyses},
        "results": [column for a in sorted(plan.analyses, key=lambda a: a.name or "") for column, _, _ in a.columns],
    }


class Checkpoint:
    """A checkpoint is a study's folder. Making one only reads it, and refuses another study's. `create` writes."""

    def __init__(self, folder: Any, seed: int, plans: Sequence[Plan]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder, self._seed = Path(folder).expanduser(), seed
        if any(plan.calls_back for plan in plans):
            raise InputError(
                "A checkpoint cannot tell whether a callback into Python has changed. Leave out one or the other."
            )
        if self._folder.is_file() or (any(self._folder.glob("[!.]*")) and not (self._folder / "study.json").exists()):
            raise InputError(f"{self._folder} is neither a checkpoint nor an empty folder. Choose another path.")
        study = {
            "format": _FORMAT,
            "version": _VERSION,
            "seed": seed,
            "grid names": sorted(plans[0].scenario.values),
            "analysis names": sorted(analysis.name or "" for analysis in plans[0].analyses),
        }
        stored = _read(self._folder / "study.json")
        self._require_same(stored, study, "")
        self._missing: dict[Path, dict[str, Any]] = {self._folder / "study.json": study} if stored is None else {}
        self._stamps: dict[str, str] = {}
        repeated = sum(map(self._admit, plans))
        if repeated:
            warn(
                f"Another version of glmjax or JAX, or another kind of device, wrote the checkpoint {self._folder}, so "
                f"its code cannot be compared with this study's. {repeated:,} of its replicates were computed again "
                "and agree, so it is used.",
                DataWarning,
            )

    def _folder_of(self, plan: Plan) -> Path:
        return self._folder / hashlib.sha256(plan.scenario.text.encode()).hexdigest()[:16]

    def _admit(self, plan: Plan) -> int:
        """Refuse a scenario that was stored with other code. Gives how many replicates it took to tell."""
        folder, place, own = self._folder_of(plan), plan.scenario.place, identity(plan)
        paths = folder / "scenario.json", folder / f"{software()}.json"
        first, since_upgrade = map(_read, paths)
        # Written in the reverse order, so that a rival who sees the first file sees the second too.
        self._missing |= {path: own for path, found in ((paths[1], since_upgrade), (paths[0], first)) if found is None}
        self._stamps[plan.scenario.text] = json.dumps({"seed": self._seed, **(first or own)}, sort_keys=True)
        if since_upgrade is not None or first in (None, own):
            self._require_same(since_upgrade, own, place)
            return 0
        self._require_same(first, {name: own[name] for name in ("scenario", "results")}, place)
        stored = self.chunks(plan, np.zeros(0, plan.record)).first(REPLICATES_TO_REPEAT)
        if stored and (difference := first_difference(plan, stored)):
            raise self._refusal(f"{difference}{place} now comes out otherwise")
        return len(stored["replicate"]) if stored else 0

    def _require_same(self, stored: dict[str, Any] | None, own: dict[str, Any], place: str) -> None:
        for name, value in own.items():
            if stored is None or stored.get(name) == value:
                continue
            if name.startswith(("generate", "analyse", "analysis '")):
                raise self._refusal(f"the code or the constants of {name} differ{place}")
            raise self._refusal(f"its {name} is {stored.get(name)!r}, not {value!r}")

    def _refusal(self, difference: str) -> InputError:
        return InputError(f"The checkpoint {self._folder} is of a different study: {difference}. {_ADVICE}")

    def create(self) -> None:
        """Write the descriptions that were missing. If another study got there first, it must be the same."""
        for path, description in self._missing.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, json.dumps(description, indent=1).encode(), overwrite=False)
            self._require_same(_read(path), description, "")

    def chunks(self, plan: Plan, records: np.ndarray) -> Chunks:
        """Return the files of one scenario, which fill `records` and are written from it."""
        return Chunks(self._folder_of(plan), self._stamps[plan.scenario.text], records)
