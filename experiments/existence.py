"""When does the maximum likelihood estimate exist? The textbook's linear programs beside check_existence."""

import numpy as np
from matplotlib import pyplot
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

import glmjax as gj
from experiments._output import save

POINTS = np.array([[-2.0, 1], [-1, -1], [2, 0], [0, 2]])
X = np.column_stack([np.ones(4), POINTS])
COUNTS = [(1, 2, 1, 0), (1, 2, 0, 0)]
OUTCOMES = [(1, 0, 1, 0), (1, 1, 0, 0), (1, 0, 0, 0)]


def smallest_mean(y):
    """Maximise s subject to X'μ = X'y and μ ≥ s ≥ 0. The Poisson estimate exists if s > 0."""
    n, p = X.shape
    s_less_means, moments = np.column_stack([-np.eye(n), np.ones(n)]), np.column_stack([X.T, np.zeros(p)])
    return linprog(np.append(np.zeros(n), -1), s_less_means, np.zeros(n), moments, X.T @ y).x[-1] + 0.0


def total_margin(y):
    """Maximise the sum of the margins (2y - 1) x'β, with none negative and |β| ≤ 1. The estimate exists if it is 0."""
    signed = (2 * y - 1)[:, None] * X
    return 0.0 - linprog(-signed.sum(0), -signed, np.zeros(len(y)), bounds=(-1, 1)).fun


def draw(ax, y, exists):
    ax.fill(*POINTS[ConvexHull(POINTS).vertices].T, facecolor="0.92", edgecolor="0.5")
    ax.scatter(*POINTS.T, color="black", zorder=3)
    for point, count in zip(POINTS, y):
        ax.annotate(f"y = {count}", point + 0.4 * point / np.hypot(*point), ha="center", va="center")
    ax.scatter(*(y @ POINTS / y.sum()), 150, "C3", marker="*", zorder=4, label="Σ y·x / Σ y")
    title = "Inside the hull: the estimate exists" if exists else "On its edge: there is no estimate"
    ax.set(title=title, xlabel="x₁", ylabel="x₂", xlim=(-2.9, 2.9), ylim=(-1.6, 2.7), aspect="equal")
    ax.legend()


def main():
    figures = {"poisson": {}, "binary": {}}
    figure, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for y, ax in zip(COUNTS, axes):
        s, answer = smallest_mean(np.array(y)), gj.check_existence(gj.families.poisson(), X, np.array(y))
        figures["poisson"][y] = (s, answer.exists)
        print(f"Counts {y}: the largest s is {s:.3f}.\n  {answer}")
        draw(ax, np.array(y), answer.exists)
    for y in OUTCOMES:
        margin, answer = total_margin(np.array(y)), gj.check_existence(gj.families.binomial(), X, np.array(y))
        figures["binary"][y] = (margin, answer.exists)
        print(f"Binary outcomes {y}: the largest total margin is {margin:.3f}.\n  {answer}")
    save(figure, "existence")
    return figures


if __name__ == "__main__":
    main()
