"""Each function of `xp` and `control` means on NumPy what it means to JAX, with any of its arguments mapped."""

import inspect
import itertools
import re
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import glmjax as gj
from glmjax.backend import control, xp
from glmjax.backend.eager import functions
from glmjax.backend.execution import probe
from glmjax.backend.traced import traced_by_row

RANDOM = np.random.default_rng(0)
# Three lanes of a matrix, a vector with edge values, and indices that repeat or lie out of range.
MATRICES = RANDOM.normal(size=(3, 4, 4))
VECTORS = np.array([[0.5, -1.5, 2.5, 3.0], [0.0, np.inf, -np.inf, np.nan], [-0.0, 1e30, -2.0, -2.0]])
INDICES = np.array([[0, 2, 2], [3, 7, 1], [-1, -9, 0]])

UNARY = """
    abs arcsinh ceil cos exp exp2 expm1 floor isfinite isinf isnan log log1p log2 logical_not round sign sin sinh sqrt
    square tanh sum any all mean ravel asarray array zeros_like ones_like argmax argmin cumsum diff sort argsort max min
    nan_to_num diag
"""
BINARY = "add fmax fmin hypot logaddexp maximum minimum subtract append outer broadcast_arrays"
CONSTANTS = ("broadcast_shapes", "finfo", "inf", "int32", "nan", "pi")

FUNCTIONS = {name: lambda a, v, i, name=name: [getattr(xp, name)(x) for x in (a, v)] for name in UNARY.split()}
FUNCTIONS |= {name: lambda a, v, i, name=name: getattr(xp, name)(a, v) for name in BINARY.split()}
FUNCTIONS |= {
    "nextafter": lambda a, v, i: (xp.nextafter(a, v) - a) * 1e16,
    "where": lambda a, v, i: xp.where(a > 0, v, i[0]),
    "zeros": lambda a, v, i: xp.zeros(3),
    "ones": lambda a, v, i: xp.ones((2, 3), int),
    "arange": lambda a, v, i: xp.arange(1, 4),
    "eye": lambda a, v, i: xp.eye(2),
    "shape": lambda a, v, i: xp.zeros(xp.shape(a)),
    "ndim": lambda a, v, i: xp.zeros(xp.ndim(a)),
    "reshape": lambda a, v, i: xp.reshape(a, (2, -1)),
    "transpose": lambda a, v, i: xp.transpose(a.reshape(2, 4, 2), (1, 2, 0)),
    "moveaxis": lambda a, v, i: xp.moveaxis(a.reshape(2, 4, 2), 0, -1),
    "broadcast_to": lambda a, v, i: xp.broadcast_to(v, (2, 4)),
    "full": lambda a, v, i: xp.full((2, 3), v[0]),
    "full_like": lambda a, v, i: xp.full_like(a, i[0]),
    "concatenate": lambda a, v, i: (xp.concatenate([v, i]), xp.concatenate([a, v[:, None]], -1)),
    "stack": lambda a, v, i: (xp.stack([a[0], v]), xp.stack([a[0], v], -1)),
    "column_stack": lambda a, v, i: xp.column_stack([a, v]),
    "vstack": lambda a, v, i: xp.vstack([a, v]),
    "block": lambda a, v, i: xp.block([[a, v[:, None]], [v[None], a[:1, :1]]]),
    "nanmean": lambda a, v, i: xp.nanmean(a + xp.sin(v), 1),
    "clip": lambda a, v, i: (xp.clip(v, a, 2), xp.clip(a, None, v)),
    "select": lambda a, v, i: xp.select([a > 1, a > v], [v, a], 7.0),
    "isin": lambda a, v, i: xp.isin(xp.round(v), i),
    "frexp": lambda a, v, i: xp.frexp(a),
    "searchsorted": lambda a, v, i: xp.searchsorted(xp.sort(a[0]), v),
    "interp": lambda a, v, i: xp.interp(v[:3], xp.sort(a[0]), a[1] * i[0], left=-5.0, right=np.nan),
    "ptp": lambda a, v, i: xp.ptp(a * v, 0, keepdims=True),
    "diagonal": lambda a, v, i: xp.diagonal(a),
    "einsum": lambda a, v, i: xp.einsum("jk,k,l->lj", a, v, i),
    "linalg": lambda a, v, i: (xp.linalg.norm(v), xp.linalg.norm(a, axis=1, keepdims=True)),
}
METHODS = {
    "astype": lambda a, v, i: (v.astype(int), v.astype(np.int32), v.astype(np.uint8), v.astype(bool)),
    "reading": lambda a, v, i: (a[i], a[:, i], a[i, i], v[i[1]], v.at[i].get(mode="clip")),
    "setting": lambda a, v, i: (a.at[i].set(v), a.at[i[0]].set(v), a.at[i[1]].set(v), a.at[1:, i].set(v[0])),
    "adding": lambda a, v, i: (a.at[i].add(v), v.at[i].add(a[0, :3]), v.at[i[1]].add(1.0), a.at[i, i].add(v[:3])),
    "multiplying": lambda a, v, i: (v.at[i].multiply(a[0, :3]), v.at[np.array([1, 1])].multiply(a[0, 0])),
}


def unsorted(state):
    """A dict whose keys are out of order, and whose values show the order of the one that it was made from."""
    first, second = state.values()
    return {"z": first + 1, "b": second * 2}


def doubled_slope(primals, tangents):
    return unsorted(*primals), unsorted(*tangents)


def start(a, v):
    return {"z": a[0], "b": v}


CONTROL = {
    "choose": lambda a, v, i: control.choose(i[0] > 0, start(a, v), start(-a, v)),
    "cond": lambda a, v, i: control.cond(i[0] > 0, lambda: start(a, v), lambda: start(-a, v)),
    "while_loop": lambda a, v, i: control.while_loop(
        lambda at: at[0] < i[1], lambda at: (at[0] + 1, unsorted(at[1])), (i[0], start(a, v))
    )[1],
    "fori_loop": lambda a, v, i: control.fori_loop(
        i[0], i[1], lambda j, at: unsorted(at) | {"b": j + at["b"]}, start(a, v)
    ),
    "scan": lambda a, v, i: control.scan(lambda at, line: (unsorted(at), line), start(a, v), a)[0],
    "map": lambda a, v, i: control.map(unsorted, start(a, v)),
    "vmap": lambda a, v, i: control.vmap(unsorted)(start(a, v)),
    "map_vectors": lambda a, v, i: control.map_vectors(unsorted, start(a, v[0])),
    "stop_gradient": lambda a, v, i: control.stop_gradient(start(a, v)),
    "barrier": lambda a, v, i: control.barrier(start(a, v)),
    "shared": lambda a, v, i: control.shared(unsorted)(start(a, v)),
    "with_derivative": lambda a, v, i: control.with_derivative(doubled_slope)(unsorted)(start(a, v)),
    "zeros_from": lambda a, v, i: control.zeros_from(start, a, i),
    "root_of": lambda a, v, i: {"": control.root_of(lambda x: x - a[0, 0], a[0, 0])},
    "segment_sum": lambda a, v, i: {"": control.segment_sum(a[:3], i, 4)},
    "slice_rows": lambda a, v, i: {str(j): control.slice_rows(a, i[j], 2) for j in range(3)},
}


@traced_by_row
def kernel(fixed, state):
    return unsorted(state)


CONTROL_AND_KERNEL = CONTROL | {"kernel": lambda a, v, i: kernel(None, start(a, v))}
CASES = FUNCTIONS | METHODS
CASES |= {name: lambda *x, f=f: list(f(*x).values()) for name, f in CONTROL_AND_KERNEL.items()}


def defined_in(module):
    names = {name for name, member in vars(module).items() if not (name.startswith("_") or inspect.ismodule(member))}
    imported = re.findall(r"^from (?!numpy).* import (.*)", inspect.getsource(module), re.MULTILINE)
    return names - set(", ".join(imported).split(", "))


def test_the_tables_are_complete():
    assert defined_in(functions) == {*FUNCTIONS, *CONSTANTS}
    assert defined_in(control) - {"T", "F"} == set(CONTROL)


def test_each_function_that_the_package_takes_from_xp_has_an_eager_form():
    sources = (path.read_text() for path in Path(gj.__file__).parent.rglob("*.py"))
    assert {name for source in sources for name in re.findall(r"\bxp\.(\w+)", source)} <= defined_in(functions)


def on_every_combination(*arguments):
    return {name: control.vmap(case)(*arguments) for name, case in CASES.items()}


@pytest.fixture(scope="module")
def from_jax():
    """Each case's results, with an axis for the lane of each of the three arguments."""
    lanes = np.indices((3, 3, 3)).reshape(3, -1)
    results = jax.jit(on_every_combination)(*(x[lane] for x, lane in zip((MATRICES, VECTORS, INDICES), lanes)))
    return jax.tree.map(lambda x: np.reshape(np.asarray(x), (3, 3, 3, *x.shape[1:])), results)


@pytest.mark.parametrize("name", CASES)
def test_a_function_agrees_with_jax_whichever_arguments_are_mapped(name, from_jax):
    for mapped, lane in itertools.product(itertools.product([0, None], repeat=3), range(3)):
        arguments = [x if axis == 0 else x[lane] for x, axis in zip((MATRICES, VECTORS, INDICES), mapped)]
        found = probe(control.vmap(CASES[name], mapped) if 0 in mapped else CASES[name], (), *arguments)
        place = tuple(np.arange(3) if axis == 0 else lane for axis in mapped)
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(from_jax[name]), strict=True):
            assert ours.shape == theirs[place].shape and ours.dtype.kind == theirs.dtype.kind
            assert_allclose(ours, theirs[place], rtol=1e-12, atol=1e-14)


def test_the_deviance_of_a_family_whose_parameters_are_not_in_alphabetical_order():
    x, z = RANDOM.normal(size=(2, 60))
    y = RANDOM.gamma(3, np.exp(0.3 * x))
    fit = gj.glm("y ~ x", {"x": x, "z": z, "y": y}, gj.families.gamma("log"), formulas={"dispersion": "~ z"})
    a, b, c, d = np.asarray(fit.coef)
    ratio = y / np.exp(a + b * x)
    assert_allclose(fit.deviance, 2 * np.sum((ratio - 1 - np.log(ratio)) / np.exp(c + d * z)), rtol=1e-8)


def test_intervals_for_an_interpolated_mean_are_those_of_fewer_rows():
    x = RANDOM.normal(size=130)
    fit = gj.glm("y ~ x", {"x": x, "y": np.exp(0.5 * x) * RANDOM.weibull(2, 130)}, gj.families.weibull())
    assert_allclose(np.asarray(fit.predict(interval=True))[:9], fit.predict({"x": x[:9]}, interval=True), rtol=1e-5)
