"""Tests of one fit within another."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.scipy.special
import numpy as np
from jax import Array

from glmjax.display.summaries import anova_report
from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.inference.tests import NestedTest, Request, compare_nested
from glmjax.jaxtools.values import as_array, is_traced, numpy_for
from glmjax.likelihood.density import Density
from glmjax.likelihood.tracing import identity
from glmjax.linalg.designs import Dense
from glmjax.results.covariance import choose
from glmjax.results.record import Record
from glmjax.solvers.status import Status

TESTS = {"lr": "Likelihood-ratio", "score": "Score", "wald": "Wald", "f": "F"}


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False, eq=False)
class Anova:
    """An `Anova` is the result of a test of nested fits, or of `Fit.wald_test`.

    It is a pytree, and prints as a table. For batches every array has a leading axis.

    Attributes:
        statistic: chi-squared on `df` degrees of freedom, or F on `df` and `df_resid`.
        df: the number of coefficients tested.
        df_resid: the large fit's residual degrees of freedom.
        p_value: the probability of a larger statistic if the small model holds.
        test: "lr", "score", "wald" or "f".
        models: descriptions of the small and the large model.

    Examples:
        >>> data, family = gj.datasets.load("challenger"), gj.families.binomial()
        >>> test = gj.anova(gj.glm("fail ~ 1", data, family), gj.glm("fail ~ temp", data, family))
        >>> int(test.df), round(float(test.p_value), 4)
        (1, 0.0048)
    """

    statistic: Array
    df: Array
    df_resid: Array
    p_value: Array
    test: str = field(metadata={"static": True})
    models: tuple[str, str] = field(metadata={"static": True})

    def _report(self) -> Any:
        return anova_report(TESTS[self.test], self.models, self.statistic, self.df, self.df_resid, self.p_value)

    def __repr__(self) -> str:
        return f"Anova({self.test}, traced)" if is_traced(self) else str(self._report())

    def _repr_html_(self) -> str:
        return self._report()._repr_html_()


def compare_records(small: Record, large: Record, test: str, covariance: str | None, cluster: Any) -> Anova:
    """Test one record within another, as `anova` describes."""
    _check_pair(small, large)
    small, large = with_first_parameter(small), with_first_parameter(large)
    if _is_larger(small, large):
        small, large = large, small
    check_test(small, large, test, robust=covariance is not None or cluster is not None)
    choice, codes = choose(large, covariance, cluster)
    request = Request(test, large.metadata.settings.dispersion, choice, large.metadata.rows)
    outcome: NestedTest = large.compute(compare_nested, codes, fixed=(request,), small=small)
    numpy, df = numpy_for(outcome), outcome.df
    usable = outcome.same_rows & outcome.nested & (df > 0) & (outcome.statistic > -1e-4)
    usable &= (large.converged if test == "wald" else large.at_supremum) & small.at_supremum
    if not is_traced(outcome):
        _report(small, large, outcome, usable, test)
    chi_squared = numpy.where(usable, numpy.maximum(outcome.statistic, 0), np.nan)
    return as_anova(chi_squared, df, large.df_resid, test, (described(small), described(large)))


def as_anova(chi_squared: Any, df: Any, df_resid: Any, test: str, models: tuple[str, str]) -> Anova:
    """Refer a statistic to the chi-squared distribution or, for the test "f", divide it by `df` and refer it to F."""
    numpy, p_value = numpy_for(chi_squared), upper_tail(chi_squared, df, df_resid if test == "f" else None)
    statistic = chi_squared / numpy.maximum(df, 1) if test == "f" else chi_squared
    statistic, df, df_resid, p_value = (as_array(numpy.asarray(x)) for x in (statistic, df, df_resid, p_value))
    return Anova(statistic, df, df_resid, p_value, test, models)


def _check_pair(small: Record, large: Record) -> None:
    if not _same_family(small.shapes.likelihood.density, large.shapes.likelihood.density):
        raise InputError(
            f"The fits differ in family or link: {small.family} and {large.family}. To test a parameter's value, fit "
            "the wider family twice, once with known={name: value}. Otherwise compare their aic."
        )
    if (shapes := [record.batch_shape for record in (small, large)])[0] != shapes[1] or len(shapes[0]) > 1:
        raise InputError(f"anova takes two single fits or two batches of one length, not shapes {shapes}.")
    one, other = small.metadata.labels, large.metadata.labels
    same_frame = one.rows is not None and other.rows is not None and one.frame_rows == other.frame_rows
    if small.metadata.rows != large.metadata.rows or (same_frame and np.any(one.rows != other.rows)):
        raise InputError(
            f"The fits are on different rows ({small.metadata.rows} and {large.metadata.rows}). If missing values "
            "dropped some, drop the incomplete rows first and fit both again."
        )


def _same_family(first: Density, second: Density) -> bool:
    """Tell whether two densities are one. Those with different known arguments are refused later, as not nested."""
    if first.given != second.given:
        return first.name == second.name
    one, other = identity(first), identity(second)
    return (one.fingerprints, one.settings) == (other.fingerprints, other.settings)


def _is_larger(first: Record, second: Record) -> bool:
    if (free := [len(record.shapes.likelihood.free) for record in (first, second)])[0] != free[1]:
        return free[0] > free[1]
    if first.is_traced or second.is_traced:
        return first.shapes.layout.size > second.shapes.layout.size
    return bool(np.max(first.rank) > np.max(second.rank))


def check_test(small: Record, large: Record, test: str, robust: bool) -> None:
    """Raise an error unless the test suits these two fits."""
    if test not in list(TESTS):
        raise unknown_choice("test", test, TESTS)
    for record in (small, large):
        record.require_no_selection("A test of nested fits")
    inner, outer = small.shapes, large.shapes
    if robust and test != "wald":
        raise InputError("Only the Wald test can use another covariance. Add test='wald'.")
    if test != "wald" and (inner.penalty is not None or outer.penalty is not None):
        raise InputError(
            "A penalised fit is not at the likelihood's maximum, and the two penalties differ, so this test does not "
            "hold. Use test='wald', or confint(method='profile') for one coefficient."
        )
    if test == "f" and large.metadata.settings.dispersion not in ("pearson", "ml"):
        raise InputError("The F test is for an estimated dispersion. Use test='lr', or fit with dispersion='pearson'.")
    if outer.profiled and not inner.profiled:
        raise InputError("The fits treat the dispersion differently. Leave it out of known= and X, or fix it in both.")
    may_be_known = {*outer.known, *outer.likelihood.free}
    if not (
        set(inner.likelihood.free) <= set(outer.likelihood.free)
        and set(outer.known) <= set(inner.known) <= may_be_known
    ):
        raise InputError(
            f"The fits are not nested: one is given {sorted(inner.known)} in known=, and the other "
            f"{sorted(outer.known)}. Give both the same data, and fix in the small one all that the large one fixes."
        )


def _report(small: Record, large: Record, outcome: NestedTest, usable: Any, test: str) -> None:
    ended = np.asarray(small.at_supremum & large.at_supremum)
    valid = (small.status != Status.INVALID_INPUT) & (large.status != Status.INVALID_INPUT)
    if (valid & ~outcome.same_rows).any():
        raise InputError("The fits are on different rows: their responses, weights or known values differ.")
    if (ended & ~outcome.nested).any():
        raise InputError(
            "The fits are not nested: the large one's columns cannot make up the small one's columns, offset or "
            "known parameters. Compare their aic instead."
        )
    if ended.any() and not (ended & (outcome.df > 0)).any():
        raise InputError("The fits span the same model, so there is nothing to test.")
    missing = ~usable
    if missing.any():
        count = f" for {missing.sum():,} of {missing.size:,} data sets" if missing.ndim else ""
        wald = " The Wald test needs standard errors, and more clusters than tested coefficients." * (test == "wald")
        warn(
            f"The statistic is NaN{count}: a fit did not reach its highest maximum, or the information or the "
            f"dispersion is not usable. See each fit's summary().{wald}",
            AccuracyWarning,
        )
    elif not (np.all(small.converged) and np.all(large.converged)):
        warn(
            "A fit's supremum is at infinity or on an edge. The statistic holds, but its usual distribution, and so "
            "the p-value, may not. The small fit's simulate() gives a bootstrap test.",
            AccuracyWarning,
        )


def upper_tail(chi_squared: Any, df: Any, df_resid: Any) -> Any:
    """Return the p-value from chi-squared or, given residual degrees of freedom, from F at chi_squared / df."""
    import scipy.special

    special: Any = jax.scipy.special if is_traced((chi_squared, df, df_resid)) else scipy.special
    if df_resid is None:
        return special.gammaincc(df / 2, chi_squared / 2)
    return special.betainc(df_resid / 2, df / 2, df_resid / (df_resid + chi_squared))


def described(record: Record) -> str:
    """Name a fit's model in a line."""
    fixed = ", ".join(name for name in record.metadata.family.parameters if name in record.shapes.known)
    return (record.metadata.labels.formula or ", ".join(record.names)) + f" ({fixed} known)" * bool(fixed)


def with_first_parameter(record: Record) -> Record:
    """Free the first parameter, on one aliased column, if its formula left it none, as `y ~ 1` does beside cuts."""
    problem, first = record.shapes, record.metadata.family.parameters[0]
    recipe = getattr(record.metadata.labels.encoder, "recipe", None)
    if recipe is None or first not in problem.known or first in recipe.known or record.is_traced:
        return record
    problem = replace(
        problem,
        likelihood=replace(problem.likelihood, free=(first, *problem.likelihood.free)),
        designs=(Dense(np.zeros((problem.rows, 1), problem.y.dtype)), *problem.designs),
        offsets=(None, *problem.offsets),
        held=None if problem.held is None else np.append(np.nan, problem.held),
        known={name: values for name, values in problem.known.items() if name != first},
    )
    fillers = {"coef": np.nan, "cov": np.nan, "aliased": True, "infinite": 0}
    own = {name: np.pad(getattr(record, name), (1, 0), constant_values=x) for name, x in fillers.items()}
    return replace(record, data=problem.densified(), estimate=record.estimate._replace(**own, trace=None))
