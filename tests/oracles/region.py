"""The region's limits in the user's own parameters, with slopes by differences."""

from functools import partial

import numpy as np
from scipy import linalg, special, stats

from oracles.dense import entries


def _matrix(values, k):
    out, (i, j) = np.zeros((*values.shape[:-1], k, k)), zip(*entries(k), strict=True)
    out[..., i, j] = out[..., j, i] = values
    return out


def _entries(matrix):
    i, j = zip(*entries(matrix.shape[-1]), strict=True)
    return matrix[..., i, j]


def _solve(matrix, vectors):
    return np.linalg.solve(matrix, vectors.T).T


def _slopes(function, point, steps):
    """Central differences, of a function that takes several points as rows."""
    moves = np.diag(steps)
    return (function(point + moves) - function(point - moves)).T / (2 * steps)


class Region:
    """For a `Dense` model at its estimate, with the `covariance` of the components.

    If that is larger, the coefficients follow the components. `calibration` gives ν and γ for a
    combination. If `known`, the model's first variance is no parameter. `related` takes each
    term's skew from its third moment.
    """

    def __init__(self, model, covariance, calibration, known=False, related=False):
        self.calibration, skip = calibration, int(known)
        term_of = np.array([t for t, z in enumerate(model.z) for _ in entries(len(z))])[skip:]
        self.estimate, g = model.sigma[skip:], model.g[skip:, skip:]
        if len(covariance) > len(g):
            self.estimate = np.append(self.estimate, model.beta)
            g = linalg.block_diag(g, np.linalg.inv(model.beta_covariance))
        residuals = len(model.z) - len(model.terms)
        terms = sorted(set(term_of), key=lambda t: (t < residuals, model.z[t].shape[2]))
        self.places = {t: np.flatnonzero(term_of == t) for t in terms}
        self.widths = {t: len(model.z[t]) for t in terms}
        blocks = [*self.places.values(), np.arange(len(term_of), len(g))]
        order = np.ix_(*[np.concatenate(blocks)] * 2)
        self.r, self.d = np.zeros_like(g), np.zeros_like(g)
        self.r[order] = linalg.cholesky(g[order])
        for block in blocks:
            self.d[np.ix_(block, block)] = self.r[np.ix_(block, block)]
        self.totals, self.matched, self.variation = {}, {}, {}
        for t, place in self.places.items():
            z, own = model.z[t], np.ix_(place, place)
            shape = np.linalg.inv(np.einsum("anl,bnl->ab", z, model.p @ z))
            total = shape * len(z) / (2 * _entries(shape) @ g[own] @ _entries(shape))
            traces = np.tensordot(model.parts[skip:][place], model.p)
            own_shape = np.linalg.solve(2 * g[own], traces)
            ratios, axes = linalg.eigh(_matrix(own_shape, len(z)), total)
            ratios, axes = np.maximum(ratios, 0.1), total @ axes
            total = axes * ratios ** np.clip(2 * ratios[-1] / ratios[0] - 3, 0, 1) @ axes.T
            x = self.d[:, place] @ _entries(total)
            a = plain = np.sqrt(len(z)) / np.linalg.norm(x)
            if related:
                d = np.linalg.solve(self.r, x / np.linalg.norm(x))[: len(term_of)]
                pv = model.p @ np.tensordot(d, model.parts[skip:], 1)
                a = np.sqrt(len(z)) * np.trace(pv @ pv @ pv) / 2
            self.totals[t], self.matched[t], self.variation[t] = total, total * plain / a, abs(a)
        held, score = np.zeros(len(g)), model.loglik(model.sigma)[1][skip:]
        for t, place in self.places.items():
            held[place] = score[place] * (self.widths[t] > 1)
        self.centres = [0.0, np.linalg.solve(g, held)] if held.any() else [0.0]
        values, axes = np.linalg.eigh(self.r @ covariance @ self.r.T)
        self.normal = axes * np.clip(values, 0, 1) @ axes.T
        self.excess = axes * np.maximum(values - 1, 0) @ axes.T

    def bend(self, move, scales, function=lambda w, t: np.expm1(w)):
        out = move.copy()
        for t, place in self.places.items():
            ratio = np.linalg.solve(scales[t], _matrix(move[..., place], self.widths[t]))
            values, axes = np.linalg.eig(ratio)
            bent = axes * function(values.real, t)[..., None, :] @ np.linalg.inv(axes)
            out[..., place] = _entries(scales[t] @ bent.real)
        return out

    def parameters(self, point):
        """The parameters at one point, or at each row of several."""
        u, v = np.split(point, 2, axis=-1)
        own = _solve(self.d, u)
        extra = self.bend(
            _solve(self.r, v),
            self.totals,
            lambda w, t: np.where(w <= 1, w, 1 + np.log(np.abs(w) + 1e-300)),
        )
        out = self.estimate + _solve(self.r, self.bend(own, self.matched) @ self.d.T)
        return out + self.bend(own + extra, self.totals) - self.bend(own, self.totals)

    def clipped(self, parameters, correlations):
        out = parameters.copy()
        for t, place in self.places.items():
            matrix = _matrix(parameters[place], self.widths[t])
            sd = np.sqrt(np.maximum(matrix.diagonal(), 0))
            if correlations:
                out[place] = _entries(np.clip(matrix, -np.outer(sd, sd), np.outer(sd, sd)))
            out[place[[i == j for i, j in entries(len(sd))]]] = sd**2
        return out

    def _chi(self, w, t):
        a = self.variation[t]
        return -np.log(special.chdtri(2 / a**2, special.ndtr(w / a)) * a**2 / 2)

    def edge(self, direction, tail):
        p, q = np.split(direction, 2)
        degrees, skew = self.calibration(self.r.T @ q)
        z, c = stats.norm.isf(tail), stats.t.isf(tail, degrees) + max(skew, 0)
        s = np.sqrt(p @ self.normal @ p + q @ self.excess @ q)
        n = z * p / np.linalg.norm(p)
        chi = self.d @ self.bend(np.linalg.solve(self.d, n), self.matched, self._chi) - n
        u = c * self.normal @ p / s + min(1, z * np.linalg.norm(p) / (c * s)) * chi
        return np.append(u, c * self.excess @ q / s)

    def limit(self, function, side, **options):
        """The limit of a function of the parameters, or NaN if the steps do not settle."""
        found = [self._walk(function, side, centre, **options) for centre in self.centres]
        return side * np.max(side * np.array(found))

    def _walk(self, function, side, centre, tail=0.025, correlations=True):
        point, direction = np.zeros(2 * len(self.estimate)), 0.0
        steps = 1e-6 * np.sqrt(np.linalg.inv(self.r.T @ self.r).diagonal())
        for step in range(80):
            clipped = self.clipped(centre + self.parameters(point), correlations)
            gradient = _slopes(partial(np.apply_along_axis, function, 1), clipped, steps)
            gradient = side * gradient @ _slopes(self.parameters, point, 0 * point + 1e-5)
            gradient /= np.linalg.norm(gradient)
            if np.abs(gradient - direction).max() < 1e-6:
                return side * max(side * function(clipped), side * function(self.estimate))
            direction = gradient + direction * (step > 1)
            direction /= np.linalg.norm(direction)
            point = self.edge(direction, tail)
        return np.nan
