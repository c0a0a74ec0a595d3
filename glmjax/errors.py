"""The errors and warnings that glmjax raises, and helpers that word them."""

import difflib
import importlib
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType, ModuleType

from glmjax.habits import advice

_PACKAGE = str(Path(__file__).parent / "_")[:-1]


class InputError(ValueError):
    """An argument cannot be used. The message names it, the cause and the mend.

    Examples:
        >>> gj.fit(gj.families.poisson(), np.ones(3), [1, -2, 3])  # doctest: +ELLIPSIS
        Traceback (most recent call last):
        glmjax.errors.InputError: ...
    """


class ConvergenceWarning(UserWarning):
    """A fit ended with a status other than `CONVERGED`.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as seen:
        ...     fit = gj.fit(gj.families.poisson(), np.ones(3), [0, 0, 0])
        >>> seen[0].category is gj.ConvergenceWarning
        True
    """


class AccuracyWarning(UserWarning):
    """A derived quantity missed its accuracy, or is not defined for this family.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as seen:
        ...     fit = gj.fit(gj.families.gaussian(), np.ones(1), [2.0])
        >>> seen[0].category is gj.AccuracyWarning
        True
    """


class DataWarning(UserWarning):
    """The data can be used, but may not be what was meant.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(record=True, action="always") as seen:
        ...     fit = gj.fit(gj.families.poisson(), np.ones(3), [1, 2.5, 3])
        >>> seen[0].category is gj.DataWarning
        True
    """


def unknown_choice(what: str, given: object, choices: Iterable[str]) -> InputError:
    """The error for a misspelt name, listing the choices."""
    choices = list(choices)
    close = difflib.get_close_matches(str(given), choices, n=1)
    hint = advice(what, given) or (f" Did you mean {close[0]!r}?" if close else "")
    return InputError(f"Unknown {what} {given!r}. The choices are {', '.join(map(repr, choices))}.{hint}")


def no_expected_information(family: str, mend: str) -> InputError:
    """The error for asking a censored family for it."""
    return InputError(
        f"{family} does not define the expected information: under censoring it depends on how the censoring arose, "
        f"and the log-likelihood does not say. {mend}"
    )


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first line outside glmjax, which is the one that the user can change."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"This needs {package}. Run `pip install {package}`, or `pip install '.[{extra}]'` in a clone of glmjax."
        ) from error


def abridged(items: Iterable[str]) -> str:
    """Join items with commas. Of a list as long as a large factor's levels, give the first few and a count."""
    items = list(items)
    return ", ".join(items) if len(items) <= 50 else f"{', '.join(items[:10])} and {len(items) - 10:,} more"
