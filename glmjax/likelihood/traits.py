"""What kind of function a log-density is, found by probing it. Every shortcut that a fit takes rests on this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from glmjax import devices
from glmjax.errors import InputError
from glmjax.jaxtools.program import equations, trace
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.centres import CENTRES, Centre
from glmjax.likelihood.density import Row
from glmjax.likelihood.links import NamedLink, approximate_forward, as_link, is_dimensionless
from glmjax.likelihood.rewriting import SWITCHES

_SETTINGS, _POINTS = 96, 14
_PREDICTORS = (0.31, 0.58, 0.83, 1.27, 1.9, 2.6, -0.37, -0.71, -1.4)
# 0 and 1 are among them because a known argument may be an indicator that changes the function's form.
_KNOWN_VALUES = (0.0, 1.0, 0.37, 0.61, 1.43, 1.71, 2.6, 5.0)
_REAL = np.array([-410, -37, -6.1, -2.3, -1.1, -0.43, 0.19, 0.47, 0.93, 1.61, 2.9, 7.3, 43, 390])
_POSITIVE = np.array([0.003, 0.04, 0.17, 0.39, 0.67, 0.91, 1.23, 1.7, 2.3, 3.4, 5.9, 13, 47, 390])
_UNIT = np.array([0.003, 0.02, 0.09, 0.17, 0.26, 0.34, 0.43, 0.52, 0.63, 0.71, 0.82, 0.9, 0.97, 0.996])
_COUNTS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 9, 12, 17, 31, 90, 400.0])


@dataclass(frozen=True)
class Traits:
    """Facts that hold at every setting of the parameters and known arguments that was tried."""

    exponential: bool  # the Hessian is affine in the score, so its expectation needs no integral
    canonical: bool  # the Hessian does not depend on y
    linear: bool  # the score is affine in y
    kinked: bool  # the score jumps
    censored: bool  # for some known values the function is no density of y
    dispersion_scales: bool  # the score is inversely proportional to the marked dispersion
    reference: tuple[float, ...]  # linear predictors at which the function is finite
    ranges: tuple[tuple[float, float], ...]  # of each linear predictor, outside which it is NaN
    centres: tuple[Centre | None, ...]  # how each parameter follows the response, if it does
    exact_centres: tuple[bool, ...]  # whether that is where the row's log-likelihood peaks
    several_peaks: tuple[bool, ...]  # whether one row's log-likelihood has a valley along each predictor


class _Probe:
    """The row's derivatives on a table of settings × responses, in one small compiled function."""

    def __init__(self, row: Row) -> None:
        density = row.density
        random = np.random.default_rng(0)
        self.row = row
        self.eta = random.choice(_PREDICTORS, (len(row.free), _SETTINGS, 1))
        names = [name for name in (*density.links, *density.given) if name not in row.free]
        self.known = {name: random.choice(_KNOWN_VALUES, (_SETTINGS, 1)) for name in names}
        for bound, value in ((density.support.low, 1.0), (density.support.high, 9.0)):
            if bound in self.known:
                self.known[str(bound)] = np.full((_SETTINGS, 1), value)
        self.y = self.responses(density.support.discrete)
        self._function = jax.jit(jax.vmap(self._one), compiler_options=devices.compiler_options(devices.Effort.LEAST))

    def responses(self, whole: bool) -> np.ndarray:
        low, high = self.row.density.bounds(self.known)
        if low is not None and high is not None:
            y = low + _COUNTS % (high - low + 1) if whole else low + (high - low) * _UNIT
        elif low is None and high is None:
            y = np.round(_REAL * 2) if whole else _REAL
        else:
            distance = _COUNTS if whole else _POSITIVE
            y = high - distance[::-1] if low is None else low + distance
        return np.broadcast_to(y, (_SETTINGS, _POINTS))

    def _one(self, y: Any, eta: Any, known: Any) -> Any:
        row = self.row
        _, score, information = row.derivatives(y, tuple(eta), known)
        high = row.density.bounds(known)[1]
        centres = jnp.stack([centre.of(y, high) for centre in CENTRES])
        if row.linked:
            centres = jnp.stack([approximate_forward(row.density.links[name], centres) for name in row.free])
        flat = [row.loglik(y, tuple(eta), known), *score, *(entry for line in information for entry in line)]
        return jnp.stack(flat), jnp.broadcast_to(centres, (len(row.free), len(CENTRES)))

    def __call__(self, y: Any = None, eta: Any = None, known: Any = None) -> tuple[np.ndarray, ...]:
        """The log-likelihood (S, P), score (S, P, k), information (S, P, k²) and centres (S, P, k, C)."""

        def flat(x: Any) -> np.ndarray:
            return np.broadcast_to(x, self.y.shape).astype(float_type()).ravel()

        results = self._function(
            flat(self.y if y is None else y),
            [flat(x) for x in (self.eta if eta is None else eta)],
            {name: flat(x) for name, x in (self.known | (known or {})).items()},
        )
        table, centres = (np.asarray(x, dtype=float).reshape(self.y.shape + x.shape[1:]) for x in results)
        k = len(self.eta)
        return table[..., 0], table[..., 1 : k + 1], table[..., k + 1 :], centres

    def with_predictor(self, index: int, value: Any) -> list[Any]:
        return [value if j == index else x for j, x in enumerate(self.eta)]


@cache
def traits(row: Row) -> Traits:
    """Probe the row once."""
    if row.density.sketch is not None:
        # The integrals only normalise or censor. That moves the peak, and keeps the rest.
        return replace(traits(row.sketch), exact_centres=(False,) * len(row.free))
    with jax.core.eval_context(), np.errstate(all="ignore"):
        probe = _Probe(row)
        try:
            loglik, score, information, _ = probe()
        except (NotImplementedError, ValueError, TypeError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"JAX cannot differentiate the log-likelihood {row.density.name} twice in {', '.join(row.free)}: "
                f"{error}. gammainc has no second derivative in its shape, betainc none in a or b, and a custom_vjp "
                "no forward mode. Hold that parameter fixed with known=, write the function as a fixed sum or "
                "quadrature, or give it a jax.custom_jvp."
            ) from error
        finite = np.isfinite(loglik) & np.isfinite(score).all(-1) & np.isfinite(information).all(-1)
        share = finite.mean(1)
        # Where nearly every response is possible; far probes may overflow.
        regular = (share >= min(0.75, share.max())) & (share > 0) & ~np.isnan(loglik[:, 2:-2]).any(1)
        regular = regular if regular.any() else (share == share.max()) & (share > 0)
        tables = [(probe.y[s, finite[s]], score[s, finite[s]], information[s, finite[s]]) for s in np.where(regular)[0]]
        tables = [table for table in tables if table[1].any()]
        kinked = _kinked(probe, regular)
        # The score has mean zero, so the intercept of the information on it is the expected information.
        expectations = [_fits(*table[1:]) for table in tables]
        affine = bool(tables) and not kinked and all(e is not None for e in expectations)
        definite = affine and all(_definite(e, table[2]) for e, table in zip(expectations, tables))
        censored = row.density.censored or (affine and not definite and bool(row.density.given))
        exponential = definite and not censored
        best = np.argmax(np.where(regular, share - 1e-3 * np.abs(probe.eta[..., 0] - 0.5).sum(0), -1))
        centres = [_centre_without_link(row, j) or _centre(probe, j, regular) for j in range(len(row.free))]
        linear = exponential and all(_fits(y[:, None], s) is not None for y, s, _ in tables)
        return Traits(
            exponential=exponential,
            canonical=exponential and all(_fits(np.empty((len(y), 0)), h) is not None for y, _, h in tables),
            linear=linear,
            kinked=kinked,
            censored=censored,
            dispersion_scales=_dispersion_scales(probe, score, finite & regular[:, None]),
            reference=tuple(map(float, probe.eta[:, best, 0])),
            ranges=tuple(_range(probe, j, regular) for j in range(len(row.free))),
            centres=tuple(centre for centre, _ in centres),
            exact_centres=tuple(exact for _, exact in centres),
            several_peaks=tuple(not linear and _has_valley(probe, j, regular) for j in range(len(row.free))),
        )


def _tolerance() -> float:
    return float(np.finfo(float_type()).eps ** 0.55)


def _fits(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """The intercepts, if the targets are exactly affine in the regressors, row by row."""
    design = np.column_stack([np.ones(len(targets)), regressors])
    size = np.abs(np.column_stack([design, targets])).max(1, keepdims=True)
    design, targets = design / size, targets / size
    solution, _, rank, _ = np.linalg.lstsq(design, targets, rcond=1e-12)
    exact = rank == design.shape[1] and np.abs(design @ solution - targets).max() <= _tolerance()
    return solution[0] if exact else None


def _definite(expectation: Any, information: np.ndarray) -> bool:
    k = round(len(expectation) ** 0.5)
    scale = np.sqrt(np.abs(information).min(0).reshape(k, k).diagonal() + np.abs(expectation.reshape(k, k).diagonal()))
    scaled = expectation.reshape(k, k) / np.outer(scale, scale)
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 10 * _tolerance())


def _kinked(probe: _Probe, regular: np.ndarray) -> bool:
    """Bisect between neighbouring responses, toward the larger change of score, and see if a jump is left."""
    density = probe.row.density
    if density.support.discrete or not any(e.primitive.name in SWITCHES for e in equations(density.program.jaxpr)):
        return False

    def score(y: np.ndarray) -> np.ndarray:
        # Where the density ends, as the GEV's does, the score stops. That is no kink.
        loglik, values = probe(y)[:2]
        return np.where(np.isfinite(loglik)[..., None], values, np.nan)

    left, right = probe.y, np.concatenate([probe.y[:, 1:], probe.y[:, -1:]], axis=1)
    at_left, at_right = score(left), score(right)
    size = np.abs(at_left) + np.abs(at_right) + 1e-3
    for _ in range(round(-0.8 * np.log2(np.finfo(float_type()).eps))):
        middle = (left + right) / 2
        at_middle = score(middle)
        lower = (np.abs(at_middle - at_left) / size).max(-1) > (np.abs(at_right - at_middle) / size).max(-1)
        left, right = np.where(lower, left, middle), np.where(lower, middle, right)
        at_left = np.where(lower[..., None], at_left, at_middle)
        at_right = np.where(lower[..., None], at_middle, at_right)
    jump = (np.abs(at_right - at_left) / size).max(-1)
    return bool((jump[regular] > 0.02).any())


def _has_valley(probe: _Probe, index: int, regular: np.ndarray) -> bool:
    """As a circular density or a mixture has. A predictor with units of its own is tried at several scales."""
    link = probe.row.density.links[probe.row.free[index]]
    for spacing in (0.9,) if is_dimensionless(link) else (0.23, 0.9, 4.3, 61):
        line = spacing * (np.arange(_POINTS) - _POINTS / 2 + 0.3)
        heights = probe(probe.y[:, 7:8], probe.with_predictor(index, line))[0]
        heights = np.where(np.isfinite(heights), heights, np.nan)
        left, right = np.fmax.accumulate(heights, 1), np.fmax.accumulate(heights[:, ::-1], 1)[:, ::-1]
        valleys = (np.minimum(left, right) - heights > 0.05 * (1 + np.abs(heights))).any(1)
        if (valleys & regular).sum() > regular.sum() / 10:
            return True
    return False


def _dispersion_scales(probe: _Probe, score: np.ndarray, usable: np.ndarray) -> bool:
    name = probe.row.density.dispersion
    if name not in probe.known:
        return False
    tripled = 3 * probe(known={name: 3 * probe.known[name]})[1]
    return bool(np.allclose(tripled[usable], score[usable], rtol=100 * _tolerance(), atol=_tolerance()))


def _range(probe: _Probe, index: int, regular: np.ndarray) -> tuple[float, float]:
    """The nearest edges beyond which the function is NaN, if they are the same at every setting."""

    def defined(value: np.ndarray) -> Any:
        loglik = probe(eta=probe.with_predictor(index, value))[0]
        # The far probes of a continuous response are left out: they can overflow into NaN.
        return (loglik[:, 0 if probe.row.density.support.discrete else 2 : -2] < np.inf).all(1, keepdims=True)

    return _edge(defined, probe.eta[index], regular, -1), _edge(defined, probe.eta[index], regular, 1)


def _edge(defined: Callable[[np.ndarray], np.ndarray], inside: np.ndarray, regular: np.ndarray, side: int) -> float:
    outside = np.full_like(inside, np.nan)
    for candidate in side * np.array([4.7, 2.1, 1.1, 0.1, -0.1, -0.9]):
        undefined = ~defined(np.full_like(inside, candidate)) & (side * (candidate - inside) > 0)
        outside = np.where(undefined, candidate, outside)
    # A known value of 0 can hide the edge at some settings.
    found = regular & np.isfinite(outside[:, 0]) & defined(inside)[:, 0]
    if not found.any() or found.sum() < 0.6 * regular.sum():
        return side * np.inf
    for _ in range(52):
        middle = (inside + outside) / 2
        good = defined(middle)
        inside, outside = np.where(good, middle, inside), np.where(good, outside, middle)
    edges = inside[found, 0]
    if np.ptp(edges) > _tolerance():
        return side * np.inf
    edge = float(np.median(edges))
    return float(round(edge)) if abs(edge - round(edge)) < _tolerance() else edge


def _centre_without_link(row: Row, index: int) -> tuple[Centre | None, bool] | None:
    """A user's link has no exact inverse and may not reach the peak, so look on the parameter's own scale."""
    density, name, identity = row.density, row.free[index], as_link("identity")
    if not row.linked or isinstance(density.links[name], NamedLink):
        return None
    # The other parameters keep their links, which hold them in range.
    programs = {**density.link_programs, name: trace(identity.inverse, [()], "The identity")}
    density = replace(density, links={**density.links, name: identity}, link_programs=programs)
    plain = traits(replace(row, density=density))
    return (plain.centres[index], True) if plain.exact_centres[index] else None


def _centre(probe: _Probe, index: int, regular: np.ndarray) -> tuple[Centre | None, bool]:
    """The function of y that, taken for the parameter, makes y likeliest."""
    between = probe.responses(whole=False)
    candidates = probe(between)[3][..., index, :]
    whole = probe.row.density.support.discrete
    # A count at an end of its support has no finite centre, so draw it in a little.
    inward = 0.9 * probe.y + 0.1 * between[:, 6:7] if whole else between
    near = probe(inward)[3][..., index, :]
    best, best_centre = probe()[0], None
    for c, centre in enumerate(CENTRES):
        eta = candidates[..., c]
        loglik, score, information, _ = probe(between, probe.with_predictor(index, eta))
        usable = regular[:, None] & np.isfinite(eta) & np.isfinite(loglik)
        curvature = information[..., index * (len(probe.eta) + 1)]
        peak = np.abs(score[..., index]) <= _tolerance() * np.abs(curvature) * (1 + np.abs(eta))
        if usable.sum() > regular.sum() and (peak & (curvature > 0))[usable].all():
            return centre, True
        at_centre = probe(eta=probe.with_predictor(index, near[..., c]))[0]
        gain = np.nan_to_num(at_centre, nan=-1e30, neginf=-1e30) - np.nan_to_num(best, nan=-1e30, neginf=-1e30)
        if regular.any() and np.clip(gain[regular], -5, 5).mean() > 0.05:
            best, best_centre = at_centre, centre
    return best_centre, False
