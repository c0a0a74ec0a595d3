"""What kind of function a log-density is. Every shortcut that a fit takes rests on this.

Being exponential, linear or canonical must be proved from the code, and seen at the probes too. The rest is probed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from glmjax import tolerances
from glmjax.errors import InputError
from glmjax.jaxtools import caches
from glmjax.jaxtools.program import equations, trace
from glmjax.jaxtools.values import float_type
from glmjax.likelihood.links import NamedLink, as_link, is_dimensionless
from glmjax.likelihood.proofs.structure import structure
from glmjax.likelihood.properties.probing import POINTS, Probe
from glmjax.likelihood.properties.saturation import SATURATIONS, Saturation
from glmjax.likelihood.properties.units import powers_of_the_unit
from glmjax.likelihood.rewriting.rules import SWITCHES
from glmjax.likelihood.row import RowLikelihood, is_stationary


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
    saturations: tuple[Saturation | None, ...]  # how each parameter follows the response, if it does
    exactly_saturated: tuple[bool, ...]  # whether that is where the row's log-likelihood peaks
    increasing: tuple[bool, ...]  # whether a larger y asks for a larger predictor
    several_peaks: tuple[bool, ...]  # whether one row's log-likelihood has a valley along each predictor
    units: tuple[float, ...] | None  # the power of the response's unit that each parameter is measured in


@caches.cached
def traits(row: RowLikelihood) -> Traits:
    """Probe the row once."""
    if row.density.sketch is not None:
        # The integrals only normalise or censor. That moves the peak, and keeps the rest.
        return replace(traits(row.sketch), exactly_saturated=(False,) * len(row.free))
    with jax.core.eval_context(), np.errstate(all="ignore"):
        probe = Probe(row)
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
        tables = _tables(probe, regular)
        kinked = _kinked(probe, regular)
        # The score has mean zero, so the intercept of the information on it is the expected information.
        expectations = [_fits(*table[1:]) for table in tables]
        proved = structure(row.density, row.free, row.linked)
        affine = proved.exponential and bool(tables) and not kinked and all(e is not None for e in expectations)
        definite = affine and all(_definite(e, table[2]) for e, table in zip(expectations, tables))
        censored = row.density.censored or (affine and not definite and bool(row.density.given))
        exponential = definite and not censored
        best = np.argmax(np.where(regular, share - 1e-3 * np.abs(probe.eta[..., 0] - 0.5).sum(0), -1))
        centres = [_centre_without_link(row, j) or _centre(probe, j, regular) for j in range(len(row.free))]
        linear = exponential and proved.linear and all(_fits(y[:, None], s) is not None for y, s, _ in tables)
        return Traits(
            exponential=exponential,
            canonical=exponential
            and proved.canonical
            and all(_fits(np.empty((len(y), 0)), h) is not None for y, _, h in tables),
            linear=linear,
            kinked=kinked,
            censored=censored,
            dispersion_scales=_dispersion_scales(probe, score, finite & regular[:, None]),
            reference=tuple(map(float, probe.eta[:, best, 0])),
            ranges=tuple(_range(probe, j, regular) for j in range(len(row.free))),
            saturations=tuple(centre for centre, _ in centres),
            exactly_saturated=tuple(exact for _, exact in centres),
            increasing=tuple(_increasing(tables, j) for j in range(len(row.free))),
            several_peaks=tuple(not linear and _has_valley(probe, j, regular) for j in range(len(row.free))),
            units=powers_of_the_unit(probe, regular) if len(row.free) > 1 else None,
        )


def _tables(probe: Probe, regular: np.ndarray) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each regular setting, the responses at which all is finite, with their scores and informations."""
    responses = probe.y, probe.special_responses()
    y, loglik, score, information = (np.concatenate(pair, 1) for pair in zip(*((y, *probe(y)[:3]) for y in responses)))
    finite = np.isfinite(loglik) & np.isfinite(score).all(-1) & np.isfinite(information).all(-1)
    tables = [(y[s, finite[s]], score[s, finite[s]], information[s, finite[s]]) for s in np.flatnonzero(regular)]
    return [table for table in tables if table[1].any()]


def _tolerance() -> float:
    """What counts as zero at the probes, whose far responses cost some digits more than `negligible` allows for."""
    return 6 * tolerances.negligible()


def _fits(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """The intercepts, if the targets are exactly affine in the regressors, row by row."""
    # Small columns are scaled up, so that the answer does not depend on units.
    regressors, unit = regressors / np.minimum(_typical(regressors), 1), np.minimum(_typical(targets).max(), 1)
    design, targets = np.column_stack([np.ones(len(targets)), regressors]), targets / unit
    size = np.abs(np.column_stack([design, targets])).max(1, keepdims=True)
    design, targets = design / size, targets / size
    solution, _, rank, _ = np.linalg.lstsq(design, targets, rcond=1e-12)
    exact = rank == design.shape[1] and np.abs(design @ solution - targets).max() <= _tolerance()
    return unit * solution[0] if exact else None


def _typical(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The median size of the values that are finite and not 0, or 1 if none is."""
    sizes = np.ma.masked_equal(np.ma.masked_invalid(np.abs(values)), 0)
    return np.ma.filled(np.ma.median(sizes, axis, keepdims=True), 1) if values.size else np.ones(1)


def _definite(expectation: Any, information: np.ndarray) -> bool:
    k = round(len(expectation) ** 0.5)
    scale = np.sqrt(np.abs(information).min(0).reshape(k, k).diagonal() + np.abs(expectation.reshape(k, k).diagonal()))
    scaled = expectation.reshape(k, k) / np.outer(scale, scale)
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 10 * _tolerance())


def _kinked(probe: Probe, regular: np.ndarray) -> bool:
    """Bisect between neighbouring responses, toward the larger change of score, and see if a jump is left."""
    density = probe.row.density
    if not any(e.primitive.name in SWITCHES for e in equations(density.program.jaxpr)):
        return False

    def score(y: np.ndarray) -> np.ndarray:
        # Where the density ends, as the GEV's does, the score stops. That is no kink.
        loglik, values = probe(y)[:2]
        return np.where(np.isfinite(loglik)[..., None], values, np.nan)

    left = probe.responses(whole=False)
    right = np.concatenate([left[:, 1:], left[:, -1:]], axis=1)
    at_left, at_right = score(left), score(right)
    size = np.abs(at_left) + np.abs(at_right) + 1e-3 * np.minimum(_typical(at_left, axis=1), 1)
    for _ in range(round(-0.8 * np.log2(np.finfo(float_type()).eps))):
        middle = (left + right) / 2
        at_middle = score(middle)
        lower = (np.abs(at_middle - at_left) / size).max(-1) > (np.abs(at_right - at_middle) / size).max(-1)
        left, right = np.where(lower, left, middle), np.where(lower, middle, right)
        at_left = np.where(lower[..., None], at_left, at_middle)
        at_right = np.where(lower[..., None], at_middle, at_right)
    jump = (np.abs(at_right - at_left) / size).max(-1)
    # A jump that stays where it is when the parameters move, as at a Tobit's floor, does the solver no harm.
    moved = [eta + 1e-3 * (1 + j) ** 0.5 for j, eta in enumerate(probe.eta)]
    stays = (np.abs(probe(right, moved)[1] - probe(left, moved)[1]) / size).max(-1) > jump / 2
    return bool(((jump > 0.02) & ~stays)[regular].any())


def _increasing(tables: list[tuple[np.ndarray, np.ndarray, np.ndarray]], index: int) -> bool:
    """By the signs alone, since far responses have huge scores."""
    signs = (np.sign(y[:, None] - y) * np.sign(score[:, index, None] - score[:, index]) for y, score, _ in tables)
    return sum(sign.sum() for sign in signs) >= 0


def _has_valley(probe: Probe, index: int, regular: np.ndarray) -> bool:
    """As a circular density or a mixture has. A predictor with units of its own is tried at several scales."""
    link = probe.row.density.links[probe.row.free[index]]
    for spacing in (0.9,) if is_dimensionless(link) else (0.23, 0.9, 4.3, 61):
        line = spacing * (np.arange(POINTS) - POINTS / 2 + 0.3)
        heights = probe(probe.y[:, 7:8], probe.with_predictor(index, line))[0]
        heights = np.where(np.isfinite(heights), heights, np.nan)
        left, right = np.fmax.accumulate(heights, 1), np.fmax.accumulate(heights[:, ::-1], 1)[:, ::-1]
        valleys = (np.minimum(left, right) - heights > 0.05 * (1 + np.abs(heights))).any(1)
        if (valleys & regular).sum() > regular.sum() / 10:
            return True
    return False


def _dispersion_scales(probe: Probe, score: np.ndarray, usable: np.ndarray) -> bool:
    name = probe.row.density.dispersion
    if name not in probe.known:
        return False
    tripled = 3 * probe(known={name: 3 * probe.known[name]})[1]
    rounding = _tolerance() * np.minimum(_typical(score[usable]).max(), 1)
    return bool(np.allclose(tripled[usable], score[usable], rtol=100 * _tolerance(), atol=rounding))


def _range(probe: Probe, index: int, regular: np.ndarray) -> tuple[float, float]:
    """The nearest edges beyond which the function is NaN, if they move with neither the setting nor the responses.

    An edge that does move is no fact of the family. A fit meets it at its own rows, where the function is NaN.
    """
    discrete = probe.row.density.support.discrete

    def defined(value: np.ndarray, far: int = 2) -> Any:
        loglik = probe(eta=probe.with_predictor(index, value))[0]
        # The far probes are left out: they can overflow into NaN.
        return (loglik[:, 0 if discrete else far : -far] < np.inf).all(1, keepdims=True)

    return _edge(defined, probe.eta[index], regular, -1), _edge(defined, probe.eta[index], regular, 1)


def _edge(defined: Callable[..., np.ndarray], inside: np.ndarray, regular: np.ndarray, side: int) -> float:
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
    if np.ptp(edges) > _tolerance() or defined(outside, far=3)[found].any():
        return side * np.inf
    edge = float(np.median(edges))
    return float(round(edge)) if abs(edge - round(edge)) < _tolerance() else edge


def _centre_without_link(row: RowLikelihood, index: int) -> tuple[Saturation | None, bool] | None:
    """A user's link has no exact inverse and may not reach the peak, so look on the parameter's own scale."""
    density, name, identity = row.density, row.free[index], as_link("identity")
    if not row.linked or isinstance(density.links[name], NamedLink):
        return None
    # The other parameters keep their links, which hold them in range.
    programs = {**density.link_programs, name: trace(identity.inverse, [()], "The identity")}
    density = replace(density, links={**density.links, name: identity}, link_programs=programs)
    plain = traits(replace(row, density=density))
    return (plain.saturations[index], True) if plain.exactly_saturated[index] else None


def _centre(probe: Probe, index: int, regular: np.ndarray) -> tuple[Saturation | None, bool]:
    """The function of y that, taken for the parameter, makes y likeliest."""
    between = probe.responses(whole=False)
    candidates = probe(between)[3][..., index, :]
    whole = probe.row.density.support.discrete
    # A count at an end of its support has no finite centre, so draw it in a little.
    inward = 0.9 * probe.y + 0.1 * between[:, 6:7] if whole else between
    near = probe(inward)[3][..., index, :]
    best, best_centre = probe()[0], None
    for c, centre in enumerate(SATURATIONS):
        eta = candidates[..., c]
        loglik, score, information, _ = probe(between, probe.with_predictor(index, eta))
        usable = regular[:, None] & np.isfinite(eta) & np.isfinite(loglik)
        curvature = information[..., index * (len(probe.eta) + 1)]
        peak = np.abs(score[..., index]) <= _tolerance() * np.abs(curvature) * (1 + np.abs(eta))
        peak &= is_stationary(score[..., index], curvature, 1 + np.abs(eta))
        if usable.sum() > regular.sum() and (peak & (curvature > 0))[usable].all():
            return centre, True
        at_centre = probe(eta=probe.with_predictor(index, near[..., c]))[0]
        gain = np.nan_to_num(at_centre, nan=-1e30, neginf=-1e30) - np.nan_to_num(best, nan=-1e30, neginf=-1e30)
        if regular.any() and np.clip(gain[regular], -5, 5).mean() > 0.05:
            best, best_centre = at_centre, centre
    return best_centre, False
