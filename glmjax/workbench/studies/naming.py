"""Says which coefficients of two models are the same quantity."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from glmjax.likelihood.vectors import whole
from glmjax.model.inputs.labels import Labels
from glmjax.model.layout import Layout


@dataclass(frozen=True)
class Predictor:
    """The coefficients of one linear predictor.

    Attributes:
        places: their positions among all coefficients.
        columns: the names of the design's columns, or None where they have none.
        is_constant: whether the parameter has no design.
    """

    places: range
    columns: tuple[str, ...] | None
    is_constant: bool


@dataclass(frozen=True)
class Naming:
    """A model's linear predictors by name, and the name of the primary one, unless it is one of a vector's several."""

    predictors: Mapping[str, Predictor]
    primary: str | None

    @classmethod
    def of(cls, layout: Layout, labels: Labels) -> "Naming":
        """Read it from a model's layout."""
        names = labels.predictor_names(layout)
        predictors = {}
        for name, parameter, part, is_constant in zip(names, layout.parameters, layout.slices, layout.constant):
            columns = tuple(labels.columns.get(whole(parameter), ())) or None
            predictors[name] = Predictor(range(part.start, part.stop), columns, is_constant)
        is_scalar = len(layout.groups[whole(layout.parameters[layout.primary])]) == 1
        return cls(predictors, names[layout.primary] if is_scalar else None)


def _partners(fitted: Naming, true: Naming) -> Iterator[tuple[str, Predictor, Predictor]]:
    """Pair the predictors by name. The primary ones go together whatever their families call them."""
    for name, own in fitted.predictors.items():
        if name in true.predictors:
            yield name, own, true.predictors[name]
        elif name == fitted.primary and true.primary is not None and true.primary not in fitted.predictors:
            yield name, own, true.predictors[true.primary]


def matches(fitted: Naming, true: Naming) -> Iterator[tuple[int, int]]:
    """Pair the positions of the coefficients that both models have. Columns without names go by their order."""
    for _, own, other in _partners(fitted, true):
        if own.columns and other.columns:
            places = dict(zip(other.columns, other.places))
            yield from ((place, places[column]) for column, place in zip(own.columns, own.places) if column in places)
        elif len(own.places) == len(other.places):
            yield from zip(own.places, other.places)


def unmatchable(fitted: Naming, true: Naming) -> Iterator[str]:
    """Name the predictors whose designs differ in width, and have no names to say which columns they share."""
    for name, own, other in _partners(fitted, true):
        is_named = own.columns and other.columns
        if not (is_named or own.is_constant or other.is_constant) and len(own.places) != len(other.places):
            yield name
