"""Compiling takes nearly all of the suite's time, so tests compile cheaply."""

import gc
import os

import jax
import pytest

from glmjax.backend import compiling, execution

# Tracing makes millions of long-lived objects, which the collector would search again and again.
gc.set_threshold(200_000, 50, 100)

# Tests that start a process of their own still get the options that users get.
_options = compiling.compiler_options
compiling.compiler_options = lambda effort=None: _options(compiling.Effort.LEAST)
os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"


_compiled = []


# Older JAX cannot take a listener back, so one serves all tests.
@jax.monitoring.register_event_duration_secs_listener
def _listen(event, duration, **details):
    if event.endswith("backend_compile_duration"):
        _compiled.append(details.get("fun_name"))


@pytest.fixture
def compilations():
    """A list that gains the name of each function that XLA compiles."""
    _compiled.clear()
    return _compiled


@pytest.fixture(autouse=True)
def _no_earlier_calls():
    """Whether a fit is taken for part of a loop, and compiled, must not depend on the tests that ran before."""
    execution._runs.cache_clear()


@pytest.fixture(autouse=True, scope="module")
def _bounded_compiled_code():
    """Each compiled kernel maps memory, and Linux limits how many maps a process may have."""
    yield
    if os.path.exists("/proc/self/maps"):
        with open("/proc/self/maps") as maps:
            if sum(1 for _ in maps) > 30_000:
                jax.clear_caches()
