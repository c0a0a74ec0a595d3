"""Runs the benchmarks, or those named, each in a process of its own. Only a whole run draws the chart."""

import multiprocessing
import sys
from importlib.metadata import version

from experiments._output import save
from experiments.benchmarks.timing import measure_part

PARTS = ("first_answers", "batches", "methods", "singles", "categories", "levels", "paths", "processes", "studies")


def chart(results):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(9, 1.2 + 0.42 * len(results)), layout="constrained")
    bars = axes.barh([result.work for result in results], [result.ratio - 1 for result in results], left=1)
    axes.bar_label(bars, [f"{r.ratio:.3g}× {r.against.split()[0]}" for r in results], padding=4)
    axes.set(xscale="log", xlim=(0.7, 12 * max(result.ratio for result in results)))
    axes.set_xlabel("times as fast as the best peer")
    axes.axvline(1, color="black", linewidth=1)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    print(", ".join(f"{name} {version(name)}" for name in ("jax", "glmax", "scikit-learn", "glum", "statsmodels")))
    print("| work | glmjax | against | speed-up |\n| --- | --- | --- | --- |", flush=True)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        results = [result for part in sys.argv[1:] or PARTS for result in pool.apply(measure_part, (part,))]
    if not sys.argv[1:]:
        save(chart([result for result in results if result.peer]), "benchmarks")
