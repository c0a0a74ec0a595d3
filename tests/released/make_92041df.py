"""Stores objects as commit 92041df writes them. Never run it with later code: add a folder instead.

With that commit checked out in RELEASED, from the root of this repository:

    PYTHONPATH=RELEASED:. python -P tests/released/make_92041df.py
"""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import glmjax as gj
from tests.released import make_e57db48
from tests.released.examples import FRAME, NEW, NEW_X, X, waiting
from tests.released.make_e57db48 import SITES

FOLDER = Path(__file__).with_name("92041df")
F = gj.families
COUNTS = FRAME["count"].to_numpy()
DATA = FRAME.assign(grade=np.array(["low", "middle", "high"])[COUNTS // 2 % 3], upper=FRAME["time"] + 0.5, entry=0.2)
FORMULA = "count ~ bs(x, df=4) + scale(z) + C(group, contr.sum) + I(time > 2) + offset(log(exposure))"


@gj.family(support=gj.Integers(0, 2), links={"slope": "identity", "bases": gj.Vector(2)})
def adjacent(y, slope, bases):
    """A user's family with a vector. A pickle names it, so it must stay here."""
    logits = jnp.concatenate([jnp.zeros(1), bases]) + slope * jnp.arange(3)
    return jnp.sum(jnp.where(jnp.arange(3) == y, logits, 0)) - jnp.log(jnp.exp(logits).sum())


def study(reps, checkpoint=None):
    return gj.study_model(F.poisson(), X, [0.5, 0.3], reps=reps, seed=3, checkpoint=checkpoint)


def fits():
    poisson, net = F.poisson(), gj.ElasticNet
    grades = F.ordinal("probit", categories=["low", "middle", "high"])
    late = F.censored(F.truncated(F.weibull(), low="entry"))
    return {
        "formula": gj.glm(FORMULA, DATA, poisson),
        "ordinal": gj.glm("grade ~ x", DATA, grades, formulas={"cuts": "~ 1"}),
        "multinomial": gj.glm("group ~ x", DATA, F.categorical(), frequencies="exposure"),
        "own_vector": gj.fit(adjacent, X[:, 1:], COUNTS % 3),
        "long_factor": gj.glm("count ~ x + site", SITES, poisson),
        "long_ridge": gj.glm("count ~ x + site", SITES, poisson, penalty=net(0.1, 0.0)),
        "lasso": gj.fit(poisson, X, COUNTS, penalty=net(0.02)),
        "quartic": gj.fit(F.gaussian(), X, FRAME["time"], penalty=make_e57db48.quartic),
        "intervals": gj.glm("time ~ x", DATA, F.interval_censored(F.lognormal()), known={"upper": "upper"}),
        "late_entry": gj.glm("time ~ x", DATA, late, known={"event": "event", "entry": 0.2}),
        "hurdle": gj.glm("count ~ x", DATA, F.hurdle(poisson), formulas={"zero": "~ z"}),
        "mixture": gj.fit(F.mixture(F.gaussian(), F.gaussian()), X, FRAME["z"] + 6 * (DATA.group == "a")),
        "tweedie": gj.fit(F.tweedie(1.5), X, COUNTS * FRAME["time"]),
        "scoring": gj.fit(waiting, X, FRAME["time"], method="irls", trace=True),
        "batch": gj.fit_many(F.ordinal(), X[:, 1:], np.stack([COUNTS % 3, COUNTS % 4 % 3])),
    }


def new_rows(name):
    if name.startswith("long"):
        return SITES.iloc[[0, 7, 339]]
    if name in ("own_vector", "batch"):
        return NEW_X[:, 1:]
    return NEW_X if name in ("lasso", "quartic", "mixture", "tweedie", "scoring") else NEW


def others():
    from glmjax.estimators import GLMClassifier, GLMRegressor

    poisson, features = F.poisson(), FRAME[["x", "z"]]
    fit, model = gj.fit(poisson, X, COUNTS), gj.Model(poisson, X, COUNTS)
    return {
        "path": gj.fit_path(poisson, "count ~ x + z + group", DATA, strengths=5, folds=3),
        "ridge_path": gj.fit_path(poisson, X, COUNTS, l1_ratio=0, strengths=[1, 0.1]),
        "regressor": GLMRegressor(poisson, gj.ElasticNet(0.05, 0.5)).fit(features, COUNTS),
        "classifier": GLMClassifier().fit(features, np.where(FRAME["event"], "yes", "no")),
        "study": study(64),
        "estimates": study(64).estimates(),
        "bootstrap": gj.bootstrap(fit, reps=32, seed=2),
        "anova": gj.anova(gj.fit(poisson, X[:, :1], COUNTS), fit),
        "profile": fit.profile(1),
        "trace": gj.fit(poisson, X, COUNTS, trace=True).trace,
        "distribution": fit.distribution(),
        "existence": gj.check_existence(poisson, X, COUNTS),
        "report": gj.compare(model, score=lambda coef: X.T @ (COUNTS - np.exp(X @ coef))),
        "family_report": gj.check_family(waiting),
        "summary": fit.summary(),
        "options": [gj.ElasticNet(0.1), gj.Status.NO_MLE, gj.Vector(2), gj.Integers(0, 3), gj.Interval(0, 2), poisson],
    }


def answers_of_fit(fit, new):
    kind = "probabilities" if np.isfinite(fit.family.support.high or np.inf) else "mean"
    quantities = ("coef", "se", "loglik", "aic", "dispersion", "nobs", "df_resid")
    return {name: getattr(fit, name) for name in quantities} | {"new": fit.predict(new, kind)}


ANSWERS_OF = {
    "path": lambda path: [*path.coef.ravel(), *path.loss, *path.loss_se, *path.best.predict(NEW)],
    "ridge_path": lambda path: [*path.coef.ravel(), *path[1].predict(NEW_X)],
    "regressor": lambda model: model.predict(NEW[["x", "z"]]),
    "classifier": lambda model: model.predict_proba(NEW[["x", "z"]]),
    "study": lambda found: found.summary()[["bias", "coverage"]].to_numpy(float),
    "estimates": lambda found: found.coef,
    "bootstrap": lambda found: found.confint(0.8, "studentized"),
    "anova": lambda test: [test.statistic, test.p_value, len(repr(test))],
    "profile": lambda profile: [*profile.interval, *profile.statistic],
    "trace": lambda trace: trace.coef,
    "distribution": lambda law: law.cdf(2),
    "existence": lambda found: [found.exists],
    "report": lambda report: [report.ok, len(str(report))],
    "family_report": lambda report: [report.ok, len(str(report))],
    "summary": lambda text: [len(text), len(text._repr_html_())],
    "options": lambda parts: [parts[0].strength, parts[1], parts[2].size, parts[3].high, parts[5].loglik(1, mean=2)],
}


def main():
    FOLDER.mkdir()
    made, rest = fits(), others()
    answers = {name: answers_of_fit(fit, new_rows(name)) for name, fit in made.items()}
    answers |= {name: ANSWERS_OF[name](value) for name, value in rest.items()}
    for name, value in (made | rest).items():
        (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps(value))
    study(32, FOLDER / "checkpoint")
    (FOLDER / "answers.json").write_text(json.dumps(answers, default=lambda values: np.asarray(values).tolist()))


if __name__ == "__main__":
    # So that the pickles name this module, and not __main__.
    from tests.released import make_92041df

    make_92041df.main()
