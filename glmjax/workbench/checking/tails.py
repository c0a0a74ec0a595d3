"""Holds what a family says of its own tails against its density: sampler, CDF, survival and censored branch."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from glmjax.backend import compiling
from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.likelihood.expectations.sampling import THREEFRY
from glmjax.likelihood.family import Family
from glmjax.likelihood.properties.censoring import Censoring
from glmjax.likelihood.properties.probing import on_arrays
from glmjax.likelihood.supplied import SuppliedCall, call_supplied
from glmjax.workbench.checking.mass import total_masses
from glmjax.workbench.checking.measuring import derived_cdf, tabulate
from glmjax.workbench.checking.settings import TrialSettings
from glmjax.workbench.report import Finding, first_line

_SETTINGS, _DRAWS = 12, 20_000
_TOLERANCE = min(100 * ACCURACY, 0.02)
_IMPLAUSIBLE = 1e-9  # for each of about 100 comparisons, so a right sampler fails once in ten million


class _Reference(NamedTuple):
    """The CDF that the density gives, at several responses (second axis) for each setting (first)."""

    settings: TrialSettings
    y: np.ndarray
    cdf: np.ndarray  # NaN where it is not accurate
    before: np.ndarray  # P(Y < y)

    def gaps(self, own: np.ndarray, target: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(target), 0, np.nan_to_num(np.abs(own - target), nan=np.inf))

    def readings(self) -> dict[str, np.ndarray]:
        below, before = self.cdf, self.before
        return {"P(Y <= y)": below, "P(Y > y)": 1 - below, "P(Y < y)": before, "P(Y >= y)": 1 - before}

    def recognise(self, own: np.ndarray) -> str | None:
        return next((name for name, x in self.readings().items() if self.gaps(own, x).max() <= _TOLERANCE), None)

    def contrast(self, own: np.ndarray, meant: str, gaps: np.ndarray | None = None) -> str:
        target = self.readings()[meant]
        at = np.unravel_index(np.argmax(self.gaps(own, target) if gaps is None else gaps), own.shape)
        return (
            f"It gives {meant} = {own[at]:.4g}, but the density gives {target[at]:.4g}, "
            f"at y = {self.y[at]:.3g}, {self.settings.describe(at[0])}."
        )


def censoring_indicators(settings: TrialSettings, recognised: Censoring | None) -> dict[str, float]:
    """Known arguments that turn the function into the log of a tail probability, each with the value that does.

    A fit recognises only a tail that is the density's own. Failing that, this looks for a wrong one, to report it.
    """
    if recognised is not None and 1 - recognised.observed in recognised.censored:
        return {recognised.name: 1 - recognised.observed}
    support, found = settings.row.density.support, {}
    names = [
        name
        for name, x in settings.known.items()
        if name not in (*support.named_bounds, *settings.row.density.links)
        and (name in settings.guessed or np.isin(x, (0, 1)).all())
    ]
    for name in names:
        for value in (0.0, 1.0):
            trial = settings.select(slice(8)).with_known({name: value})
            tail = np.exp(tabulate(trial).loglik)
            steps = np.diff(tail)
            monotone = ~(steps > _TOLERANCE).any(1) | ~(steps < -_TOLERANCE).any(1)
            graded = (((tail > 0) & (tail < 1)).sum(1) > 1) & ~(tail > 1 + _TOLERANCE).any(1)
            if (monotone & graded).mean() < 0.6 or total_masses(trial).right.any():
                continue
            if total_masses(trial.with_known({name: 1 - value})).accurate.any():
                found[name] = value
                break
    return found


def findings(family: Family, settings: TrialSettings, indicators: Mapping[str, float]) -> Iterator[Finding]:
    """Check each supplied function, and each censored branch, against the CDF that the density gives."""
    checks: list[tuple[str, Callable[[_Reference], Finding]]] = [
        ("censoring", partial(_censored_branch, name, value)) for name, value in indicators.items()
    ]
    for role in family._supplied.by_role:
        checks.append((role, partial(_sampler, family) if role == "sample" else partial(_tail, family, role)))
    if not checks:
        return
    settings = settings.select(np.unique(np.linspace(0, len(settings) - 1, _SETTINGS).astype(int)))
    y, cdf, error = derived_cdf(settings)
    low, high = (end[:, None] for end in settings.bounds())
    support = settings.row.density.support
    atom = np.full(y.shape, support.discrete) | np.isin(y, support.atoms)
    cdf = np.where((error < _TOLERANCE / 2) & (atom | (y > low)) & (y < high), cdf, np.nan)
    reference = _Reference(settings, y, cdf, cdf - np.where(atom, np.exp(tabulate(settings, y).loglik), 0))
    for name, check in checks:
        # The shortcuts are the user's, so any error may come out of them.
        try:
            yield check(reference) if np.isfinite(cdf).any() else Finding(name, None, "It could not be checked.")
        except Exception as error:
            yield Finding(name, False, first_line(error), "all that calls it.", "it must take arrays that broadcast.")


def _censored_branch(name: str, value: float, reference: _Reference) -> Finding:
    own = np.exp(tabulate(reference.settings.with_known({name: value}), reference.y).loglik)
    if meaning := reference.recognise(own):
        return Finding("censoring", True, f"With {name} = {value:g} the function is log {meaning}.")
    text = f"With {name} = {value:g} the function is no tail of the density. " + reference.contrast(own, "P(Y > y)")
    return Finding("censoring", False, text, "the estimates.", "the survival function is not that of the density.")


def _tail(family: Family, role: str, reference: _Reference) -> Finding:
    shortcut, meant = family._supplied.by_role[role], "P(Y <= y)" if role == "cdf" else "P(Y > y)"
    values = {name: x[:, None] for name, x in reference.settings.values.items()}
    # A fit hands it traced arrays, so it must take those.
    np.broadcast_shapes(jax.eval_shape(lambda y, at: shortcut(y, **at), reference.y, values).shape, reference.y.shape)
    own = on_arrays(call_supplied, SuppliedCall(reference.settings.row.density, role, shortcut), reference.y, values)
    if role == "cdf" and not np.isnan(own).all():
        # A CDF may answer NaN to have that value derived.
        own = np.where(np.isnan(own), reference.cdf, own)
    probability = own if role == "cdf" else np.exp(own)
    meaning = reference.recognise(probability)
    if reference.gaps(probability, reference.readings()[meant]).max() <= _TOLERANCE:
        return Finding(role, True, "It agrees with the density.")
    if meaning:
        slip = f"it is {meaning}, not {meant}."
    elif reference.recognise(np.exp(own) if role == "cdf" else own):
        slip = "it returns a logarithm." if role == "cdf" else "it lacks the logarithm."
    else:
        slip = "it takes the parameters in another sense than the density does, such as a rate for a scale."
    spoils = "the CDF and quantile residuals" + (", and censored or truncated fits." if role != "cdf" else ".")
    return Finding(role, False, reference.contrast(probability, meant), spoils, slip)


def _sampler(family: Family, reference: _Reference) -> Finding:
    from scipy.special import bdtr, bdtrc

    settings, spoils = reference.settings, "simulations and studies, but no fit."

    @partial(jax.jit, compiler_options=compiling.compiler_options(compiling.Effort.LEAST))
    def draw(values: dict[str, jax.Array]) -> jax.Array:
        return family._supplied.draws(jax.random.key(0, impl=THREEFRY), (_DRAWS, len(settings)), values)

    draws = np.asarray(draw(settings.values))
    (low, high), support = settings.bounds(), settings.row.density.support
    inside = (draws >= low) & (draws <= high) & ((draws % 1 == 0) | (not support.discrete))
    if (outside := ~inside & ~np.isin(draws, support.atoms)).any():
        at = tuple(np.argwhere(outside)[0])
        text = f"It drew {draws[at]:.4g}, outside {support}, at {settings.describe(at[1])}."
        return Finding("sample", False, text, spoils, "it draws from another distribution.")
    counts = (draws[:, :, None] <= reference.y).sum(0)
    least, most = (np.clip(reference.cdf + side * _TOLERANCE, 0, 1) for side in (-1, 1))
    chance = np.nan_to_num(np.minimum(bdtr(counts, _DRAWS, least), bdtrc(counts - 1, _DRAWS, most)), nan=1)
    if chance.min() > _IMPLAUSIBLE:
        return Finding("sample", True, f"{draws.size:,} draws agree with the density.")
    gaps = np.where(chance > _IMPLAUSIBLE, 0, np.abs(counts / _DRAWS - reference.cdf))
    slip = (
        "it takes the parameters in another sense than the density does, such as a variance for a standard deviation."
    )
    return Finding("sample", False, reference.contrast(counts / _DRAWS, "P(Y <= y)", gaps), spoils, slip)
