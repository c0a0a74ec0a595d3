"""The analysis of deviance, as users call it. Pickles name `Anova` here."""

from typing import Any

from glmjax.errors import InputError
from glmjax.fitting.analysis.pairs import Anova as Anova
from glmjax.fitting.analysis.pairs import compare_records
from glmjax.fitting.result import Fit, record_of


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
        from glmjax.fitting.analysis.term_tests import in_sequence  # it imports pandas

        return in_sequence(record_of(small), test, covariance, cluster)
    return compare_records(record_of(small), record_of(large), test, covariance, cluster)
