"""The paper's balanced one-way model."""

import numpy as np

import poquim


def one_way(m, n, method="reml", seed=0, spread=1.3):
    rng = np.random.default_rng(seed)
    y = spread * rng.exponential(size=(m, 1)) + rng.exponential(size=(m, n))
    return y, poquim.fit("y ~ (1|g)", {"y": y.ravel(), "g": np.arange(m * n) // n}, method)


def example_2(y, lam, g):
    """The observed and estimated parts under REML, as section 2.1 prints them."""
    (m, n), u = y.shape, y - y.mean()
    rows, groups, c = (u**4).sum(), (u.sum(axis=1) ** 4).sum(), 1 + g * n
    t0, t1 = 1 - g / c - 1 / (c * m * n), (m - 1) * n / (m * c)
    t3 = (n * c**2 - (1 + g) ** 2) / (n**3 - 1)
    o00 = ((t1**2 - t0**2 * n) / (n * (n**3 - 1)) * (groups - rows) + t0**2 * rows) / (4 * lam**4)
    o01 = (
        (m - 1)
        * ((t1 * n - t0) / (n**3 - 1) * (groups - rows) + t0 * rows)
        / (4 * lam**3 * c**2 * m)
    )
    o11 = (m - 1) ** 2 * groups / (4 * lam**2 * c**4 * m**2)
    e00 = (m * n - 1 - 1.5 * m * n * t0**2 * ((1 + g) ** 2 - t3) - 1.5 * m * t1**2 * t3) / (
        2 * lam**2
    )
    e01 = (m - 1) * n / (2 * lam * c) * (1 - 1.5 * ((t1 * n - t0) * t3 + (1 + g) ** 2 * t0) / c)
    e11 = -(m - 1) * (m - 3) * n**2 / (4 * m * c**2)
    return np.array([[o00, o01], [o01, o11]]), np.array([[e00, e01], [e01, e11]])


def mean_squares(y):
    return y.shape[1] * y.mean(axis=1).var(ddof=1), y.var(axis=1, ddof=1).mean()
