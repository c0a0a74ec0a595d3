"""The stored form of a fit: a versioned dict of NumPy arrays and names. docs/reference/formats.md has its keys.

Pickles name `glmjax.results.storage.restore`, so it must stay here and read every version that was ever written.
"""

import copyreg
import pickle
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from glmjax.errors import InputError
from glmjax.estimation.options import Controls, Settings
from glmjax.estimation.screening import no_covariance
from glmjax.indexes import plain_index
from glmjax.inference.estimate import Estimate
from glmjax.inference.goodness import unscaled_loglik
from glmjax.jaxtools.pickling import UNPICKLABLE, or_advice
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.tracing import density_of, identity
from glmjax.linalg.designs import as_design, as_matrix
from glmjax.linalg.sparse import Sparse
from glmjax.linalg.structured import LowRank
from glmjax.model.inputs.arrays import refuse_other_processes
from glmjax.model.inputs.building import padded
from glmjax.model.inputs.labels import Labels, UnopenedEncoder
from glmjax.model.problem import Problem
from glmjax.penalties import from_stored_form
from glmjax.results.fit import Fit, record_of
from glmjax.results.goodness import is_built_in
from glmjax.results.record import Metadata, Record, Source, on_host
from glmjax.solvers.methods import as_method
from glmjax.solvers.trace import Trace

VERSION = 1

_ESTIMATE = ("coef", "cov", "dispersion", "status", "iterations", "aliased", "infinite", "edf")
_TRACE = ("coef", "loglik", "score", "information", "step_size")
_LABELS = ("response", "formula", "notes", "rows", "frame_rows", "levels")
_DATA = ("designs", "y", "weights", "offsets", "known")


def _stored_data(problem: Problem) -> dict[str, Any]:
    """Return the problem's arrays by name, with None for the design of a constant."""
    names = (*_DATA, *(name for name in ("frequencies", "held") if getattr(problem, name) is not None))
    designs = tuple(x.stored_form() if isinstance(x, Sparse) else as_matrix(x) for x in problem.designs)
    return {name: getattr(problem, name) for name in names} | {"designs": designs}


def _opened_data(data: dict[str, Any]) -> dict[str, Any]:
    designs = (Sparse.from_stored_form(x) if isinstance(x, dict) else as_design(x) for x in data["designs"])
    return data | {"designs": tuple(designs)}


def stored(record: Record) -> dict[str, Any]:
    """Return the stored form of a fit."""
    record.require_concrete("Pickling")
    metadata, problem, estimate, family = record.metadata, record.problem, record.estimate, record.family
    refuse_other_processes(problem.y)
    if not record.is_batch:
        problem = problem.map_rows(lambda values: on_host(values)[: metadata.rows])
    if not problem.has_errors:
        estimate = estimate._replace(cov=None)
    flags = metadata.batched and jax.tree.unflatten(jax.tree.structure(problem), metadata.batched)
    if isinstance(estimate.cov, LowRank):
        estimate = estimate._replace(cov=tuple(jax.tree.leaves(estimate.cov)))
    arrays = {
        "data": _stored_data(problem),
        "estimate": {name: getattr(estimate, name) for name in _ESTIMATE},
        "trace": estimate.trace and {name: getattr(estimate.trace, name) for name in _TRACE},
        "controls": record.controls.numbers,
        "start": record.controls.start,
    }
    advice = f"The family {family.name} cannot be pickled: define it, with its links, at the top level of a module"
    labels = {name: getattr(metadata.labels, name) for name in _LABELS}
    return jax.tree.map(np.asarray, arrays) | {
        "version": VERSION,
        "family": family if family._fitted_density else or_advice(family, advice),
        "signature": _signature(record),
        "free": problem.likelihood.free,
        "rows": metadata.rows,
        "batched": flags and _stored_data(flags),
        "method": metadata.settings.method.rule.name,
        "dispersion": metadata.settings.dispersion,
        "penalty": problem.penalty and problem.penalty.stored_form(metadata.penalty, problem.layout.size),
        "labels": labels | {"columns": {name: tuple(names) for name, names in metadata.labels.columns.items()}},
        **_stored_encoder(metadata.labels.encoder),
        "index": plain_index(metadata.labels.index),
    }


def _signature(record: Record) -> dict[str, Any] | None:
    """Return what shows, on opening, whether a user's family of that name is still the one that was fitted."""
    if is_built_in(record.family):
        return None
    fingerprints = identity(record.shapes.likelihood.density).fingerprints
    return {"fingerprints": fingerprints, "loglik": record.compute(unscaled_loglik)}


def _require_unedited(record: Record, then: dict[str, Any] | None) -> Record:
    # Another version of JAX or glmjax traces the same function otherwise, and then its values must tell.
    if then is not None and then["fingerprints"] != identity(record.shapes.likelihood.density).fingerprints:
        now = record.compute(unscaled_loglik)
        rounding = np.sqrt(max(np.finfo(values.dtype).eps for values in (now, then["loglik"])))
        if not np.allclose(now, then["loglik"], rtol=rounding, atol=rounding, equal_nan=True):
            raise InputError(
                f"The family {record.family_name}, or something that it reads, has changed since this fit was stored: "
                "it gives the data another log-likelihood. Define it as it was then."
            )
    return record


def _stored_encoder(encoder: Any) -> dict[str, bytes | None]:
    """Pickle the encoder by itself, so that a formula's lost function costs only prediction from frames.

    Its response and weights, which few predictions need, are set apart for the same reason.
    """
    if encoder is None or isinstance(encoder, UnopenedEncoder):
        return {"encoder": None if encoder is None else encoder.pickled}
    outcome = {"response": encoder.response, "weights": encoder.weights}
    return {"encoder": _pickled(replace(encoder, response=None, weights=None)), "outcome": _pickled(outcome)}


def _pickled(value: object) -> bytes | None:
    try:
        return _dumps_at_work()(value, protocol=5)
    except UNPICKLABLE:
        return None


def _dumps_at_work() -> Callable[..., bytes]:
    """Return the `dumps` of whoever is pickling the fit, since only cloudpickle takes a script's functions to a worker.

    A reducer is not told who calls it, but cloudpickle is on the stack. joblib and Ray have copies of their own.
    """
    for frame, _ in traceback.walk_stack(None):
        if frame.f_globals.get("__name__", "").rpartition(".")[2].startswith("cloudpickle"):
            return frame.f_globals.get("dumps", pickle.dumps)
    return pickle.dumps


def _encoder(state: dict[str, Any]) -> Any:
    if (pickled := state["encoder"]) is None:
        return None
    try:
        encoder = pickle.loads(pickled)
    except Exception as error:  # unpickling runs other packages' code
        return UnopenedEncoder(pickled, f"{type(error).__name__}: {error}")
    with suppress(Exception):
        encoder = replace(encoder, **pickle.loads(state["outcome"]))
    return encoder


def _in_precision(values: np.ndarray) -> np.ndarray:
    return values.astype(float_type(), copy=False) if values.dtype.kind == "f" else values


def restore(state: dict[str, Any]) -> Fit:
    """Open the stored form of a fit, and trace its family anew."""
    if state["version"] > VERSION:
        raise InputError(f"This fit was stored in format {state['version']}, by a later glmjax. Upgrade to open it.")
    return Fit(_require_unedited(_rebuilt(state), state.get("signature")))


# Registered here, and not as a method, so that `Fit` need not import the module that rebuilds it.
copyreg.pickle(Fit, lambda fit: (restore, (stored(record_of(fit)),)))


def _rebuilt(state: dict[str, Any]) -> Record:
    family, free, data = state["family"], tuple(state["free"]), state["data"]
    fields, trace = jax.tree.map(_in_precision, (state["estimate"], state["trace"]))
    if "edf" not in fields:
        # Earlier releases counted the coefficients. Only an elastic net has no covariance, and its zeros did not count.
        counted = ~fields["aliased"] & ((fields["coef"] != 0) | (fields["cov"] is not None))
        fields["edf"] = np.asarray(counted.sum(-1), float_type())
    is_structured = isinstance(fields["cov"], tuple)
    estimate = Estimate(**fields, trace=trace and Trace(**trace))
    if estimate.cov is None:
        estimate = estimate._replace(cov=no_covariance(*estimate.coef.shape))
    profiled = family.dispersion not in (None, *free, *data["known"])
    row = RowLikelihood(density_of(family, data["known"]), free)
    problem = Problem(**_opened_data(data), likelihood=row, profiled=profiled, masked=data["weights"] is not None)
    function = None
    if state["penalty"] is not None:
        penalty, function = from_stored_form(state["penalty"], problem.layout.size, is_structured)
        problem = replace(problem, penalty=jax.tree.map(_in_precision, penalty) if function is None else penalty)
    if is_structured and problem.pattern is not None:
        blocks, factor, core = estimate.cov
        estimate = estimate._replace(cov=LowRank(blocks, factor, core, problem.pattern))
    # Nothing is fitted again, so of the method only the name is needed.
    newton = as_method("newton")
    method = replace(newton, key=state["method"], rule=replace(newton.rule, name=state["method"]))
    labels = Labels(**state["labels"], encoder=_encoder(state), index=state.get("index"))
    metadata = Metadata(family, labels, Settings(method, state["dispersion"]), state["rows"], function)
    controls = Controls(state["controls"], state["start"])
    if state["batched"] is None:
        return Record(problem if estimate.status.ndim else padded(problem), estimate, controls, metadata)
    batched = tuple(jax.tree.leaves(replace(jax.tree.map(lambda _: False, problem), **_opened_data(state["batched"]))))
    if estimate.status.ndim > 1:
        return Record(problem, estimate, controls, replace(metadata, batched=batched))
    return Record(None, estimate, controls, replace(metadata, batched=batched, source=Source(problem, batched)))
