"""Functions of the coefficients: their standard errors by the delta method, and Wald tests that they are zero."""

import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from glmjax.backend.eager.program import NumpyProgram
from glmjax.backend.memory import require_memory
from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.indexes import in_order
from glmjax.inference.covariance import limiting_variances
from glmjax.inference.wald import rounding_error, wald_statistic
from glmjax.jaxtools.values import is_traced, numpy_for
from glmjax.model.inputs.arrays import as_numbers
from glmjax.results.covariance import choose, quiet_covariance, wald_table
from glmjax.results.record import Record, Topic
from glmjax.results.tests import Anova, as_anova, described

if TYPE_CHECKING:
    import pandas as pd

_ANY_VALUE = 0.618  # for an aliased coefficient. At 0, the slope of b² would hide that a function uses it
_COPIES_OF_CONSTRAINTS = 16


class DeltaMethod(Topic):
    """Inference on functions of a fit's coefficients."""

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
        import pandas as pd

        record = self._record
        record.require_concrete("delta")
        if not callable(f):
            raise InputError(f"delta takes a function of the coefficients, such as lambda b: b[1] / b[0], not {f!r}.")
        at = _linearised(record, f)
        at = at._replace(values=np.where(_uses(at.gradients, record.aliased), np.nan, at.values))
        return delta_table(record, at, pd.Index(at.names, name="quantity"), level, covariance, cluster)

    def wald_test(self, h: Any, test: str = "wald", *, covariance: str | None = None, cluster: Any = None) -> Anova:
        """Test jointly that some functions h of the coefficients are zero, by h'(GVG')⁻¹h with G their Jacobian.

        Args:
            h: names of coefficients or terms, a matrix with a column for each coefficient, or a function as in `delta`.
            test: "wald" for chi-squared or, with an estimated dispersion, "f".
            covariance, cluster: the covariance V, as in `covariance`.

        Returns:
            An `Anova`, with `statistic`, `df` and `p_value`.

        Examples:
            >>> fit = gj.glm("y ~ g", {"g": list("aabbcc"), "y": [1, 3, 5, 7, 2, 4]}, gj.families.poisson())
            >>> test = fit.wald_test("g")
            >>> int(test.df), round(float(test.p_value), 3)
            (2, 0.112)
        """
        record = self._record
        if test not in ("wald", "f"):
            raise unknown_choice("test", test, ["wald", "f"])
        if test == "f" and record.metadata.settings.dispersion not in ("pearson", "ml"):
            raise InputError(
                "The F test is for an estimated dispersion. Leave out test=, or fit with dispersion='pearson'."
            )
        at, words = _hypothesis(record, h)
        matrix, missing, cause = _usable_covariance(record, covariance, cluster)
        with np.errstate(all="ignore"):
            statistic, df = wald_statistic(at.values, at.gradients, matrix, record.se)
        statistic = numpy_for(statistic).where(_uses(at.gradients, missing).any(-1), np.nan, statistic)
        if not is_traced(statistic) and (gaps := np.isnan(statistic)).any():
            count = f" for {gaps.sum():,} of {gaps.size:,} data sets" * record.is_batch
            warn(
                f"The statistic is NaN{count}: the hypothesis constrains nothing, contradicts itself or involves a "
                f"coefficient with no standard error, or there are too few clusters for it.{cause}",
                AccuracyWarning,
            )
        return as_anova(statistic, df, record.df_resid, test, (words, described(record)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Coefficients:
    """The coefficients as a user's function gets them: a JAX vector that can be indexed by name too."""

    vector: Any
    names: tuple[str, ...] = field(metadata={"static": True})

    __array_ufunc__ = None  # so that NumPy leaves `matrix @ b` to this class

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list):
            return jnp.stack([self[each] for each in key])
        if isinstance(key, str) and key in self.names:
            return self.vector[self.names.index(key)]
        # JAX would answer a position past the end with the last value.
        if isinstance(key, str) or (isinstance(key, Integral) and not -len(self) <= int(key) < len(self)):
            raise unknown_choice("coefficient", key, self.names)
        return self.vector[key]

    def __jax_array__(self) -> Any:
        return self.vector

    def __len__(self) -> int:
        return len(self.names)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.vector)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "aval":
            raise AttributeError(name)
        return getattr(self.vector, name)

    def __neg__(self) -> Any:
        return -self.vector


def _give_arithmetic(name: str) -> None:
    operation = getattr(operator, name)
    setattr(Coefficients, f"__{name}__", lambda self, other: operation(self.vector, other))
    setattr(Coefficients, f"__r{name}__", lambda self, other: operation(other, self.vector))


for _name in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    _give_arithmetic(_name)


class Linearised(NamedTuple):
    """Some quantities at the estimate, with their gradients in the coefficients. A batch's axes come first."""

    values: Any
    gradients: Any
    names: Sequence[Any] = ()


def _flattened(result: Any) -> tuple[Any, list[Any]]:
    """Join what a user's function returned into one vector, with a name for each entry."""
    if isinstance(result, Coefficients):
        return result.vector, list(result.names)
    if not isinstance(result, Mapping):
        vector = jnp.ravel(jnp.asarray(result, float))
        return vector, list(range(len(vector)))
    parts = {key: _flattened(value) for key, value in result.items()}
    names = [f"{key}[{i}]" if len(own) > 1 else key for key, (_, own) in parts.items() for i in own]
    return jnp.concatenate([jnp.zeros(0), *(vector for vector, _ in parts.values())]), names


def _linearised(record: Record, function: Callable[[Any], Any]) -> Linearised:
    """Evaluate a user's function and its Jacobian. It is traced afresh, since what it reads may have changed."""
    names: list[Any] = []

    def twice(coef: Any) -> tuple[Any, Any]:
        vector, names[:] = _flattened(function(Coefficients(coef, record.names)))
        return vector, vector

    numpy = numpy_for(record.estimate)
    coef, both = numpy.where(record.aliased, _ANY_VALUE, record.coef), jax.jacfwd(twice, has_aux=True)
    try:
        program = jax.make_jaxpr(both)(jax.ShapeDtypeStruct(coef.shape[-1:], coef.dtype))
    except TypeError as error:
        raise InputError(
            "The function of the coefficients could not be differentiated. Write it with jax.numpy, not with numpy or "
            f"math, and return numbers: {str(error).splitlines()[0]}"
        ) from error
    if not names:
        raise InputError("The function of the coefficients returned no number.")
    if is_traced((coef, program.consts)):
        gradients, values = jnp.vectorize(both, signature="(p)->(q,p),(q)")(coef)
    else:
        with np.errstate(all="ignore"), jax.core.eval_context():
            gradients, values = NumpyProgram(program)([coef], coef.ndim - 1)
        values = np.broadcast_to(values, (*coef.shape[:-1], len(names)))
        gradients = np.broadcast_to(gradients, (*values.shape, coef.shape[-1]))
    return Linearised(values, gradients, names)


def _uses(gradients: Any, which: Any) -> Any:
    """Tell for each quantity whether it depends on any of some coefficients."""
    return ((gradients != 0) & which[..., None, :]).any(-1)


def _usable_covariance(record: Record, covariance: str | None, cluster: Any) -> tuple[Any, Any, str]:
    """Return the covariance with zeros for the coefficients that have none, which those are, and any cause."""
    matrix, doubt = quiet_covariance(record, covariance, cluster)
    numpy = numpy_for(matrix)
    missing = numpy.isnan(numpy.diagonal(matrix, axis1=-2, axis2=-1))
    return numpy.nan_to_num(matrix), missing, f" {doubt}" if doubt else ""


def delta_table(
    record: Record,
    at: Linearised,
    index: "pd.Index",
    level: float,
    covariance: str | None,
    cluster: Any,
    of_averages: bool = False,
) -> "pd.DataFrame":
    """Tabulate some quantities with their standard errors √(g'Vg), tests and intervals.

    Those that are averages over a single fit's rows may have one although some coefficient has none.
    """
    matrix, missing, cause = _usable_covariance(record, covariance, cluster)
    doubtful = _uses(at.gradients, missing)
    with np.errstate(all="ignore"):
        variances = ((at.gradients @ matrix) * at.gradients).sum(-1)
        variances = np.where(doubtful | (variances < rounding_error(at.gradients, matrix)), np.nan, variances)
    if of_averages and doubtful.any() and record.at_supremum:
        choice, codes = choose(record, covariance, cluster)
        variances[doubtful] = record.compute(limiting_variances, at.gradients[doubtful], codes, fixed=(choice,))
    se = np.where(np.isnan(at.values), np.nan, np.sqrt(variances))
    if not np.isfinite(se).all():
        warn(
            f"{(~np.isfinite(se)).sum():,} of {se.size:,} quantities have no standard error: they depend on a "
            f"coefficient that is aliased or has none, or their value, slope or variance is not defined.{cause}",
            AccuracyWarning,
        )
    return wald_table(record, at.values, se, level, index)


def _as_in_a_formula(name: str) -> frozenset[str]:
    """Reduce a name to its variables, so that a:b is b:a, and x^2 is x ** 2."""
    return frozenset(name.replace(" ", "").replace("^", "**").split(":"))


def _named(record: Record, names: Sequence[str]) -> np.ndarray:
    """Find the positions of the coefficients that some names of coefficients or terms stand for."""
    places: dict[str, Any] = {name: [j] for j, name in enumerate(record.names)}
    if record.metadata.labels.formula is not None and not places.keys() >= set(names):
        places |= {term.name: np.flatnonzero(record.layout.coefficients_of(term)) for term in record.layout.terms}
    unordered = {_as_in_a_formula(name): own for name, own in places.items()}
    found: list[Any] = [places.get(name, unordered.get(_as_in_a_formula(name))) for name in names]
    for name, own in zip(names, found):
        if own is None:
            raise unknown_choice("coefficient or term", name, places)
    return np.unique(np.concatenate(found)).astype(int)


def _hypothesis(record: Record, h: Any) -> tuple[Linearised, str]:
    """Read a hypothesis. Return the quantities that it says are zero, and its description."""
    if callable(h):
        return _linearised(record, h), "a function of the coefficients is 0"
    numpy, size = numpy_for((record.estimate, h if is_traced(h) else None)), len(record.names)
    names = [h] if isinstance(h, str) else list(h) if np.iterable(h) and not hasattr(h, "columns") else []
    if names and all(isinstance(name, str) for name in names):
        # A term is tested by those of its coefficients that are neither aliased nor held.
        places = _named(record, names)
        require_memory(_COPIES_OF_CONSTRAINTS * len(places) * size, f"A test of {len(places):,} coefficients")
        chosen = 1.0 * (places[:, None] == np.arange(size))
        matrix, words = chosen * (~record.aliased & ~record.is_held)[..., None, :], f"no {', '.join(names)}"
    else:
        ordered = h[list(record.names)] if set(getattr(h, "columns", ())) == set(record.names) else h
        matrix = numpy.atleast_2d(as_numbers(in_order(ordered, record.names, "h"), "h")) * 1.0
        if matrix.shape[1:] != (size,) or not len(matrix):
            raise InputError(f"h has shape {np.shape(h)}, but needs a column for each of {', '.join(record.names)}.")
        words = "some combinations of the coefficients are 0"
    values = (matrix * numpy.where(record.aliased, 0, record.coef)[..., None, :]).sum(-1)
    return Linearised(values, numpy.broadcast_to(matrix, (*values.shape, size))), words
