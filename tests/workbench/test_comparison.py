"""compare against the gamma regression's derivatives, worked out by hand and then spoiled."""

import numpy as np
import pytest

import glmjax as gj

RANDOM = np.random.default_rng(0)
X = np.column_stack([np.ones(40), 1e4 * RANDOM.normal(size=40)])
WEIGHTS, OFFSET, DISPERSION = RANDOM.uniform(0.5, 3, 40), RANDOM.normal(size=40), 0.25
Y = RANDOM.gamma(4, np.exp(X @ [1, 3e-5] + OFFSET) / 4)


@pytest.fixture(scope="module")
def model():
    return gj.Model(gj.families.gamma("log"), X, Y, weights=WEIGHTS, offset=OFFSET, known={"dispersion": DISPERSION})


def score(coef, weights=WEIGHTS, offset=OFFSET, power=1):
    mean = np.exp(X @ coef + offset)
    return X.T @ (weights * (Y - mean) / mean**power) / DISPERSION


def observed(coef):
    return X.T * WEIGHTS * Y / np.exp(X @ coef + OFFSET) @ X / DISPERSION


def expected(coef):
    return X.T * WEIGHTS @ X / DISPERSION


def test_right_formulas_pass(model):
    report = gj.compare(model, score=score, observed=observed, expected=expected)
    assert report.ok and [finding.check for finding in report.findings] == ["score", "observed", "expected"]
    assert gj.compare(model, score=score, at=model.fit().coef).ok


@pytest.mark.parametrize(
    "name, formula, words",
    [
        ("score", lambda b: -score(b), "the sign"),
        ("score", lambda b: score(b) / 40, "a mean over the rows"),
        ("score", lambda b: score(b) * DISPERSION, "the dispersion, 0.25, is left out"),
        ("score", lambda b: score(b, weights=1), "the weights are left out"),
        ("score", lambda b: score(b, offset=0), "the offset is left out"),
        ("score", lambda b: score(b, power=2), "the link's derivative is left out"),
        ("score", lambda b: score(b) * [1, 1.0001], "only in [x1]: a constant factor. It is 1.0001 times"),
        ("score", lambda b: score(b)[:1], "must have shape (2,)"),
        ("score", lambda b: b[5], "raised IndexError"),
        ("observed", expected, "this is the expected information"),
        ("expected", lambda b: -observed(b), "this is the observed information, not the expected, and the sign"),
        ("observed", lambda b: observed(b) * np.eye(2), "[x0, x1] left at zero"),
        ("observed", lambda b: observed(b) * np.nan, "overflows"),
    ],
)
def test_slips_are_named(model, name, formula, words):
    report = gj.compare(model, **{name: formula})
    assert not report.ok
    assert words in " ".join(str(report).split())


def test_bad_arguments(model):
    with pytest.raises(gj.InputError, match="at least one"):
        gj.compare(model)
    with pytest.raises(gj.InputError, match="gj.Model"):
        gj.compare(gj.families.gamma(), score=score)
    with pytest.raises(gj.InputError, match="finite"):
        gj.compare(model, score=score, at=[np.nan, 0])
