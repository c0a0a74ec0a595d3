"""The table of what can be asked of a fit. Some answers must also agree with another way to the same number."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import glmjax as gj


@dataclass(frozen=True)
class Question:
    """Something to ask of a fit.

    Attributes:
        ask: takes the fit and its case, and returns numbers.
        traits: words by which laws pick questions.
            rows, coef, matrix: the answer runs over the rows, over the coefficients, or over those twice.
            invariant: recoding the design does not change it. unitless: nor does the response's unit.
            likelihood: it does not depend on which information the fit uses.
            placed: it depends on the order of rows, as draws do. solver: it depends on the way to the maximum.
            formula: it needs one. single: it is not for a batch. concrete: it is not for `jit`.
            costly: it takes as long as many fits. compiles: it takes seconds.
        members: the public names that it calls. By default, the first word of its own name.
        equals: another way to the same numbers.
        where: a condition on the case's facts, as in refusals.py, for the question to be put.
        equal_where: the same for `equals`.
    """

    ask: Callable
    traits: str = ""
    members: str = ""
    equals: Callable | None = None
    where: str = ""
    equal_where: str = ""

    def has(self, *traits):
        return any(trait in self.traits.split() for trait in traits)


def _member(name, traits, **more):
    return Question(lambda fit, case: getattr(fit, name), traits, **more)


def _key():
    return jax.random.key(4)


def _sites(case):
    return case.frame.site.to_numpy()


def _position(case):
    """That of x's coefficient, or of its first."""
    return 0 if "cuts" in case.facts else 1


def _total(case, values):
    """The sum over the observations."""
    present = case.counts > 0
    return (case.counts[present] * np.asarray(values)[present].T).sum(-1)


def _multipliers(case):
    """The weights, where they multiply the log-likelihood and do not divide a dispersion."""
    return 1 if "marked" in case.facts else case.column("weights")


def _response(case, frame=None):
    """A value that each row's response can take."""
    frame = case.frame if frame is None else frame
    return frame.y.to_numpy() if "censored" not in case.facts else np.ones(len(frame))


def _law(fit, case):
    return fit.distribution(**case.rows())


def _on_new_rows(method, argument=None):
    def arguments(case):
        return () if argument is None else (argument(case),)

    return Question(
        lambda fit, case: getattr(_law(fit, case), method)(*arguments(case)),
        "invariant likelihood",
        f"distribution FittedDistribution.{method}",
    )


def _new_response(case):
    return _response(case, case.new)


def _in_two_halves(fit, case):
    halves = case.frame.iloc[::2], case.frame.iloc[1::2]
    first, second = (np.asarray(fit.predict(**case.rows(half), interval=True)) for half in halves)
    whole = np.empty((len(case.frame), 3))
    whole[::2], whole[1::2] = first, second
    return whole


def _anova(test):
    def ask(fit, case):
        result = gj.anova(case.without("g").fit(), fit, test)
        return [result.statistic, result.df, result.p_value]

    return ask


def _row_of(table, term):
    return table.loc[term, ["statistic", "df", "p_value"]].to_numpy(float)


def _dropped(test):
    return Question(
        lambda fit, case: _row_of(fit.drop1(test), "g"),
        f"formula single concrete costly invariant unitless {'likelihood' if test == 'lr' else ''}",
        equals=_anova(test),
        where="not unguarded",
    )


SPLINE = "ns(z, df=3)"


def _with_spline(fit, case):
    larger = replace(case.without(None), terms=(*case.terms, SPLINE)).fit()
    result = gj.anova(fit, larger)
    return [result.statistic, result.df, result.p_value]


def _slope_by_differences(fit, case):
    step = 1e-4 * case.frame.x.std()
    above, below = (np.asarray(fit.predict(case.frame.assign(x=case.frame.x + change))) for change in (step, -step))
    return _total(case, (above - below) / (2 * step)) / case.counts.sum()


def _summary(fit, case):
    lines = [line for line in fit.summary().splitlines() if re.match(r" *(\w+ deviance|Log-likelihood|AIC):", line)]
    return [float(f"{float(number):.3g}") for number in re.findall(r"-?\d[\d.e+-]*", " ".join(lines).replace(",", ""))]


def _drawn(method, *arguments, parts="lines"):
    def ask(fit, case):
        ax = getattr(fit, method)(*arguments, ax=Figure().subplots())
        if parts == "bars":
            return [[bar.get_y(), bar.get_height()] for bar in ax.patches]
        lines = [line for line in ax.lines if parts == "all" or line.get_linestyle() == "-"]
        return np.concatenate([[], *(np.asarray(line.get_xydata(), float).ravel() for line in lines)])

    return ask


def _survival(fit, case):
    ax = fit.plot_survival(ax=Figure().subplots())
    steps = [line for line in ax.lines if line.get_drawstyle() != "default"]
    return np.concatenate([np.unique(np.round(line.get_ydata(), 9)) for line in steps])


def _diagnostics(fit, case):
    axes = fit.plot(Figure().subplots(2, 2))
    return [len(ax.collections) + len(ax.lines) > 0 for ax in np.ravel(axes)]


def _score_at_estimate(fit, case):
    model = gj.Model(fit.family, **case.arrays() | {"y": _codes(case)})
    return np.asarray(model.score(np.nan_to_num(fit.coef))) * np.nan_to_num(fit.se)


def _codes(case):
    y = case.frame.y.to_numpy()
    return np.unique(y, return_inverse=True)[1] if "gaps" in case.facts else y


def _on_path(fit, case):
    net = case.options["penalty"]
    strengths = [10 * net.strength, net.strength]
    options = {name: value for name, value in case.options.items() if name == "dispersion"}
    path = gj.fit_path(case.family, case.formula, case.frame, net.l1_ratio, strengths, **case.by_formula(), **options)
    return path[1].coef


def _bootstrap(kind):
    def ask(fit, case):
        """Whether the spread of the slope is about its standard error. The draws themselves depend on the rows."""
        slope = _position(case)
        spread = np.asarray(gj.bootstrap(fit, kind, reps=64).se)[slope]
        return 0.4 < spread / np.sqrt(np.asarray(fit.covariance("HC0"))[slope, slope]) < 2.5

    return Question(
        ask, "single concrete invariant unitless compiles", equals=lambda *_: True, where="unpenalised, not pearson"
    )


ANY = "invariant unitless likelihood"
TABLE = "single concrete"
QUESTIONS = {
    "family": Question(lambda fit, case: len(fit.family.parameters), TABLE + " invariant unitless"),
    "coef": _member("coef", "coef likelihood"),
    "coef is a maximum": Question(
        lambda fit, case: np.abs(_score_at_estimate(fit, case)).max() < 1e-4,
        f"{TABLE} {ANY}",
        equals=lambda *_: True,
        where="unpenalised, not kinked, unmarked or dispersion is a parameter, not named",
    ),
    "coef on a path": Question(
        lambda fit, case: fit.coef,
        f"coef formula costly {TABLE}",
        "fit_path",
        _on_path,
        where="lasso or ridge, not fixed",
    ),
    "names": Question(
        lambda fit, case: len(set(fit.names)), f"{TABLE} likelihood", equals=lambda fit, _: len(fit.coef)
    ),
    "coef_of": Question(lambda fit, case: fit.coef_of(case.main), "likelihood"),
    "aliased": _member("aliased", "coef likelihood"),
    "infinite": _member("infinite", "coef likelihood"),
    "cov": _member("cov", "matrix", equals=lambda fit, case: fit.covariance(), equal_where="not lasso, not ridge"),
    "se": _member("se", "coef", equals=lambda fit, case: np.sqrt(np.diagonal(fit.cov))),
    "information": Question(lambda fit, case: fit.information == "expected", f"{TABLE} invariant unitless"),
    "p_value": _member("p_value", "coef"),
    "dispersion": _member(
        "dispersion",
        "invariant",
        equals=lambda fit, case: _total(case, np.asarray(fit.residuals("pearson")) ** 2) / fit.df_resid,
        equal_where="pearson, not gaps, not unordered",
    ),
    "status": _member("status", ANY),
    "converged": _member("converged", ANY, equals=lambda *_: True),
    "iterations": Question(lambda fit, case: fit.iterations >= 0, ANY, equals=lambda *_: True),
    "trace": Question(
        lambda fit, case: np.where(fit.aliased, np.nan, fit.trace.coef[-1]),
        f"coef {TABLE} likelihood solver",
        equals=lambda fit, case: fit.coef,
        where="trace",
    ),
    "nobs": _member("nobs", ANY, equals=lambda fit, case: case.counts.sum()),
    "df_resid": _member("df_resid", ANY, equals=lambda fit, case: fit.nobs - fit.edf),
    "edf": _member(
        "edf",
        "invariant unitless",
        equals=lambda fit, case: _total(case, fit.leverage()),
        equal_where="classical, not lasso",
    ),
    "loglik": _member(
        "loglik",
        "invariant likelihood",
        equals=lambda fit, case: _total(case, _multipliers(case) * fit.distribution().logpdf(_response(case))),
        # By default a marked dispersion is Pearson's in the distribution, and the most likely one in loglik.
        equal_where="not censored, unmarked or ml or dispersion is a parameter, not quasi",
    ),
    "aic": _member("aic", "invariant likelihood"),
    "bic": _member(
        "bic",
        "invariant likelihood",
        equals=lambda fit, case: (fit.aic / 2 + fit.loglik) * np.log(fit.nobs) - 2 * fit.loglik,
    ),
    "deviance": _member(
        "deviance", "invariant likelihood", equals=lambda fit, case: _total(case, np.asarray(fit.residuals()) ** 2)
    ),
    "null_deviance": _member("null_deviance", "invariant likelihood"),
    "fitted": _member(
        "fitted",
        "rows invariant likelihood",
        equals=lambda fit, case: fit.distribution().mean(),
        equal_where="not quasi",
    ),
    "predict": Question(lambda fit, case: fit.predict(**case.rows()), "invariant likelihood"),
    "predict link": Question(lambda fit, case: fit.predict(**case.rows(), kind="link", interval=0.9), ""),
    "predict interval": Question(lambda fit, case: fit.predict(interval=True), "rows invariant", equals=_in_two_halves),
    "predict robust": Question(
        lambda fit, case: fit.predict(**case.rows(), interval=True, covariance="HC1"), "invariant"
    ),
    "predict second": Question(
        lambda fit, case: fit.predict(kind=f"parameter:{case.second}", interval=True),
        "rows invariant",
        where="modelled",
    ),
    "predict probabilities": Question(
        lambda fit, case: fit.predict(kind="probabilities"), "rows invariant likelihood", where="finite"
    ),
    "predict membership": Question(
        lambda fit, case: fit.predict(kind="membership"), "rows invariant likelihood", where="mixture"
    ),
    "mean of new rows": _on_new_rows("mean"),
    "variance of new rows": replace(
        _on_new_rows("variance"),
        equals=lambda fit, case: np.asarray(fit.distribution().variance())[
            case.frame.index.get_indexer(case.new.index)
        ],
    ),
    **{f"{name} of new rows": _on_new_rows(name, _new_response) for name in ("pdf", "logpdf", "cdf", "hazard")},
    "sf of new rows": replace(
        _on_new_rows("sf", _new_response), equals=lambda fit, case: 1 - _law(fit, case).cdf(_new_response(case))
    ),
    "quantile of new rows": _on_new_rows("quantile", lambda case: 0.37),
    "sample of new rows": replace(_on_new_rows("sample", lambda case: _key()), traits=f"placed compiles {TABLE}"),
    "simulate": Question(lambda fit, case: fit.simulate(_key()), f"rows placed compiles {TABLE}"),
    "residuals response": Question(lambda fit, case: fit.residuals("response"), "rows invariant likelihood"),
    "residuals pearson": Question(lambda fit, case: fit.residuals("pearson"), "rows invariant likelihood"),
    "residuals deviance": Question(lambda fit, case: fit.residuals(), "rows invariant likelihood"),
    "residuals working": Question(lambda fit, case: fit.residuals("working"), "rows invariant unitless"),
    "residuals quantile": Question(
        lambda fit, case: fit.residuals("quantile"), f"rows {ANY}", where="not discrete, not atom, not censored"
    ),
    "residuals randomised": Question(
        lambda fit, case: fit.residuals("quantile", key=_key()),
        f"rows placed {TABLE} invariant",
        where="discrete or atom or censored",
    ),
    "leverage": Question(lambda fit, case: fit.leverage(), "rows invariant unitless"),
    "cooks_distance": Question(lambda fit, case: fit.cooks_distance(), "rows invariant"),
    "covariance expected": Question(lambda fit, case: fit.covariance("expected"), "matrix"),
    "covariance observed": Question(lambda fit, case: fit.covariance("observed"), "matrix likelihood"),
    "covariance HC0": Question(lambda fit, case: fit.covariance("HC0"), "matrix"),
    "covariance HC3": Question(lambda fit, case: fit.covariance("HC3"), "matrix"),
    "covariance clustered": Question(
        lambda fit, case: fit.covariance("HC1", _sites(case)), "matrix", where="not sparse"
    ),
    "confint": Question(lambda fit, case: fit.confint(0.9), "coef"),
    "confint profile": Question(
        lambda fit, case: fit.confint(method="profile"),
        "coef concrete likelihood costly",
        where="128 rows, not sparse, not jeffreys or classical",
    ),
    "profile": Question(
        lambda fit, case: fit.profile(_position(case)).interval,
        f"{TABLE} likelihood costly",
        where="not jeffreys or classical",
    ),
    "summary": Question(_summary, f"{TABLE} invariant"),
    "table": Question(
        lambda fit, case: fit.table().to_numpy(),
        f"coef {TABLE}",
        equals=lambda fit, case: np.column_stack([fit.coef, fit.se, fit.coef / fit.se, fit.p_value, fit.confint()]),
        equal_where="not fixed",
    ),
    "delta": Question(
        lambda fit, case: fit.delta(lambda b: jnp.exp(b[_position(case)])).se.iloc[0],
        TABLE,
        equals=lambda fit, case: (np.exp(fit.coef) * fit.se)[_position(case)],
    ),
    "wald_test": Question(
        lambda fit, case: fit.wald_test(np.eye(len(fit.names))[[_position(case)]]).statistic,
        "invariant unitless",
        equals=lambda fit, case: ((fit.coef / fit.se) ** 2)[_position(case)],
    ),
    **{f"drop1 {test}": _dropped(test) for test in ("lr", "score", "wald")},
    "add1": Question(
        lambda fit, case: fit.add1([SPLINE])[["statistic", "df", "p_value"]].to_numpy(float)[0],
        f"formula costly {TABLE} {ANY}",
        equals=_with_spline,
        # As in R, rows of weight zero help to place the knots.
        where="not unguarded, not zero weights or not repeated rows",
        # As in R, add1 takes the dispersion from the smaller fit.
        equal_where="unmarked or dispersion is a parameter or given dispersion, not pearson",
    ),
    "anova": Question(_anova("lr"), f"{TABLE} {ANY}"),
    "anova of terms": Question(
        lambda fit, case: _row_of(gj.anova(fit), "g"), f"formula costly {TABLE} {ANY}", where="not unguarded"
    ),
    "marginal_effects": Question(
        lambda fit, case: fit.marginal_effects("x").estimate.iloc[0],
        f"formula {TABLE} likelihood",
        equals=_slope_by_differences,
        where="not aliased",
    ),
    "marginal_effects of levels": Question(
        lambda fit, case: fit.marginal_effects({"g": ["l000", "l002"]}).to_numpy(), f"formula {TABLE} invariant"
    ),
    "plot_effects": Question(_drawn("plot_effects", "x", parts="all"), f"formula {TABLE}", where="not aliased"),
    "plot_coefficients": Question(
        lambda *both: np.sort(_drawn("plot_coefficients", parts="all")(*both)), f"formula {TABLE}"
    ),
    "plot": Question(_diagnostics, f"{TABLE} {ANY}", equals=lambda *_: [True] * 4),
    "plot_curve": Question(_drawn("plot_curve", "x"), f"formula {TABLE}", where="not aliased, not pickled"),
    "plot_survival": Question(
        _survival, f"{TABLE} costly invariant likelihood", where="kind censored or kind one, not finite"
    ),
    "plot_rootogram": Question(_drawn("plot_rootogram", parts="bars"), f"{TABLE} invariant", where="discrete"),
    "bootstrap cases": _bootstrap("cases"),
    "bootstrap parametric": _bootstrap("parametric"),
}
