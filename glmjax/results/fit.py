"""The result of a fit, as users see it. Each member hands the record inside to the file of its topic."""

import sys
from collections import ChainMap
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.backend import compiling
from glmjax.errors import AccuracyWarning, InputError, abridged, unknown_choice, warn
from glmjax.habits import advice, explains_keywords
from glmjax.inference.wald import two_sided_p
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.likelihood.family import Family, with_levels
from glmjax.results import covariance as uncertainty
from glmjax.results import distribution as simulation
from glmjax.results import prediction, profiles, verdicts
from glmjax.results import residuals as diagnostics
from glmjax.results.covariance import coefficient_table
from glmjax.results.delta import delta, wald_test
from glmjax.results.distribution import FittedDistribution, distribution
from glmjax.results.record import Metadata, Record, root_of_diagonal
from glmjax.results.summary import summarise
from glmjax.results.tests import Anova, compare_records
from glmjax.solvers.trace import Trace

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_pytree_node_class
class Fit:
    """A `Fit` is a fitted model, or a batch of them. `fit`, `glm` and `fit_many` return one.

    In a batch every member has a leading axis, and `many[i]` is one whole fit. A fit is a pytree, and can be pickled.
    The coefficients and their covariance come with the fit, and the rest is computed on request.

    Examples:
        >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
        >>> fit
        Fit(binomial, CONVERGED: Intercept=15.0429, temp=-0.232163)
    """

    def __init__(self, record: Record) -> None:
        self._record = record

    @property
    def family(self) -> Family:
        """The family that was fitted.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.family.name
            'binomial'
        """
        family, levels = self._record.family, self._record.numeric_levels
        return with_levels(family, levels) if levels else family

    @property
    def coef(self) -> Array:
        """The coefficients, on the link scale, with the parameters in the order of `links`. Aliased ones are NaN.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.coef).round(3))
            [15.043 -0.232]
        """
        return as_array(self._record.estimate.coef)

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.names
            ('Intercept', 'temp')
        """
        return self._record.names

    def coef_of(self, parameter: str) -> Array:
        """Pick out the coefficients of one parameter.

        Args:
            parameter: the name of a parameter that was estimated.

        Returns:
            Its part of `coef`.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.coef_of("prob")).round(3))
            [15.043 -0.232]
        """
        return as_array(self._record.coef_of(parameter))

    @property
    def aliased(self) -> Array:
        """For each coefficient, whether earlier columns determine its column, so that it cannot be estimated.

        Examples:
            >>> print(gj.fit(gj.families.poisson(), np.ones((4, 2)), [1, 2, 4, 5]).aliased)
            [False  True]
        """
        return as_array(self._record.estimate.aliased)

    @property
    def infinite(self) -> Array:
        """For each coefficient, -1 or +1 if it runs to that infinity, and otherwise 0.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(fit.infinite)
            [0 0]
        """
        return as_array(self._record.estimate.infinite)

    @property
    def cov(self) -> Array:
        """The covariance of `coef`, φ I⁻¹. It is NaN for coefficients that are aliased or run off.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.cov[0]).round(2))
            [54.44 -0.8 ]
        """
        return as_array(self._record.cov if self._record.has_long_factor else self._record.estimate.cov)

    @property
    def se(self) -> Array:
        """The standard errors, which are the roots of the diagonal of `cov`.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.se).round(3))
            [7.379 0.108]
        """
        cov = self._record.estimate.cov
        if isinstance(cov, np.ndarray) or is_traced(cov) or self._record.has_long_factor:
            return as_array(self._record.se)
        # In a loop of small fits, a compiled call costs less than the trip to NumPy and back.
        return compiling.compiled(root_of_diagonal, compiling.Effort.LEAST)(cov)

    @property
    def information(self) -> str:
        """The kind of information that `cov` is from: "expected" or "observed".

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.information
            'expected'
        """
        return self._record.information

    @property
    def p_value(self) -> Array:
        """The two-sided Wald p-values: from Student's t where the dispersion is Pearson's, else from the normal.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.p_value).round(3))
            [0.041 0.032]
        """
        record = self._record
        se = numpy_for((record.estimate, record.is_held)).where(record.is_held, np.nan, record.se)
        return as_array(two_sided_p(record.coef, se, record.wald_df))

    @property
    def dispersion(self) -> Array:
        """The dispersion φ that scales `cov`, or the known one. It is 1 where the family has none.

        Examples:
            >>> round(float(gj.fit(gj.families.gaussian(), np.ones(4), [1, 2, 4, 5]).dispersion), 3)
            3.333
        """
        return as_array(self._record.dispersion)

    @property
    def status(self) -> Any:
        """How the fit ended, as a `Status`. In a batch or under a JAX transformation, an array of their integers.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.status.name
            'CONVERGED'
        """
        return _scalar_or_array(self._record.status)

    @property
    def converged(self) -> Any:
        """Whether the status is `CONVERGED`.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.converged
            True
        """
        return _scalar_or_array(self._record.converged)

    @property
    def iterations(self) -> Any:
        """The number of steps taken from the start.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.iterations < 10
            True
        """
        return _scalar_or_array(self._record.iterations)

    @property
    def trace(self) -> Trace | None:
        """The iterates, if the fit was made with `trace=True`.

        Examples:
            >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5], start=[1.0], trace=True)
            >>> print(np.array(fit.trace.coef[:3, 0]).round(4))
            [1.     1.1036 1.0986]
        """
        record, trace = self._record, self._record.estimate.trace
        if trace is None or record.is_batch or record.is_traced:
            return trace
        return trace.head(record.iterations + 1, record.names)

    @property
    def nobs(self) -> Any:
        """The number of rows with a positive weight, each counted as often as its frequency says.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.nobs
            23
        """
        return _scalar_or_array(self._record.nobs)

    @property
    def edf(self) -> Array:
        """The effective number of coefficients, which `df_resid`, Pearson's dispersion, `aic` and `bic` use.

        Under a smooth penalty with curvature P it is the trace of (I + P)⁻¹ I, where I is the information behind `cov`.
        Otherwise it counts the coefficients that are neither aliased, nor held, nor set to zero by a lasso.

        Examples:
            >>> ridge = gj.fit(gj.families.gaussian(), np.ones(4), [1, 2, 4, 5], penalty=lambda coef: 2 * coef[0] ** 2)
            >>> round(float(ridge.edf), 6)
            0.5
        """
        return as_array(self._record.edf)

    @property
    def df_resid(self) -> Any:
        """The residual degrees of freedom: `nobs` less `edf`.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.df_resid
            21
        """
        return _scalar_or_array(self._record.df_resid)

    @property
    def loglik(self) -> Array:
        """The log-likelihood ℓ at the estimate, with no penalty, and maximised over a dispersion that is not given.

        It is the sum of the log-densities of `distribution`, but for three things. Those use `dispersion`, which by
        default is Pearson's and not the likeliest. Frequencies, and weights that divide no dispersion, multiply them.
        And a censored row gives a probability. It is NaN, with a warning, if the function is a quasi-likelihood.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.loglik), 3)
            -10.158
        """
        return self._with_doubts(self._record.loglik)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, -2ℓ + 2k. An estimated dispersion counts among the k parameters.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.aic), 3)
            24.315
        """
        return self._with_doubts(self._record.criterion())

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, -2ℓ + k log n.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.bic), 3)
            26.586
        """
        nobs = self._record.nobs
        return self._with_doubts(self._record.criterion(numpy_for(nobs).log(nobs)))

    def _with_doubts(self, values: Any) -> Array:
        """Return what follows from the log-likelihood, with a warning if that is in doubt."""
        record = self._record
        for doubt in [] if record.is_traced else verdicts.doubts_about_loglik(record):
            warn(doubt, AccuracyWarning)
        return as_array(values.astype(record.loglik.dtype))

    @property
    def deviance(self) -> Array:
        """Twice the log-likelihood lost against the saturated model, at a dispersion of 1.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.deviance), 3)
            20.315
        """
        return as_array(self._record.deviance)

    @property
    def null_deviance(self) -> Array:
        """The deviance with only the offset, and an intercept if the design has a constant column.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.null_deviance), 3)
            28.267
        """
        return as_array(self._record.null_deviance)

    @property
    def fitted(self) -> Array:
        """The fitted mean E[y] of each row.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.fitted[:3]).round(3))
            [0.939 0.859 0.829]
        """
        return self.predict()

    @explains_keywords
    def predict(
        self,
        new: Any = None,
        kind: str = "mean",
        interval: bool | str | float | None = None,
        *,
        level: float | None = None,
        offset: Any = None,
        known: Mapping[str, Any] | None = None,
        covariance: str | None = None,
        cluster: Any = None,
        weights: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> Array:
        """Predict the mean, a parameter or a linear predictor, for the fitted rows or for new ones.

        Args:
            new: a design, a dict of designs or, after `glm`, a data frame. None stands for the fitted rows.
            kind: "mean" for E[y], "link" for the primary linear predictor, a parameter's name, or "link:NAME".
                "parameter:mean" is a parameter called mean, where that is not E[y]. "probabilities" are those of
                every value of a finite support. "membership" is that of each component of a mixture, given y.
            interval: True, "confidence" or a level.
            level: the confidence level, 0.95 by default.
            offset, known: those of the new rows. They are needed where the fit's differ between rows.
            covariance, cluster: the covariance behind the interval, as in `covariance`.
            weights: those of the new rows, as in `distribution`. Few means depend on them, as a lognormal's can.
            y: the new rows' responses, for "membership". By default they come from the data frame.

        Returns:
            One value a row or, with an interval, the three columns prediction, lower and upper. Probabilities,
            components, and the elements of a vector, take an axis after the rows.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.predict({"temp": [60.0]}, interval=True)).round(3))
            [[0.753 0.29  0.958]]
        """
        arguments = new, kind, interval, level, offset, known, covariance, cluster, weights, y
        return as_array(prediction.predict(self._record, *arguments))

    def distribution(
        self,
        new: Any = None,
        *,
        offset: Any = None,
        known: Mapping[str, Any] | None = None,
        weights: ArrayLike | None = None,
    ) -> FittedDistribution:
        """Give the fitted distribution of each row, with its quantiles, survival and hazard.

        It is that of one observation, in the response's own levels and before any censoring. A marked dispersion is
        `dispersion` over the row's weight. By default that is Pearson's, whereas `loglik` uses the likeliest, so the
        log-densities sum to `loglik` only with `dispersion="ml"` or a number. Rows of weight zero give NaN.

        Args:
            new, offset, known: the rows, as in `predict`. None stands for the fitted rows.
            weights: the new rows' prior weights, where those divide a dispersion. By default they are the data frame's,
                or the one that all fitted rows have, or else 1 with a warning.

        Returns:
            A `FittedDistribution`.

        Examples:
            >>> fit = gj.glm("y ~ 1", {"y": [1, 2, 4]}, gj.families.lognormal())
            >>> print(np.array(fit.distribution().quantile(0.5)).round(3))
            [2. 2. 2.]
        """
        return distribution(self._record, new, offset, known, weights)

    def simulate(self, key: Array, reps: int | None = None) -> Array:
        """Draw a response for each row from `distribution`. Categories that are not numbers come as their codes.

        Args:
            key: a JAX random key.
            reps: the number of data sets.

        Returns:
            An array of shape (reps, n), as `fit_many` takes it, or (n,) without `reps`.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.simulate(jax.random.key(0), 5).shape
            (5, 23)
        """
        return as_array(simulation.simulate(self._record, key, reps))

    @explains_keywords
    def residuals(self, kind: str = "deviance", *, key: Array | None = None) -> Array:
        """Compute residuals.

        Args:
            kind: "response" for y - μ, "pearson" for that over its standard deviation at a dispersion of 1,
                "deviance", "working", or "quantile" for Φ⁻¹(F(y)).
            key: randomises the quantile residuals of discrete or censored rows. By default a fixed one does.

        Returns:
            One value a row.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.residuals("pearson")[:3]).round(3))
            [0.254 0.405 0.454]
        """
        return as_array(diagnostics.residuals(self._record, kind, key))

    def leverage(self) -> Array:
        """Compute the diagonal of the hat matrix W½ X (X'WX)⁻¹ X' W½, for the primary parameter's design.

        Returns:
            One value a row, between 0 and 1.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.leverage().sum()), 6)
            2.0
        """
        return as_array(diagnostics.leverage(self._record))

    def cooks_distance(self) -> Array:
        """Compute Cook's distance: how far each row moves the primary parameter's coefficients.

        Returns:
            One value a row. As in R it is NaN at a leverage of 1.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.cooks_distance().max()), 3)
            0.427
        """
        return as_array(diagnostics.cooks_distance(self._record))

    def covariance(self, kind: str | None = None, cluster: Any = None) -> Array:
        """Estimate the covariance of `coef`, as an inverse information I⁻¹ or as a sandwich I⁻¹ (Σ s s') I⁻¹.

        Args:
            kind: "expected", "observed", or the sandwiches "HC0" to "HC3". The default is that of `cov`.
            cluster: a label for each row or, after `glm`, a column's name. With it the default is "HC0".
                A list of several, as in `["site", "year"]`, clusters in several ways at once.

        Returns:
            A matrix of shape (p, p).

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.covariance("HC0")[0]).round(2))
            [35.03 -0.54]
        """
        return as_array(uncertainty.covariance(self._record, kind, cluster))

    @explains_keywords
    def confint(
        self, level: float = 0.95, method: str = "wald", *, covariance: str | None = None, cluster: Any = None
    ) -> Array:
        """Compute a confidence interval for each coefficient.

        Args:
            level: the confidence level.
            method: "wald" for the estimate ± a multiple of its standard error, or "profile" for the values that a
                likelihood-ratio test does not reject.
            covariance, cluster: the covariance behind a Wald interval, as in `covariance`.

        Returns:
            The lower and upper limits, of shape (p, 2). Those of a profile interval may be infinite.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.confint(method="profile")).round(2))
            [[ 3.33 34.34]
             [-0.52 -0.06]]
        """
        if method == "wald":
            se = uncertainty.standard_errors(self._record, covariance, cluster)
            return as_array(uncertainty.wald_intervals(self._record, level, se))
        if method != "profile":
            raise unknown_choice("method", method, ["wald", "profile"])
        if covariance is not None or cluster is not None:
            raise InputError("A profile interval uses no covariance. Leave it out, or use method='wald'.")
        return as_array(profiles.profile_intervals(self._record, level))

    def profile(self, name: str | int, level: float = 0.95) -> profiles.Profile:
        """Trace the profile likelihood of one coefficient, which is the likelihood maximised over all the others.

        Args:
            name: the coefficient's name or position.
            level: the confidence level of the interval that the curve is to span.

        Returns:
            A `Profile`, which can be plotted.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> np.round(fit.profile("temp").interval, 3)
            array([-0.515, -0.061])
        """
        return profiles.profile(self._record, name, level)

    def summary(self, covariance: str | None = None, cluster: Any = None, *, fold: bool = True) -> str:
        """Report the fit in the layout of R's `summary.glm`. For a batch the report is an overview.

        Args:
            covariance, cluster: the covariance behind the standard errors, as in `covariance`.
            fold: whether a term of 50 coefficients or more takes one line. False lists them all, as `table` does.

        Returns:
            A string, which a notebook shows as HTML.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(fit.summary().splitlines()[1])
            Family: binomial (prob: logit link)
        """
        return summarise(self._record, covariance, cluster, fold)

    def table(self, level: float = 0.95, *, covariance: str | None = None, cluster: Any = None) -> "pd.DataFrame":
        """Tabulate the coefficients with their Wald tests and intervals.

        Args:
            level: the confidence level.
            covariance, cluster: the covariance behind the standard errors, as in `covariance`.

        Returns:
            A pandas frame with a row for each coefficient: estimate, se, statistic, p_value, lower and upper.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> float(fit.table().loc["temp", "upper"].round(3))
            -0.02
        """
        return coefficient_table(self._record, level, covariance, cluster)

    def delta(
        self, f: Callable[[Any], Any], level: float = 0.95, *, covariance: str | None = None, cluster: Any = None
    ) -> "pd.DataFrame":
        """Estimate a function of the coefficients. Its standard error is √(g'Vg), with the gradient g by autodiff.

        Args:
            f: takes the coefficients, indexable by name or position, and returns a scalar, a vector or a dict.
                It is written with `jax.numpy`.
            level, covariance, cluster: as in `table`.

        Returns:
            A pandas frame with the columns of `table`, and a row for each value.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.delta(lambda b: {"even odds": -b["Intercept"] / b["temp"]})[["estimate", "se"]].round(2).values
            array([[64.79,  2.81]])
        """
        return delta(self._record, f, level, covariance, cluster)

    def wald_test(self, h: Any, test: str = "wald", *, covariance: str | None = None, cluster: Any = None) -> Anova:
        """Test jointly that some functions h of the coefficients are zero, by h'(GVG')⁻¹h with G their Jacobian.

        Args:
            h: names of coefficients or terms, a matrix with a column for each coefficient, or a function as in `delta`.
            test: "wald" for chi-squared or, with an estimated dispersion, "f".
            covariance, cluster: the covariance V, as in `covariance`.

        Returns:
            An `Anova`, with `statistic`, `df` and `p_value`.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> round(float(fit.wald_test("temp").p_value), 3)
            0.032
        """
        return wald_test(self._record, h, test, covariance, cluster)

    def drop1(self, test: str = "lr", *, covariance: str | None = None, cluster: Any = None) -> "pd.DataFrame":
        """Test each term by fitting the same rows without it. One that an interaction holds stays.

        Without a formula each column is a term.

        Args:
            test, covariance, cluster: as in `anova`.

        Returns:
            A pandas frame with a row for each term: df, statistic, p_value, and the aic of the model without it.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> float(fit.drop1().loc["temp", "statistic"].round(3))
            7.952
        """
        from glmjax.results.term_tests import drop1  # it imports pandas

        return drop1(self._record, test, covariance, cluster)

    def add1(
        self, terms: Any, test: str = "lr", *, covariance: str | None = None, cluster: Any = None
    ) -> "pd.DataFrame":
        """Test each of some new terms by fitting the same rows with it. An interaction waits for its margins.

        Args:
            terms: a list of terms, or the right side of a formula in which a dot stands for the present terms, as in
                ".^2". A dict gives them by parameter, as in `{"shape": "g"}`.
            test, covariance, cluster: as in `anova`.

        Returns:
            A pandas frame with a row for each term: df, statistic, p_value, and the aic of the model with it.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> list(fit.add1(["I(temp**2)", "log(temp)"]).df)
            [1, 1]
        """
        from glmjax.results.term_tests import add1  # it imports pandas

        caller = sys._getframe(1)
        return add1(self._record, terms, test, covariance, cluster, ChainMap(dict(caller.f_locals), caller.f_globals))

    def marginal_effects(
        self,
        variables: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        kind: str = "mean",
        *,
        level: float = 0.95,
        covariance: str | None = None,
        cluster: Any = None,
    ) -> "pd.DataFrame":
        """Average over the fitted rows how a prediction changes with each column of the data.

        A number's effect is the slope, through every term and parameter that it enters. A factor has one for each
        level against the first.

        Args:
            variables: the names of columns, by default all predictors. A dict gives values to compare with the first,
                as in `{"age": [20, 40]}`. It must be given if a factor has over 200 levels.
            at: values to give some columns in every row. Each combination of them has its own effects.
            by: the names of columns within whose groups to average.
            kind: what is predicted, as in `predict`.
            level, covariance, cluster: as in `table`.

        Returns:
            A pandas frame with the columns of `table`, indexed by effect and then by `at`, `by` and any category.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> float(fit.marginal_effects().loc["temp", "estimate"].round(4))
            -0.0329
        """
        from glmjax.results.effects import marginal_effects  # it imports pandas

        return marginal_effects(self._record, variables, at, by, kind, level, covariance, cluster)

    def plot_effects(
        self,
        variables: Any = None,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        kind: str = "mean",
        *,
        level: float = 0.95,
        covariance: str | None = None,
        cluster: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw marginal effects with their intervals. Along five or more numbers in `at`, they are curves with bands.

        Args:
            variables, at, by, kind, level, covariance, cluster: as in `marginal_effects`.
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.plot_effects(at={"temp": range(55, 80, 5)}).get_xlabel()
            'temp'
        """
        from glmjax.results.plots import plot_effects  # it imports pandas

        return plot_effects(self._record, variables, at, by, kind, level, covariance, cluster, ax)

    def plot_coefficients(
        self,
        names: Any = None,
        *,
        level: float = 0.95,
        covariance: str | None = None,
        cluster: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw the coefficients with their Wald intervals.

        Args:
            names: the coefficients to draw. By default intercepts and constant parameters are left out.
            level, covariance, cluster: as in `table`.
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> [label.get_text() for label in fit.plot_coefficients().get_yticklabels()]
            ['temp']
        """
        from glmjax.results.plots import plot_coefficients  # it imports pandas

        return plot_coefficients(self._record, names, level, covariance, cluster, ax)

    def plot(self, axes: Any = None) -> Any:
        """Draw the four diagnostic plots of residuals and influence.

        Args:
            axes: four Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit = gj.fit(gj.families.gaussian(), np.vander([1, 2, 3, 4, 5], 2), [1, 2, 4, 5, 9])
            >>> np.size(fit.plot())
            4
        """
        from glmjax.results.plots import plot_diagnostics  # it imports pandas

        return plot_diagnostics(self._record, axes)

    def plot_curve(self, x: Any = None, *, by: Any = None, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the data and the fitted mean with its confidence band.

        Args:
            x: the name of the predictor to vary, the others being held at typical values. It can be left out if there
                is only one. Given one number a row instead, the fitted rows themselves are drawn against those.
            by: the name of another predictor, each of whose values gets a curve. If x is numbers, it may be labels.
            level: the band's confidence level.
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> fit.plot_curve().get_xlabel()
            'temp'
        """
        from glmjax.results.curves import plot_curve  # it imports pandas

        return plot_curve(self._record, x, by, level, ax)

    def plot_survival(self, by: Any = None, *, ax: Any = None) -> Any:
        """Draw the fitted survival function, averaged over the rows, over the Kaplan–Meier curve.

        Under left or interval censoring Turnbull's estimate takes that curve's place.

        Args:
            by: a column's name, or a label for each row. Each group gets its own curves.
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit = gj.glm("weeks ~ log_wbc", gj.datasets.load("leukemia"), gj.families.exponential())
            >>> fit.plot_survival().get_ylabel()
            'Survival'
        """
        from glmjax.results.plots import plot_survival  # it imports pandas

        return plot_survival(self._record, by, ax)

    def plot_rootogram(self, largest: int | None = None, *, ax: Any = None) -> Any:
        """Draw a hanging rootogram. A bar that reaches below the axis is a count that the model expects too seldom.

        Args:
            largest: the largest count to show. By default it is the largest observed, up to about 100 bars.
            ax: Matplotlib axes. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> len(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 2, 5]).plot_rootogram().patches)
            6
        """
        from glmjax.results.plots import plot_rootogram  # it imports pandas

        return plot_rootogram(self._record, largest, ax)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Metadata]:
        record = self._record
        return (record.data, record.estimate, record.controls), record.metadata

    @classmethod
    def tree_unflatten(cls, metadata: Metadata, children: tuple[Any, ...]) -> "Fit":
        data, estimate, controls = children
        return cls(Record(data, estimate, controls, metadata))

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hint := advice("member of a fit", name) * (not hasattr(Fit, name) and name[0] != "_"):
                raise AttributeError(f"A fit has no {name!r}.{hint}")
            return object.__getattribute__(self, name)

    def __copy__(self) -> "Fit":
        return Fit(self._record)

    def __len__(self) -> int:
        if not self._record.is_batch:
            raise TypeError("A single fit has no length. Only the result of fit_many or vmap does.")
        return self._record.batch_shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator["Fit"]:
        return (self[index] for index in range(len(self)))

    def __getitem__(self, index: Any) -> "Fit":
        len(self)  # refuses a single fit
        return Fit(self._record.select(index))

    def __repr__(self) -> str:
        record, name = self._record, self.family.name
        if record.is_traced:
            return f"Fit({name}, traced)"
        if record.is_batch:
            return f"Fit({name}, {record.converged.size} data sets, {record.converged.sum()} converged)"
        coef = abridged(f"{label}={value:.6g}" for label, value in zip(record.printed_names, record.coef))
        return f"Fit({name}, {record.status.name}: {coef})"


def record_of(fit: Fit) -> Record:
    """Return the record inside a fit, for the package's functions that users hand a fit to."""
    return fit._record


def _scalar_or_array(values: Any) -> Any:
    return values if isinstance(values, int | float) else as_array(values)


def anova(
    small: Fit, large: Fit | None = None, test: str = "lr", *, covariance: str | None = None, cluster: Any = None
) -> Any:
    """Test a fit against a larger one of the same family, on the same rows, or test one fit's terms in sequence.

    As in R, statistics are divided by the large fit's dispersion. Two batches are compared data set by data set.

    Args:
        small: lacks some columns, or fixes by `known=` a parameter that the large one estimates.
        large: the wider model's fit. Without it, each term of the one fit is tested after those before it.
        test: "lr" for 2(ℓ₁ - ℓ₀), "score" for U'I⁻¹U at the small fit, "wald" or "f". Under censoring I is the
            observed information or, at a kink or where that is indefinite, the sum of the scores' outer products.
        covariance, cluster: as in `Fit.covariance`. They make the Wald test robust.

    Returns:
        An `Anova` or, for one fit, a pandas frame like that of `Fit.drop1`.

    Examples:
        >>> data, family = gj.datasets.load("challenger"), gj.families.binomial()
        >>> test = gj.anova(gj.glm("fail ~ 1", data, family), gj.glm("fail ~ temp", data, family))
        >>> round(float(test.statistic), 3)
        7.952
    """
    if not (isinstance(small, Fit) and isinstance(large, Fit | None) and isinstance(test, str)):
        raise InputError("anova takes one fit or compares two fits, as in gj.anova(small, large, test='score').")
    if large is None:
        from glmjax.results.term_tests import in_sequence  # it imports pandas

        return in_sequence(record_of(small), test, covariance, cluster)
    return compare_records(record_of(small), record_of(large), test, covariance, cluster)
