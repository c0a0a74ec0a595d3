"""One trapezoid rule over the whole support. Most smooth densities need no more, and it costs a quarter."""

import numpy as np
from jax import Array

from glmjax.backend import control, xp
from glmjax.likelihood.distribution import Distribution
from glmjax.likelihood.quadrature.modes import Mode
from glmjax.likelihood.quadrature.sums import Integrand, Sums, continuous_nodes, weigh

_NODES = 144


def trapezoid(distribution: Distribution, function: Integrand, mode: Mode) -> Sums:
    """Integrate by the trapezoid rule.

    The error is what a rule with half the nodes would lose: the part of the terms that alternates in sign.
    """
    dtype = distribution.theta.dtype
    u, spacing = np.linspace(-1, 1, _NODES, retstep=True)
    # Nodes are nearly even within six widths of the centre, and then spread out. On the real line a tail may
    # fall only as a power, so they go much further; other supports are mapped by a log, which tames that.
    spread = 22 if distribution.low is None and distribution.high is None else 1.5
    x, weights = 0.47 * u + spread * u**9, spacing * (0.47 + 9 * spread * u**8)
    y, log_mass = continuous_nodes(distribution, Mode(mode.centre, 20 * mode.width), xp.asarray(np.exp(x), dtype))
    unit = control.stop_gradient(log_mass.max())
    values = control.vmap(function, out_axes=1)(y)
    terms = weigh(log_mass - unit, values, keep_invalid=True)
    # Two phases, so that a kink cannot hide by where it falls between the nodes.
    phase = 0.97 * np.pi * np.arange(_NODES)
    products = terms @ xp.asarray(weights * [np.ones(_NODES), np.cos(phase), np.sin(phase)], dtype).T
    size = xp.abs(terms) @ xp.asarray(weights, dtype)
    error = xp.abs(products[:, 1]) + xp.abs(products[:, 2]) + 4 * xp.finfo(dtype).eps * size
    return Sums(unit, products[:, 0], *control.stop_gradient((size, error)))


def suffices(sums: Sums) -> Array:
    """Whether the terms were smooth, and a total mass of 1 shows that no hump was missed."""
    eps = float(xp.finfo(sums.value.dtype).eps)
    # Mass that is lost where y rounds onto an edge counts a thousandfold, since the squared score is that large there.
    complete = xp.abs(sums.log_mass) <= max(2e-12, 30 * eps)
    return complete & xp.all(sums.error <= max(1e-7, 300 * eps) * sums.size)
