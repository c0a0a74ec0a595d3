"""Fits that R has also made, each made once. make_fixture.R writes R's answers."""

import json
from functools import cache
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd

import glmjax as gj

R = json.loads((Path(__file__).parent / "from_r.json").read_text())
DATA, NEW = pd.DataFrame(R["data"]), pd.DataFrame(R["new"])
X, NEW_X = (np.column_stack([np.ones(len(frame)), frame.x, frame.z]) for frame in (DATA, NEW))
GLMS = ("poisson", "quasi", "gamma", "binomial")
MODELS = {
    "poisson": ("count ~ offset(log(t)) + ", gj.families.poisson(), {}),
    "quasi": ("count ~ offset(log(t)) + ", gj.families.poisson(), {"dispersion": "pearson"}),
    "gamma": ("size ~ ", gj.families.gamma("log"), {"weights": "w"}),
    "binomial": ("cbind(wins, trials - wins) ~ ", gj.families.binomial(), {}),
    "negative_binomial": ("count ~ ", gj.families.negative_binomial(), {}),
    "weibull": ("time ~ ", gj.families.censored(gj.families.weibull()), {"known": {"event": "event"}}),
}


@cache
def fitted(name, terms="x + z"):
    start, family, options = MODELS[name]
    return gj.glm(start + terms, DATA, family, **options)


@gj.family(support="positive", links={"rate": "log"})
def lifetime(y, rate, died):
    """Censored by its author, with no wrapper."""
    return died * jnp.log(rate) - rate * y
