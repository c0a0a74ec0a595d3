"""Many small fits."""

import warnings

import glmax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from statsmodels.base.model import GenericLikelihoodModel

import glmjax as gj
from experiments.benchmarks.timing import Result, best_times, duration, require_agreement, simulate
from experiments.demo import weibull

B = 10_000
FAMILIES = {"logistic": (gj.families.binomial(), glmax.Binomial()), "poisson": (gj.families.poisson(), glmax.Poisson())}


@gj.family(support="binary", links={"p": "logit"})
def own_logistic(y, p):
    return y * jnp.log(p) + (1 - y) * jnp.log(1 - p)


@gj.family(support="count", links={"mean": "log"})
def own_poisson(y, mean):
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def ours(family, X, Y):
    def run():
        many = gj.fit_many(family, X, Y)
        return many.coef, many.se

    run()
    return run


def against_glmax():
    for kind, n, p in [("logistic", 200, 5), ("poisson", 200, 5), ("poisson", 50, 3), ("poisson", 500, 10)]:
        (family, their_family), (X, Y) = FAMILIES[kind], jax.device_put(simulate(kind, (B, n, p)))

        def one(x, y, their_family=their_family):
            fit = glmax.fit(their_family, x, y)
            return fit.params.beta, glmax.infer(fit).se

        run, theirs = ours(family, X, Y), jax.tree_util.Partial(jax.jit(jax.vmap(one)), X, Y)
        require_agreement(run(), theirs(), 1e-2)
        times = best_times(9, ours=run, glmax=theirs)
        yield Result(
            f"10,000 {kind.replace('p', 'P')} fits, {n} × {p} each",
            duration(times["ours"] / B),
            f"jit(vmap(glmax.fit)) {duration(times['glmax'] / B)}",
            times["glmax"] / times["ours"],
        )


class TheirWeibull(GenericLikelihoodModel):
    def loglikeobs(self, params):
        z = np.exp(params[-1]) * (np.log(self.endog) - self.exog @ params[:-1])
        return params[-1] - np.log(self.endog) + z - np.exp(z)


def against_statsmodels():
    X, Y = simulate("weibull", (B, 200, 5))

    def theirs():
        fits = [TheirWeibull(y, x, extra_params_names=["shape"]).fit(method="bfgs", disp=0) for x, y in zip(X[:50], Y)]
        return np.array([fit.params for fit in fits]), np.array([fit.bse for fit in fits])

    run = ours(weibull, *jax.device_put((X, Y)))
    with warnings.catch_warnings(action="ignore"):
        require_agreement([np.asarray(x)[:50] for x in run()], theirs(), 1e-2)
        times = best_times(3, ours=run, theirs=theirs)
    each, their_each = times["ours"] / B, times["theirs"] / 50
    peer = f"statsmodels GenericLikelihoodModel {duration(their_each)}"
    yield Result("10,000 fits of a user's Weibull, 200 × 5", duration(each), peer, their_each / each)


def against_itself():
    family, (X, Y) = gj.families.binomial(), simulate("logistic", (B, 200, 5))
    spoilt = np.where(np.arange(B)[:, None] % 100 == 7, X[..., 1] > 0, Y)
    counts = jax.device_put(simulate("poisson", (B, 200, 5)))
    X, Y, spoilt = jax.device_put((X, Y, spoilt))
    with warnings.catch_warnings(action="ignore", category=gj.ConvergenceWarning):
        runs = {
            "plain": ours(family, X, Y),
            "shared": ours(family, *jax.device_put(simulate("logistic", (200, 5), B))),
            "own logistic": ours(own_logistic, X, Y),
            "separated": ours(family, X, spoilt),
            "larger": ours(family, *jax.device_put(simulate("logistic", (10 * B, 200, 5)))),
            "poisson": ours(gj.families.poisson(), *counts),
            "own poisson": ours(own_poisson, *counts),
        }
        require_agreement(runs["plain"](), runs["own logistic"](), 1e-6)
        require_agreement(runs["poisson"](), runs["own poisson"](), 1e-6)
        times = {name: seconds / B for name, seconds in best_times(9, **runs).items()}
    times["larger"] /= 10
    for work, name, base, against in [
        ("logistic, one shared design", "shared", "plain", "separate designs"),
        ("logistic, a user's function", "own logistic", "plain", "built-in"),
        ("Poisson, a user's function", "own poisson", "poisson", "built-in"),
        ("logistic, 1% separated", "separated", "plain", "none separated"),
        ("100,000 logistic fits", "larger", "plain", "10,000 fits"),
    ]:
        yield Result(
            work, duration(times[name]), f"{against} {duration(times[base])}", times[base] / times[name], False
        )


def run():
    yield from against_glmax()
    yield from against_statsmodels()
    yield from against_itself()
