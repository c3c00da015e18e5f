"""Generalised models by their definitions: SciPy's densities, dense matrices and differences."""

import numpy as np
from scipy import special, stats

MEANS = {
    "log": np.exp,
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}


def law(family, mean, shape, trials=1):
    if family == "binomial":
        return stats.binom(trials, mean)
    if family == "poisson":
        return stats.poisson(mean)
    if family == "negative_binomial":
        return stats.nbinom(shape, shape / (shape + mean))
    if family == "gamma":
        return stats.gamma(shape, scale=mean / shape)
    return stats.beta(shape * mean, shape * (1 - mean))


def log_density(family, link, y, shape=None, trials=1):
    """The function from η to each row's log density."""

    def at(eta):
        own = law(family, MEANS[link](eta), shape, trials)
        return own.logpmf(y) if hasattr(own.dist, "pmf") else own.logpdf(y)

    return at


def laplace(density, fixed, covariance, step=1e-3):
    """Laplace's log-likelihood and the modes of Zα, where those have this covariance (N, N)."""
    effects, scores, one = np.zeros(len(fixed)), np.zeros(len(fixed)), np.eye(len(fixed))
    for _ in range(12):
        low, middle, high = density(fixed + effects + step * np.array([[-1], [0], [1]]))
        slope, curvature = (high - low) / (2 * step), (2 * middle - low - high) / step**2
        matrix = one + curvature[:, None] * covariance
        scores = np.linalg.solve(matrix, curvature * effects + slope)
        effects = covariance @ scores
    return middle.sum() - scores @ effects / 2 - np.linalg.slogdet(matrix)[1] / 2, effects


def integrals(density, fixed, groups, variance):
    """Each group's log-likelihood under a random intercept, by the trapezoid rule."""
    z = np.linspace(-7, 7, 57)[:, None]
    logs = density(fixed + z * variance**0.5) @ np.eye(groups.max() + 1)[groups]
    return special.logsumexp(logs + stats.norm.logpdf(z), axis=0) + np.log(z[1] - z[0])


def differences(function, theta, step=1e-4):
    """The central difference of a function in each entry of θ, along a new first axis."""
    moves = step * np.eye(len(theta))
    return np.array([function(theta + d) - function(theta - d) for d in moves]) / (2 * step)
