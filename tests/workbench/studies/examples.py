"""Small studies that the tests share, so that each compiles once."""

import jax
import numpy as np

import glmjax as gj

GAUSSIAN = gj.families.gaussian()
X = np.column_stack([np.ones(8), [-1.5, -1.0, -0.7, 0.0, 0.2, 0.9, 1.1, 2.0]])
COEF = np.array([1.0, 0.8])


def regression(key, slope=0.8):
    return {"X": X, "y": X @ np.array([1.0, slope]) + 1.5 * jax.random.normal(key, (8,))}


def least_squares(data):
    return gj.fit(GAUSSIAN, **data)


def uniforms(key, scale=1.0, group="a"):
    return scale * jax.random.uniform(key, (3,))


def as_drawn(data):
    return data


def draws(generate=uniforms, analyse=as_drawn, **options):
    """A study that costs next to nothing to compile."""
    return gj.study(generate, analyse, **{"reps": 200, "seed": 1} | options)


def regressions(**options):
    """Its fits, and the draws that they were fitted to."""
    analyses = {"fit": least_squares, "y": lambda data: data["y"]}
    return gj.study(regression, analyses, **{"truth": COEF, "reps": 3000, "seed": 4} | options)
