"""A study's checkpoint: a folder of finished chunks, from which it resumes. docs/reference/formats.md has the format.

An upgrade of glmjax or JAX, or another kind of device, changes the traced code. Then the results must tell whether a
checkpoint is of this study.
"""

import hashlib
import io
import json
import os
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np

from glmjax.backend import tuning
from glmjax.errors import DataWarning, InputError, warn
from glmjax.jaxtools.values import digest
from glmjax.solvers.status import Status
from glmjax.workbench.studies.plans import Plan

_SECONDS_BETWEEN_WRITES = (1.0, 60.0)
REPLICATES_TO_REPEAT = 512
_TOLERANCE = 1e-4  # of a result's spread over the replicates
_FORMAT, _VERSION = "glmjax study", 1
_ADVICE = "It is left untouched. Choose another folder, or delete this one to start again."


def _rename_unless_taken(source: Path, target: Path) -> None:
    try:
        os.link(source, target)
    except FileExistsError:
        pass
    except OSError:  # Some file systems have no hard links. There the file is empty for a moment.
        with suppress(FileExistsError):
            target.touch(exist_ok=False)
            os.replace(source, target)


def write_whole(path: Path, content: bytes, overwrite: bool = True) -> None:
    """Write a file that appears whole or not at all. Without `overwrite`, the first of several writers wins."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with open(partial, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        (os.replace if overwrite else _rename_unless_taken)(partial, path)
    except OSError as error:
        error.add_note(f"The checkpoint could not write {path}. What it holds is sound, and the same call resumes.")
        raise
    finally:
        partial.unlink(missing_ok=True)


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

    def _files(self) -> Iterator[tuple[Path, dict[str, np.ndarray] | None]]:
        """Yield each file with its arrays, or with None if it is damaged."""
        for path in sorted(self._folder.glob("*.npz")):
            try:
                yield path, self._parsed(path.read_bytes())
            except FileNotFoundError:  # Another process found it damaged.
                continue

    def first(self, most: int) -> dict[str, np.ndarray]:
        """Return the arrays of the first replicates that are stored, if any are. It changes no file."""
        parts: list[dict[str, np.ndarray]] = []
        for _, arrays in self._files():
            parts += [arrays] if arrays else []
            if sum(len(part["replicate"]) for part in parts) >= most:
                break
        names = ("replicate", *self._columns) if parts else ()
        return {name: np.concatenate([part[name] for part in parts])[:most] for name in names}

    def load(self) -> np.ndarray:
        """Fill in the records that are stored, and say which those are."""
        done = np.zeros(len(self._records), bool)
        for path, arrays in self._files():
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
        """Write the finished records that are not yet in a file."""
        if not self._unsaved:
            return
        replicates = np.concatenate(self._unsaved).astype(np.int64)
        arrays: dict[str, Any] = {"replicate": replicates}
        arrays |= {column: self._records[column][replicates] for column in self._columns}
        content = io.BytesIO()
        np.savez(content, checksum=self._checksum(arrays), **arrays)
        write_whole(self._folder / f"{replicates[0]:010d}-{replicates[-1]:010d}.npz", content.getvalue())
        self._unsaved = []


@cache
def _source() -> str:
    files = sorted(Path(str(resources.files("glmjax"))).rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


def software() -> str:
    """Return a hash of what shapes traced code: JAX's version, glmjax's source, and the tuning for the device."""
    return hashlib.sha256(f"{jax.__version__} {_source()} {tuning.on_cpu()}".encode()).hexdigest()[:16]


def first_difference(plan: Plan, stored: dict[str, np.ndarray]) -> str | None:
    """Compute the stored replicates again, and say in words where they differ."""
    replicates, (size, compute) = stored["replicate"], plan.prepare()
    fresh = np.concatenate([compute(part) for part in np.split(replicates, range(size, len(replicates), size))])
    for output in plan.outputs:
        status = stored[f"{output.name}.status"] if "status" in output.fields else np.zeros(len(replicates))
        for field in output.fields:
            # Where a fit that failed came to a stop means nothing.
            rows = np.flatnonzero((status == Status.CONVERGED) | (field == "status"))
            old, new = (records[f"{output.name}.{field}"][rows].astype(float) for records in (stored, fresh))
            if old.shape != new.shape:
                return f"the shape of {output.name}.{field}"
            spread = np.ma.filled(np.ma.masked_invalid(old).std(0), 0) if len(rows) else 0
            differs = ~np.isclose(old, new, rtol=1e-9, atol=_TOLERANCE * spread, equal_nan=True)
            if differs.any():
                return f"{output.name}.{field} of replicate {replicates[rows[np.argwhere(differs)[0, 0]]]}"
    return None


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
