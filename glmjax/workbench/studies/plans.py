"""A plan is all that one scenario needs to run: its traced functions, the form of its records, and its chunks."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from glmjax.backend import tuning
from glmjax.errors import InputError
from glmjax.workbench.studies.analyses import Analysis
from glmjax.workbench.studies.drawing import Generator
from glmjax.workbench.studies.scenarios import Scenario


class Plan:
    """A plan draws and analyses the replicates of one scenario.

    The two compile apart, so scenarios with data of one shape share the costly second part. A replicate always has
    the same place in a group that advances in lockstep, so not even its rounding depends on the others.
    """

    def __init__(
        self,
        scenario: Scenario,
        generate: Callable[..., Any],
        analyses: Mapping[str | None, Callable[[Any], Any]],
        seed: int,
        chunk_size: int | None,
    ) -> None:
        self.scenario, self.generator = scenario, Generator(generate, scenario, seed)
        self._x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        self.analyses = [Analysis(name, analyse, self.generator) for name, analyse in analyses.items()]
        self.outputs = [output for analysis in self.analyses for output in analysis.outputs]
        names = [output.name for output in self.outputs]
        if twice := [name for name in names if names.count(name) > 1]:
            raise InputError(f"Two results of the analyses are both called {twice[0]!r}. Rename one.")
        self.record = np.dtype([column for analysis in self.analyses for column in analysis.columns])
        numbers = max(self.generator.numbers_per_replicate, *(each.numbers_per_replicate for each in self.analyses))
        self._group = tuning.replicates_per_group(numbers)
        self.stride = self._group or 1
        if chunk_size is None:
            chunk_size = tuning.replicates_per_chunk(numbers)
            if self.generator.repeats_set_up:
                chunk_size = tuning.replicates_per_set_up(self.generator.numbers_per_replicate)
            for analysis in self.analyses:
                chunk_size = analysis.chunk_that_fits(chunk_size)
            chunk_size = self.generator.chunk_that_fits(chunk_size)
        self._chunk = -(-chunk_size // self.stride) * self.stride

    @property
    def calls_back(self) -> bool:
        """Whether some of its work is done in Python, out of sight of a fingerprint."""
        return any(
            code.unique for code in (self.generator.computation.code, *(a.computation.code for a in self.analyses))
        )

    @contextmanager
    def _as_traced(self) -> Iterator[None]:
        """Put back the settings that change the draws, since a `with` block does not reach later calls."""
        with jax.enable_x64(self._x64), jax.threefry_partitionable(self._partitionable):
            yield

    def prepare(self) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
        """Return how many replicates one call may take, and the function from their indices to their records."""
        mesh = tuning.local_mesh()
        size = self._chunk * (1 if mesh is None else mesh.size)
        draw = self.generator.prepare(self._group, mesh)
        analyses = [analysis.prepare(self._group, mesh) for analysis in self.analyses]

        @self._as_traced()
        def compute(replicates: np.ndarray) -> np.ndarray:
            count = len(replicates)
            arrays, records = draw(np.resize(replicates.astype(np.uint32), size), count), np.empty(count, self.record)
            for analyse in analyses:
                analyse(arrays, count, records)
            return records

        return size, compute

    def data(self, replicate: int) -> Any:
        """Return one replicate's data, from the code that made them in the study."""
        # Its whole group is drawn, since JAX's rbg generators make a batch from the first key alone.
        place = replicate % self.stride
        group = np.arange(self.stride, dtype=np.uint32) + np.uint32(replicate - place)
        with self._as_traced():
            arrays = self.generator.prepare(self._group, None)(np.resize(group, self._chunk), self.stride)
            own = [np.asarray(x)[place] if varies else x for x, varies in zip(arrays, self.generator.varies)]
            return self.generator.data(jax.device_put([np.array(array) for array in own]))
