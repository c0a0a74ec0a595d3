"""Which solver needs the fewest steps, and does a link that is not canonical change the order?"""

import numpy as np
import optax
from matplotlib import pyplot

import glmjax as gj
from experiments._output import save

METHODS = {
    "Newton": "newton",
    "Fisher": "fisher",
    "BHHH": gj.StepRule(lambda at: at.solve(at.outer_product, at.score), name="BHHH"),
    "L-BFGS": "lbfgs",
    "Adam": optax.adam(0.2),
}


def main():
    data = gj.datasets.load("challenger")
    X = data.assign(intercept=1.0, temp=(data["temp"] - 70) / 10)[["intercept", "temp"]]
    figure, axes = pyplot.subplots(2, 2, figsize=(11, 8), layout="constrained")
    races = {}
    for (link, kind), (left, right) in zip({"logit": "canonical", "cloglog": "not canonical"}.items(), axes):
        race = races[link] = gj.race(gj.Model(gj.families.binomial(link), X, data["fail"]), METHODS, start=[0.0, 0.0])
        print(f"Challenger, {link} link ({kind})\n{race}\n")
        race.plot_gaps(left).set_title(f"{link} ({kind})")
        race.plot_paths(ax=right).set(
            title=f"{link}: paths from zero", ylabel="slope per 10 °F", xlabel="intercept at 70 °F"
        )
    save(figure, "solver_race")
    return {
        link: {"table": race.table(), "paths": {name: np.asarray(fit.trace.coef) for name, fit in race.fits.items()}}
        for link, race in races.items()
    }


if __name__ == "__main__":
    main()
