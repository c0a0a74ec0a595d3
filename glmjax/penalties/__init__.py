"""Penalties on the coefficients, and how one is made from the `penalty` argument or from its stored form."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from jax import Array

from glmjax.errors import unknown_choice
from glmjax.model.inputs.labels import Labels
from glmjax.model.penalty import Penalty
from glmjax.model.problem import Problem
from glmjax.penalties.elastic_net import ElasticNet, Net
from glmjax.penalties.jeffreys import Jeffreys
from glmjax.penalties.smooth import UserFunction, stored_function

# The penalties that users ask for by name. Each is made from its scale alone.
NAMED: dict[str, type[Penalty]] = {Jeffreys.name: Jeffreys}


def as_penalty(
    penalty: str | ElasticNet | Callable[[Array], Array], problem: Problem, labels: Labels, scale: Any
) -> Penalty:
    """The penalty that a user's argument stands for, on a problem that has none yet."""
    layout = problem.layout
    if isinstance(penalty, ElasticNet):
        net = Net.of(penalty, layout, labels.coefficient_names(layout))
        # A dense ridge is fitted sooner as a lasso is, on an information that is kept from step to step.
        return net if problem.pattern is None else net.smooth_if_ridge()
    if callable(penalty):
        traced = UserFunction.of(penalty, layout.size, scale)
        return traced if problem.pattern is None else traced.probed_for_structure(layout.size)
    if not isinstance(penalty, str) or penalty not in NAMED:
        raise unknown_choice("penalty", penalty, [*NAMED, "a gj.ElasticNet", "a function of coef"])
    return NAMED[penalty](scale)


def from_stored_form(
    state: Mapping[str, Any], size: int, is_separable: bool
) -> tuple[Penalty, Callable[[Array], Array] | None]:
    """The penalty on `size` coefficients that `Penalty.stored_form` gave, and the user's function if it is one."""
    if kind := (NAMED | {Net.name: Net}).get(state["kind"]):
        return kind(**{name: value for name, value in state.items() if name != "kind"}), None
    function = stored_function(state)
    return replace(UserFunction.of(function, size, state["scale"]), is_separable=is_separable), function
