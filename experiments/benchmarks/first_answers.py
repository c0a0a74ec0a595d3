"""How long a user waits for a first answer. Every script runs in a new process, with no cache on disk."""

import json
import statistics

from experiments.benchmarks.processes import python
from experiments.benchmarks.timing import Result, best_times, duration

DATA = """
import numpy as np
import pandas as pd

random, n = np.random.default_rng(0), 240
d = pd.DataFrame({"x": random.normal(size=n), "z": random.normal(size=n), "g": random.choice(list("abc"), n)})
d["count"] = random.poisson(np.exp(1 + 0.4 * d.x) * random.gamma(4, 1 / 4, n))
d["event"] = 1 * (random.random(n) < 1 / (1 + np.exp(-0.8 - d.x)))
d["time"] = np.exp(1 + 0.5 * d.x + random.logistic(size=n) / 4)
"""
STATSMODELS = """
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.stats import chi2

small, large = (smf.glm(f, d, family=sm.families.Poisson()).fit() for f in ("count ~ x", "count ~ x + z + g"))
print(small.summary(), large.summary(), chi2.sf(small.deviance - large.deviance, small.df_resid - large.df_resid))
print(large.get_prediction(d[:5]).summary_frame(), large.resid_deviance, large.get_influence().cooks_distance)
print(smf.negativebinomial("count ~ x + z + g", d).fit(disp=0).summary())
print(smf.glm("event ~ x + z", d, family=sm.families.Binomial()).fit(cov_type="HC1").summary())
"""
ORDINARY = """
import glmjax as gj

small, large = (gj.glm(f, d, gj.families.poisson()) for f in ("count ~ x", "count ~ x + z + g"))
print(small.summary(), large.summary(), gj.anova(small, large))
print(large.predict(d[:5], interval=True), large.residuals(), large.leverage(), large.cooks_distance())
print(gj.glm("count ~ x + z + g", d, gj.families.negative_binomial()).summary())
print(gj.glm("event ~ x + z", d, gj.families.binomial()).summary("HC1"))
"""
PROTOTYPE = """
import jax.numpy as jnp
import glmjax as gj

@gj.family(support="positive", links={"scale": "log", "shape": "log"})
def log_logistic(y, scale, shape):
    z = shape * jnp.log(y / scale)
    return jnp.log(shape / y) + z - 2 * jnp.logaddexp(0, z)

print(gj.check_family(log_logistic))
small, large = (gj.glm(f, d, log_logistic) for f in ("time ~ x", "time ~ x + z + g"))
print(small.summary(), large.summary())
print(large.confint(method="profile"), large.residuals("quantile"))
print(large.predict(d[:5], interval=True), large.covariance("expected"))
print(gj.glm("time ~ x", d, log_logistic, method="fisher"))
print(gj.glm("time ~ x", d, gj.families.censored(log_logistic), known={"event": "event"}).summary())
"""
# These are timed inside one process that has answered a first question already.
LATER = """
import json
import time

import jax.numpy as jnp
from jax.scipy.special import gammaln
import glmjax as gj

def seconds(family, formula, **options):
    began = time.perf_counter()
    str(gj.glm(formula, d, family(), **options).summary())
    return time.perf_counter() - began

def own(support, links, function):
    return lambda: gj.family(support=support, links=links)(function)

LOGS = {"a": "log", "b": "log"}
NEW = {
    "time": [
        own("positive", LOGS, lambda y, a, b: jnp.log(b / a) + (b - 1) * jnp.log(y / a) - 2 * jnp.log1p((y / a) ** b)),
        own("real", {"a": "identity", "b": "log"}, lambda y, a, b: (a - y) / b - jnp.exp((a - y) / b) - jnp.log(b)),
    ],
    "count": [
        own("count", LOGS, lambda y, a, b: gammaln(y + b) - gammaln(b) - gammaln(y + 1) + y * jnp.log(a / (a + b))
            + b * jnp.log(b / (a + b))),
    ],
}
seconds(gj.families.poisson, "count ~ x")
families = [seconds(family, f"{y} ~ x") for y, several in NEW.items() for family in several]
terms = ("x + z", "x * z", "x + g", "x * g", "x * z + g")
used = {"count": gj.families.poisson, "time": NEW["time"][0]}
formulas = [[seconds(family, f"{y} ~ {right}") for right in terms] for y, family in used.items()]
d["entry"] = d.time * random.random(n) * (random.random(n) < 0.5)
late = lambda: gj.families.censored(gj.families.truncated(gj.families.gamma("log"), low="entry"))
print(json.dumps([families, formulas, seconds(late, "time ~ x", known={"event": "event", "entry": "entry"})]))
"""


def run():
    scripts = {"ordinary": ORDINARY, "prototype": PROTOTYPE, "statsmodels": STATSMODELS}
    times = best_times(3, **{name: lambda script=script: python(DATA + script) for name, script in scripts.items()})
    theirs = times.pop("statsmodels")
    for name, seconds in times.items():
        against = f"statsmodels, ordinary {duration(theirs)}"
        yield Result(f"{name} analysis in a new process", duration(seconds), against, theirs / seconds, False)
    families, (poisson, own), delayed_entry = json.loads(python(DATA + LATER))
    for work, seconds in {
        "a new formula with its summary, Poisson": statistics.median(poisson),
        "a new formula with its summary, a user's log-logistic": statistics.median(own),
        "a new family, from its definition to a summary (the slowest of three)": max(families),
        "a gamma model with delayed entry and censoring, with its summary": delayed_entry,
    }.items():
        print(f"Waiting for {work}: {duration(seconds)}")
