"""The result of a fit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.errors import AccuracyWarning, unknown_choice, warn
from glmjax.fitting.record import Record, remembered
from glmjax.inference import goodness
from glmjax.inference.estimate import Estimate, information_kind
from glmjax.inference.wald import two_sided_p
from glmjax.likelihood.family import Family
from glmjax.model.arrays import is_traced
from glmjax.model.problem import Problem
from glmjax.solvers.status import Status
from glmjax.solvers.trace import Trace


def _array(values: Any) -> Array:
    if isinstance(values, jax.Array):
        return values
    with jax.core.eval_context():
        return jax.device_put(values)


def _numpy_for(values: Any) -> Any:
    """NumPy for concrete values, where an operation of JAX's would first be compiled."""
    return jnp if is_traced(values) else np


def _count_present(problem: Problem, _: Estimate) -> Array:
    return problem.present.sum()


@jax.tree_util.register_pytree_node_class
class Fit(Record):
    """A fitted model, or a batch of them: then every member has a leading axis, and `many[i]` is one whole fit.

    It is a pytree. The coefficients and their covariance come with the fit, and the rest is computed on request.
    """

    @property
    def family(self) -> Family:
        """The family that was fitted."""
        return self._about.family

    @property
    def coef(self) -> Array:
        """All coefficients, on the link scale, parameters in the order of `links`. Aliased ones are NaN."""
        return _array(self._estimate.coef)

    @remembered
    def names(self) -> tuple[str, ...]:
        """The coefficients' names."""
        return self._about.labels.coefficient_names(self._layout.row.free, self._layout.widths)

    def coef_of(self, parameter: str) -> Array:
        """The coefficients of one parameter."""
        free, coef = self._layout.row.free, self._estimate.coef
        if parameter not in free:
            raise unknown_choice("parameter with coefficients", parameter, free)
        return _array(_numpy_for(coef).asarray(coef)[..., self._layout.slices[free.index(parameter)]])

    @property
    def aliased(self) -> Array:
        """Which columns are determined by earlier ones."""
        return _array(self._estimate.aliased)

    @property
    def infinite(self) -> Array:
        """For each coefficient, -1 or +1 if it runs to that infinity, and otherwise 0."""
        return _array(self._estimate.infinite)

    @property
    def cov(self) -> Array:
        """The covariance of `coef`. It is NaN for coefficients that are aliased or run off."""
        return _array(self._estimate.cov)

    @property
    def se(self) -> Array:
        """The standard errors."""
        numpy = _numpy_for(self._estimate.cov)
        return _array(numpy.sqrt(numpy.diagonal(numpy.asarray(self._estimate.cov), axis1=-2, axis2=-1)))

    @property
    def information(self) -> str:
        """Which information `cov` is from: "expected" or "observed"."""
        return information_kind(self._layout)

    @property
    def _wald_df(self) -> Any:
        """The degrees of freedom of Student's t, or None where the normal distribution serves."""
        return self.df_resid if self._about.settings.dispersion == "pearson" else None

    @property
    def p_value(self) -> Array:
        """Two-sided Wald p-values: from Student's t where the dispersion is Pearson's, else from the normal."""
        return _array(two_sided_p(self.coef, self.se, self._wald_df))

    @property
    def dispersion(self) -> Array:
        """The dispersion that scales `cov`, or the known one. It is 1 where the family has none."""
        fixed = self._layout.known.get(str(self._layout.row.density.dispersion))
        if fixed is None or np.ndim(fixed) > np.ndim(self._estimate.status) - (self._about.batched is not None):
            return _array(self._estimate.dispersion)
        return (_array(self._estimate.dispersion).T * jnp.asarray(fixed).T).T

    @property
    def status(self) -> Any:
        """A `Status`. In a batch or under a JAX transformation, an array of their integer values."""
        status = self._estimate.status
        return _array(status) if self._is_batch or is_traced(status) else Status(int(status))

    @property
    def converged(self) -> Any:
        """Whether the status is `CONVERGED`."""
        status = self._estimate.status
        converged = _numpy_for(status).asarray(status) == Status.CONVERGED
        return _array(converged) if self._is_batch or is_traced(status) else bool(converged)

    @property
    def iterations(self) -> Any:
        """The number of steps taken from the start."""
        return self._count(self._estimate.iterations)

    def _count(self, values: Any) -> Any:
        return _array(values) if self._is_batch or is_traced(values) else int(values)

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
        weights, shape = self._layout.weights, np.shape(self._estimate.status)
        if weights is None:
            return self._count(np.full(shape, self._about.rows))
        if self._is_traced or self._is_batch:
            return self._count(self._compute(_count_present))
        return int(np.count_nonzero(weights))

    @property
    def _rank(self) -> Any:
        aliased = self._estimate.aliased
        return (~_numpy_for(aliased).asarray(aliased)).sum(-1)

    @property
    def df_resid(self) -> Any:
        """The residual degrees of freedom: `nobs` less the number of coefficients that are not aliased."""
        return self._count(self.nobs - self._rank)

    @remembered
    def _loglik(self) -> Array:
        given = self._about.settings.dispersion == "given"
        loglik, rounding = self._compute(goodness.maximised_loglik, fixed=(given,))
        if not self._is_traced and (np.asarray(rounding) > 1e-3 + 1e-5 * np.abs(loglik)).any():
            warn(
                f"The log-likelihood's terms are so large that rounding leaves it uncertain by about "
                f"{np.nanmax(rounding):.1g}. The estimates and the deviance are not affected.",
                AccuracyWarning,
            )
        return loglik

    @remembered
    def _missing_constant(self) -> str | None:
        """What to tell the user if the fitted density does not have mass 1."""
        if self._is_traced or self._layout.traits.censored:
            return None
        single = self
        while single._is_batch:
            single = single[int(np.argmin(np.asarray(single._estimate.status).reshape(len(single), -1)[:, 0]))]
        if not single.converged or not single.dispersion > 0:
            return None
        mass, error = map(float, single._compute(goodness.mass_of_a_row))
        if abs(mass - 1) <= 1e-4 + 10 * min(error, 1e-2):
            return None
        found = f"has total mass {mass:.6g}" if error < 1e-2 else "could not be shown to have a finite total mass"
        return (
            f"The density {self.family.name} {found}, where 1 is right, so its log-likelihood seems to lack a "
            "constant. That spoils loglik, aic and bic for comparison with other families, but not the estimates."
        )

    @property
    def loglik(self) -> Array:
        """The log-likelihood at the estimate, with no penalty, and maximised over a dispersion that is not given."""
        if self._missing_constant:
            warn(self._missing_constant, AccuracyWarning)
        return self._loglik

    @property
    def _parameter_count(self) -> Any:
        return self._rank + (self._layout.profiled and self._about.settings.dispersion != "given")

    @property
    def aic(self) -> Array:
        """Akaike's criterion. An estimated dispersion counts as a parameter."""
        return -2 * self.loglik + 2 * self._parameter_count

    @property
    def bic(self) -> Array:
        """Schwarz's criterion."""
        return -2 * self.loglik + _numpy_for(self.nobs).log(self.nobs) * self._parameter_count

    @remembered
    def deviance(self) -> Array:
        """Twice the log-likelihood lost against the saturated model, at a dispersion of 1."""
        return self._compute(goodness.deviance)

    @remembered
    def null_deviance(self) -> Array:
        """The deviance with only the offset, and an intercept if the design has a constant column."""
        return self._compute(goodness.null_deviance)

    @property
    def fitted(self) -> Array:
        """E[y] for each row."""
        means = self._compute_by_row(goodness.fitted_means)
        if not self._is_traced and (np.isnan(means).all(-1) & np.asarray(self.converged)).any():
            warn(f"The mean of the fitted {self.family.name} does not exist or could not be computed.", AccuracyWarning)
        return means

    def __repr__(self) -> str:
        if self._is_traced:
            return f"Fit({self.family.name}, traced)"
        if self._is_batch:
            return f"Fit({self.family.name}, {np.size(self.converged)} data sets, {np.sum(self.converged)} converged)"
        coef = ", ".join(f"{name}={value:.6g}" for name, value in zip(self.names, np.asarray(self.coef)))
        return f"Fit({self.family.name}, {self.status.name}: {coef})"
