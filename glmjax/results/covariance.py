"""A user's choice of covariance, and the standard errors, Wald intervals and table that follow from it."""

from functools import reduce
from itertools import combinations
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from glmjax.backend import compiling
from glmjax.errors import AccuracyWarning, InputError, abridged, no_expected_information, unknown_choice, warn
from glmjax.indexes import index_of, require_index
from glmjax.inference.covariance import (
    INFORMATIONS,
    LEVERAGE_POWERS,
    SANDWICHES,
    Choice,
    absorbs_clusters,
    covariance,
    variances,
)
from glmjax.inference.estimate import information_kind
from glmjax.inference.wald import critical_value, two_sided_p
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.model.censoring import is_censored
from glmjax.results.record import Record, Topic, Values, on_host, root_of, root_of_diagonal
from glmjax.solvers.status import Status

if TYPE_CHECKING:
    import pandas as pd

_MOST_WAYS = 6  # a longer list is taken for labels
_FEW_CLUSTERS = 5  # with more, an effect for each cluster is a nuisance that nobody tests


class Uncertainty(Topic):
    """The covariance of a fit's coefficients, and their Wald tests."""

    @property
    def cov(self) -> Array:
        """The covariance of `coef`, φ I⁻¹. It is NaN for coefficients that are aliased or run off.

        Examples:
            >>> print(np.array(gj.fit(gj.families.gaussian(), np.ones(4), [1, 2, 4, 5]).cov).round(3))  # s² / n
            [[0.833]]
        """
        record = self._record
        return as_array(record.cov if record.has_long_factor else record.estimate.cov)

    @property
    def se(self) -> Array:
        """The standard errors, which are the roots of the diagonal of `cov`.

        Examples:
            >>> print(np.array(gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).se).round(3))  # 1 / √12
            [0.289]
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
            >>> gj.fit(gj.families.poisson(), np.ones(4), [1, 2, 4, 5]).information
            'expected'
        """
        return information_kind(self._record.shapes)

    @property
    def p_value(self) -> Array:
        """The two-sided Wald p-values: from Student's t where the dispersion is Pearson's, else from the normal.

        Examples:
            >>> print(np.array(gj.fit(gj.families.gaussian(), np.ones(4), [1, 2, 4, 5]).p_value).round(3))  # a t test
            [0.046]
        """
        record = self._record
        se = numpy_for((record.estimate, record.is_held)).where(record.is_held, np.nan, record.se)
        return as_array(two_sided_p(record.coef, se, record.wald_df))

    def covariance(self, kind: str | None = None, cluster: Any = None) -> Array:
        """Estimate the covariance of `coef`, as an inverse information I⁻¹ or as a sandwich I⁻¹ (Σ s s') I⁻¹.

        Args:
            kind: "expected", "observed", or the sandwiches "HC0" to "HC3". The default is that of `cov`.
            cluster: a label for each row or, after `glm`, a column's name. With it the default is "HC0".
                A list of several, as in `["site", "year"]`, clusters in several ways at once.

        Returns:
            A matrix of shape (p, p).

        Examples:
            >>> fit = gj.fit(gj.families.poisson(), np.ones(4), [0, 1, 2, 13])
            >>> round(float(fit.covariance("HC0")[0, 0] / fit.cov[0, 0]), 3)  # the counts are overdispersed
            6.875
        """
        matrix, doubt = quiet_covariance(self._record, kind, cluster)
        if doubt:
            warn(doubt, AccuracyWarning)
        return as_array(matrix)

    def table(self, level: float = 0.95, *, covariance: str | None = None, cluster: Any = None) -> "pd.DataFrame":
        """Tabulate the coefficients with their Wald tests and intervals.

        Args:
            level: the confidence level.
            covariance, cluster: the covariance behind the standard errors, as in `covariance`.

        Returns:
            A pandas frame with a row for each coefficient: estimate, se, statistic, p_value, lower and upper.

        Examples:
            >>> fit = gj.glm("y ~ x", {"x": [0, 0, 1, 1], "y": [1, 3, 5, 7]}, gj.families.poisson())
            >>> fit.table().loc["x"].round(2).to_dict()
            {'estimate': 1.1, 'se': 0.58, 'statistic': 1.9, 'p_value': 0.06, 'lower': -0.03, 'upper': 2.23}
        """
        import pandas as pd

        record = self._record
        record.require_concrete("table")
        untested = not record.shapes.has_errors and covariance is None and cluster is None
        se = None if untested else standard_errors(record, covariance, cluster)
        return wald_table(record, record.coef, se, level, pd.Index(record.names, name="coefficient"))


def check_level(level: Any) -> None:
    """Raise an error unless this is a confidence level."""
    is_number = np.ndim(level) == 0 and np.asarray(0.5 if is_traced(level) else level).dtype.kind == "f"
    if not is_number or not (is_traced(level) or 0 < level < 1):
        raise InputError(f"level must be one number between 0 and 1, such as 0.95, not {level!r}.")


def choose(record: Record, kind: str | None, cluster: Any) -> tuple[Choice, Any]:
    """Check a choice of covariance. Return it, and None or cluster codes, with a column for each set of ways."""
    record.require_no_selection("A standard error, test or interval")
    shapes, information = record.shapes, information_kind(record.shapes)
    if kind is None:
        kind = information if cluster is None else "HC0"
    if not isinstance(kind, str) or kind not in (*INFORMATIONS, *SANDWICHES):
        raise unknown_choice("covariance", kind, [*INFORMATIONS, *SANDWICHES])
    if kind == "expected" != information and is_censored(shapes.likelihood):
        raise no_expected_information(record.family_name, "Use 'observed' or a sandwich such as 'HC0'.")
    if kind == "observed" != information and shapes.traits.kinked:
        raise InputError(
            f"The log-likelihood {record.family_name} has a kink, whose curvature the observed information misses. "
            "Use 'expected'."
        )
    if cluster is None:
        return Choice(kind), None
    if kind in INFORMATIONS:
        raise InputError(f"The {kind} information takes rows as independent. With cluster=, use 'HC0' to 'HC3'.")
    if kind in LEVERAGE_POWERS and len(shapes.designs) > 1:
        raise InputError(f"Clustered {kind} is defined for one linear predictor only. Use 'HC0' or 'HC1'.")
    ways = [_codes(record, values_by_row(record, way, "cluster")) for way in _ways(record, cluster)]
    subsets = [subset for size in range(len(ways)) for subset in combinations(ways, size + 1)]
    codes = numpy_for(ways).stack([reduce(_intersection, subset) for subset in subsets], axis=1)
    groups = shapes.rows if is_traced(codes) else 1 << int(codes.max()).bit_length()
    if not (record.is_traced or is_traced(codes)):
        for way in ways:
            _warn_if_absorbed(record, way)
    signs = tuple(1 if len(subset) % 2 else -1 for subset in subsets)
    return Choice(kind, groups, signs), numpy_for(codes).pad(codes, ((0, shapes.rows - len(codes)), (0, 0)))


def _warn_if_absorbed(record: Record, codes: np.ndarray) -> None:
    """Warn of clusters that are the levels of a treatment. Other columns may keep its variance just above zero."""
    if (count := int(codes.max()) + 1) > min(_FEW_CLUSTERS, len(record.names)):
        return
    codes = np.pad(codes, (0, record.shapes.rows - len(codes)))
    if np.any(record.compute(absorbs_clusters, codes, fixed=(_FEW_CLUSTERS,))):
        warn(
            f"The model has an effect for each of the {count} clusters, so no variation between them is left to "
            "measure. Clustered standard errors are then far too small, or NaN, for all that differs between the "
            "clusters. Cluster by a finer unit, or leave out cluster=.",
            AccuracyWarning,
        )


def _ways(record: Record, cluster: Any) -> list[Any]:
    """Split `cluster` into its ways of clustering, each a column's name or a label for each row."""
    metadata = record.metadata
    if hasattr(cluster, "columns"):
        ways = [cluster[name] for name in cluster.columns]
    elif not isinstance(cluster, list | tuple):
        ways = list(cluster.T) if np.ndim(cluster) == 2 and len(cluster) > cluster.shape[1] else [cluster]
    elif len(cluster) in (metadata.rows, metadata.labels.frame_rows):
        ways = [cluster]
    else:
        ways = list(cluster) if all(isinstance(way, str) or np.ndim(way) for way in cluster) else [cluster]
    return ways if 0 < len(ways) <= _MOST_WAYS else [cluster]


def _intersection(first: Any, second: Any) -> Any:
    """Number the pairs of codes that occur."""
    if is_traced((first, second)):
        return jnp.unique(jnp.stack([first, second], 1), axis=0, return_inverse=True, size=len(first))[1].ravel()
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def values_by_row(record: Record, values: Any, what: str) -> Any:
    """Return a value for each fitted row, from a column's name or from values for the fit's or the frame's rows."""
    labels, rows = record.metadata.labels, record.metadata.rows
    if isinstance(values, str):
        if labels.table is None:
            raise InputError(f"This fit holds no data frame to find {values!r} in. Pass the values as {what}.")
        values = labels.table[values]
    elif (index := index_of(values)) is not None and (own := labels.index) is not None:
        if len(index) != len(own) and labels.rows is not None:
            own = (np.asarray(own) if isinstance(own, range) else own)[labels.rows]
        require_index(what, index, "the fitted rows", own)
    if not is_traced(values):
        values = np.array(values, dtype=object) if isinstance(values, list | tuple) else on_host(values)
    if values.shape == (rows,):
        return values
    if values.shape == (labels.frame_rows,):
        return values[labels.rows]
    frame = f", or for each of the frame's {labels.frame_rows}" if labels.frame_rows not in (None, rows) else ""
    raise InputError(f"{what} has shape {values.shape}. Give one value for each of the fit's {rows} rows{frame}.")


def _codes(record: Record, labels: Any) -> Any:
    """Turn labels of any type into the numbers 0, 1, ..."""
    if is_traced(labels):
        return jnp.unique(labels, return_inverse=True, size=len(labels))[1]
    import pandas as pd

    codes, weights = pd.factorize(labels)[0], record.shapes.weights
    known_weights = weights is not None and not is_traced(weights) and np.ndim(weights) == 1
    present = on_host(weights)[: len(codes)] > 0 if known_weights else np.ones(len(codes), bool)
    if (missing := (codes < 0) & present).any():
        raise InputError(f"cluster is missing in row {missing.argmax()} of the fit. Give every row a label.")
    if len(np.unique(codes[present])) < 2:
        raise InputError("cluster has one label only, and a clustered covariance needs at least two.")
    return np.maximum(codes, 0)


def quiet_covariance(record: Record, kind: str | None, cluster: Any, errors: bool = False) -> tuple[Values, str | None]:
    """Return the covariance or only its standard `errors`, and why it is NaN where the fit's own is not."""
    choice, codes = choose(record, kind, cluster)
    if choice.kind == information_kind(record.shapes):
        return record.se if errors else record.cov, None
    if errors and record.has_long_factor:
        diagonal, degenerate = record.compute(variances, codes, fixed=(choice,))
        found = root_of(diagonal)
        if len(choice.signs) > 1:
            # Only a sum over several ways of clustering can be negative by more than rounding.
            found = numpy_for(found).where(diagonal < 0, np.nan, found)
    else:
        matrix, degenerate = record.compute(covariance, codes, fixed=(choice,))
        diagonal = numpy_for(matrix).diagonal(matrix, axis1=-2, axis2=-1)
        found = root_of_diagonal(matrix) if errors else matrix
    return found, None if is_traced(found) else _why_missing(record, choice, diagonal, degenerate)


def _why_missing(record: Record, choice: Choice, diagonal: np.ndarray, degenerate: np.ndarray) -> str | None:
    """Say why a chosen covariance gives no standard error to a coefficient that has one in the fit's own."""
    unit = "cluster" if choice.signs else "row"
    if degenerate.any():
        in_any_fit = degenerate.reshape(-1, len(record.names)).any(0)
        names = abridged(record.names[j] for j in np.flatnonzero(in_any_fit))
        return (
            f"The {choice.kind} covariance is degenerate, and so NaN, for {names}: the fit leaves their scores zero in "
            f"every {unit}, so the sandwich has no variation to measure."
        )
    if len(choice.signs) > 1 and (diagonal < 0).any():
        return (
            "Clustering in several ways gave a negative variance, as it can with few clusters, and so a standard "
            "error is NaN. Cluster in one way."
        )
    if not (np.isnan(diagonal) & ~np.isnan(record.se)).any():
        return None
    cause = "the expected information could not be computed accurately"
    if choice.kind in LEVERAGE_POWERS:
        cause = f"a {unit} has a leverage of 1, or none could be computed. Use 'HC1'"
    elif choice.kind != "expected":
        cause = "the score or its derivative is not finite at the estimate, or there are too few rows or clusters"
    return f"The {choice.kind} covariance is NaN, since {cause}."


def standard_errors(record: Record, kind: str | None, cluster: Any) -> Values:
    """Return the standard errors from the chosen covariance, with a warning if it could not be computed."""
    se, doubt = quiet_covariance(record, kind, cluster, errors=True)
    if doubt:
        warn(doubt, AccuracyWarning)
    return se


def wald_intervals(record: Record, level: float, se: Any, centre: Any = None) -> Any:
    """Return the coefficients, or other estimates, less and plus a multiple of their standard errors."""
    check_level(level)
    centre = record.coef if centre is None else centre
    numpy = numpy_for((centre, se, level))
    margin = numpy.asarray(critical_value(level, record.wald_df), se.dtype)[..., None] * se
    return numpy.stack([centre - margin, centre + margin], axis=-1)


def wald_tests(record: Record, se: Values, estimates: Any = None) -> dict[str, np.ndarray]:
    """Return the columns of a table of coefficients, or of other estimates, for the given standard errors."""
    coef = record.coef if estimates is None else estimates
    # What only held coefficients make up has no error, and so no test.
    tested = np.where((se == 0) & record.is_held.any(), np.nan, se)
    with np.errstate(all="ignore"):
        statistic = coef / tested
    return {"estimate": coef, "se": se, "statistic": statistic, "p_value": two_sided_p(coef, tested, record.wald_df)}


def wald_table(record: Record, estimates: Any, se: Any, level: float, names: "pd.Index") -> "pd.DataFrame":
    """Tabulate estimates with tests and intervals. A batch's table is indexed by data set too, and has each status."""
    import pandas as pd

    columns = {"estimate": estimates}
    if se is not None:
        limits = wald_intervals(record, level, se, estimates)
        columns = wald_tests(record, se, estimates) | {"lower": limits[..., 0], "upper": limits[..., 1]}
    if not record.is_batch:
        return pd.DataFrame(columns, index=names)
    shape = record.batch_shape
    levels = ["fit"] if len(shape) == 1 else [f"fit_{axis}" for axis in range(len(shape))]
    index = pd.MultiIndex.from_product([*map(range, shape), names], names=[*levels, names.name])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)
    statuses = np.repeat(record.status, len(names))
    return table.assign(status=pd.Categorical.from_codes(statuses, [each.name for each in Status]))
