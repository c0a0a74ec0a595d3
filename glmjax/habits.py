"""What users of R and statsmodels type, and what to type here instead. Errors quote these."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def _table(advice: dict[str, str]) -> dict[str, str]:
    return {_plain(name): text for names, text in advice.items() for name in names.split()}


def _plain(name: object) -> str:
    return re.sub(r"[._\s]", "", str(name)).lower()


_FAMILIES = _table(
    {
        "quasipoisson": "gj.families.poisson() with dispersion='pearson'",
        "quasibinomial": "gj.families.binomial() with dispersion='pearson'",
        "nb nbinom nbinom2 negbin negbinomial": "gj.families.negative_binomial()",
        "normal": "gj.families.gaussian()",
        "bernoulli logit logistic": "gj.families.binomial()",
        "probit": "gj.families.binomial('probit')",
        "tw": "gj.families.tweedie()",
        "betar betareg": "gj.families.beta()",
        "zip zeroinfl zeroinflatedpoisson": "gj.families.zero_inflated(gj.families.poisson())",
        "tobit": "gj.families.censored(gj.families.gaussian(), side='left') with known={'event': ...}",
        "links": "a link's name, as in gj.families.binomial('probit')",
    }
)
_ADVICE = {
    "link": _table({"1/mu^2": "'inverse_squared'", "inversepower": "'inverse'", "cauchy": "'cauchit'"}),
    "kind of prediction": _table({"response": "kind='mean'", "linear lp": "kind='link'"})
    | _table({"quantile median": "fit.distribution(new).quantile(0.5)"}),
    "test": _table({"Chisq LRT": "test='lr'", "Rao": "test='score'"}),
    "covariance": _table({"robust sandwich HC": "'HC0'", "cluster": "cluster=, as in cluster='id'"}),
    "keyword": _table(
        {
            "type which linear": "kind=",
            "newdata exog": "the new rows as the first argument",
            "se.fit": "interval=True",
            "alpha": "level= for an interval, or known={'theta': 1 / alpha} in the fit of a negative binomial",
            "theta": "known={'theta': ...} in the fit",
            "var.power p": "power=",
            "link.power": "link=, as in link='log'",
        }
    ),
    "member of glmjax": _table(
        {
            "lm ols": "gj.glm(formula, data, gj.families.gaussian())",
            "glm.nb": "gj.glm(formula, data, gj.families.negative_binomial())",
            "survreg Surv": "gj.glm('time ~ x', data, gj.families.censored(family), known={'event': 'status'})",
            "summary predict confint residuals simulate drop1 add1 plot": "it as a method, as in fit.summary()",
            "GLM": "gj.fit(family, X, y), or gj.glm(formula, data, family)",
        }
    ),
    "option": _table(
        {
            "subset": "the rows that you want as the data: data[data.x > 0]",
            "na.action missing": "nothing: rows with a missing value are dropped",
            "contrasts": "C(g, contr.sum) in the formula",
            "link": "the link in the family, as in gj.families.binomial('probit')",
            "dist": "the distribution as the family, as in gj.families.censored(gj.families.weibull())",
            "control maxit epsilon": "max_iter= and tol=",
            "var_weights": "weights=",
            "freq_weights": "frequencies=",
            "exposure": "offset='log(exposure)'",
            "scale": "dispersion=",
            "start_params": "start=",
            "cov_type cov_kwds cluster": "covariance= and cluster= after the fit, as in fit.summary(covariance='HC3')",
            "ziformula dispformula sigma.formula": "formulas=, as in formulas={'zero': '~ z'}",
            "trials size event upper": "known=, as in known={'trials': 'n'}",
        }
    ),
    "member of a fit": _table(
        {
            "params coefficients coef_": "fit.coef, whose labels are fit.names",
            "bse": "fit.se",
            "pvalues": "fit.p_value",
            "tvalues summary2 tidy": "fit.table()",
            "llf logLik": "fit.loglik",
            "conf_int": "fit.confint()",
            "vcov cov_params": "fit.cov",
            "fittedvalues mu": "fit.fitted",
            "linear_predictors": "fit.predict(kind='link')",
            "get_prediction": "fit.predict(new, interval=True)",
            "resid resid_deviance resid_pearson resid_response resid_working": "fit.residuals(kind)",
            "df_residual": "fit.df_resid",
            "scale": "fit.dispersion",
            "hatvalues get_influence": "fit.leverage() and fit.cooks_distance()",
            "get_margeff": "fit.marginal_effects()",
            "get_distribution": "fit.distribution()",
            "anova": "gj.anova(fit)",
            "fit": "nothing more: gj.glm has fitted the model already",
        }
    ),
    "function": _table(
        {
            "Surv": "the time alone as the response, with gj.families.censored(family) and known={'event': 'status'}, "
            "or for intervals with gj.families.interval_censored(family) and known={'upper': 'right'}",
            "s te lo rcs pspline": "a spline of fixed size, as in ns(x, 4)",
            "strata": "a formula for the other parameter, as in formulas={'shape': '~ g'}",
            "cluster": "cluster= after the fit, as in fit.summary(cluster='id')",
            "interaction": "a:b",
            "ordered": "C(x, contr.poly)",
            "cut": "pd.cut(x, [0, 10, 20]), with pandas imported as pd",
            "c": "a list, as in [1, 2]",
            "as.factor": "factor(x)",
            "as.numeric as.integer": "x.astype(float)",
            "ceiling": "np.ceil(x)",
            "is.na": "x.isna()",
            "mean sd median": "center(x) or scale(x), which remember their constants for new data",
        }
    ),
}
_FORMULAS = {
    r"%in%": "a/b for nesting, or x.isin([1, 2]) for membership",
    r"\w\$\w": "the column's name alone: x, not d$x",
    r"&&|\|\||[<>=][^()]*[&|]|[&|][^()]*[<>=]": "& or | with each comparison in brackets, as in I((x > 0) & (z < 1))",
    r"%%|%/%": "% for the remainder and // for the quotient",
    r"\w::": "the function's name without its package",
    r"\blog\([^()]*,": "log2(x), log10(x) or I(log(x) / log(base))",
    r"!(?!=)": "~ for negation, as in I(~flag)",
    r"\(\s*[01]\b[^()|]*\|": "a fixed term, or cluster= after the fit. There are no random effects",
}


def advice(what: str, name: object) -> str:
    """Say what to write in place of a name from elsewhere, in a sentence that follows another. It may be empty."""
    return _sentence(_ADVICE.get(what, {}).get(_plain(name)))


def formula_advice(text: str) -> str:
    """The same for a part of a formula that could not be read or evaluated."""
    signs = (_sentence(mend) for pattern, mend in _FORMULAS.items() if re.search(pattern, text))
    calls = (advice("function", name) for name in re.findall(r"(?<![\w.])([\w.]+)\(", text) if name != "C")
    return next(filter(None, (*signs, *calls)), "")


def family_advice(name: object, families: list[str]) -> str:
    """The same for the name of a family, which may differ from one of `families` in its capitals and dots."""
    own = {_plain(each): f"gj.families.{each}()" for each in families}
    return _sentence((_FAMILIES | own).get(_plain(name)))


def explains_keywords(function: F) -> F:
    """Make a function answer a keyword from elsewhere with the one to write."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        for name in keywords:
            if hint := advice("keyword", name):
                raise TypeError(f"{function.__name__} takes no {name}=.{hint}")
        return function(*arguments, **keywords)

    return cast(F, call)


def _sentence(mend: str | None) -> str:
    return f" In glmjax, write {mend}." if mend else ""
