"""The result of a study."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from glmjax.display.study_plots import Sample, draw_distributions, draw_measure
from glmjax.errors import InputError, unknown_choice
from glmjax.inference.wald import critical_value
from glmjax.results.covariance import check_level
from glmjax.results.verdicts import status_counts
from glmjax.solvers.status import Status
from glmjax.workbench.studies.plans import Plan
from glmjax.workbench.studies.scenarios import Scenario, find

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MEASURES = ("average", "bias", "empirical_se", "model_se", "rmse", "coverage", "power")
_FAILURES = {f"n_{status.name.lower()}": status for status in Status if status != Status.CONVERGED}
COLUMNS = (
    *("analysis", "coefficient", "truth", "replicate", "estimate", "se", "status"),
    *(name + suffix for name in MEASURES for suffix in ("", "_mcse")),
    *("n_used", "n_failed", *_FAILURES, "n_aliased", "n_no_se"),
)

Measure = tuple[float, float]
_UNKNOWN = (np.nan, np.nan)


class Estimates(NamedTuple):
    """`Estimates` are what one analysis gave in one scenario, with a row for each replicate.

    Attributes:
        names, truth: the coefficients' names and true values.
        coef, se: the estimates and their standard errors. This and the rest are None if the analysis gives none.
        df: the degrees of freedom of Student's t.
        status: each fit's `Status`, as an integer.
        aliased: which columns each fit left out.

    Examples:
        >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
        >>> result.estimates().se is None
        True
    """

    names: tuple[str, ...]
    truth: np.ndarray
    coef: np.ndarray
    se: np.ndarray | None = None
    df: np.ndarray | None = None
    status: np.ndarray | None = None
    aliased: np.ndarray | None = None


def by_coefficient(values: np.ndarray) -> np.ndarray:
    """Return an analysis' results with a row for each replicate and a column for each coefficient."""
    return values.reshape(len(values), -1)


def _summaries(
    estimates: Estimates, used: np.ndarray, aliased: np.ndarray, level: float, null: float
) -> Iterator[dict[str, Any]]:
    coef = by_coefficient(estimates.coef)
    critical = np.broadcast_to(critical_values(level, estimates.df), len(coef))
    status = np.zeros(0) if estimates.status is None else estimates.status
    failures = {column: np.count_nonzero(status == value) for column, value in _FAILURES.items()}
    for j, (name, truth) in enumerate(zip(estimates.names, estimates.truth)):
        kept = used[:, j]
        values = coef[kept, j].astype(float)
        se = np.full(len(values), np.nan) if estimates.se is None else by_coefficient(estimates.se)[kept, j]
        margin = critical[kept] * np.where(se >= 0, se, np.nan)
        yield {
            "coefficient": name,
            "truth": truth,
            **measure(values, se, margin, truth, null),
            "n_used": len(values),
            "n_failed": len(coef) - len(values),
            **failures,
            "n_aliased": aliased[:, j].sum(),
            "n_no_se": 0 if estimates.se is None else np.count_nonzero(~np.isfinite(margin)),
        }


class Study:
    """A `Study` holds every replicate's estimates, and summarises them.

    Its methods pick a scenario by its values, as in `n=25`. It can be pickled.

    Attributes:
        reps: the number of replicates in each scenario.

    Examples:
        >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
        >>> result
        Study(100 replicates: value)
    """

    def __init__(
        self, plans: Sequence[Plan], records: Sequence[np.ndarray], truths: Sequence[dict[str, np.ndarray]]
    ) -> None:
        self._plans: Sequence[Plan] | None = plans
        self._scenarios = [plan.scenario for plan in plans]
        self._estimates = [
            {
                output.name: Estimates(
                    output.coefficients,
                    truth[output.name],
                    **{field: stored[f"{output.name}.{field}"] for field in output.fields},
                )
                for output in plan.outputs
            }
            for plan, stored, truth in zip(plans, records, truths)
        ]
        self.reps = len(records[0])

    def __getstate__(self) -> dict[str, Any]:
        """Keep the results in a pickle, and leave out the user's code."""
        return vars(self) | {"_plans": None, "_scenarios": [Scenario(each.labels) for each in self._scenarios]}

    def _each(self) -> Iterator[tuple[dict[str, Any], Estimates]]:
        for scenario, by_name in zip(self._scenarios, self._estimates):
            for name, estimates in by_name.items():
                yield {**scenario.labels, "analysis": name}, estimates

    def _confounded(self, estimates: Estimates) -> np.ndarray:
        """Tell, for each replicate and coefficient, whether aliasing removed it or may have changed its meaning.

        A column that only some replicates lose can change what any other means, as a lost reference level does.
        """
        if estimates.aliased is None:
            return np.zeros(by_coefficient(estimates.coef).shape, bool)
        always = estimates.aliased[estimates.status != Status.INVALID_INPUT].all(0)
        return estimates.aliased | (estimates.aliased & ~always).any(1, keepdims=True)

    def _usable(self, estimates: Estimates, include: Iterable[Status] = ()) -> np.ndarray:
        """Tell, for each replicate and coefficient, whether its estimate counts."""
        finite = np.isfinite(by_coefficient(estimates.coef)) & ~self._confounded(estimates)
        if estimates.status is None:
            return finite
        return finite & np.isin(estimates.status, [Status.CONVERGED, *include])[:, None]

    def summary(self, level: float = 0.95, *, null: float = 0.0, include: Iterable[Status] = ()) -> "pd.DataFrame":
        """Measure each analysis' performance: bias, standard errors, root mean squared error, coverage and power.

        Args:
            level: that of the Wald interval whose `coverage` is measured.
            null: `power` is how often the interval leaves out this value.
            include: statuses whose fits are used beside the converged ones. All others are only counted.

        Returns:
            A pandas frame with a row for each scenario, analysis and coefficient: the measures, their Monte Carlo
            errors, and counts.

        Examples:
            >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
            >>> result.summary()["empirical_se"].round(2).item()
            0.53
        """
        import pandas as pd

        check_level(level)
        if not isinstance(null, Real) or not np.isfinite(float(null)):
            raise InputError(f"null must be one finite number, not {null!r}.")
        statuses = list(include) if isinstance(include, Iterable) else [include]
        if not all(isinstance(status, Status) for status in statuses):
            raise InputError(f"include lists statuses, such as [gj.Status.BOUNDARY], not {include!r}.")
        return pd.DataFrame(
            place | row
            for place, each in self._each()
            for row in _summaries(each, self._usable(each, statuses), self._confounded(each), level, null)
        )

    def estimates(self, analysis: str | None = None, /, **scenario: Any) -> Estimates:
        """Return the arrays of all replicates of one analysis in one scenario.

        Args:
            analysis: its name, if there are several.
            scenario: its values, if there are several.

        Returns:
            The `Estimates`.

        Examples:
            >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
            >>> result.estimates().coef.shape
            (100,)
        """
        by_name = self._estimates[find(self._scenarios, scenario)]
        if analysis is None and len(by_name) == 1:
            return next(iter(by_name.values()))
        if analysis not in by_name:
            raise unknown_choice("analysis", analysis, by_name)
        return by_name[analysis]

    def table(self) -> "pd.DataFrame":
        """Tabulate every estimate.

        Returns:
            A pandas frame with a row for each scenario, analysis, replicate and coefficient, and its `estimate`, `se`
            and `status`.

        Examples:
            >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
            >>> len(result.table())
            100
        """
        import pandas as pd

        parts = []
        for place, estimates in self._each():
            width, size = len(estimates.names), estimates.coef.size
            status = np.full(self.reps, -1) if estimates.status is None else estimates.status
            columns = {name: pd.Series([value]).repeat(size).array for name, value in place.items()} | {
                "replicate": np.repeat(np.arange(self.reps), width),
                "coefficient": np.tile(np.array(estimates.names, object), self.reps),
                "estimate": estimates.coef.ravel().astype(float),
                "se": np.nan if estimates.se is None else estimates.se.ravel(),
                "status": pd.Categorical.from_codes(np.repeat(status, width), [each.name for each in Status]),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def data(self, replicate: int, /, **scenario: Any) -> Any:
        """Draw one replicate's data again.

        Args:
            replicate: its index.
            scenario: its values, if there are several.

        Returns:
            What `generate` returned.

        Examples:
            >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
            >>> bool(np.isclose(result.data(7).mean(), result.estimates().coef[7]))
            True
        """
        if not isinstance(replicate, Integral) or not 0 <= replicate < self.reps:
            raise InputError(f"replicate must be a whole number from 0 to {self.reps - 1}, not {replicate!r}.")
        if self._plans is None:
            raise InputError(
                "A copied or unpickled study cannot make data. Run it again, with enough reps to reach it."
            )
        return self._plans[find(self._scenarios, scenario)].data(int(replicate))

    def plot(
        self,
        measure: str = "coverage",
        *,
        x: str | None = None,
        coefficient: str | None = None,
        ax: "Axes | None" = None,
        **options: Any,
    ) -> "Figure":
        """Draw a measure against a variable of the grid, with 95% Monte Carlo bands.

        Args:
            measure: a column of `summary`, such as "bias".
            x: the grid's variable.
            coefficient: the one to draw. By default there is a panel for each.
            ax: Matplotlib axes for that one.
            options: those of `summary`.

        Returns:
            The figure.

        Examples:
            >>> result = gj.study(lambda key, n: jax.random.normal(key, (n,)), jnp.mean, reps=100, grid={"n": [4, 8]})
            >>> figure = result.plot("empirical_se")
        """
        if measure not in MEASURES:
            raise unknown_choice("measure", measure, MEASURES)
        grid = list(self._scenarios[0].values)
        return draw_measure(self.summary(**options), grid, measure, x, coefficient, options.get("level", 0.95), ax)

    def plot_distribution(
        self, coefficient: str | None = None, ax: "Axes | None" = None, /, **scenario: Any
    ) -> "Figure":
        """Draw histograms of one scenario's estimates, each with the normal curve that its standard errors claim.

        Args:
            coefficient: the one to draw. By default there is a panel for each.
            ax: Matplotlib axes for that one.
            scenario: its values, if there are several.

        Returns:
            The figure.

        Examples:
            >>> result = gj.study(lambda key: jax.random.normal(key, (4,)), jnp.mean, truth=0.0, reps=100)
            >>> figure = result.plot_distribution()
        """
        position = find(self._scenarios, scenario)
        samples = {label: dict(self._samples(each)) for label, each in self._estimates[position].items()}
        return draw_distributions(samples, str(self._scenarios[position]), coefficient, ax)

    def _samples(self, estimates: Estimates) -> Iterator[tuple[str, Sample]]:
        for j, (name, kept) in enumerate(zip(estimates.names, self._usable(estimates).T)):
            se = None if estimates.se is None else by_coefficient(estimates.se)[kept, j]
            values = by_coefficient(estimates.coef)[kept, j].astype(float)
            yield name, Sample(values, estimates.truth[j], se, len(kept) - len(values))

    def __repr__(self) -> str:
        scenarios = f" in each of {len(self._scenarios)} scenarios" if len(self._scenarios) > 1 else ""
        heading = f"{type(self).__name__}({self.reps:,} replicates{scenarios}: {', '.join(self._estimates[0])})"
        return "\n".join([heading, *losses_of(self)])


def losses_of(study: Study) -> list[str]:
    """Return a sentence for each analysis with replicates that a summary cannot use in full."""
    sentences = []
    for name in dict.fromkeys(name for by_name in study._estimates for name in by_name):
        found = [by_name[name] for by_name in study._estimates if name in by_name]
        statuses = np.concatenate([np.zeros(study.reps, np.int8) if e.status is None else e.status for e in found])
        converged = statuses == Status.CONVERGED
        whole = np.concatenate([study._usable(e).all(1) for e in found])
        with_se = np.concatenate([np.isfinite(by_coefficient(e.coef if e.se is None else e.se)).all(1) for e in found])
        losses = [] if converged.all() else [status_counts(statuses[~converged])]
        for lost, cause in ((converged & ~whole, "an aliased or missing estimate"), (whole & ~with_se, "no se")):
            losses += [f"{lost.sum():,} with {cause}"] if lost.any() else []
        sentences += [f"Of {len(statuses):,} replicates, {name!r} has {', '.join(losses)}."] if losses else []
    return sentences


def _mean(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return (values[0] if len(values) else np.nan), np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root_mean_square(values: np.ndarray) -> Measure:
    square, error = _mean(values**2)
    return np.sqrt(square), error / (2 * np.sqrt(square)) if square else error


def _standard_deviation(values: np.ndarray) -> Measure:
    if len(values) < 2:
        return _UNKNOWN
    deviation = values.std(ddof=1)
    return deviation, deviation / np.sqrt(2 * (len(values) - 1))


def _proportion(events: np.ndarray) -> Measure:
    if not len(events):
        return _UNKNOWN
    share = events.mean()
    return share, np.sqrt(share * (1 - share) / len(events))


def critical_values(level: float, df: np.ndarray | None) -> Any:
    """Return each replicate's critical value. A t quantile is slow, so each distinct one is found once."""
    if df is None:
        return critical_value(level, None)
    distinct, positions = np.unique(df, return_inverse=True)
    return critical_value(level, distinct)[positions]


def measure(estimates: np.ndarray, se: np.ndarray, margin: np.ndarray, truth: float, null: float) -> dict[str, float]:
    """Measure one coefficient from its usable estimates. `margin` is the half-width of the interval, or NaN."""
    known = np.isfinite(margin)
    error, margin = estimates - truth, margin[known]
    with np.errstate(over="ignore", invalid="ignore"):
        found = (
            _mean(estimates),
            _mean(error),
            _standard_deviation(estimates),
            _root_mean_square(se[known]),
            _root_mean_square(error),
            _UNKNOWN if np.isnan(truth) else _proportion(np.abs(error[known]) <= margin),
            _proportion(np.abs(estimates[known] - null) > margin),
        )
    return {name + suffix: x for name, pair in zip(MEASURES, found) for suffix, x in zip(("", "_mcse"), pair)}
