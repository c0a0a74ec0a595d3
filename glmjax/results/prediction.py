"""Fitted and predicted values, and a mixture's membership. Any NaN in them is explained in a warning."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.errors import AccuracyWarning, InputError, unknown_choice, warn
from glmjax.habits import explains_keywords
from glmjax.inference.distribution import mean_needs_dispersion, memberships
from glmjax.inference.prediction import Quantity, intervals, predictions
from glmjax.jaxtools.values import as_array, float_type, is_traced, numpy_for
from glmjax.likelihood.tracing import density_of
from glmjax.likelihood.vectors import whole
from glmjax.model.problem import Problem
from glmjax.results.covariance import check_level, choose
from glmjax.results.distribution import hidden_distribution, is_of_events
from glmjax.results.new_rows import new_responses, prepared, read_new, sound_rows, with_weights
from glmjax.results.record import Record, Topic, Values, on_host


class Predictions(Topic):
    """What a fit predicts."""

    @property
    def fitted(self) -> Array:
        """The fitted mean E[y] of each row.

        Examples:
            >>> fit = gj.glm("y ~ x", {"x": [0, 0, 1, 1], "y": [1, 3, 5, 7]}, gj.families.poisson())
            >>> print(np.array(fit.fitted).round(3))
            [2. 2. 6. 6.]
        """
        return self.predict()

    @explains_keywords
    def predict(
        self,
        new: Any = None,
        kind: str = "mean",
        interval: bool | str | float | None = None,
        *,
        level: float | None = None,
        offset: Any = None,
        known: Mapping[str, Any] | None = None,
        covariance: str | None = None,
        cluster: Any = None,
        weights: ArrayLike | None = None,
        y: ArrayLike | None = None,
    ) -> Array:
        """Predict the mean, a parameter or a linear predictor, for the fitted rows or for new ones.

        Args:
            new: a design, a dict of designs or, after `glm`, a data frame. None stands for the fitted rows.
            kind: "mean" for E[y], "link" for the primary linear predictor, a parameter's name, or "link:NAME".
                "parameter:mean" is a parameter called mean, where that is not E[y]. "probabilities" are those of
                every value of a finite support. "membership" is that of each component of a mixture, given y.
            interval: True, "confidence" or a level.
            level: the confidence level, 0.95 by default.
            offset, known: those of the new rows. They are needed where the fit's differ between rows.
            covariance, cluster: the covariance behind the interval, as in `covariance`.
            weights: those of the new rows, as in `distribution`. Few means depend on them, as a lognormal's can.
            y: the new rows' responses, for "membership". By default they come from the data frame.

        Returns:
            One value a row or, with an interval, the three columns prediction, lower and upper. Probabilities,
            components, and the elements of a vector, take an axis after the rows.

        Examples:
            >>> fit = gj.glm("fail ~ temp", gj.datasets.load("challenger"), gj.families.binomial())
            >>> print(np.array(fit.predict({"temp": [60.0]}, interval=True)).round(3))
            [[0.753 0.29  0.958]]
        """
        record = self._record
        level = _level(interval, level)
        if isinstance(kind, str) and kind == "membership" and kind not in record.metadata.family.parameters:
            if any(option is not None for option in (level, covariance, cluster)):
                raise InputError("Membership probabilities have no interval. gj.bootstrap shows how much they vary.")
            return as_array(_membership(record, new, y, offset, known))
        if y is not None:
            raise InputError("y= is only for kind='membership'. No other prediction depends on the response.")
        quantity = read_kind(record, kind)
        first = quantity if isinstance(quantity, Quantity) else quantity[0]
        rows = read_new(record, new, offset, known, needs_known=first.is_of_response)
        rows = with_weights(record, rows, new, weights, needs_weights(record, first))
        if level is not None:
            check_level(level)
        elif covariance is not None or cluster is not None:
            raise InputError("covariance= and cluster= only change an interval. Add interval=True.")
        if isinstance(quantity, Quantity):
            return as_array(_predicted(record, rows, quantity, level, covariance, cluster))
        elements = [_predicted(record, rows, element, level, covariance, cluster) for element in quantity]
        return as_array(numpy_for(elements).stack(elements, -1 if level is None else -2))


def require_mean(record: Record, what: str = "mean") -> None:
    """Refuse what rests on the mean of categories that have none."""
    record.metadata.family._require_order(what)
    if is_of_events(record):
        raise InputError(f"The fit has no {what}, since {hidden_distribution(record)}.")
    if levels := record.numeric_levels:
        raise InputError(
            f"The categories {levels} are fitted by their order alone, so the model has no {what} on their scale. "
            "Weigh them by predict(kind='probabilities')."
        )


def support_points(record: Record, rows: Problem | None = None) -> range:
    """List the values of a finite support, across all rows where its ends are known values."""
    density, known = record.shapes.likelihood.density, record.shapes.known | ({} if rows is None else rows.known)
    ends = density.support.ends({**density.defaults, **known})
    if is_traced(ends):
        raise InputError("The number of probabilities depends on a traced bound. Predict outside jit and vmap.")
    if not (density.support.discrete and np.isfinite(np.nanmax(ends[1]) - np.nanmin(ends[0]))):
        raise InputError(
            f"kind='probabilities' needs finitely many values, but {density.name} is on {density.support}. "
            "fit.distribution().pdf(y) gives the probability or density of any value."
        )
    if reason := hidden_distribution(record):
        raise InputError(f"The fit has no probabilities, since {reason}.")
    return range(int(np.ceil(np.nanmin(ends[0]))), int(np.nanmax(ends[1])) + 1)


def read_kind(record: Record, kind: str) -> Quantity | list[Quantity]:
    """Read a kind of prediction. That of a vector is a list, with a quantity for each element."""
    layout = record.shapes.layout
    places: dict[str, Any] = {name: j for j, name in enumerate(record.predictor_names)}
    places |= record.shapes.likelihood.vectors
    kinds = {name: ("parameter", place) for name, place in places.items()}
    kinds |= {scale: (scale, layout.primary) for scale in ("mean", "probabilities")}
    kinds["link"] = "link", places[whole(layout.parameters[layout.primary])]
    kinds |= {f"{scale}:{name}": (scale, place) for scale in ("link", "parameter") for name, place in places.items()}
    if isinstance(kind, str) and kind in kinds:
        scale, place = kinds[kind]
        if scale == "mean":
            require_mean(record)
        return [Quantity(scale, j) for j in place] if isinstance(place, range) else Quantity(scale, place)
    if kind in record.metadata.family.parameters:
        is_dispersion = kind == record.metadata.family.dispersion and record.shapes.profiled
        where = "is one number, in fit.dispersion" if is_dispersion else "was fixed by known="
        raise InputError(f"{kind!r} has no coefficients to predict from: it {where}.")
    if kind == "membership":
        raise InputError("Membership is given the response, and only predict computes it.")
    raise unknown_choice("kind of prediction", kind, [*kinds, "membership"])


def needs_weights(record: Record, quantity: Quantity) -> bool:
    """Tell whether a prediction changes with the prior weight that divides a marked dispersion."""
    if record.shapes.likelihood.density.dispersion is None:
        return False
    return quantity.scale == "probabilities" or (quantity.scale == "mean" and mean_needs_dispersion(record.shapes))


def _level(interval: Any, level: Any) -> Any:
    """Return the confidence level, or None for no interval."""
    if interval is None:
        return level
    if isinstance(interval, str):
        if interval != "confidence":
            raise InputError(
                f"interval must be True, 'confidence' or a level, not {interval!r}. For the range of a new response, "
                "use fit.distribution(new).quantile, or give the predicted parameters to family.quantile."
            )
    elif not isinstance(interval, bool | np.bool_):
        if level is not None:
            raise InputError("Give the level once: as interval=0.9, or as interval=True, level=0.9.")
        return interval
    return (0.95 if level is None else level) if interval else None


def _predicted(
    record: Record, rows: Problem | None, quantity: Quantity, level: float | None, covariance: str | None, cluster: Any
) -> Values:
    """Predict one quantity for new rows or the fitted ones, with limits if there is a level."""
    count = record.metadata.rows if rows is None else rows.rows
    if quantity.scale == "probabilities":
        quantity = quantity._replace(points=support_points(record, rows if count else None))
    if count == 0:
        axes = [len(quantity.points)] * bool(quantity.points) + [3] * (level is not None)
        return np.empty((*record.batch_shape, 0, *axes), float_type())
    ready = prepared(rows)
    if level is None:
        values = record.compute(predictions, ready, fixed=(quantity,))
    else:
        choice, codes = choose(record, covariance, cluster)
        values = record.compute(intervals, ready, level, codes, fixed=(quantity, choice, record.wald_df is not None))
    values = values[..., :count]
    if rows is not None and rows.weights is not None:
        numpy = numpy_for((values, rows.weights))
        values = numpy.where(numpy.isnan(rows.weights), np.nan, values)
    first = len(record.batch_shape)
    if not is_traced(values):
        _warn_of_gaps(record, rows, quantity, values.sum(first) if quantity.points else values, level is not None)
    return numpy_for(values).moveaxis(values, -1, first)


def _warn_of_gaps(
    record: Record, rows: Problem | None, quantity: Quantity, values: np.ndarray, with_limits: bool
) -> None:
    """Explain any NaN in a warning, unless missing data or the fit's status explain it."""
    problem, count = rows or record.shapes, values.shape[-1]
    sound = np.asarray(record.converged)[..., None] & np.ones(count, bool)
    centre = values[..., 0, :] if with_limits else values
    if not (np.isnan(values).any() and sound.any()):
        return
    sound &= sound_rows(problem, count, rows is not None, quantity.is_of_response)
    if (gaps := np.isnan(centre) & sound).any():
        cause = "the mean does not exist or could not be computed, or " if quantity.scale == "mean" else ""
        cause += "".join(f"the elements of {name} cross there, or " for name in problem.layout.ordered)
        warn(
            f"The prediction of the fitted {record.family_name} is NaN in {gaps.sum():,} of {gaps.size:,} rows: "
            f"{cause}a linear predictor is out of its link's range. kind='link' is always defined.",
            AccuracyWarning,
        )
    elif with_limits and (np.isnan(values[..., 1, :]) & sound).any():
        warn("The limits are NaN, since this covariance is. See fit.covariance for the cause.", AccuracyWarning)


def _membership(
    record: Record, new: object, y: ArrayLike | None, offset: object, known: Mapping[str, ArrayLike] | None
) -> Values:
    """Return the probability of each component given the response, with the components on the last axis."""
    family, given = record.family, record.shapes.likelihood.density.given
    if not (branches := family._origin.branches):
        raise InputError(
            f"kind='membership' is the probability of each component of a mixture, and {family.name} was not made by "
            "gj.families.mixture. For the probability of each value of the response, use kind='probabilities'."
        )
    if new is None and y is not None:
        raise InputError("y= belongs to new rows. Pass the design or the data as well.")
    rows = read_new(record, new, offset, known, needs_known=True, observed=True)
    count = record.metadata.rows if rows is None else rows.rows
    if count == 0:
        return np.empty((*record.batch_shape, 0, len(branches)), float_type())
    if rows is not None:
        rows = replace(rows, y=new_responses(record, new, y, count))
    joints = tuple(density_of(family._joint(branch), given) for branch in branches)
    values = record.compute(memberships, prepared(rows), fixed=(joints,))[..., :count]
    if not is_traced(values):
        problem = rows or record.problem
        gaps = np.isnan(values).any(-2) & np.asarray(record.converged)[..., None]
        gaps &= ~np.isnan(on_host(problem.y)[..., :count]) & sound_rows(problem, count, rows is not None, True)
        if gaps.any():
            warn(
                f"The membership is NaN in {gaps.sum():,} of {gaps.size:,} rows: no component of the fitted "
                f"{family.name} can give that response, or a linear predictor is out of its link's range.",
                AccuracyWarning,
            )
    return numpy_for(values).moveaxis(values, -1, -2)
