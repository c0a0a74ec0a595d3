"""The profile likelihood of one coefficient, and where it crosses a cutoff."""

import numpy as np

from glmjax.inference.profiles.surface import Solution, Surface

_MOVES = 80
_FAR = 100  # on the scale of the linear predictor: beyond this, a level profile stays level
_LEVEL = 1e-7


class Lost(Exception):
    """The likelihood could not be maximised at a value of the coefficient."""


class Path:
    """The maxima along one coefficient. Each is found from the nearest that is known."""

    def __init__(self, surface: Surface, index: int, estimate: float, se: float) -> None:
        self._surface, self._index, self.estimate = surface, index, estimate
        self.unit = se if 0 < se < np.inf else float(surface.units[index])
        self._solved = [] if surface.top is None else [surface.top]
        self.lowest = 0.0  # of the statistics met: below zero, the fit was not the highest maximum

    def _position(self, solution: Solution) -> float:
        return float(self._surface.basis[self._index] @ solution.coef)

    def _move(self, value: float) -> tuple[Solution, bool]:
        nearest = min(self._solved, key=lambda solution: abs(self._position(solution) - value), default=None)
        found = nearest and self._surface.approach(nearest, self._index, value)
        if not found:
            raise Lost
        self._solved.append(found[0])
        return found

    def _measured(self, solution: Solution) -> tuple[float, np.ndarray]:
        loglik, coef = self._surface.measure(solution, self._index)
        statistic = 2 * (self._surface.highest - loglik)
        if np.isnan(statistic):
            raise Lost
        self.lowest = min(self.lowest, statistic + 4 * solution.rounding)
        return max(statistic, 0.0), coef

    def at(self, value: float) -> tuple[float, np.ndarray]:
        """The likelihood-ratio statistic for this value, and all coefficients there."""
        for _ in range(_MOVES):
            solution, arrived = self._move(value)
            if arrived:
                return self._measured(solution)
        raise Lost

    def limit(self, side: int, root: float) -> float:
        """Where the statistic reaches root² on one side: infinite if it levels off below, or the range's edge."""
        from scipy.optimize import brentq

        inner, before, reach = self.estimate, 0.0, max(root, 0.1) * self.unit
        for _ in range(4 * _MOVES):
            solution, arrived = self._move(self.estimate + side * reach)
            outer, statistic = self._position(solution), self._measured(solution)[0]
            if statistic >= root**2:
                break
            far = abs(outer - self.estimate) > _FAR * self._surface.units[self._index] + 2 * abs(self.estimate)
            if arrived and far and abs(statistic - before) < _LEVEL * min(1, root**2):
                return side * np.inf
            if not arrived and abs(outer - inner) < 1e-9 * self.unit:
                if self._surface.has_edges:
                    return outer
                raise Lost
            inner, before, reach = outer, statistic, reach * (2 if arrived else 1)
        else:
            raise Lost

        def excess(value: float) -> float:
            return (0.0 if value == self.estimate else self.at(value)[0] ** 0.5) - root

        return float(brentq(excess, inner, outer, xtol=1e-9 * abs(outer - inner)))
