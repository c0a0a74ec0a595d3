"""A family: one log-density, and what is derived from it."""

import importlib
import inspect
import pickle
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from glmjax.backend import xp
from glmjax.errors import InputError, no_expected_information, unknown_choice
from glmjax.indexes import common_index
from glmjax.jaxtools.pickling import by_name_or_value
from glmjax.jaxtools.values import as_floats, float_type, is_traced, numpy_for
from glmjax.likelihood.density import Density, Known, other_arguments
from glmjax.likelihood.differentiation import Predictors, as_square
from glmjax.likelihood.expectations import broadcasting, expectation, sampling, tails
from glmjax.likelihood.links import Link, as_link
from glmjax.likelihood.properties.contributions import may_be_censored
from glmjax.likelihood.properties.traits import traits
from glmjax.likelihood.row import RowLikelihood
from glmjax.likelihood.supplied import Shortcut, Supplied, SuppliedCall, call_supplied
from glmjax.likelihood.supports import Support, Unordered, as_support
from glmjax.likelihood.tracing import density_of, identity, replayed
from glmjax.likelihood.vectors import Vector, element_links, spread, whole

_REFIT = "Fit it again, or undo the edit."


class Branch(NamedTuple):
    """One component of a mixture, as a case of the whole: the density is the sum of share × density at the pins.

    Attributes:
        pins: the values of the mixing weights, each 0 or 1, that leave this component alone.
        log_share: `log_share(y, values)` is the log of its probability before y is seen. Of y it takes only the type.
    """

    pins: Mapping[str, float]
    log_share: Callable[[Array, Mapping[str, Array]], Array]


@dataclass(frozen=True)
class Origin:
    """All that the package knows of a family beyond what a user says of one.

    Attributes:
        recipe: the function and arguments that make it again when unpickled. None stands for importing it by name.
        levels: the categories that the points of its support stand for.
        on_codes: makes it without levels, on the given codes. With no `levels` it waits for a response to show them.
        censoring, parts, components: as in `Density`.
        branches: one for each component.
        fitted_density: what a fit traced, if the user has edited the function since.
    """

    recipe: "tuple[Callable[..., Family], tuple[Any, ...]] | None" = None
    levels: tuple[Any, ...] | None = None
    on_codes: "Callable[[range], Family] | None" = None
    censoring: str | None = None
    parts: "tuple[Family, Family | None] | None" = None
    components: "tuple[Family, ...]" = ()
    branches: tuple[Branch, ...] = ()
    fitted_density: Density | None = None


_PLAIN = Origin()


class Family:
    """A distribution for a response, given by the log-density of one observation. Make one with `family`.

    Methods take parameters and known arguments by keyword and broadcast over them. Derivatives are with respect to
    the parameters as the function takes them, in the order of `links`. A `Vector` lies along the last axis of its
    value, and has a derivative for each element. All work under `jit` and `vmap`. A sum or an integral that misses its
    accuracy gives an `AccuracyWarning` or, under a trace, NaN. A family cannot be changed once it is made.

    Args:
        function: the log-density, which takes y first. The other arguments are those of `family`.

    Attributes:
        parameters: the names of the parameters, in order.
        links: the `Link` or `Vector` of each.
        arguments: the function's other arguments, each with its default.
        name, function, support, dispersion: what it was made from.

    Examples:
        >>> rayleigh = gj.Family(lambda y, s: jnp.log(y / s) - y**2 / (2 * s), support="positive", links={"s": "log"})
        >>> round(float(rayleigh.cdf(1.0, s=0.5)), 4)
        0.6321
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        support: str | Support,
        links: Mapping[str, str | Link | Vector],
        dispersion: str | None = None,
        name: str | None = None,
        sample: Shortcut = None,
        cdf: Shortcut = None,
        log_survival: Shortcut = None,
        _origin: Origin = _PLAIN,
    ) -> None:
        if not isinstance(links, Mapping) or not links:
            raise InputError("links must name each parameter and its link, as in links={'mean': 'log'}.")
        self.function = function
        self.name = name or getattr(function, "__name__", type(function).__name__)
        self.support = as_support(support)
        self.links = {key: link if isinstance(link, Vector) else as_link(link) for key, link in links.items()}
        self.parameters = tuple(self.links)
        self.dispersion = dispersion
        self.arguments = other_arguments(function, self.name, self.parameters)
        self.__doc__ = function.__doc__
        self._elements = element_links(self.links)
        self._vectors = {key: link for key, link in self.links.items() if isinstance(link, Vector)}
        self._supplied = Supplied(self.name, self.support, self.arguments, sample, cdf, log_survival, self._vectors)
        self._origin = _origin  # comes last, since it ends all assignment
        if dispersion is not None and dispersion not in self.links:
            raise unknown_choice("dispersion parameter", dispersion, self.parameters)
        if dispersion in self._vectors:
            raise InputError(f"The dispersion is one number for each row, so {dispersion!r} cannot be a Vector.")
        for bound in self.support.named_bounds:
            if bound not in self.arguments:
                raise InputError(
                    f"The support's bound {bound!r} must be an argument of {self.name} that is not a parameter."
                )

    def __setattr__(self, name: str, value: object) -> None:
        if "_origin" in vars(self) and not name.startswith("__"):
            raise AttributeError(f"A family cannot be changed. Make one with another {name} by gj.Family(...).")
        super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A family cannot be changed.")

    @property
    def _recipe(self) -> "tuple[Callable[..., Family], tuple[Any, ...]] | None":
        return self._origin.recipe

    @property
    def _levels(self) -> tuple[Any, ...] | None:
        return self._origin.levels

    @property
    def _censoring(self) -> str | None:
        return self._origin.censoring

    @property
    def _fitted_density(self) -> Density | None:
        return self._origin.fitted_density

    @property
    def _uncensored(self) -> "Family | None":
        """The family that `censored` or `interval_censored` wrapped."""
        return self._origin.parts[0] if self._censoring and self._origin.parts else None

    @property
    def _awaits_categories(self) -> bool:
        """Whether only a response can tell its size."""
        return self._origin.on_codes is not None and self._levels is None

    def _on_codes(self, codes: range) -> "Family":
        """Return the family without levels. If it awaits categories, it gets these codes."""
        return self if self._origin.on_codes is None else self._origin.on_codes(codes)

    def _remade(self, origin: Origin, **changes: Any) -> "Family":
        """Return the family with another origin, and any other arguments of the constructor."""
        arguments = {name: getattr(self, name) for name in ("function", "support", "links", "dispersion", "name")}
        return Family(**arguments | self._supplied.by_role | changes, _origin=origin)

    def __repr__(self) -> str:
        links = ", ".join(f"{parameter}: {link.name}" for parameter, link in self.links.items())
        return f"Family({self.name}; {links})"

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fitted_density is not None:
            raise pickle.PicklingError(f"{_edited(self.name)}, and a pickle could only name the new one. {_REFIT}")
        if self._recipe is not None:
            return self._recipe
        try:
            if _imported(*self._place) is self:
                # Filling it in a second step lets its functions refer to it.
                return self._find, (), True, None, None, self._fill
        except (ImportError, AttributeError, ValueError):
            pass
        options = {name: getattr(self, name) for name in ("support", "links", "dispersion", "name")}
        return partial(Family, **options, **self._supplied.by_role), (self.function,)

    @property
    def _place(self) -> tuple[str, str]:
        return getattr(self.function, "__module__", ""), getattr(self.function, "__qualname__", "")

    @cached_property
    def _find(self) -> Callable[[], "Family"]:
        """The function that gives unpickling the family of this name, or in a worker a blank one. Pickles name it."""
        module, name = self._place
        return by_name_or_value(module, f"{name}._find", lambda: self, lambda: partial(object.__new__, Family))

    @cached_property
    def _fill(self) -> Callable[["Family", Any], None]:
        """The function with which unpickling then fills a worker's blank family in. Pickles name it."""

        def in_worker() -> Callable[["Family", Any], None]:
            state = {name: value for name, value in vars(self).items() if name not in ("_find", "_fill")}
            return lambda blank, _: vars(blank).update(state)

        module, name = self._place
        return by_name_or_value(module, f"{name}._fill", lambda *_: None, in_worker)

    def _as_fitted(self, density: Density) -> "Family":
        """Return this family or, if it was edited since a fit traced it, a copy that computes what it did then."""
        try:
            now = density_of(self, density.given)
        except Exception:  # What the function reads may have been deleted, or changed in any way.
            now = None
        if now is not None and identity(now) == identity(density):
            return self
        replay, names = replayed(density.program), density.inputs

        def function(y: Any, /, **values: Any) -> Any:
            if set(values := spread(density.vectors, values)) != set(names):
                raise InputError(f"{_edited(self.name)}, so it takes only {', '.join(names)}. {_REFIT}")
            return replay(y, *map(values.get, names))

        def refuse(*_: Any, **__: Any) -> None:
            raise InputError(f"{_edited(self.name)}, and with it the sampler or CDF that it supplies. {_REFIT}")

        function.__signature__ = inspect.signature(self.function)  # type: ignore[attr-defined]
        links: dict[str, Link | Vector] = {whole(name): link for name, link in density.links.items()}
        links |= {name: replace(vector, link=links[name]) for name, vector in density.vectors.items()}
        is_intact = now is not None and identity(now).shortcuts == identity(density).shortcuts
        refusals = {} if is_intact else dict.fromkeys(self._supplied.by_role, refuse)
        origin = replace(self._origin, recipe=None, fitted_density=density)
        if self._uncensored is not None and density.parts is not None:
            origin = replace(origin, parts=(self._uncensored._as_fitted(density.parts[0]), None))
        return self._remade(origin, function=function, links=links, **refusals)

    def _joint(self, branch: Branch) -> "Family":
        """Return the likelihood of a row together with its coming from one component of a mixture."""
        if self._fitted_density is not None:
            raise InputError(f"{_edited(self.name)}, and with it its components. {_REFIT}")

        def function(y: Array, /, **values: Array) -> Array:
            share = branch.log_share(y, values)
            return jnp.where(share == -jnp.inf, share, share + self.function(y, **pinned(values, branch.pins)))

        function.__signature__ = inspect.signature(self.function)  # type: ignore[attr-defined]
        return Family(function, support=self.support, links=self.links, name=self.name)

    def _require_names(self, names: Iterable[str]) -> None:
        """Refuse any name that is neither a parameter nor another argument of the function."""
        for name in names:
            if name not in self.links and name not in self.arguments and name not in self._elements:
                raise unknown_choice(f"argument of {self.name}", name, [*self.links, *self.arguments])

    def _require_order(self, what: str) -> None:
        """Refuse a quantity that unordered categories do not have."""
        if isinstance(self.support, Unordered):
            raise InputError(
                f"The categories of {self.name} have no order, and so no {what}. "
                "Ask a fit for kind='probabilities' instead."
            )

    def _row_at(self, values: Mapping[str, ArrayLike]) -> tuple[RowLikelihood, Predictors, Known]:
        """Return the row on the parameters' own scale, with the values split into parameters and the rest."""
        if self._awaits_categories:
            for name in self._vectors.keys() & values.keys():
                self = self._on_codes(range(1 + np.shape(values[name])[-1] if np.ndim(values[name]) else 2))
        values = spread(self._vectors, values)
        density = density_of(self, values)
        for name in self._elements:
            if name not in values:
                raise InputError(f"{self.name} needs the parameter {whole(name)!r}, by keyword.")
        arrays = {name: as_floats(value) for name, value in values.items()}
        theta = tuple(arrays.pop(name) for name in self._elements)
        return RowLikelihood(density, tuple(self._elements), linked=False), theta, arrays

    def _at(self, quantity: Callable[..., Any], y: ArrayLike, values: Mapping[str, ArrayLike]) -> Any:
        common_index(**{"y": y, **values})
        row, theta, known = self._row_at(values)
        return broadcasting.at_points(quantity, row, as_floats(y), theta, known)

    def loglik(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """Compute the log-density ℓ = log f(y; θ), which for a discrete response is the log-probability.

        Args:
            y: the responses.
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of the broadcast shape.

        Examples:
            >>> float(gj.families.poisson().loglik(0, mean=2.0))
            -2.0
        """
        return self._at(RowLikelihood.loglik, y, values)

    def score(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """Compute the score ∂ℓ/∂θ, the gradient of the log-density in the k parameters.

        Args:
            y: the responses.
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of shape (..., k).

        Examples:
            >>> gj.families.poisson().score(3, mean=2.0).tolist()
            [0.5]
        """
        return self._at(_score, y, values)

    def observed_information(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """Compute the observed information -∂²ℓ/∂θ∂θᵀ, the negative Hessian of the log-density.

        Args:
            y: the responses.
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of shape (..., k, k).

        Examples:
            >>> gj.families.poisson().observed_information(3, mean=2.0).tolist()
            [[0.75]]
        """
        return self._at(_observed_information, y, values)

    def expected_information(self, /, **values: ArrayLike) -> Array:
        """Compute the expected information E[-∂²ℓ/∂θ∂θᵀ], which is also the variance of the score.

        It is exact for an exponential family, and otherwise a sum or an integral. A censored family has none.

        Args:
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of shape (..., k, k).

        Examples:
            >>> round(float(gj.families.poisson().expected_information(mean=2.0)[0, 0]), 6)
            0.5
        """
        if self._uncensored is not None or may_be_censored(_linked(self._row_at(values)[0])):
            raise no_expected_information(self.name, "Use observed_information.")
        return self._expected(expectation.expected_information, "expected information", values)

    def mean(self, /, **values: ArrayLike) -> Array:
        """Compute the mean E[Y] of the response, before any censoring.

        Args:
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of the broadcast shape. It is NaN where the mean does not exist.

        Examples:
            >>> round(float(gj.families.weibull().mean(scale=1.0, shape=0.5)), 6)
            2.0
        """
        self._require_order("mean")
        return self._expected(broadcasting.mean, "mean", values)

    def variance(self, /, **values: ArrayLike) -> Array:
        """Compute the variance Var[Y] of the response, before any censoring.

        Args:
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of the broadcast shape. It is NaN where the variance does not exist.

        Examples:
            >>> round(float(gj.families.weibull().variance(scale=1.0, shape=0.5)), 4)
            20.0
        """
        self._require_order("variance")
        return self._expected(broadcasting.variance, "variance", values)

    def cdf(self, y: ArrayLike, /, **values: ArrayLike) -> Array:
        """Compute the distribution function P(Y <= y) of the response, before any censoring.

        Args:
            y: the responses.
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of the broadcast shape.

        Examples:
            >>> round(float(gj.families.poisson().cdf(0, mean=1.0)), 4)
            0.3679
        """
        self._require_order("distribution function")
        self, values = self._before_censoring(values, y=y)
        row, theta, known = self._row_at(values)
        y = as_floats(y)
        if self._supplied.gives_cdf:
            supplied = self._supplied_cdf(row.density, y, dict(zip(row.free, theta)) | dict(known))
            if not is_traced(supplied) and not np.isnan(supplied).any():
                return supplied
            estimate = broadcasting.over_rows(broadcasting.completed_cdf, row, (), theta, known, y, supplied)
        else:
            estimate = broadcasting.over_rows(tails.cdf, row, (), theta, known, y)
        return broadcasting.verified(estimate, f"The CDF of {self.name}")

    def _supplied_cdf(self, density: Density, y: Array, values: Known) -> Array:
        def cdf(y: Array, /, **values: Array) -> Array:
            return self._supplied.lower_tail(y, values)

        if self._fitted_density is None and not is_traced((y, values)):
            # It may be written for concrete arrays alone. Any other fault is raised again below.
            with suppress(Exception):
                return broadcasting.at_points(call_supplied, SuppliedCall(density, "lower tail", cdf), y, values)
        return cdf(y, **values)

    def _log_survival(self, y: Array, values: Mapping[str, ArrayLike]) -> Array:
        """Compute log P(Y > y) of a family that is not censored."""
        row, theta, known = self._row_at(values)
        if self._supplied.log_survival is None:
            estimate = broadcasting.over_rows(tails.log_survival, row, (), theta, known, y)
            return broadcasting.verified(estimate, f"The survival function of {self.name}")
        call = SuppliedCall(row.density, "upper tail", lambda y, **at: self._supplied.log_tails(y, at)[1])
        return broadcasting.at_points(call_supplied, call, y, dict(zip(row.free, theta)) | dict(known))

    def quantile(self, q: ArrayLike, /, **values: ArrayLike) -> Array:
        """Compute the quantile of the response, which is the least y with P(Y <= y) >= q.

        Args:
            q: probabilities, from 0 to 1.
            values: the parameters, and any known arguments, by keyword.

        Returns:
            An array of the broadcast shape.

        Examples:
            >>> gj.families.poisson().quantile(np.array([0.1, 0.5, 0.9]), mean=4.0).tolist()
            [2.0, 4.0, 7.0]
        """
        self._require_order("quantiles")
        self, values = self._before_censoring(values, q=q)
        row, theta, known = self._row_at(values)
        q = require_probabilities(as_floats(q))
        estimate = broadcasting.over_rows(tails.quantile, row, (), theta, known, q)
        return broadcasting.verified(estimate, f"The quantile of {self.name}")

    def sample(self, key: Array, size: int | Iterable[int] = (), /, **values: ArrayLike) -> Array:
        """Draw random responses, by the supplied sampler or else by inverting the CDF.

        Args:
            key: a `jax.random.key`.
            size: how many draws for each set of parameters, as a number or a shape.
            values: the parameters, and any known arguments, by keyword.

        Returns:
            Floats of shape `size` + the values' broadcast shape.

        Examples:
            >>> gj.families.exponential().sample(jax.random.key(0), 5, mean=np.ones(3)).shape
            (5, 3)
        """
        self, values = self._before_censoring(values)
        row, theta, known = self._row_at(values)
        size, key = sampling.as_size(size), sampling.as_key(key)
        if self._supplied.sample is None:
            draws = sampling.draws(row, size, key, theta, known)
        else:
            arrays = dict(zip(row.free, theta)) | dict(known)
            draws = self._supplied.draws(key, size + broadcasting.common_shape(arrays), arrays)
        return broadcasting.warn_of_nan(draws, f"A draw from {self.name}")

    def _before_censoring(
        self, values: Mapping[str, ArrayLike], **points: ArrayLike
    ) -> tuple["Family", dict[str, Any]]:
        """Return the family of the response itself, and its values. What censors still broadcasts."""
        common_index(**{**points, **values})
        if self._uncensored is None:
            return self, dict(values)
        (added,) = self.arguments.keys() - self._uncensored.arguments.keys()
        zeros = np.zeros(np.shape(values.get(added, 1)), float_type())
        arrays = {name: as_floats(value) for name, value in values.items() if name != added}
        return self._uncensored, {
            name: numpy_for(x).asarray(x) + (zeros[..., None] if name in self._vectors else zeros)
            for name, x in arrays.items()
        }

    def _expected(
        self, quantity: Callable[..., broadcasting.WithError], what: str, values: Mapping[str, ArrayLike]
    ) -> Array:
        self, values = self._before_censoring(values)
        row, theta, known = self._row_at(values)
        estimate = broadcasting.over_rows(quantity, row, (traits(_linked(row)).exponential,), theta, known)
        return broadcasting.verified(estimate, f"The {what} of {self.name}")


def family(
    *,
    support: str | Support,
    links: Mapping[str, str | Link | Vector],
    dispersion: str | None = None,
    name: str | None = None,
    sample: Shortcut = None,
    cdf: Shortcut = None,
    log_survival: Shortcut = None,
) -> Callable[[Callable[..., Any]], Family]:
    """Make a family from the log-density of one observation, written with `jax.numpy`.

    The function takes y first, and then its parameters. Any other argument is data that `known=` supplies. All else
    is derived from it: `sample`, `cdf` and `log_survival` are for speed alone, and get arrays that broadcast.

    Args:
        support: "real", "positive", "unit", "count", "binary", an `Interval` or `Integers`.
        links: each parameter, in order, with its link as a name or a `Link`, or with a `Vector`.
        dispersion: the parameter that is the φ of a(φ) = φ/w, if any.
        name: what messages and tables call the family. By default it is the function's name.
        sample: `sample(key, size, **values)` returns draws whose whole shape is `size`.
        cdf: `cdf(y, **values)` returns P(Y <= y).
        log_survival: `log_survival(y, **values)` returns log P(Y > y), which `censored` and `truncated` use.

    Returns:
        A decorator that turns the function into a `Family`.

    Examples:
        >>> @gj.family(support="positive", links={"scale": "log", "shape": "log"})
        ... def weibull(y, scale, shape):
        ...     z = jnp.log(y / scale)
        ...     return jnp.log(shape / y) + shape * z - jnp.exp(shape * z)
        >>> round(float(weibull.mean(scale=3.0, shape=1.0)), 6)
        3.0
    """
    supplied: dict[str, Any] = {"sample": sample, "cdf": cdf, "log_survival": log_survival}
    return partial(Family, support=support, links=links, dispersion=dispersion, name=name, **supplied)


def require_probabilities(q: Array) -> Array:
    """Return the probabilities of some quantiles, or raise an error if they are concrete and out of range."""
    if not is_traced(q) and np.any(outside := (np.asarray(q) < 0) | (np.asarray(q) > 1)):
        raise InputError(f"q is a probability, from 0 to 1, but holds {np.asarray(q)[outside].flat[0]:g}.")
    return q


def with_levels(family: Family, levels: tuple[Any, ...]) -> Family:
    """Return a family on codes as one that reads a response in these levels. Pickles name this function."""
    recipe = with_levels, (family, levels)
    return family._remade(replace(family._origin, recipe=recipe, levels=levels, on_codes=lambda _: family))


def pinned(values: Mapping[str, Array], pins: Mapping[str, float]) -> dict[str, Array]:
    """Return the values with some of them replaced by constants."""
    return {**values, **{name: jnp.full_like(values[name], pin) for name, pin in pins.items()}}


def _edited(name: str) -> str:
    return f"The family {name}, or something that it reads, has changed since this fit"


def _imported(module: str, name: str) -> Any:
    """Import an object by its dotted name. Pickles name this function, so it must stay here."""
    found: Any = importlib.import_module(module)
    for part in name.split("."):
        found = getattr(found, part)
    return found


def _linked(row: RowLikelihood) -> RowLikelihood:
    """Return the row to probe: the links keep the parameters in range. Being exponential holds without them."""
    return RowLikelihood(row.density, row.free)


def _score(row: RowLikelihood, y: Array, theta: Predictors, known: Known) -> Array:
    return xp.stack(row.derivatives(y, theta, known).score)


def _observed_information(row: RowLikelihood, y: Array, theta: Predictors, known: Known) -> Array:
    return as_square(row.derivatives(y, theta, known).information)
