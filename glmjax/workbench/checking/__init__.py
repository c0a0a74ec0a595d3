"""Checks that a family's function is a density that can be fitted."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from glmjax.errors import InputError
from glmjax.likelihood.family import Family
from glmjax.likelihood.properties.contributions import is_probability_of_events
from glmjax.likelihood.properties.traits import Traits, traits
from glmjax.likelihood.properties.trial_values import CHECKED_KNOWN_COUNTS
from glmjax.likelihood.row import RowLikelihood
from glmjax.workbench.checking import identities, mass, tails
from glmjax.workbench.checking.measuring import tabulate
from glmjax.workbench.checking.settings import TrialSettings, read_known, trial_settings
from glmjax.workbench.report import Finding, Report, first_line

_EVENTS = (
    "The function is the probability of an interval or a tail, and no density of y. It can be fitted, but nothing "
    "more could be checked. Check the density that it is built from."
)


@dataclass(frozen=True, repr=False)
class FamilyReport(Report):
    """The report that `check_family` returns.

    Attributes:
        exponential: whether the family is an exponential family, or None if the function could not be probed.
        canonical: whether its link is also the canonical one, or None likewise.

    Examples:
        >>> report = gj.check_family(gj.families.exponential("inverse"))
        >>> report.ok, report.exponential, report.canonical
        (True, True, True)
    """

    exponential: bool | None = None
    canonical: bool | None = None


def check_family(family: Family, known: Mapping[str, Any] | None = None) -> FamilyReport:
    """Test a family over a range of parameter values.

    The function must be finite and twice differentiable, have total mass 1, identify its parameters, agree with its
    own sampler and CDF, and meet Bartlett's identities:

        E[∂ℓ/∂θ] = 0,   Var[∂ℓ/∂θ] = E[-∂²ℓ/∂θ∂θᵀ]

    A fault is reported, never raised, with what it spoils and the likely slip.

    Args:
        family: the family to test.
        known: as in `fit`: scalars, or arrays of values to try. Arguments that it leaves out keep their defaults, or
            else are given trial values.

    Returns:
        A report to print, with `.ok` and `.problems`.

    Examples:
        >>> @gj.family(support="count", links={"mean": "log"})
        ... def no_factorial(y, mean):
        ...     return y * jnp.log(mean) - mean
        >>> gj.check_family(no_factorial).problems["mass"].slip
        'a lost term: subtract gammaln(y + 1), the log of y!.'
    """
    if not isinstance(family, Family):
        raise InputError(
            f"check_family takes a family, not {family!r}. Decorate the function with gj.family(...), "
            "or call the built-in with its brackets."
        )
    if family._awaits_categories:
        # Any number of categories will do.
        family = family._on_codes(range(4))
    given, findings = read_known(family, known), []
    name = family.name
    if family._uncensored is not None:
        family = family._uncensored
        given = {key: value for key, value in given.items() if key in (*family.parameters, *family.arguments)}
        findings.append(Finding("censoring", None, "The response is checked as it is before censoring."))
    with jax.core.eval_context(), np.errstate(all="ignore"):
        # The function is the user's, so any error may come out of it.
        try:
            settings = _workable_settings(family, given)
            kind, is_of_events = traits(_as_fitted(settings)), is_probability_of_events(_as_fitted(settings))
        except Exception as error:
            return FamilyReport(name, (Finding("function", False, first_line(error), "everything."),))
        if is_of_events:
            return FamilyReport(name, (Finding("censoring", None, _EVENTS),), kind.exponential, kind.canonical)
        indicators = tails.censoring_indicators(settings, kind.censoring)
        settings = settings.with_known({name: 1 - value for name, value in indicators.items()})
        findings += [*_checks(family, settings, kind, indicators), *_dispersion(settings, kind), _kind(kind)]
    if settings.known:
        findings.append(Finding("known", None, settings.describe_known()))
    return FamilyReport(name, tuple(findings), kind.exponential, kind.canonical)


def _workable_settings(family: Family, given: Mapping[str, np.ndarray]) -> TrialSettings:
    """The usual settings, unless the function is more often a density with counts for its known arguments."""
    settings = trial_settings(family, given)
    if not settings.guessed or (share := mass.total_masses(settings).right.mean()) > 0.25:
        return settings
    counts = trial_settings(family, given, CHECKED_KNOWN_COUNTS)
    return counts if mass.total_masses(counts).right.mean() > share else settings


def _as_fitted(settings: TrialSettings) -> RowLikelihood:
    """The row as a fit sees it: a marked dispersion has no coefficient."""
    row = settings.row
    return replace(row, free=tuple(name for name in row.free if name != row.density.dispersion) or row.free)


def _checks(
    family: Family, settings: TrialSettings, kind: Traits, indicators: Mapping[str, float]
) -> Iterator[Finding]:
    try:
        table = tabulate(settings)
    except Exception as error:
        yield Finding("function", False, first_line(error), "any fit that estimates the dispersion by likelihood.")
        return
    yield identities.finite(settings, table)
    if not np.isfinite(table.loglik).any():
        return
    masses = mass.weigh(settings, table)
    yield (derivatives := identities.differentiable(settings, table, masses.examined, kind.kinked))
    moments = identities.ScoreMoments.of(settings, masses.examined & bool(derivatives.passed))
    yield from mass.findings(settings, masses, moments.biased(), bool(moments.conclusive.any()))
    if derivatives.passed:
        yield from identities.findings(moments, table, masses.ok, kind.kinked)
    if masses.ok:
        yield from mass.hidden_by_defaults(settings, (name for name in settings.defaulted if name not in indicators))
        yield from tails.findings(family, settings.select(masses.right), indicators)


def _dispersion(settings: TrialSettings, kind: Traits) -> Iterator[Finding]:
    name, free = settings.row.density.dispersion, settings.row.free
    if name in free and len(free) > 1 and not kind.dispersion_scales:
        yield Finding(
            "dispersion",
            False,
            f"{name} is marked as the dispersion, but the score is not proportional to its inverse.",
            "weights and standard errors, so a fit refuses it.",
            "a standard deviation or a shape is marked, where a variance belongs. Marking nothing is always right.",
        )


def _kind(kind: Traits) -> Finding:
    if kind.canonical:
        text = "An exponential family with the canonical link: Newton's method and Fisher scoring are the same."
    elif kind.exponential:
        text = "An exponential family, but the link is not canonical: the observed information depends on y."
    elif kind.censoring is not None:
        text = "Not an exponential family. Under censoring only the observed information is defined."
    else:
        text = "Not an exponential family: the expected information is found by a sum or an integral."
    return Finding("kind", None, text)
