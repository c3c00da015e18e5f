"""Correlated residuals with N × N matrices, in the user's own parameters. It shares no code."""

import itertools

import numpy as np
import pandas as pd
from scipy import linalg, optimize

from oracles.clusters import _floor, _nested, _power
from oracles.dense import columns, entries


class Correlated:
    """The model y ~ x on columns y, x, g, t and perhaps w, with residuals of a `kind` within g.

    Each of the `terms` is a factor's name, and then any columns besides an intercept. The
    parameters are in the order of `Fit.components`.
    """

    def __init__(self, data, kind, terms=(), by=None, reml=True, assumed=None, known=False):
        self.data, self.kind, self.reml, self.assumed, self.known = data, kind, reml, assumed, known
        self.y, self.x = data["y"].to_numpy(), np.column_stack([np.ones(len(data)), data["x"]])
        self.g, self.t = pd.factorize(data["g"])[0], data["t"].to_numpy(float)
        self.same, self.weights = (
            self.g[:, None] == self.g,
            np.asarray(data.get("w", 1 + 0 * self.t)),
        )
        self.level = np.unique(
            data["t" if kind == "us" else by] if by or kind == "us" else 0 * self.t,
            return_inverse=True,
        )[1]
        self.count, self.has_rho = self.level.max() + 1, kind != "us" and assumed is None
        self.size = (
            len(entries(self.count)) if kind == "us" else self.count * (not known) + self.has_rho
        )
        self.codes = [pd.factorize(data[name], sort=True)[0] for name, *_ in terms]
        self.z = [
            columns(data[name], 1 + 0 * self.t, *(data[c] for c in rest)) for name, *rest in terms
        ]

    def residual(self, theta):
        own, roots = theta[: self.size], self.weights**-0.5
        if self.kind == "us":
            matrix = _symmetric(own, self.count)[np.ix_(self.level, self.level)]
        else:
            rho, lags = own[-1] if self.has_rho else self.assumed, np.abs(self.t[:, None] - self.t)
            matrix = rho ** (lags if self.kind == "ar1" else 1 - np.eye(len(lags)))
            roots = roots if self.known else roots * np.sqrt(own[self.level])
        return matrix * self.same * np.outer(roots, roots)

    def effects(self, theta):
        """Each term's covariance."""
        ends = self.size + np.cumsum([0, *(len(entries(len(z))) for z in self.z)])
        return [
            _symmetric(theta[a:b], len(z)) for a, b, z in zip(ends, ends[1:], self.z, strict=False)
        ]

    def v(self, theta):
        pairs = zip(self.z, self.effects(theta), strict=True)
        return self.residual(theta) + sum(
            np.einsum("anl,ab,bml->nm", z, s, z, optimize=True) for z, s in pairs
        )

    def loglik(self, theta):
        root = linalg.cho_factor(self.v(theta))
        q, (n, p) = linalg.cho_solve(root, self.x), self.x.shape
        u = self.y - self.x @ np.linalg.solve(self.x.T @ q, q.T @ self.y)
        value = (n - p * self.reml) * np.log(2 * np.pi) + 2 * np.log(root[0].diagonal()).sum()
        value += self.reml * np.linalg.slogdet(self.x.T @ q)[1] + u @ linalg.cho_solve(root, u)
        return -value / 2

    def best_loglik(self, start, free=None):
        """The maximum near a start inside the space, moving only the `free` parameters."""
        free = np.arange(len(start)) if free is None else np.asarray(free)

        def objective(values):
            theta = np.array(start, float)
            theta[free] = values
            with np.errstate(invalid="ignore"):
                if min((np.linalg.eigvalsh(s)[0] for s in self.effects(theta)), default=0) < 0:
                    return 1e10
                try:
                    return -self.loglik(theta)
                except (np.linalg.LinAlgError, ValueError):
                    return 1e10

        return -optimize.minimize(objective, np.array(start)[free], method="SLSQP", tol=1e-11).fun

    def at(self, theta):
        """Set V's slopes `parts`, V⁻¹, P, β, V⁻¹û as `r`, G and the observed information."""
        self.theta = theta = np.asarray(theta, float)
        steps = 1e-5 * np.diag(np.maximum(np.abs(theta), 0.01))
        self.parts = np.array(
            [(self.v(theta + h) - self.v(theta - h)) / (2 * h.sum()) for h in steps]
        )
        self.inverse = np.linalg.inv(self.v(theta))
        self.q = self.inverse @ self.x
        self.beta_covariance = np.linalg.inv(self.x.T @ self.q)
        self.beta = self.beta_covariance @ self.q.T @ self.y
        self.r = self.inverse @ (self.y - self.x @ self.beta)
        self.p = self.inverse - self.reml * self.q @ self.beta_covariance @ self.q.T
        self.information = np.einsum("jab,kba->jk", self.p @ self.parts, self.p @ self.parts) / 2
        return self

    def observed_information(self):
        steps = np.diag(0.01 / np.sqrt(self.information.diagonal()))
        signs = list(itertools.product((1, -1), repeat=2))
        out = np.empty_like(self.information)
        for j, k in entries(len(steps)):
            a, b = steps[j], steps[k]
            change = sum(s * u * self.loglik(self.theta + s * a + u * b) for s, u in signs)
            out[j, k] = out[k, j] = -change / (4 * a.sum() * b.sum())
        return out

    def root(self):
        """S with SS' = R: Cholesky's in the order of time, or for cs that of the symmetric root."""
        matrix, order = self.residual(self.theta), np.argsort(self.t, kind="stable")
        if self.kind == "cs":
            sizes = np.sqrt(matrix.diagonal())
            return sizes[:, None] * _power(matrix / np.outer(sizes, sizes), 0.5)
        out = np.empty_like(matrix)
        out[np.ix_(order, order)] = np.linalg.cholesky(matrix[np.ix_(order, order)])
        return out

    def robust(self):
        """The robust covariances of the components and of the coefficients, inside the space."""
        factors, tops = sorted([*self.codes, self.g], key=np.max), []
        for factor in factors:
            tops += [] if any(_nested(factor, top) for top in tops) else [factor]
        bread = np.linalg.inv(_floor(self.observed_information(), self.information, 1 / 3))
        meat, sandwich, half = 0.0, 0.0, _power(self.beta_covariance, 0.5, 0.0)
        units = [self._subjects(), *map(self._levels, range(len(self.z)))]
        for n in range(1, len(tops) + 1):
            for chosen in itertools.combinations(tops, n):
                codes = np.unique(np.array(chosen), axis=1, return_inverse=True)[1].ravel()
                for cluster in np.unique(codes):
                    parts = [self._part(codes == cluster, codes, *each) for each in units]
                    score, w, a = (sum(each) for each in zip(*parts, strict=True))
                    pull = half @ _power(np.eye(2) - half @ a @ half, -0.5) @ half @ w
                    meat += (-1) ** (n + 1) * np.outer(score, score)
                    sandwich += (-1) ** (n + 1) * np.outer(pull, pull)
        components = _floor(bread @ meat @ bread, np.linalg.inv(self.information), 0.5)
        return components, _floor(sandwich, self.beta_covariance, 1.0)

    def _subjects(self):
        """The residual as a term: its codes, its parameters, their rows' leverages, and R."""
        residual, root = self.residual(self.theta), self.root()
        marks = np.ones((self.size, len(self.y)))
        if self.kind != "us" and not self.known:
            marks[: self.count] = self.level == np.arange(self.count)[:, None]
        if self.has_rho:
            whitened = np.linalg.solve(root, np.linalg.solve(root, self.parts[self.size - 1]).T)
            # An innovation brings its entries with all the earlier ones. Under cs, rows are alike.
            earlier = 1 + np.sign(self.t[:, None] - self.t) * (self.kind == "ar1")
            marks[-1] = (whitened**2 * earlier).sum(axis=1)
        shares = marks * np.diag(root.T @ self.p @ root) ** 2
        return self.g, range(self.size), shares / shares.sum(axis=1, keepdims=True), residual

    def _levels(self, t):
        """The same for a random term, with a level's leverage spread over its rows."""
        z, codes = self.z[t], self.codes[t]
        first = self.size + sum(len(entries(len(other))) for other in self.z[:t])
        h = np.einsum("anl,bnl->lab", z, self.p @ z)
        weights = np.array([np.trace(m @ m) for m in np.linalg.solve(h.sum(axis=0), h)])
        shares = np.tile(
            (weights / weights.sum() / np.bincount(codes))[codes], (len(entries(len(z))), 1)
        )
        part = np.einsum("anl,ab,bml->nm", z, self.effects(self.theta)[t], z, optimize=True)
        return codes, range(first, first + len(shares)), shares, part

    def _part(self, rows, clustering, codes, parameters, shares, covariance):
        """What one term gives a cluster of these rows: a score for σ, w and a."""
        score, parameters = np.zeros(len(self.theta)), list(parameters)

        def of_rows(own, r, p):
            pull = np.outer(r[own], r[own]) - p[np.ix_(own, own)]
            return np.tensordot(self.parts[parameters][:, own][:, :, own], pull, 2) / 2

        if _nested(codes, clustering):
            kept = 1 - np.minimum(shares[:, rows].sum(axis=1), 0.5)
            score[parameters] = of_rows(rows, self.r, self.p) / kept
            left = self.q[rows].T @ covariance[np.ix_(rows, rows)]
            return score, left @ self.r[rows], left @ self.q[rows]
        for i in np.flatnonzero(rows):
            own, c = codes == codes[i], self.p[i] / self.p[i, i]
            after = self.r - c * self.r[i], self.p - np.outer(c, self.p[i])
            score[parameters] += of_rows(own, self.r, self.p) - of_rows(own, *after)
        return score, np.zeros(2), np.zeros((2, 2))


def _symmetric(values, k):
    out = np.zeros((k, k))
    for (a, b), value in zip(entries(k), values, strict=True):
        out[a, b] = out[b, a] = value
    return out
