"""Parameters that are vectors. Inside the package each element is a parameter of its own, named like "cuts[0]"."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import jax.numpy as jnp
import numpy as np

from glmjax.errors import InputError
from glmjax.jaxtools.values import as_floats, numpy_for
from glmjax.likelihood.links import Link, as_link, increases


@dataclass(frozen=True)
class Vector:
    """A parameter that is a vector. It stands in `links`, and the log-density gets an array of this size.

    Each element has its own coefficients, on the parameter's design.

    Args:
        size: the number of elements.
        link: the link of every element, as a name or a `Link`.
        ordered: whether the elements increase. The solver keeps them so in every row.

    Examples:
        >>> @gj.family(support=gj.Integers(0, 2), links={"odds": gj.Vector(2, "log")})
        ... def three_ways(y, odds):
        ...     return jnp.log(jnp.append(1, odds)[y.astype(int)] / (1 + odds.sum()))
        >>> gj.fit(three_ways, np.ones(7), [0, 1, 1, 2, 2, 2, 2])
        Fit(three_ways, CONVERGED: odds[1]:x0=0.693147, odds[2]:x0=1.38629)
    """

    size: int
    link: Any = "identity"
    ordered: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.size, Integral) or self.size < 1:
            raise InputError(f"The size of a Vector is a whole number of at least 1, not {self.size!r}.")
        object.__setattr__(self, "size", int(self.size))
        object.__setattr__(self, "link", as_link(self.link))
        if self.ordered and not increases(self.link):
            raise InputError(f"An ordered Vector needs a link that increases, which the {self.link.name} does not.")

    @property
    def name(self) -> str:
        """What tables call the link."""
        return self.link.name

    def elements(self, parameter: str) -> tuple[str, ...]:
        """The names of the elements, if the vector has this name."""
        return tuple(f"{parameter}[{index}]" for index in range(self.size))


Vectors = Mapping[str, Vector]


def whole(name: str) -> str:
    """The parameter that has this element. Any other name stays as it is."""
    return name.partition("[")[0]


def element_links(links: Mapping[str, Link | Vector]) -> dict[str, Link]:
    """The link of each scalar parameter and each element."""
    found: dict[str, Link] = {}
    for name, link in links.items():
        found |= dict.fromkeys(link.elements(name), link.link) if isinstance(link, Vector) else {name: link}
    return found


def spread(vectors: Vectors, values: Mapping[str, Any]) -> dict[str, Any]:
    """The values with each vector, which lies along the last axis, replaced by its elements."""
    found = {name: value for name, value in values.items() if name not in vectors}
    for name in vectors.keys() & values.keys():
        array, size = as_floats(values[name]), vectors[name].size
        if array.shape[-1:] != (size,):
            raise InputError(f"{name!r} needs its {size} elements on its last axis, but has shape {array.shape}.")
        found.update(zip(vectors[name].elements(name), numpy_for(array).moveaxis(array, -1, 0)))
    return found


def stacked(vectors: Vectors, values: Mapping[str, Any], numpy: Any = jnp) -> dict[str, Any]:
    """The inverse of `spread`."""
    found = {name: value for name, value in values.items() if name == whole(name)}
    for name, vector in vectors.items():
        if name not in found and (elements := vector.elements(name))[0] in values:
            found[name] = numpy.stack(numpy.broadcast_arrays(*map(values.get, elements)), -1)
    return found


def in_order(vectors: Vectors, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Trial values, with those of each ordered vector sorted and moved apart."""
    found = dict(values)
    for name, vector in vectors.items():
        if vector.ordered and (elements := [each for each in vector.elements(name) if each in values]):
            table = np.sort([values[element] for element in elements], axis=0)
            found.update((element, table[j] + j / 4 / vector.size) for j, element in enumerate(elements))
    return found
