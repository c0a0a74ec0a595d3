"""Chunks are the files of a checkpoint that hold one scenario's replicates."""

import io
import os
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from glmjax.errors import DataWarning, warn
from glmjax.jaxtools.values import digest

_SECONDS_BETWEEN_WRITES = (1.0, 60.0)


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
