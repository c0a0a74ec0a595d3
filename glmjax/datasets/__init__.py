"""Small published data sets, for examples and teaching."""

from importlib import resources
from typing import TYPE_CHECKING

from glmjax.errors import unknown_choice

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load"]

_SOURCES = {
    "aids": "Dobson and Barnett (2018), Table 4.5",
    "challenger": "Dalal, Fowlkes and Hoadley (1989)",
    "doctors": "Doll and Hill (1966)",
    "leukemia": "Feigl and Zelen (1965)",
    "vessels": "Andrews and Herzberg (1985)",
}


def load(name: str) -> "pd.DataFrame":
    """Load a small published data set.

    - `"aids"`: `cases` of AIDS in Australia by `quarter` from 1984. Dobson and Barnett (2018), Table 4.5.
    - `"challenger"`: launch `temp` in °F, and `fail`, 1 if any O-ring failed. Dalal, Fowlkes and Hoadley (1989).
    - `"doctors"`: coronary `deaths` and `person_years` by `smoker` and `age` band, from 1 (35–44) to 5 (75–84).
      Doll and Hill (1966).
    - `"leukemia"`: `weeks` survived and `log_wbc`, the log10 white cell count. Feigl and Zelen (1965).
    - `"vessels"`: `hours` to failure of 49 Kevlar pressure vessels. Andrews and Herzberg (1985).

    Args:
        name: one of those above.

    Returns:
        A new pandas frame, credited in `frame.attrs["source"]`.

    Examples:
        >>> gj.datasets.load("challenger").shape
        (23, 2)
    """
    import pandas as pd

    if not isinstance(name, str) or name not in _SOURCES:
        raise unknown_choice("data set", name, _SOURCES)
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs["source"] = _SOURCES[name]
    return frame
