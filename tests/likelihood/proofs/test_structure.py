"""What is proved of a log-density from its code. Nothing here is compiled."""

import pickle

import jax
import jax.numpy as jnp
import pytest
from jax.numpy import exp, log
from jax.scipy import stats

import glmjax as gj
from glmjax import families
from glmjax.likelihood.proofs.structure import structure
from glmjax.likelihood.tracing import density_of

HUGE = 1e30


def own(function, support="real", link="identity"):
    return gj.family(support=support, links={"m": link})(function)


# Whether the first parameter makes an exponential family, y is its statistic, and the link is canonical.
KINDS = {
    "logistic": (families.binomial(), True, True, True),
    "probit": (families.binomial("probit"), True, True, False),
    "poisson": (families.poisson(), True, True, True),
    "root link": (families.poisson("sqrt"), True, True, False),
    "gamma": (families.gamma(), True, True, True),
    "inverse gaussian": (families.inverse_gaussian(), True, True, True),
    "negative binomial": (families.negative_binomial(), True, True, False),
    "weibull": (families.weibull(), True, False, False),
    "beta": (families.beta(), True, False, False),
    "t": (families.student_t(), False, False, False),
    "truncated": (families.truncated(families.poisson(), low=1), True, True, True),
    "inflated": (families.zero_inflated(families.poisson()), False, False, False),
    "signs": (own(lambda y, m: jax.nn.log_sigmoid((2 * y - 1) * m), "binary"), True, True, True),
    "jax's binomial": (own(lambda y, m: stats.binom.logpmf(y, 7, m), gj.Integers(0, 7), "logit"), True, True, True),
    "jax's gamma": (own(lambda y, m: stats.gamma.logpdf(y, 3, scale=m), "positive", "log"), True, True, False),
    "wide normal": (own(lambda y, m: stats.norm.logpdf(y, m, HUGE)), True, True, True),
    "wide gumbel": (own(lambda y, m: (m - y) / HUGE - exp((m - y) / HUGE)), True, False, False),
    "wide cauchy": (own(lambda y, m: stats.cauchy.logpdf(y, m, HUGE)), False, False, False),
    "faint quartic": (own(lambda y, m: -((y - m) ** 2) - (y - m) ** 4 / HUGE), False, False, False),
    "far cap": (own(lambda y, m: -(jnp.minimum(y, HUGE) / m) - log(m), "positive", "log"), True, False, False),
    "far bend": (own(lambda y, m: -((y - HUGE * jnp.tanh(m / HUGE)) ** 2)), True, True, False),
    "far spike": (own(lambda y, m: jnp.logaddexp(y * m, jnp.where(y > HUGE, 0, -jnp.inf))), False, False, False),
    "moving end": (own(lambda y, m: jnp.where(y > m, m - y, -jnp.inf)), False, False, False),
}


@pytest.mark.parametrize("name", KINDS)
def test_the_kind_is_proved_whatever_the_sizes(name):
    family, *kind = KINDS[name]
    proved = structure(density_of(family, family.parameters[1:]), family.parameters[:1], True)
    assert [proved.exponential, proved.linear, proved.canonical] == kind
    # With one parameter, an exponential family has one statistic.
    assert proved.one_statistic == proved.exponential


def test_a_hurdle_is_exponential_in_both_parameters():
    hurdle = families.zero_inflated(families.truncated(families.poisson(), low=1))
    assert structure(density_of(hurdle, ()), hurdle.parameters, True).exponential


def test_atoms_are_held_in_one_form():
    assert gj.Interval(0, 1, atom=[1, 0, 1]) == gj.Interval(0, 1, atom=(0, 1))
    assert gj.Interval(0, atom=(0,)).atom == 0 and gj.Interval(0, atom=()).atom is None
    assert str(pickle.loads(pickle.dumps(gj.Interval(0, 1, atom=(0, 1))))).endswith("and the points 0, 1")
    for wrong in ("low", (0, float("nan"))):
        with pytest.raises(gj.InputError, match="atom"):
            gj.Interval(0, 1, atom=wrong)
