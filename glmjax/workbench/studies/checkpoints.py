"""A folder of finished replicates. docs/studies.md describes the format."""

import hashlib
import io
import json
import os
import time
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from glmjax.errors import DataWarning, InputError, warn
from glmjax.likelihood.program import digest
from glmjax.workbench.studies.plans import Plan

_FORMAT, _VERSION = "glmjax study", 1
_SECONDS_BETWEEN_WRITES = (1.0, 60.0)


def _write(path: Path, content: bytes) -> None:
    """The file appears whole or not at all."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        error.add_note(f"The checkpoint could not write {path}. What it holds is sound, and the same call resumes.")
        raise
    finally:
        partial.unlink(missing_ok=True)


def identity(plan: Plan) -> dict[str, Any]:
    """All that a scenario's records depend on, but for the seed."""
    return {
        "scenario": plan.scenario.text,
        "generate": plan.generator.program.fingerprint,
        **{"analyse" if a.name is None else f"analysis {a.name!r}": a.program.fingerprint for a in plan.analyses},
        "results": [column for a in sorted(plan.analyses, key=lambda a: a.name or "") for column, _, _ in a.columns],
    }


class Checkpoint:
    """Making one only reads the folder, and refuses that of another study. `create` starts to write."""

    def __init__(self, folder: Any, seed: int, plans: Sequence[Plan]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder, not {folder!r}.")
        self._folder, self._seed = Path(folder).expanduser(), seed
        if any(plan.calls_back for plan in plans):
            raise InputError(
                "A checkpoint cannot tell whether a callback into Python has changed. Leave out one or the other."
            )
        entries = [entry.name for entry in self._folder.glob("[!.]*")]
        if self._folder.is_file() or (entries and "study.json" not in entries):
            raise InputError(f"{self._folder} is neither a checkpoint nor an empty folder. Choose another path.")
        study = {
            "format": _FORMAT,
            "version": _VERSION,
            "seed": seed,
            "grid names": sorted(plans[0].scenario.values),
            "analysis names": sorted(analysis.name or "" for analysis in plans[0].analyses),
        }
        self._descriptions = {self._folder / "study.json": study}
        self._check(self._folder / "study.json", "")
        for plan in plans:
            path = self._folder_of(plan) / "scenario.json"
            self._descriptions[path] = identity(plan)
            self._check(path, plan.scenario.place)

    def _folder_of(self, plan: Plan) -> Path:
        return self._folder / hashlib.sha256(plan.scenario.text.encode()).hexdigest()[:16]

    def _check(self, path: Path, place: str) -> None:
        if not path.exists():
            return
        advice = "It is left untouched. Choose another folder, or delete this one to start again."
        try:
            stored = dict(json.loads(path.read_bytes()))
        except (ValueError, TypeError):
            raise InputError(f"{path} is damaged, so the checkpoint's study is unknown. {advice}") from None
        for name, value in self._descriptions[path].items():
            if stored.get(name) == value:
                continue
            difference = f"its {name} is {stored.get(name)!r}, not {value!r}"
            if name.startswith(("generate", "analyse", "analysis '")):
                difference = f"the code or the constants of {name} differ{place} (as they may after an upgrade)"
            raise InputError(f"The checkpoint {self._folder} is of a different study: {difference}. {advice}")

    def create(self) -> None:
        for path, description in self._descriptions.items():
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                _write(path, json.dumps(description, indent=1).encode())

    def chunks(self, plan: Plan, records: np.ndarray) -> "Chunks":
        stamp = json.dumps({"seed": self._seed, **identity(plan)}, sort_keys=True)
        return Chunks(self._folder_of(plan), stamp, records)


class Chunks:
    """The files of one scenario, which fill `records` and are written from it."""

    def __init__(self, folder: Path, stamp: str, records: np.ndarray) -> None:
        self._folder, self._stamp, self._records = folder, stamp, records
        self._columns: tuple[str, ...] = records.dtype.names or ()
        self._unsaved: list[np.ndarray] = []
        self._began = self._due = time.monotonic()

    def _checksum(self, arrays: dict[str, np.ndarray]) -> str:
        return digest(self._stamp, *(arrays[name] for name in sorted(("replicate", *self._columns))))

    def _parsed(self, content: bytes) -> dict[str, np.ndarray] | None:
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as file:
                arrays = dict(file)
            return arrays if str(arrays["checksum"]) == self._checksum(arrays) else None
        except Exception:  # Damage can surface as nearly any error of the zip and array readers.
            return None

    def load(self) -> np.ndarray:
        """Fill in the records that are stored, and say which those are."""
        done = np.zeros(len(self._records), bool)
        for path in sorted(self._folder.glob("*.npz")):
            try:
                arrays = self._parsed(path.read_bytes())
            except FileNotFoundError:  # Another process found it damaged.
                continue
            if arrays is None:
                warn(f"The checkpoint's chunk {path} is damaged. Its replicates are computed again.", DataWarning)
                path.unlink(missing_ok=True)
                continue
            wanted = arrays["replicate"] < len(done)
            replicates = arrays["replicate"][wanted]
            for column in self._columns:
                self._records[column][replicates] = arrays[column][wanted]
            done[replicates] = True
        return done

    def add(self, replicates: np.ndarray) -> None:
        """Note that these records are finished. Writes grow rarer with time, to keep the files few."""
        self._unsaved.append(replicates)
        if (now := time.monotonic()) >= self._due:
            self._due = now + float(np.clip((now - self._began) / 50, *_SECONDS_BETWEEN_WRITES))
            self.save()

    def save(self) -> None:
        if not self._unsaved:
            return
        replicates = np.concatenate(self._unsaved).astype(np.int64)
        arrays: dict[str, Any] = {"replicate": replicates}
        arrays |= {column: self._records[column][replicates] for column in self._columns}
        content = io.BytesIO()
        np.savez(content, checksum=self._checksum(arrays), **arrays)
        _write(self._folder / f"{replicates[0]:010d}-{replicates[-1]:010d}.npz", content.getvalue())
        self._unsaved = []
