"""A fit's coefficients with their tests, as numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from glmjax.fitting.result import Fit
from glmjax.fitting.uncertainty import standard_errors, wald_intervals
from glmjax.fitting.verdicts import require_concrete
from glmjax.inference.wald import two_sided_p
from glmjax.solvers.status import Status

if TYPE_CHECKING:
    import pandas as pd


def wald_tests(fit: Fit, se: np.ndarray) -> dict[str, np.ndarray]:
    coef = np.asarray(fit.coef)
    with np.errstate(all="ignore"):
        return {"estimate": coef, "se": se, "statistic": coef / se, "p_value": two_sided_p(coef, se, fit._wald_df)}


def coefficient_table(fit: Fit, level: float, covariance: str | None, cluster: Any) -> "pd.DataFrame":
    """Indexed by name. A batch's is indexed by data set and name, and has each fit's status as well."""
    import pandas as pd

    require_concrete(fit, "table")
    se = standard_errors(fit, covariance, cluster)
    limits = np.asarray(wald_intervals(fit, level, se))
    columns = wald_tests(fit, se) | {"lower": limits[..., 0], "upper": limits[..., 1]}
    if not fit._is_batch:
        return pd.DataFrame(columns, index=pd.Index(fit.names, name="coefficient"))
    shape = np.shape(fit.status)
    levels = ["fit"] if len(shape) == 1 else [f"fit_{axis}" for axis in range(len(shape))]
    index = pd.MultiIndex.from_product([*map(range, shape), fit.names], names=[*levels, "coefficient"])
    table = pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index=index)
    table["status"] = pd.Categorical.from_codes(
        np.repeat(np.asarray(fit.status), len(fit.names)), Status._member_names_
    )
    return table
