"""Several parameters in one mean, against SciPy's least squares and the textbook's formulas."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy.optimize import least_squares, minimize_scalar
from scipy.special import i0e

import glmjax as gj

# Puromycin's treated cells, with two blanks that no parameter can move.
CONC = np.repeat([0, 0.02, 0.06, 0.11, 0.22, 0.56, 1.10], 2)
RATE = np.array([9, -4, 76, 47, 97, 107, 123, 139, 159, 152, 191, 201, 207, 200.0])
DOSE, TIME = np.repeat([0.05, 0.1, 0.3, 1, 3, 10, 20], 8), np.linspace(1, 30, 40)
LINKS = {"top": "identity", "half": "log", "phi": "log"}


@gj.family(support="real", links=LINKS, dispersion="phi")
def michaelis_menten(y, top, half, phi, x):
    return stats.norm.logpdf(y, top * x / (half + x), jnp.sqrt(phi))


def hill_mean(bottom, rise, half, slope, x):
    return bottom + rise * x**slope / (half**slope + x**slope)


@gj.family(support="real", links={"bottom": "identity", "rise": "identity", "half": "log", "slope": "log", "sd": "log"})
def hill(y, bottom, rise, half, slope, sd, x):
    return stats.norm.logpdf(y, hill_mean(bottom, rise, half, slope, x), sd)


def bump_mean(height, centre, width, x):
    return height * (0.2 + np.e ** (-((x - centre) ** 2) / (2 * width**2)))


@gj.family(
    support="real", links={"height": "log", "centre": "identity", "width": "log", "phi": "log"}, dispersion="phi"
)
def bump(y, height, centre, width, phi, x):
    return stats.norm.logpdf(y, bump_mean(height, centre, width, x), jnp.sqrt(phi))


def fit_curve(family, x, y, **options):
    return gj.fit(family, np.ones((len(x), 1)), y, known={"x": x}, **options)


@pytest.mark.parametrize("unit", [1e-5, 1, 1e5])
def test_the_dispersion_is_the_residual_mean_square(unit):
    weights = 1 + np.arange(len(CONC)) % 3

    def residuals(p):
        return np.sqrt(weights) * (RATE - p[0] * CONC / (p[1] + CONC))

    squares = 2 * least_squares(residuals, [200, 0.1], xtol=1e-14, ftol=1e-14).cost
    fit = fit_curve(michaelis_menten, CONC, RATE * unit, weights=weights)
    assert fit.df_resid == len(CONC) - 2
    assert_allclose(fit.dispersion, unit**2 * squares / fit.df_resid, rtol=1e-8)


def test_rows_that_a_lone_parameter_cannot_move_count_in_the_dispersion():
    @gj.family(support="real", links={"half": "log", "phi": "log"}, dispersion="phi")
    def saturating(y, half, phi, x):
        return stats.norm.logpdf(y, 210 * x / (half + x), jnp.sqrt(phi))

    fit = fit_curve(saturating, CONC, RATE)
    residuals = RATE - 210 * CONC / (np.exp(fit.coef[0]) + CONC)
    assert_allclose(fit.dispersion, residuals @ residuals / (len(CONC) - 1), rtol=1e-10)


def test_a_gamma_curve_has_pearsons_dispersion():
    @gj.family(support="positive", links=LINKS, dispersion="phi")
    def gamma_curve(y, top, half, phi, x):
        return stats.gamma.logpdf(y, 1 / phi, scale=phi * top * x / (half + x))

    x, y = CONC[2:], RATE[2:]
    fit = fit_curve(gamma_curve, x, y)
    mean = fit.coef[0] * x / (np.exp(fit.coef[1]) + x)
    assert_allclose(fit.dispersion, ((y / mean - 1) ** 2).sum() / (len(x) - 2), rtol=1e-10)


def test_without_a_variance_function_the_likeliest_dispersion_is_corrected_for_the_coefficients():
    @gj.family(support=gj.Interval(-np.pi, np.pi), links=LINKS, dispersion="phi")
    def turning(y, top, half, phi, x):
        return (jnp.cos(y - top * x / (half + x)) - 1) / phi - jnp.log(2 * np.pi * special.i0e(1 / phi))

    y = 2 * TIME / (5 + TIME) + np.random.default_rng(0).vonmises(0, 30, len(TIME))
    fit = fit_curve(turning, TIME, y)
    gap = 1 - np.cos(y - fit.coef[0] * TIME / (np.exp(fit.coef[1]) + TIME)).mean()
    best = minimize_scalar(lambda kappa: kappa * gap + np.log(i0e(kappa)), (10, 50), tol=1e-12).x
    assert_allclose(fit.dispersion, len(y) / (len(y) - 2) / best, rtol=1e-6)


@pytest.mark.parametrize(("seed", "x_unit", "y_unit"), [(0, 1, 1), (1, 1e-3, 100), (2, 1e4, 1e3), (3, 100, 0.01)])
@pytest.mark.parametrize(
    ("family", "mean", "x", "truth"), [(hill, hill_mean, DOSE, [5, 60, 1, 1.2]), (bump, bump_mean, TIME, [50, 19, 2])]
)
def test_a_curve_needs_no_start(family, mean, x, truth, seed, x_unit, y_unit):
    y = mean(*truth, x) + 4 * np.random.default_rng(seed).normal(size=len(x))
    variance = 2 * least_squares(lambda p: y - mean(*p, x), truth, ftol=1e-14).cost / len(x) * y_unit**2
    fit = fit_curve(family, x * x_unit, y * y_unit)
    assert fit.converged
    assert_allclose(fit.loglik, -len(x) / 2 * (1 + np.log(2 * np.pi * variance)), atol=1e-6)


def test_a_curve_that_has_become_a_step_is_no_maximum():
    y = hill_mean(5, 60, 1, 1.2, DOSE) + 4 * np.random.default_rng(0).normal(size=len(DOSE))
    best = fit_curve(hill, DOSE, y)
    for log_slope in (4.3, 4.6, 4.73575):
        with warnings.catch_warnings(action="ignore", category=gj.ConvergenceWarning):
            fit = fit_curve(hill, DOSE, y, start=[10.0812, 50.6788, 0.00102815, log_slope, 1.73249])
        assert not fit.converged or fit.loglik > best.loglik - 1e-6


def test_diagnostics_are_those_of_nonlinear_least_squares():
    fit = fit_curve(michaelis_menten, CONC, RATE)
    top, half = float(fit.coef[0]), float(np.exp(fit.coef[1]))
    residuals = RATE - top * CONC / (half + CONC)
    tangent = np.column_stack([CONC / (half + CONC), CONC / (half + CONC) ** 2])
    leverage = np.diag(tangent @ np.linalg.pinv(tangent))
    assert_allclose(fit.deviance, residuals @ residuals, rtol=1e-9)
    assert_allclose(fit.leverage(), leverage, atol=1e-7)
    cook = residuals**2 * leverage / (1 - leverage) ** 2 / (2 * fit.dispersion)
    assert_allclose(fit.cooks_distance(), cook, atol=1e-7)
