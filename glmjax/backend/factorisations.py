"""Matrix factorisations, for either way of running. The package calls LAPACK only through these.

`jaxtools.lapack` says what each computes, and why compiled code must not call JAX's own.
"""

from collections.abc import Callable
from typing import Any

from glmjax.backend.eager import factorisations as eager
from glmjax.backend.mode import mode
from glmjax.jaxtools import lapack as compiled


def _either_way(name: str) -> Callable[..., Any]:
    return lambda *arguments, **options: getattr(eager if mode.eager else compiled, name)(*arguments, **options)


cholesky, eigh, inv, qr_triangle, solve, solve_triangular, svd = map(
    _either_way, ("cholesky", "eigh", "inv", "qr_triangle", "solve", "solve_triangular", "svd")
)
