"""What kind of function a log-density is. Every shortcut that a fit takes rests on this.

Being exponential, linear or canonical must be proved from the code, and seen at the probes too. The rest is probed.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from glmjax import tolerances
from glmjax.backend import xp
from glmjax.errors import InputError
from glmjax.jaxtools import caches
from glmjax.jaxtools.compat import equations
from glmjax.jaxtools.programs import divide
from glmjax.jaxtools.user_code import trace
from glmjax.jaxtools.values import epsilon
from glmjax.likelihood.differentiation import Derivatives, replaced
from glmjax.likelihood.links import NamedLink, as_link, is_dimensionless
from glmjax.likelihood.proofs.structure import structure
from glmjax.likelihood.properties.censoring import Censoring, find_censoring
from glmjax.likelihood.properties.equivariance import powers_of_the_unit
from glmjax.likelihood.properties.probing import SATURATIONS, Probe, ProbeTable, Saturation
from glmjax.likelihood.properties.trial_values import POINTS
from glmjax.likelihood.rewriting.rules import SWITCHES
from glmjax.likelihood.row import RowLikelihood, is_stationary

_KINK = 0.02  # the least jump of the score, relative to its size, that counts as a kink
_LEAST_SCORE = 1e-3  # the share of a typical score below which a jump is not measured against the score itself
_NUDGE = 1e-3  # how far the predictors move, to see whether a jump moves with them
_LIKELY = -10  # the log-likelihood above which a response is not far out
_POSSIBLE = -200  # and that above which its score still has its digits
_REGULAR_SHARE = 0.75  # of the responses, that must be possible at a regular setting
_EDGE_SHARE = 0.6  # of the regular settings, that must show an edge
_VALLEY = 0.05  # the least depth of a valley, relative to the size of the log-likelihood
_BETTER = 0.05  # the least mean gain in log-likelihood for which a parameter is taken to follow the response
_RANK_CUTOFF = 1e-12  # the least singular value of the probes' scores, relative to the largest

Curve = tuple[int, ...]  # the positions of some parameters


class Absorption(NamedTuple):
    """A scalar parameter whose intercept a vector holds, as the cuts of an ordinal model hold that of its location.

    Attributes:
        parameter: its position.
        vector: that of the vector's first element.
        by_column: whether every column that they share is redundant too, as for a location but not for a scale.
        shifts: the changes of the elements that do what a rise of 1 in the parameter does, if they are always the same.
    """

    parameter: int
    vector: int
    by_column: bool
    shifts: tuple[float, ...] | None


@dataclass(frozen=True)
class Traits:
    """The properties of a log-density that hold at every setting of its arguments that was tried."""

    exponential: bool  # the Hessian is affine in the score, so its expectation needs no integral
    canonical: bool  # the Hessian does not depend on y
    linear: bool  # the score is affine in y
    kinked: bool  # the score jumps
    censored: bool  # it may be no density of y for some known values: `model.censoring.is_censored` decides
    censoring: Censoring | None  # how it is censored, if that is recognised
    dispersion_scales: bool  # the score is inversely proportional to the marked dispersion
    reference: tuple[float, ...]  # linear predictors at which the function is finite
    ranges: tuple[tuple[float, float], ...]  # of each linear predictor, outside which it is NaN
    saturations: tuple[Saturation | None, ...]  # how each parameter follows the response, if it does
    exactly_saturated: tuple[bool, ...]  # whether that is where the row's log-likelihood peaks
    increasing: tuple[bool, ...]  # whether a larger y goes with a larger predictor
    several_peaks: tuple[bool, ...]  # whether one row's log-likelihood has a valley along each predictor
    units: tuple[float, ...] | None  # the power of the response's unit that each parameter is measured in
    absorbed: tuple[Absorption, ...] = ()  # the parameters whose intercepts those of a vector make redundant
    curves: tuple[Curve, ...] = ()  # parameters that act on y only through one quantity, such as a nonlinear mean
    silent_rows: bool = False  # some rows say nothing of some parameter, as a hurdle's zeros say nothing of its counts
    one_statistic: bool = False  # y meets the parameters in one product T(y) g(θ), however many they are

    @property
    def curve(self) -> Curve:
        """The parameters of all curves."""
        return tuple(sorted({j for curve in self.curves for j in curve}))

    def curve_with(self, index: int) -> Curve:
        """The parameters of the curve that this one belongs to, or none."""
        return next((curve for curve in self.curves if index in curve), ())


@caches.cached
def traits(row: RowLikelihood) -> Traits:
    """Find the traits of a row, by proof where there is one and otherwise by probing."""
    if row.density.censored == "interval" and row.density.parts is not None:
        # Probes would draw ends in any order. An interval moves the peak of the response's own density, and no more.
        own = traits(replace(row, density=row.density.parts[0]))
        own = replace(own, exponential=False, canonical=False, linear=False, exactly_saturated=(False,) * len(row.free))
        return replace(own, censored=True, censoring=find_censoring(row, own.reference))
    if row.density.sketch is not None:
        # The integrals only normalise or censor. That moves the peak, and keeps the rest.
        return replace(traits(row.sketch), exactly_saturated=(False,) * len(row.free))
    with jax.core.eval_context(), np.errstate(all="ignore"):
        return _probed(Probe(row))


def misses_peak(row: RowLikelihood, index: int, saturated: Derivatives, at: Array, eta: Array) -> Array:
    """Whether the score fails to vanish where probing found it to, as it may at an atom or at other known values.

    Args:
        row: the log-likelihood.
        index: the position of the parameter that is saturated.
        saturated: the derivatives there, on the scale of the parameter or of its predictor.
        at: the saturated value on that scale.
        eta: its linear predictor. At an edge of its range, a peak needs no score of zero.
    """
    low, high = traits(row).ranges[index]
    score = saturated.score[index]
    information = saturated.information[index][index]
    return (eta > low) & (eta < high) & ~xp.isnan(score) & ~is_stationary(score, information, at)


class _Form(NamedTuple):
    """How the log-density is built from y and the parameters. `Traits` explains the first three."""

    exponential: bool
    canonical: bool
    linear: bool = False
    indefinite: bool = False  # it has the exponential form, but with an expected information that no density has
    one_statistic: bool = False


def _probed(probe: Probe) -> Traits:
    """Read the traits from the probes. An element of a vector stands for the whole, and follows no response."""
    row, table, indices = probe.row, _first_table(probe), range(len(probe.eta))
    regular = _regular(table)
    usable = table.finite & regular[:, None]
    # Of the settings at which most responses are possible, the one with the mildest predictors.
    tie_break = 1e-3 * np.abs(probe.eta[..., 0] - 0.5).sum(0)
    best = int(np.argmax(np.where(regular, table.finite.mean(1) - tie_break, -1)))
    reference = tuple(map(float, probe.eta[:, best, 0]))
    categories = bool(row.vectors and row.density.points)
    kinked = not categories and _kinked(probe, regular)
    if row.vectors:
        seen, form = table, _form_with_vectors(row, table, usable)
    else:
        special = probe.table(probe.special_responses())
        seen = ProbeTable(*(np.concatenate(pair, 1)[regular] for pair in zip(table, special)))
        form = _form(row, seen, kinked)
    censoring = None if form.exponential else find_censoring(row, reference)

    first = {j: part.start for part in row.vectors.values() for j in part}
    ordered = {part.start for name, part in row.vectors.items() if row.density.vectors[name].ordered}
    ranges = {
        j: (-np.inf, np.inf) if j in ordered else (_edge(probe, j, regular, -1), _edge(probe, j, regular, 1))
        for j in {first.get(j, j) for j in indices}
    }
    saturations = [
        (None, False)
        if categories or j in first
        else _saturation_without_link(row, j) or _saturation(probe, j, regular)
        for j in indices
    ]
    return Traits(
        exponential=form.exponential,
        canonical=form.canonical,
        linear=form.linear,
        kinked=kinked,
        censored=censoring is not None or (form.indefinite and bool(row.density.given)),
        censoring=censoring,
        dispersion_scales=_dispersion_scales(probe, table.score, usable),
        reference=reference,
        ranges=tuple(ranges[first.get(j, j)] for j in indices),
        saturations=tuple(saturation for saturation, _ in saturations),
        exactly_saturated=tuple(exact for _, exact in saturations),
        increasing=tuple(_increasing(seen, j) for j in indices),
        several_peaks=tuple(not (form.linear or categories) and _has_valley(probe, j, regular) for j in indices),
        units=powers_of_the_unit(probe, table, regular) if len(row.free) > 1 and not row.vectors else None,
        absorbed=tuple(_absorbed(probe, best, regular, table.score[usable & (table.loglik > _LIKELY)])),
        curves=_curves(row, table, usable, [exact for _, exact in saturations]),
        silent_rows=not row.vectors and _has_silent_rows(seen),
        one_statistic=form.one_statistic,
    )


def _curves(row: RowLikelihood, table: ProbeTable, usable: np.ndarray, saturated: list[bool]) -> tuple[Curve, ...]:
    """Find the parameters of each curve: whatever y is, the score of each is in one ratio to another's.

    A lone parameter counts if it meets known arguments, and is not itself a function of the response that it fits best.
    """
    if row.vectors:
        return ()
    score = np.where((usable & (table.loglik > _POSSIBLE))[..., None], table.score, 0)
    score = score / np.maximum(np.abs(score).max(1, keepdims=True), np.finfo(float).tiny)
    products = np.einsum("syi,syj->sij", score, score)
    squares = np.einsum("si,sj->sij", *[products.diagonal(0, 1, 2)] * 2)
    telling = (squares > 0) & ((score != 0).any(2).sum(1) > 1)[:, None, None]
    apart = telling & (products**2 < (1 - _tolerance()) * squares)
    # At a few settings a score may be nothing but rounding.
    together = apart.sum(0) < telling.sum(0) / 5
    if shared := {tuple(np.flatnonzero(line).tolist()) for line in together if line.sum() > 1}:
        return tuple(sorted(shared))
    predictors = set(row.density.given) - {row.density.support.low, row.density.support.high}
    return ((0,),) if predictors and not any(saturated) and not row.density.censored else ()


def _has_silent_rows(table: ProbeTable) -> bool:
    """Tell whether a parameter's score and information both vanish at some response that is not far out."""
    information = table.information[..., :: table.score.shape[-1] + 1]
    return bool(((table.score == 0) & (information == 0))[table.loglik > _LIKELY].any())


def _form(row: RowLikelihood, table: ProbeTable, kinked: bool) -> _Form:
    """Find the form that is both proved from the code and seen at each setting of the table."""
    proved = structure(row.density, row.free, row.linked)
    settings = _by_setting(table) if proved.exponential and not kinked else []
    # The score has mean zero, so the intercept of the information on it is the expected information.
    expectations = [_intercepts(each.score, each.information) for each in settings]
    affine = bool(settings) and all(e is not None for e in expectations)
    definite = affine and all(_definite(e, each.information) for e, each in zip(expectations, settings))
    if not definite or row.density.censored:
        one_statistic = proved.one_statistic and not kinked
        return _Form(False, False, indefinite=affine and not definite, one_statistic=one_statistic)
    constant = (_intercepts(each.score[:, :0], each.information) is not None for each in settings)
    affine_in_y = (_intercepts(each.y[:, None], each.score) is not None for each in settings)
    canonical, linear = proved.canonical and all(constant), proved.linear and all(affine_in_y)
    return _Form(True, canonical, linear, one_statistic=proved.one_statistic)


def _form_with_vectors(row: RowLikelihood, table: ProbeTable, usable: np.ndarray) -> _Form:
    """Find the form of a row with vectors. On k + 1 points, any function of y is a combination of k indicators."""
    exponential = len(row.density.points) == len(row.free) + 1 and not row.density.censored
    changes = np.abs(table.information - table.information[:, :1])[usable & usable[:, :1]]
    constant = bool(changes.size and changes.max() < tolerances.rounding())
    return _Form(exponential, canonical=exponential and constant and not row.density.given)


def _absorbed(probe: Probe, best: int, regular: np.ndarray, anywhere: np.ndarray) -> Iterator[Absorption]:
    """Find the scalar parameters whose score, while the vectors stand still, is a combination of a vector's scores.

    `anywhere` holds scores at settings in which the vectors vary too.
    """
    parts = list(probe.row.vectors.values())
    scalars = [j for j in range(len(probe.eta)) if not any(j in part for part in parts)]
    if not (parts and scalars):
        return
    table = probe.table(eta=[x if j in scalars else x[best] for j, x in enumerate(probe.eta)])
    usable = table.finite & regular[:, None] & (table.loglik > _LIKELY)
    score = table.score[usable]
    # A scale is absorbed only if the other parameters' slopes change with it.
    slopes = (table.score * np.moveaxis(probe.eta, 0, -1))[usable]

    def spans(columns: np.ndarray, target: np.ndarray) -> bool:
        residual = target - columns @ np.linalg.lstsq(columns, target)[0]
        return bool(np.linalg.norm(residual) < _tolerance() * np.linalg.norm(target))

    for j, part in product(scalars if len(score) > 4 * len(probe.eta) else (), parts):
        if spans(np.hstack([score[:, part], slopes[:, [i for i in scalars if i != j]]]), score[:, j]):
            shifts = tuple(np.linalg.lstsq(anywhere[:, part], anywhere[:, j])[0].round(9).tolist())
            fixed = spans(anywhere[:, part], anywhere[:, j])
            yield Absorption(j, part.start, spans(score[:, part], score[:, j]), shifts if fixed else None)


def _first_table(probe: Probe) -> ProbeTable:
    try:
        return probe.table()
    except InputError:
        raise
    except (NotImplementedError, ValueError, TypeError) as error:
        raise InputError(
            f"JAX cannot differentiate the log-likelihood {probe.row.density.name} twice in "
            f"{', '.join(probe.row.free)}: {error}. gammainc has no second derivative in its shape, betainc none in a "
            "or b, and a custom_vjp no forward mode. Hold that parameter fixed with known=, write the function as a "
            "fixed sum or quadrature, or give it a jax.custom_jvp."
        ) from error


def _regular(table: ProbeTable) -> np.ndarray:
    """Mark the settings at which nearly every response is possible. Far responses may overflow."""
    share = table.finite.mean(1)
    regular = (share >= min(_REGULAR_SHARE, share.max())) & (share > 0) & ~np.isnan(table.loglik[:, 2:-2]).any(1)
    return regular if regular.any() else (share == share.max()) & (share > 0)


def _by_setting(table: ProbeTable) -> list[ProbeTable]:
    """Split the table by setting, and keep the responses at which all is finite."""
    settings = [ProbeTable(*(part[index, finite] for part in table)) for index, finite in enumerate(table.finite)]
    return [each for each in settings if each.score.any()]


def _tolerance() -> float:
    """What counts as zero at the probes, whose far responses cost some digits more than `negligible` allows for."""
    return 6 * tolerances.negligible()


def _intercepts(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray | None:
    """The intercepts, if the targets are exactly affine in the regressors, row by row."""
    # Small columns are scaled up, so that the answer does not depend on units.
    regressors, unit = regressors / np.minimum(_typical(regressors), 1), np.minimum(_typical(targets).max(), 1)
    design, targets = np.column_stack([np.ones(len(targets)), regressors]), targets / unit
    size = np.abs(np.column_stack([design, targets])).max(1, keepdims=True)
    design, targets = design / size, targets / size
    solution, _, rank, _ = np.linalg.lstsq(design, targets, rcond=_RANK_CUTOFF)
    exact = rank == design.shape[1] and np.abs(design @ solution - targets).max() <= _tolerance()
    return unit * solution[0] if exact else None


def _typical(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The median size of the values that are finite and not 0, or 1 if none is."""
    if not values.size:
        return np.ones(1)
    sizes = np.sort(np.where(np.isfinite(values) & (values != 0), np.abs(values), np.inf), axis)
    count = (sizes < np.inf).sum(axis, keepdims=True)
    middle = np.take_along_axis(sizes, np.concatenate([(count - 1) // 2, count // 2], axis), axis)
    return np.where(count, middle.sum(axis, keepdims=True) / 2, 1)


def _definite(expectation: Any, information: np.ndarray) -> bool:
    k = round(len(expectation) ** 0.5)
    scale = np.sqrt(np.abs(information).min(0).reshape(k, k).diagonal() + np.abs(expectation.reshape(k, k).diagonal()))
    scaled = expectation.reshape(k, k) / np.outer(scale, scale)
    return bool(np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[0] > 10 * _tolerance())


def _kinked(probe: Probe, regular: np.ndarray) -> bool:
    """Tell whether the score jumps, by bisecting between neighbouring responses toward its larger change."""
    jaxpr = probe.row.density.program.jaxpr
    _, on_response, _ = divide(jaxpr.eqns, probe.row.density.variable())
    if not any(e.primitive.name in SWITCHES for e in equations(jaxpr.replace(eqns=on_response))):
        return False

    def score(y: np.ndarray) -> np.ndarray:
        # Where the density ends, as the GEV's does, the score stops. That is no kink.
        table = probe.table(y)
        return np.where(np.isfinite(table.loglik)[..., None], table.score, np.nan)

    left = probe.responses(whole=False)
    right = np.concatenate([left[:, 1:], left[:, -1:]], axis=1)
    at_left, at_right = score(left), score(right)
    size = np.abs(at_left) + np.abs(at_right) + _LEAST_SCORE * np.minimum(_typical(at_left, axis=1), 1)
    # A score that is 0 but for rounding, as that of the weight of two equal components is, does not jump.
    size += tolerances.negligible() * size.max(-1, keepdims=True)
    for _ in range(round(-0.8 * np.log2(epsilon()))):
        middle = (left + right) / 2
        at_middle = score(middle)
        lower = (np.abs(at_middle - at_left) / size).max(-1) > (np.abs(at_right - at_middle) / size).max(-1)
        left, right = np.where(lower, left, middle), np.where(lower, middle, right)
        at_left = np.where(lower[..., None], at_left, at_middle)
        at_right = np.where(lower[..., None], at_middle, at_right)
        jump = (np.abs(at_right - at_left) / size).max(-1)
        if ((jump < _KINK / 10) | np.isnan(size).any(-1))[regular].all():
            return False
    # A jump that stays where it is when the parameters move, as at a Tobit's floor, does the solver no harm.
    moved = [eta + _NUDGE * (1 + j) ** 0.5 for j, eta in enumerate(probe.eta)]
    stays = (np.abs(probe.table(right, moved).score - probe.table(left, moved).score) / size).max(-1) > jump / 2
    return bool(((jump > _KINK) & ~stays)[regular].any())


def _increasing(table: ProbeTable, index: int) -> bool:
    """Tell whether the score rises with y, by the signs alone, since far responses have huge scores."""
    y, score = table.y, np.where(table.finite, table.score[..., index], np.nan)
    return bool(np.nansum(np.sign(y[..., None] - y[:, None]) * np.sign(score[..., None] - score[:, None])) >= 0)


def _has_valley(probe: Probe, index: int, regular: np.ndarray) -> bool:
    """Tell whether the log-likelihood has a valley along a predictor, as a circular density or a mixture has.

    A predictor with units of its own is tried at several scales.
    """
    link = probe.row.density.links[probe.row.free[index]]
    for spacing in (0.9,) if is_dimensionless(link) else (0.23, 0.9, 4.3, 61):
        line: Any = spacing * (np.arange(POINTS) - POINTS / 2 + 0.3)
        heights = probe.loglik(probe.y[:, 7:8], replaced(probe.eta, index, line))
        heights = np.where(np.isfinite(heights), heights, np.nan)
        left, right = np.fmax.accumulate(heights, 1), np.fmax.accumulate(heights[:, ::-1], 1)[:, ::-1]
        valleys = (np.minimum(left, right) - heights > _VALLEY * (1 + np.abs(heights))).any(1)
        if (valleys & regular).sum() > regular.sum() / 10:
            return True
    return False


def _dispersion_scales(probe: Probe, score: np.ndarray, usable: np.ndarray) -> bool:
    name = probe.row.density.dispersion
    if name not in probe.known:
        return False
    tripled = 3 * probe.table(known={name: 3 * probe.known[name]}).score
    rounding = _tolerance() * np.minimum(_typical(score[usable]).max(), 1)
    return bool(np.allclose(tripled[usable], score[usable], rtol=100 * _tolerance(), atol=rounding))


def _edge(probe: Probe, index: int, regular: np.ndarray, side: int) -> float:
    """Find the nearest edge beyond which the function is NaN, if it moves with neither the setting nor the response.

    An edge that does move is no fact of the family. A fit meets it at its own rows, where the function is NaN.
    """
    inside, discrete = probe.eta[index], probe.row.density.support.discrete

    def defined(value: Any, far: int = 2) -> Any:
        loglik = probe.loglik(eta=replaced(probe.eta, index, value))
        # The far probes are left out: they can overflow into NaN.
        return (loglik[:, 0 if discrete else far : -far] < np.inf).all(1, keepdims=True)

    outside = np.full_like(inside, np.nan)
    for candidate in side * np.array([4.7, 2.1, 1.1, 0.1, -0.1, -0.9]):
        undefined = ~defined(np.full_like(inside, candidate)) & (side * (candidate - inside) > 0)
        outside = np.where(undefined, candidate, outside)
    # A known value of 0 can hide the edge at some settings.
    found = regular & np.isfinite(outside[:, 0]) & defined(inside)[:, 0]
    if not found.any() or found.sum() < _EDGE_SHARE * regular.sum():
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


def _saturation_without_link(row: RowLikelihood, index: int) -> tuple[Saturation | None, bool] | None:
    """Find the saturated parameter on its own scale, since a user's link has no exact inverse and may not reach it."""
    density, name, identity = row.density, row.free[index], as_link("identity")
    if row.vectors or not row.linked or isinstance(density.links[name], NamedLink):
        return None
    # The other parameters keep their links, which hold them in range.
    programs = {**density.link_programs, name: trace(identity.inverse, [()], "The identity")}
    density = replace(density, links={**density.links, name: identity}, link_programs=programs)
    probe = Probe(replace(row, density=density))
    saturation, exact = _saturation(probe, index, _regular(probe.table()))
    return (saturation, True) if exact else None


def _saturation(probe: Probe, index: int, regular: np.ndarray) -> tuple[Saturation | None, bool]:
    """Find the function of y that, taken for the parameter, makes y likeliest, and whether that is the very peak."""
    between = probe.responses(whole=False)
    # A count at an end of its support has no finite saturated parameter, so draw it in a little.
    inward = 0.9 * probe.y + 0.1 * between[:, 6:7] if probe.row.density.support.discrete else between
    candidates, near = probe.saturated(between, index), probe.saturated(inward, index)
    best, best_saturation = probe.loglik(), None
    for c, saturation in enumerate(SATURATIONS):
        eta = candidates[..., c]
        table = probe.table(between, replaced(probe.eta, index, eta))
        usable = regular[:, None] & np.isfinite(eta) & np.isfinite(table.loglik)
        score, curvature = table.score[..., index], table.information[..., index * (len(probe.eta) + 1)]
        peak = np.abs(score) <= _tolerance() * np.abs(curvature) * (1 + np.abs(eta))
        peak &= is_stationary(score, curvature, 1 + np.abs(eta))
        if usable.sum() > regular.sum() and (peak & (curvature > 0))[usable].all():
            return saturation, True
        loglik = probe.loglik(eta=replaced(probe.eta, index, near[..., c]))
        gain = np.nan_to_num(loglik, nan=-1e30, neginf=-1e30) - np.nan_to_num(best, nan=-1e30, neginf=-1e30)
        if regular.any() and np.clip(gain[regular], -5, 5).mean() > _BETTER:
            best, best_saturation = loglik, saturation
    return best_saturation, False
