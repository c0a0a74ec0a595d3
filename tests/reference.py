"""Independent answers: log-likelihoods in mpmath, and the textbook linear program."""

import mpmath as mp
import numpy as np
from scipy.optimize import linprog

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": mp.exp,
    "logit": lambda eta: 1 / (1 + mp.exp(-eta)),
    "probit": mp.ncdf,
    "cloglog": lambda eta: -mp.expm1(-mp.exp(eta)),
    "cauchit": lambda eta: mp.atan2(1, -eta) / mp.pi,
    "inverse": lambda eta: 1 / eta,
    "inverse_squared": lambda eta: 1 / mp.sqrt(eta),
    "sqrt": lambda eta: eta**2,
}
KERNELS = {
    "gaussian": lambda y, mu, _: -((y - mu) ** 2) / 2,
    "poisson": lambda y, mu, _: y * mp.log(mu) - mu,
    "gamma": lambda y, mu, _: -y / mu - mp.log(mu),
    "inverse_gaussian": lambda y, mu, _: -y / (2 * mu**2) + 1 / mu,
    "negative_binomial": lambda y, mu, theta: y * mp.log(mu) - (y + theta) * mp.log(mu + theta),
}


def traced_by_row(family, link, y, eta, extra):
    if family != "binomial":
        return KERNELS[family](y, INVERSE_LINKS[link](eta), mp.mpf(extra))
    if link == "cloglog":
        success, log_failure = 1 if eta > 7 else INVERSE_LINKS[link](eta), -mp.exp(eta)
    else:
        success = INVERSE_LINKS[link](eta)
        log_failure = mp.log(1 - success if link in ("log", "identity") else INVERSE_LINKS[link](-eta))
    return (y * mp.log(success) if y else 0) + ((extra - y) * log_failure if extra > y else 0)


def newton_correction(family, link, X, y, coef, weights=None, offset=None, extra=1):
    """The Newton step from coef, at 60 digits: to first order, the error of coef."""
    n, p = X.shape
    weights, offset = np.ones(n) if weights is None else weights, np.zeros(n) if offset is None else offset
    with mp.workdps(60):
        score, information = mp.zeros(p, 1), mp.zeros(p, p)
        for x, response, w, o, e in zip(X, y, weights, offset, np.broadcast_to(extra, n)):
            if w == 0:
                continue
            x = mp.matrix(x.tolist())
            eta = mp.fdot(x, map(float, coef)) + float(o)
            step = mp.mpf(10) ** -18 * (abs(eta) if link.startswith(("id", "inv", "sq")) and eta else 1)
            low, mid, high = (
                traced_by_row(family, link, float(response), eta + k * step, float(e)) for k in (-1, 0, 1)
            )
            score += x * (float(w) * (high - low) / (2 * step))
            information -= x * x.T * (float(w) * (high - 2 * mid + low) / step**2)
        return np.array([float(value) for value in mp.lu_solve(information, score)])


def separated(X, signs):
    """Whether some d has signs × Xd ≥ 0, not all zero, and Xd = 0 where the sign is 0."""
    one_sided = signs != 0
    if not one_sided.any():
        return False
    A = signs[one_sided, None] * X[one_sided]
    equal = {"A_eq": X[~one_sided], "b_eq": np.zeros((~one_sided).sum())} if not one_sided.all() else {}
    return -linprog(-A.sum(0), A_ub=-A, b_ub=np.zeros(len(A)), bounds=(-1, 1), **equal).fun > 1e-7
