"""Checks that the total mass is 1 and, where it is not, tells a slip from a parameter that is out of its range."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jax.extend.core import Literal

from glmjax.likelihood.expectations.expectation import ACCURACY
from glmjax.likelihood.proofs.structure import has_series
from glmjax.likelihood.properties.probing import ProbeTable
from glmjax.workbench.checking import repairs
from glmjax.workbench.checking.measuring import average
from glmjax.workbench.checking.settings import TrialSettings
from glmjax.workbench.report import Finding

_CONSTANT_SPOILS = "loglik, AIC, the CDF, quantiles, sampling and the wrappers, but not estimates or standard errors."


class Masses(NamedTuple):
    """The mass at each setting, and masks over the settings."""

    log_mass: np.ndarray
    accurate: np.ndarray
    right: np.ndarray
    wrong: np.ndarray  # and not excused
    remarks: list[str]

    @property
    def ok(self) -> bool:
        return bool(self.right.any() and not self.wrong.any())

    @property
    def examined(self) -> np.ndarray:
        """The settings that the later checks look at."""
        return self.right if self.ok else self.wrong & self.accurate


def total_masses(settings: TrialSettings) -> Masses:
    """Sum or integrate the density at each setting. Nothing is excused yet."""
    found = average(settings, 0)
    accurate = np.isfinite(found.log_mass) & (found.mass_error < min(100 * ACCURACY, 0.01))
    right = accurate & (np.abs(found.log_mass) <= min(10 * ACCURACY, 0.005) + 10 * found.mass_error)
    return Masses(found.log_mass, accurate, right, ~right, [])


def weigh(settings: TrialSettings, table: ProbeTable) -> Masses:
    """Judge the masses. A slip shows at nearly every setting, so some of mass 1 make excuses for the rest credible."""
    masses = total_masses(settings)
    log_mass, accurate, right = masses.log_mass, masses.accurate, masses.right
    empty = ~np.isfinite(table.loglik).any(1) & ~accurate
    undefined = ~right & (empty | np.isnan(table.loglik).any(1))
    if not right.any():
        positive = np.all([x > 0 for x in settings.parameters.values()], axis=0)
        wrong = next(mask for mask in (~undefined & positive, ~empty & positive, ~empty) if mask.any())
        return masses._replace(wrong=wrong)

    wrong, unexplained, remarks = accurate & ~right & ~undefined, ~right, []
    # The widest exclusions first, so that none is named which only happens to hold failures of another.
    for inside, words in sorted(_ranges(settings, wrong), key=lambda limits: limits[0].sum()):
        if not right[~inside].any() and unexplained[~inside].any():
            wrong, unexplained = wrong & inside, unexplained & inside
            remarks.append(f"It is a density only where {words}.")
    if wrong.any() and (has_series(settings.row.density) and right.sum() >= wrong.sum() or len(settings.guessed) > 1):
        cause = "The guessed known values may clash" if len(settings.guessed) > 1 else "Its series is too short"
        worst = np.argmin(np.where(wrong, np.abs(log_mass), np.inf))
        remarks.append(
            f"The mass is not 1 at {wrong.sum()} settings, as at {settings.describe(worst)}. "
            f"{cause} there: a fit that ends at such values cannot be trusted."
        )
        wrong, unexplained = wrong & False, unexplained & ~wrong
    for mask, words in ((undefined, "It is not defined"), (~accurate & ~undefined, "No accurate mass was found")):
        if (left := mask & unexplained).any():
            remarks.append(f"{words} at {left.sum()} settings, such as {settings.describe(np.argmax(left))}.")
    return masses._replace(wrong=wrong, remarks=remarks)


def _ranges(settings: TrialSettings, wrong: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Ranges that a value may be meant to keep to, where neither a link nor the user has kept it there."""
    for name, x in settings.parameters.items():
        if wrong.any() and _branches_on(settings, name):
            # Whoever wrote a branch for a range meant the density to hold there.
            continue
        if x.min() < 0:
            yield x > 0, f"{name} > 0"
            yield x > -1, f"{name} > -1"
        # Under a link that keeps it positive, a finite wrong mass above 1 is more likely a slip.
        if x.min() < 0 or not wrong[x > 1].any():
            yield x < 1, f"{name} < 1"
    for name in settings.guessed:
        x = settings.known[name]
        yield from ((x < 1, f"{name} < 1"), (x % 1 == 0, f"{name} is whole"))
        yield from ((x > 1, f"{name} > 1"), (x < 2, f"{name} < 2"))


def _branches_on(settings: TrialSettings, name: str) -> bool:
    """Whether the function compares the parameter with a fixed number."""
    density = settings.row.density
    parameter = density.variable(name)
    return any(
        equation.primitive.name in ("lt", "le", "gt", "ge", "min", "max")
        and any(x is parameter for x in equation.invars)
        and any(isinstance(x, Literal) for x in equation.invars)
        for equation in density.program.jaxpr.eqns
    )


def hidden_by_defaults(settings: TrialSettings, names: Iterable[str]) -> Iterator[Finding]:
    """Remark on a default of 1 that hides a misplaced factor. Other values may never have been meant."""
    few = settings.select(slice(8))
    for name in names:
        if settings.known[name][0] == 1 and not total_masses(few.with_known({name: 2})).right.any():
            yield Finding("default", None, f"It is a density with {name} = 1, but not with {name} = 2.")


def findings(settings: TrialSettings, masses: Masses, biased: list[str], score_known: bool) -> Iterator[Finding]:
    """Report on the masses. `biased` names the parameters whose score does not have mean zero."""
    verb = "sums" if settings.row.density.support.discrete else "integrates"
    if masses.ok:
        yield Finding("mass", True, f"The density {verb} to 1 at {masses.right.sum()} settings.")
    else:
        yield _failure(settings, masses, verb, biased, score_known)
    if masses.ok and masses.remarks:
        yield Finding("range", None, " ".join(masses.remarks))


def _failure(settings: TrialSettings, masses: Masses, verb: str, biased: list[str], score_known: bool) -> Finding:
    measured = masses.examined
    log_mass, first = masses.log_mass[measured], np.argmax(measured if measured.any() else masses.wrong)
    constant = measured.sum() > 1 and np.ptp(log_mass) < 100 * ACCURACY and not masses.right.any()
    if not measured.any():
        text = f"The density has no finite mass that could be found, as at {settings.describe(first)}."
    elif constant:
        text = f"The density {verb} to {np.exp(log_mass[0]):.6g}, not 1, whatever the parameters."
    else:
        text = f"The density {verb} to {np.exp(log_mass[0]):.6g}, not 1, at {settings.describe(first)}."
        text += f" It is right at {masses.right.sum() or 'none'} of {len(settings)} settings."

    search = repairs.Search(settings.select(np.flatnonzero(masses.wrong)[:8]))
    if slip := search.other_support():
        return Finding("mass", False, text, "the checks of the data, means, the CDF, quantiles and sampling.", slip)
    if constant:
        slip = f"a lost constant: {repairs.constant(log_mass[0])}."
        if factor := search.wrong_factor():
            slip += f" Or else, and then the parameters may not mean what was intended, {factor}"
        return Finding("mass", False, text, _CONSTANT_SPOILS, slip)
    if slip := search.term_in_y():
        return Finding("mass", False, text, f"if the slip is as below, {_CONSTANT_SPOILS}", slip)
    slips = [search.wrong_factor(), repairs.term_in_parameters(settings.select(measured), log_mass)]
    slip = " Or ".join(filter(None, slips)) or "a lost or wrong term, a lost Jacobian, or the wrong support."
    if score_known and not biased:
        return Finding("mass", False, text, _CONSTANT_SPOILS, slip)
    which = f"the estimates of {', '.join(biased)}" if biased else "the estimates"
    return Finding("mass", False, text, f"{which} (unless the slip involves y alone), and all that follows.", slip)
