"""A fit's coefficients with their tests, as numbers."""

from typing import TYPE_CHECKING, Any

import numpy as np

from glmjax.fitting.results.record import Record
from glmjax.fitting.results.uncertainty import standard_errors, wald_intervals
from glmjax.inference.wald import two_sided_p
from glmjax.solvers.status import Status

if TYPE_CHECKING:
    import pandas as pd


def wald_tests(record: Record, se: np.ndarray, estimates: Any = None) -> dict[str, np.ndarray]:
    """Return the columns of a table of coefficients, or of other estimates, for the given standard errors."""
    coef = record.coef if estimates is None else estimates
    with np.errstate(all="ignore"):
        return {"estimate": coef, "se": se, "statistic": coef / se, "p_value": two_sided_p(coef, se, record.wald_df)}


def coefficient_table(record: Record, level: float, covariance: str | None, cluster: Any) -> "pd.DataFrame":
    """Tabulate the coefficients by name."""
    import pandas as pd

    record.require_concrete("table")
    untested = record.shapes.selects and covariance is None and cluster is None
    se = None if untested else standard_errors(record, covariance, cluster)
    return wald_table(record, record.coef, se, level, pd.Index(record.names, name="coefficient"))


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
