"""What the stored objects were made from. The pickles name this module, so it must stay here as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import glmjax as gj

_ROWS = np.arange(40)
FRAME = pd.DataFrame(
    {
        "x": np.sin(_ROWS * 1.7),
        "z": np.cos(_ROWS * 0.9),
        "group": np.array(["a", "b", "c"])[_ROWS % 3],
        "exposure": 1.0 + _ROWS % 4,
        "count": _ROWS * 7 % 5 + _ROWS % 3,
        "time": 0.5 + _ROWS * 11 % 13 / 4,
        "event": _ROWS % 5 > 0,
    }
)
NEW = FRAME.iloc[[3, 10, 20]].assign(x=[-0.5, 0.1, 0.7])
X, NEW_X = (np.column_stack([np.ones(len(frame)), frame["x"]]) for frame in (FRAME, NEW))


@gj.family(support="positive", links={"mean": "log"})
def waiting(y, mean):
    return -jnp.log(mean) - y / mean


def generate(key):
    return {"normal": jax.random.normal(key, (8, 2)), "uniform": jax.random.uniform(key, (8,))}


def analyse(data):
    return {"fit": gj.fit(gj.families.gaussian(), X[:8], data["normal"][:, 0]), **data}


def study(reps, checkpoint=None):
    return gj.study(generate, analyse, truth=[0, 0], reps=reps, seed=7, checkpoint=checkpoint)


def draws():
    key, families = jax.random.key(3), gj.families
    return {
        "poisson": families.poisson().sample(key, 6, mean=3.5),
        "gamma": families.gamma().sample(key, 6, mean=2.0, dispersion=0.5),
        "weibull": families.weibull().sample(key, 6, scale=2.0, shape=1.5),
        "derived": waiting.sample(key, 6, mean=2.0),
    }
