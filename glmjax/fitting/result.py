"""The result of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax import devices
from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.fitting import diagnostics, predicting, profiles, simulation, uncertainty, verdicts
from glmjax.fitting.record import Record, remembered
from glmjax.inference import goodness
from glmjax.inference.diagnostics.influence import influence
from glmjax.inference.estimate import Estimate, information_kind
from glmjax.inference.wald import two_sided_p
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.likelihood.family import Family
from glmjax.model.problem import Problem
from glmjax.model.validity import has_fractional_counts
from glmjax.solvers.status import Status
from glmjax.solvers.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

_FRACTIONS = "the response is not a whole number in every row, and so has no probability"


def _count_present(problem: Problem, _: Estimate) -> Array:
    return problem.present.sum()


def _has_fractions(problem: Problem, _: Estimate) -> Array:
    return has_fractional_counts(problem)


@jax.tree_util.register_pytree_node_class
class Fit(Record):
    """A fitted model, or a batch of them: then every member has a leading axis, and `many[i]` is one whole fit.

    It is a pytree. The coefficients and their covariance come with the fit, and the rest is computed on request.
    """

    @property
    def family(self) -> Family:
        """The family that was fitted."""
        return self._about.family.as_fitted(self._shapes.row.density)

    @property
    def coef(self) -> Array:
        """All coefficients, on the link scale, parameters in the order of `links`. Aliased ones are NaN."""
        return as_array(self._estimate.coef)

    @remembered
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return self._about.labels.coefficient_names(self._shapes.layout)

    @property
    def _printed_names(self) -> list[str]:
        """The names, each with its link's scale where a reader could take it for the parameter's own value."""
        shapes, names = self._shapes, []
        for j, (parameter, part) in enumerate(zip(shapes.row.free, shapes.layout.slices)):
            link = self.family.links[parameter].name
            names += [
                name + f" ({link} scale)" * (j != shapes.layout.primary and link != "identity")
                for name in self.names[part]
            ]
        return names

    def coef_of(self, parameter: str) -> Array:
        """The coefficients of one parameter."""
        free, coef = self._shapes.row.free, self._estimate.coef
        if parameter not in free:
            raise unknown_choice("parameter with coefficients", parameter, free)
        return as_array(numpy_for(coef).asarray(coef)[..., self._shapes.layout.slices[free.index(parameter)]])

    @property
    def aliased(self) -> Array:
        """Which columns are determined by earlier ones."""
        return as_array(self._estimate.aliased)

    @property
    def infinite(self) -> Array:
        """For each coefficient, -1 or +1 if it runs to that infinity, and otherwise 0."""
        return as_array(self._estimate.infinite)

    @property
    def cov(self) -> Array:
        """The covariance of `coef`. It is NaN for coefficients that are aliased or run off."""
        return as_array(self._estimate.cov)

    @property
    def se(self) -> Array:
        """The standard errors."""
        cov = self._estimate.cov
        if isinstance(cov, np.ndarray) or is_traced(cov):
            return as_array(uncertainty.root_of_diagonal(cov))
        # In a loop of small fits, a compiled call costs less than the trip to NumPy and back.
        return devices.compiled(uncertainty.root_of_diagonal, devices.Effort.LEAST)(cov)

    @property
    def information(self) -> str:
        """Which information `cov` is from: "expected" or "observed"."""
        return information_kind(self._shapes)

    @property
    def _wald_df(self) -> Any:
        """The degrees of freedom of Student's t, or None where the normal distribution serves."""
        return self.df_resid if self._about.settings.dispersion == "pearson" else None

    @property
    def p_value(self) -> Array:
        """Two-sided Wald p-values: from Student's t where the dispersion is Pearson's, else from the normal."""
        return as_array(two_sided_p(self.coef, self.se, self._wald_df))

    @property
    def dispersion(self) -> Array:
        """The dispersion that scales `cov`, or the known one. It is 1 where the family has none."""
        fixed = self._shapes.known.get(str(self._shapes.row.density.dispersion))
        if fixed is None or self._varies_by_row(fixed):
            return as_array(self._estimate.dispersion)
        return (as_array(self._estimate.dispersion).T * jnp.asarray(fixed).T).T

    @property
    def status(self) -> Any:
        """A `Status`. In a batch or under a JAX transformation, an array of their integer values."""
        status = self._estimate.status
        return as_array(status) if self._is_batch or is_traced(status) else Status(int(status))

    @property
    def converged(self) -> Any:
        """Whether the status is `CONVERGED`."""
        status = self._estimate.status
        converged = numpy_for(status).asarray(status) == Status.CONVERGED
        return as_array(converged) if self._is_batch or is_traced(status) else bool(converged)

    @property
    def iterations(self) -> Any:
        """The number of steps taken from the start."""
        return self._count(self._estimate.iterations)

    def _count(self, values: Any) -> Any:
        return as_array(values) if self._is_batch or is_traced(values) else int(values)

    @property
    def trace(self) -> Trace | None:
        """The iterates, if the fit was made with `trace=True`."""
        trace = self._estimate.trace
        if trace is None or self._is_batch or self._is_traced:
            return trace
        return trace.head(self.iterations + 1, self.names)

    @property
    def nobs(self) -> Any:
        """The number of rows with a positive weight."""
        weights, shape = self._shapes.weights, np.shape(self._estimate.status)
        if weights is None:
            return self._count(np.full(shape, self._about.rows))
        if self._is_traced or self._is_batch:
            return self._count(self._compute(_count_present))
        return int(np.count_nonzero(weights))

    @property
    def _rank(self) -> Any:
        aliased = self._estimate.aliased
        return (~numpy_for(aliased).asarray(aliased)).sum(-1)

    @property
    def df_resid(self) -> Any:
        """The residual degrees of freedom: `nobs` less the number of coefficients that are not aliased."""
        return self._count(self.nobs - self._rank)

    @remembered
    def _has_fractional_counts(self) -> Any:
        """Whether a discrete family was given a response that is not whole, such as a proportion."""
        if not self.family.support.discrete:
            return False
        if self._is_traced or self._is_batch:
            return self._compute(_has_fractions)
        return has_fractional_counts(self._problem)

    @remembered
    def _maximised(self) -> tuple[Array, Array]:
        """The value of the family's function at the estimate, and its rounding error."""
        return self._compute(goodness.maximised_loglik, fixed=(self._about.settings.dispersion == "given",))

    @remembered
    def _loglik(self) -> tuple[Array, list[str]]:
        """The log-likelihood, and the doubts about it."""
        (loglik, rounding), fractional = self._maximised, self._has_fractional_counts
        doubts = [] if self._is_traced else verdicts.doubts_about_loglik(self, loglik, rounding)
        if not self._is_traced and np.any(fractional):
            mend = " Give proportions as cbind(successes, failures)." * isinstance(self.family.support.high, str)
            doubts = [*doubts, f"The log-likelihood, AIC and BIC are NaN, since {_FRACTIONS}.{mend}"]
        return as_array(numpy_for((loglik, fractional)).where(fractional, np.nan, loglik)), doubts

    @property
    def loglik(self) -> Array:
        """The log-likelihood at the estimate, with no penalty, and maximised over a dispersion that is not given."""
        loglik, doubts = self._loglik
        for doubt in doubts:
            warn(doubt, AccuracyWarning)
        return loglik

    @property
    def _parameter_count(self) -> Any:
        return self._rank + (self._shapes.profiled and self._about.settings.dispersion != "given")

    @property
    def aic(self) -> Array:
        """Akaike's criterion. An estimated dispersion counts as a parameter."""
        return self._criterion(2)

    @property
    def bic(self) -> Array:
        """Schwarz's criterion."""
        nobs = numpy_for(self.nobs).asarray(self.nobs)
        return self._criterion(numpy_for(nobs).log(nobs))

    def _criterion(self, cost_of_a_parameter: Any) -> Array:
        loglik = self.loglik
        penalised = -2 * numpy_for(loglik).asarray(loglik) + cost_of_a_parameter * self._parameter_count
        return as_array(penalised.astype(loglik.dtype))

    @remembered
    def deviance(self) -> Array:
        """Twice the log-likelihood lost against the saturated model, at a dispersion of 1."""
        return self._compute(goodness.deviance)

    @remembered
    def null_deviance(self) -> Array:
        """The deviance with only the offset, and an intercept if the design has a constant column."""
        if self._shapes.traits.exactly_saturated[self._shapes.layout.primary]:
            return self._compute(goodness.null_deviance)
        explained = self._compute(goodness.explained_deviance)
        numpy = numpy_for(explained)
        return as_array(numpy.asarray(self.deviance) + numpy.asarray(explained))

    @property
    def fitted(self) -> Array:
        """E[y] for each row."""
        return self.predict()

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
    ) -> Array:
        """One value a row or, with an interval, the three columns prediction, lower and upper.

        Args:
            new: a design, a dict of designs or, after `glm`, a data frame. None stands for the fitted rows.
            kind: "mean" for E[y], "link" for the main linear predictor, a parameter's name, or "link:NAME".
                "parameter:mean" is a parameter called mean, where that is not E[y].
            interval: True, "confidence" or a level. The default `level` is 0.95.
            offset, known: those of the new rows. They are needed where the fit's differ between rows.
            covariance, cluster: the covariance behind the interval, as in `covariance`.
        """
        return predicting.predict(self, new, kind, interval, level, offset, known, covariance, cluster)

    def simulate(self, key: Array, reps: int | None = None) -> Array:
        """Responses drawn from the fitted model, of shape (reps, n) as `fit_many` takes them, or (n,) without reps."""
        return simulation.simulate(self, key, reps)

    def residuals(self, kind: str = "deviance", *, key: Array | None = None) -> Array:
        """The "response", "pearson", "deviance", "working" or "quantile" residuals.

        Quantile residuals of discrete or censored rows are randomised: by `key`, or else by a fixed one.
        """
        if kind == "quantile" and not self._is_traced and np.any(self._has_fractional_counts):
            warn(f"Quantile residuals do not hold, since {_FRACTIONS}. Use deviance residuals.", AccuracyWarning)
        return diagnostics.residuals(self, kind, key)

    @remembered
    def _influence(self) -> tuple[Array, Array]:
        return self._compute_by_row(influence)

    def leverage(self) -> Array:
        """The diagonal of the hat matrix, for the main parameter's design."""
        return diagnostics.verified(self, self._influence[0], "leverage")

    def cooks_distance(self) -> Array:
        """How far each row moves the main parameter's coefficients. As in R it is NaN at a leverage of 1."""
        return diagnostics.verified(self, self._influence[1], "Cook's distance")

    def covariance(self, kind: str | None = None, cluster: Any = None) -> Array:
        """The covariance of `coef`: "expected", "observed", or the sandwiches "HC0" to "HC3". The default is `cov`.

        `cluster` has a label for each row or, after `glm`, names a column. With it the default is "HC0".
        """
        return uncertainty.covariance(self, kind, cluster)

    def confint(
        self, level: float = 0.95, method: str = "wald", *, covariance: str | None = None, cluster: Any = None
    ) -> Array:
        """Confidence intervals of shape (p, 2), by "wald" or "profile". A profile interval may be infinite."""
        if method == "wald":
            return uncertainty.wald_intervals(self, level, uncertainty.standard_errors(self, covariance, cluster))
        if method != "profile":
            raise unknown_choice("method", method, ["wald", "profile"])
        if covariance is not None or cluster is not None:
            raise InputError("A profile interval uses no covariance. Leave it out, or use method='wald'.")
        return profiles.profile_intervals(self, level)

    def profile(self, name: str | int, level: float = 0.95) -> profiles.Profile:
        """The profile likelihood of one coefficient, given by name or position."""
        return profiles.profile(self, name, level)

    def summary(self, covariance: str | None = None, cluster: Any = None) -> str:
        """A report in R's layout, which a notebook shows as HTML. For a batch it is an overview."""
        from glmjax.fitting.reporting.summary import summarise

        return summarise(self, covariance, cluster)

    def table(self, level: float = 0.95, *, covariance: str | None = None, cluster: Any = None) -> "pd.DataFrame":
        """A row for each coefficient: estimate, se, statistic, p_value, and the Wald limits lower and upper."""
        from glmjax.fitting.reporting.table import coefficient_table

        return coefficient_table(self, level, covariance, cluster)

    def plot(self, axes: Any = None) -> Any:
        """Draw the four diagnostic plots, on four Matplotlib axes or a new figure, and return the axes."""
        from glmjax.fitting.reporting.diagnostics import plot_diagnostics

        return plot_diagnostics(self, axes)

    def plot_curve(self, x: Any = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw the data and the fitted mean with its confidence band, and return the axes.

        `x` names the predictor to vary, the others being held at typical values. It can be left out if there
        is only one. Given one number a row instead, the fitted rows themselves are drawn against those.
        """
        from glmjax.fitting.reporting.curve import plot_curve

        return plot_curve(self, x, level, ax)

    def __reduce__(self) -> tuple[Any, ...]:
        from glmjax.fitting import storage

        return storage.restore, (storage.stored(self),)

    def __repr__(self) -> str:
        if self._is_traced:
            return f"Fit({self.family.name}, traced)"
        if self._is_batch:
            return f"Fit({self.family.name}, {np.size(self.converged)} data sets, {np.sum(self.converged)} converged)"
        coef = ", ".join(f"{name}={value:.6g}" for name, value in zip(self._printed_names, np.asarray(self.coef)))
        return f"Fit({self.family.name}, {self.status.name}: {coef})"
