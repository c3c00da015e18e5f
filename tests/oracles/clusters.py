"""The cluster covariance from its definition, one cluster and one deleted row at a time."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg

from oracles.dense import entries


def _nested(fine, coarse):
    return pd.Series(coarse).groupby(fine).nunique().max() == 1


def _power(matrix, exponent, least=1e-7):
    values, axes = np.linalg.eigh(matrix)
    return axes * np.where(values > least, np.abs(values) + 1e-300, np.inf) ** exponent @ axes.T


def _floor(matrix, against, least):
    values, axes = linalg.eigh(matrix, against)
    return against @ axes * np.maximum(values, least) @ axes.T @ against


class Clusters:
    """For a `Dense` model at its estimate. If `known`, its first variance is not a parameter."""

    def __init__(self, model, known=False):
        self.model, self.free = model, slice(int(known), None)
        self.inverse = np.linalg.inv(model.g[self.free, self.free])
        self.p, self.residuals = model.inverse @ model.u, len(model.z) - len(model.terms)
        self.codes = [np.abs(z).sum(axis=0).argmax(axis=1) for z in model.z]
        self.term_of = np.array([t for t, z in enumerate(model.z) for _ in entries(len(z))])
        factors, tops = sorted(self.codes[self.residuals :], key=np.max), []
        for factor in factors:
            tops += [] if any(_nested(factor, top) for top in tops) else [factor]
        found = [
            ((-1) ** (n + 1), *self._cluster(codes == g, codes))
            for n in range(1, len(tops) + 1)
            for chosen in itertools.combinations(tops, n)
            for codes in [np.unique(np.array(chosen), axis=1, return_inverse=True)[1].ravel()]
            for g in np.unique(codes)
        ]
        self.signs, scores, self.leverages, self.pulls, self.shares = map(
            np.array, zip(*found, strict=True)
        )
        self.scores = scores[:, self.free]
        self.deltas = self.scores @ np.linalg.inv(self._curvature())
        self.raw = self.signs * self.deltas.T @ self.deltas
        self.components = _floor(self.raw, self.inverse, 0.5)
        self.sandwich = self.signs * self.pulls.T @ self.pulls
        self.coefficients = _floor(self.sandwich, model.beta_covariance, 1.0)

    def covariance_of(self, t):
        k = len(self.model.z[t])
        out = np.zeros((k, k))
        for (i, j), value in zip(entries(k), self.model.sigma[self.term_of == t], strict=True):
            out[i, j] = out[j, i] = value
        return out

    def _curvature(self):
        """The observed information with its floor, or on the boundary the expected."""
        model, g = self.model, self.model.g[self.free, self.free]
        roots = [np.linalg.eigvalsh(self.covariance_of(t)) for t in range(len(model.z))]
        if any(each[0] <= 1e-11 * each[-1] for each in roots):
            return g
        working = (model.parts @ self.p)[self.free]
        projection = model.inverse - model.q @ model.beta_covariance @ model.q.T
        return _floor(working @ projection @ working.T - g, g, 1 / 3)

    def _cluster(self, rows, clustering):
        model, scores, leverages, w, a = self.model, [], [], 0.0, 0.0
        for t, z in enumerate(model.z):
            r, h = z.mT @ self.p, np.einsum("anl,bnl->lab", z, model.p @ z)
            covariance, total, share = self.covariance_of(t), np.zeros((len(z),) * 2), 0.0
            if t < self.residuals or _nested(self.codes[t], clustering):
                inside = np.flatnonzero(np.abs(z[:, rows]).sum(axis=(0, 1)))
                weights = np.array([np.trace(m @ m) for m in np.linalg.solve(h.sum(axis=0), h)])
                share = weights[inside].sum() / weights.sum()
                for l in inside:
                    total += (np.outer(r[:, l], r[:, l]) - h[l]) / 2 / (1 - min(share, 0.5))
                    u = model.q.T @ z[:, :, l].T
                    w, a = w + u @ covariance @ r[:, l], a + u @ covariance @ u.T
            else:
                for i in np.flatnonzero(rows & (model.p.diagonal() > 1e-12)):
                    l, own = self.codes[t][i], model.p[i, i]
                    c = z[:, :, l] @ model.p[i]
                    after = r[:, l] - c * self.p[i] / own
                    total += (
                        np.outer(r[:, l], r[:, l]) - np.outer(after, after) - np.outer(c, c) / own
                    ) / 2
            scores += [total[i, j] * (1 + (i != j)) for i, j in entries(len(z))]
            leverages.append(share)
        root = linalg.sqrtm(model.beta_covariance).real
        return (
            scores,
            leverages,
            root @ _power(np.eye(len(root)) - root @ a @ root, -0.5) @ root @ w,
            a,
        )

    def calibration(self, d):
        """The degrees of freedom and the skew of d'σ̂."""
        v, v0, parts = d @ self.components @ d, d @ self.raw @ d, d * (self.inverse @ d)
        h, x = self.leverages[:, self.term_of[self.free]] @ parts / parts.sum(), self.deltas @ d
        m = 1 / (self.signs @ h**2)
        excess = self.signs @ x**4 / v0**2 - 1 / m
        return max(4, min(m - 1, 2 / excess if excess > 0 else np.inf)), self.signs @ x**3 / v**1.5

    def inflation(self, rows):
        """The factor f and the clusters' degrees of freedom, for the hypothesis with these rows."""
        covariance = self.model.beta_covariance
        metric = rows.T @ np.linalg.inv(rows @ covariance @ rows.T) @ rows / len(rows)
        h = np.einsum("ab,gab->g", covariance @ metric @ covariance, self.shares)
        return max(1, np.sum(metric * self.sandwich)), max(1, 1 / (self.signs @ h**2) - 1)
