"""The table of all that a cell may give in place of a number: an error, a warning, or NaN that the manual explains.

A condition is clauses parted by commas, all of which must hold. A clause is facts parted by "or", each of which may
have "not" before it. The facts are a case's choices, its family's facts and the law's name.
"""

import re
from functools import cache
from typing import NamedTuple


@cache
def clauses(condition):
    parts = (clause.split(" or ") for clause in condition.split(", ") if clause)
    return [[(word.removeprefix("not "), not word.startswith("not ")) for word in clause] for clause in parts]


@cache
def holds(condition, facts):
    return all(any((fact in facts) == wanted for fact, wanted in clause) for clause in clauses(condition))


class Refusal(NamedTuple):
    """Where `condition` holds, the questions that match may say something that matches `words`."""

    condition: str
    questions: str
    words: str = ""

    def covers(self, question, facts):
        return bool(re.fullmatch(self.questions, question)) and holds(self.condition, facts)


# Choices that cannot be made together, since one of them has nothing to act on.
SENSELESS = ["one parameter, modelled or held", "kinked, unguarded"]

OF_MEANS = (
    "fitted|predict|predict (interval|robust)|residuals (response|pearson)|marginal_effects.*|plot_(effects|curve)"
)
OF_DISTRIBUTIONS = (
    ".* of new rows|simulate|residuals (quantile|randomised)|predict (probabilities|membership)"
    "|plot_(survival|rootogram)|bootstrap parametric"
)
OF_ORDER = "(mean|variance|cdf|sf|hazard|quantile) of new rows|residuals working"
OF_MAXIMA = "drop1.*|add1|anova.*"
OF_ERRORS = (
    "predict (link|interval|robust|second)|covariance.*|confint.*|profile|table|delta|wald_test|marginal_effects.*"
    "|plot_(effects|coefficients)"
)

ERRORS = [
    Refusal("unmarked, ml", "fit", "marks no dispersion"),
    Refusal("dispersion is a parameter, not default dispersion", "fit", "leave out dispersion="),
    Refusal("censored, fisher or irls or jeffreys", "fit", "does not define the expected information"),
    Refusal("lasso or ridge, fisher or irls or lbfgs or unguarded", "fit", "proximal Newton steps"),
    Refusal("censored", "covariance expected", "does not define the expected information"),
    Refusal("censored", "plot_rootogram", "needs every count"),
    Refusal("unmarked, weights or zero weights", "bootstrap parametric", "Weights multiply"),
    Refusal("censored", "bootstrap parametric", "does not say how its censoring arises"),
    Refusal("kinked", "covariance observed", "kink"),
    Refusal("quasi", OF_DISTRIBUTIONS, "a quasi-likelihood fit has only a mean and a variance"),
    Refusal("quasi, kind vector", "plot_curve", "a quasi-likelihood fit has only a mean and a variance"),
    Refusal("gaps", OF_MEANS, "fitted by their order alone"),
    Refusal("unordered", f"{OF_MEANS}|{OF_ORDER}", "have no order"),
    Refusal("function or jeffreys", OF_MAXIMA, "penalised"),
    Refusal("lasso or ridge", f"{OF_MAXIMA}|{OF_ERRORS}", "does not hold for an ElasticNet fit|penalised"),
]

# What only the twin of a law may refuse.
ERRORS_OF_LAWS = [
    Refusal("pickled", "marginal_effects.*|plot_effects|add1", "lost in pickling"),
]

WARNINGS = [
    Refusal("kinked, never censored", "plot", "the information is not finite"),
    Refusal("unguarded", "bootstrap.*", "STALLED"),
    Refusal("aliased", "bootstrap.*", "with an aliased or missing estimate"),
    Refusal("never truncated", "fit", "removes nothing"),
]

# Questions whose answer may hold NaN without a word.
GAPS = [
    Refusal("fixed", "p_value|table"),
    Refusal("aliased", "coef.*|cov.*|se|p_value|confint.*|table|trace|plot_coefficients"),
    Refusal("lasso or ridge", "cov|se|p_value"),
]
