"""The result of a fit, as users see it.

Here stand the members that read its state, and those whose files import pandas and so are loaded on demand. It inherits
the others from the files of their topics.
"""

import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import jax
from jax import Array

from glmjax.errors import InputError, abridged, unknown_choice
from glmjax.habits import advice
from glmjax.jaxtools.values import as_array
from glmjax.likelihood.family import Family, with_levels
from glmjax.results.covariance import Uncertainty
from glmjax.results.delta import DeltaMethod
from glmjax.results.distribution import Distributions
from glmjax.results.goodness import Goodness
from glmjax.results.prediction import Predictions
from glmjax.results.profiles import Intervals
from glmjax.results.record import Metadata, Record
from glmjax.results.residuals import Residuals
from glmjax.results.summary import Summary
from glmjax.results.tests import compare_records
from glmjax.solvers.trace import Trace

if TYPE_CHECKING:
    import pandas as pd


@jax.tree_util.register_pytree_node_class
class Fit(Uncertainty, Goodness, Predictions, Distributions, Residuals, Intervals, DeltaMethod, Summary):
    """A `Fit` is a fitted model, or a batch of them. `fit`, `glm` and `fit_many` return one.

    In a batch every member has a leading axis, and `many[i]` is one whole fit. A fit is a pytree, and can be pickled.
    The coefficients and their covariance come with the fit, and the rest is computed on request.

    Examples:
        >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
        >>> fit
        Fit(binomial, CONVERGED: Intercept=15.0429, temp=-0.232163)
    """

    @property
    def family(self) -> Family:
        """The family that was fitted.

        Examples:
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).family.name
            'poisson'
        """
        family, levels = self._record.family, self._record.numeric_levels
        return with_levels(family, levels) if levels else family

    @property
    def coef(self) -> Array:
        """The coefficients, on the link scale, with the parameters in the order of `links`. Aliased ones are NaN.

        Examples:
            >>> fit = gj.glm("y ~ x", {"x": [0, 0, 1, 1], "y": [1, 3, 5, 7]}, gj.families.poisson())
            >>> print(np.exp(fit.coef).round(3))  # the mean at x = 0, and the ratio of the means
            [2. 3.]
        """
        return as_array(self._record.estimate.coef)

    @property
    def names(self) -> tuple[str, ...]:
        """The coefficients' names.

        Examples:
            >>> gj.glm("y ~ g", {"g": list("aabb"), "y": [1, 3, 5, 7]}, gj.families.poisson()).names
            ('Intercept', 'g[T.b]')
        """
        return self._record.names

    def coef_of(self, parameter: str) -> Array:
        """Pick out the coefficients of one parameter.

        Args:
            parameter: the name of a parameter that was estimated.

        Returns:
            Its part of `coef`.

        Examples:
            >>> fit = gj.fit(gj.families.weibull(), np.ones(4), [1, 2, 4, 5])
            >>> print(np.exp(fit.coef_of("shape")).round(2))
            [2.01]
        """
        record, layout = self._record, self._record.shapes.layout
        parts = dict(zip(record.predictor_names, layout.slices))
        parts |= {name: layout.span(name) for name in layout.groups}
        if parameter not in parts:
            raise unknown_choice("parameter with coefficients", parameter, parts)
        return as_array(record.coef[..., parts[parameter]])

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
            >>> import warnings
            >>> with warnings.catch_warnings(action="ignore"):
            ...     fit = gj.fit(gj.families.poisson(), np.ones(3), [0, 0, 0])
            >>> print(fit.infinite)  # the log of a mean of 0
            [-1]
        """
        return as_array(self._record.estimate.infinite)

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
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).status.name
            'CONVERGED'
        """
        return _scalar_or_array(self._record.status)

    @property
    def converged(self) -> Any:
        """Whether the status is `CONVERGED`.

        Examples:
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).converged
            True
        """
        return _scalar_or_array(self._record.converged)

    @property
    def iterations(self) -> Any:
        """The number of steps taken from the start.

        Examples:
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5], start=[1.0]).iterations < 10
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
            >>> gj.fit(gj.families.poisson(), np.ones(3), [1, 2, 4], frequencies=[10, 5, 0]).nobs
            15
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
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).df_resid
            3
        """
        return _scalar_or_array(self._record.df_resid)

    def drop1(self, test: str = "lr", *, covariance: str | None = None, cluster: Any = None) -> "pd.DataFrame":
        """Test each term by fitting the same rows without it. One that an interaction holds stays.

        Without a formula each column is a term.

        Args:
            test, covariance, cluster: as in `anova`.

        Returns:
            A pandas frame with a row for each term: df, statistic, p_value, and the aic of the model without it.

        Examples:
            >>> fit = gj.glm("y ~ g", {"g": list("aabbcc"), "y": [1, 3, 5, 7, 2, 4]}, gj.families.poisson())
            >>> fit.drop1().loc["g"].round(3).to_dict()
            {'df': 2.0, 'statistic': 4.562, 'p_value': 0.102, 'aic': 26.783}
        """
        from glmjax.results.term_tests import drop1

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
            >>> fit = gj.glm("cases ~ quarter", gj.datasets.load("aids"), gj.families.poisson())
            >>> fit.add1(["I(quarter**2)", "log(quarter)"]).statistic.round(1).tolist()
            [21.0, 33.1]
        """
        from glmjax.results.term_tests import add1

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
            >>> fit = gj.glm("y ~ g", {"g": list("aabbcc"), "y": [1, 3, 5, 7, 2, 4]}, gj.families.poisson())
            >>> fit.marginal_effects().estimate.round(3).to_dict()
            {'g[b - a]': 4.0, 'g[c - a]': 1.0}
        """
        from glmjax.results.effects import marginal_effects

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
            >>> fit = gj.glm("cases ~ quarter", gj.datasets.load("aids"), gj.families.poisson())
            >>> fit.plot_effects(at={"quarter": range(1, 20, 4)}).get_xlabel()
            'quarter'
        """
        from glmjax.results.plots import plot_effects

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
            >>> fit = gj.glm("y ~ g", {"g": list("aabbcc"), "y": [1, 3, 5, 7, 2, 4]}, gj.families.poisson())
            >>> [label.get_text() for label in fit.plot_coefficients().get_yticklabels()]
            ['g[T.b]', 'g[T.c]']
        """
        from glmjax.results.plots import plot_coefficients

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
        from glmjax.results.plots import plot_diagnostics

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
            >>> fit = gj.glm("cases ~ quarter", gj.datasets.load("aids"), gj.families.poisson())
            >>> fit.plot_curve().get_xlabel()
            'quarter'
        """
        from glmjax.results.curves import plot_curve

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
        from glmjax.results.plots import plot_survival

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
        from glmjax.results.plots import plot_rootogram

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
        record, name = self._record, self._record.family_name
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
        from glmjax.results.term_tests import in_sequence

        return in_sequence(record_of(small), test, covariance, cluster)
    return compare_records(record_of(small), record_of(large), test, covariance, cluster)
