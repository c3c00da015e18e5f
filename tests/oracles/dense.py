"""The model with N × N matrices, straight from the definitions. It shares no code with poquim."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, optimize


def columns(groups, *covariates):
    """Z of one term as (k, N, L): an intercept, or the given covariates."""
    indicators = pd.get_dummies(np.asarray(groups)).to_numpy(float)
    return np.array(
        [indicators * np.asarray(c)[:, None] for c in covariates or [np.ones(len(groups))]]
    )


def entries(k):
    return list(itertools.combinations_with_replacement(range(k), 2))


def covariance_parts(terms):
    """Each V_j, from every term's Z (k, N, L)."""
    return np.array(
        [
            z[a] @ z[b].T if a == b else z[a] @ z[b].T + z[b] @ z[a].T
            for z in terms
            for a, b in entries(len(z))
        ]
    )


@dataclass
class Dense:
    y: np.ndarray
    x: np.ndarray
    terms: list
    reml: bool = True
    residual_by: np.ndarray | None = None

    def __post_init__(self):
        self.y = np.asarray(self.y, float)
        by = np.zeros(len(self.y)) if self.residual_by is None else np.asarray(self.residual_by)
        self.z = [*(np.eye(len(by))[None, :, by == level] for level in np.unique(by)), *self.terms]
        self.parts = covariance_parts(self.z)

    def at(self, components):
        """Set V, its inverse, P, β, the residuals û and each B_j."""
        self.sigma = np.asarray(components, float)
        self.v = np.tensordot(self.sigma, self.parts, 1)
        self.inverse = np.linalg.inv(self.v)
        self.q = self.inverse @ self.x
        self.beta_covariance = np.linalg.inv(self.x.T @ self.q)
        self.beta = self.beta_covariance @ self.q.T @ self.y
        self.u = self.y - self.x @ self.beta
        self.p = self.inverse - self.reml * self.q @ self.beta_covariance @ self.q.T
        self.b = self.p @ self.parts @ self.p / 2
        self.g = np.einsum("jab,kab->jk", self.b, self.parts)
        return self

    def loglik(self, components):
        """The log-likelihood and its gradient."""
        n, p = self.x.shape
        root = linalg.cho_factor(np.tensordot(components, self.parts, 1))
        inverse = linalg.cho_solve(root, np.eye(n))
        q = inverse @ self.x
        projection = inverse - q @ np.linalg.solve(self.x.T @ q, q.T)
        r = projection @ self.y
        value = (n - p * self.reml) * np.log(2 * np.pi) + 2 * np.log(root[0].diagonal()).sum()
        value += self.reml * np.linalg.slogdet(self.x.T @ q)[1] + self.y @ r
        pull = np.outer(r, r) - (projection if self.reml else inverse)
        return -value / 2, np.tensordot(self.parts, pull, 2) / 2

    def from_roots(self, roots):
        """Components, and their Jacobian, from the entries of triangular square roots."""
        values, blocks, start = [], [], 0
        for z in self.z:
            pairs, k = entries(len(z)), len(z)
            steps = np.zeros((len(pairs), k, k))
            for j, (a, b) in enumerate(pairs):
                steps[j, b, a] = 1.0
            root = np.tensordot(roots[start : start + len(pairs)], steps, 1)
            change = steps @ root.T + root @ steps.transpose(0, 2, 1)
            values += [(root @ root.T)[a, b] for a, b in pairs]
            blocks.append([change[:, a, b] for a, b in pairs])
            start += len(pairs)
        values[0] += 1e-9 * self.y.var()
        return np.array(values), linalg.block_diag(*blocks)

    def best_loglik(self, rng, starts=8, constraint=None):
        """The highest maximum found from several starts, perhaps with constraint(σ) = 0."""

        def objective(roots):
            components, jacobian = self.from_roots(roots)
            try:
                value, gradient = self.loglik(components)
            except np.linalg.LinAlgError:
                return 1e10, np.zeros_like(roots)
            return -value, -gradient @ jacobian

        best, size = -np.inf, len(self.parts)
        for i in range(starts):
            start = self.y.std() * rng.normal(size=size) * np.exp(rng.normal(size=size) * (i > 1))
            if constraint is None:
                found = optimize.minimize(objective, start, jac=True, method="BFGS")
            else:
                met = {"type": "eq", "fun": lambda roots: constraint(self.from_roots(roots)[0])}
                options = {"ftol": 1e-11, "maxiter": 300}
                found = optimize.minimize(
                    objective, start, jac=True, constraints=met, options=options
                )
                if not abs(met["fun"](found.x)) < 1e-7:
                    continue
            best = max(best, -found.fun)
        return best

    def paper(self):
        """Theorems 1 and 3 over all N⁴ quadruples: gaussian, observed, estimated, classes."""
        zs = [z[0] for z in self.z]
        lam, n = self.sigma[0], len(self.y)
        b = np.array([self.p / (2 * lam), *(lam / 2 * self.p @ z @ z.T @ self.p for z in zs[1:])])
        gaussian = 2 * np.einsum("jab,kba->jk", b @ self.v, b @ self.v)
        observed, estimated = np.zeros_like(gaussian), gaussian.copy()
        quadruples = _classes([np.einsum("al,bl,cl,dl->abcd", z, z, z, z) for z in zs], n)
        for i1, i2, i3, i4 in quadruples:
            c = b[:, i1, i2] @ b[:, i3, i4].T / len(i1)
            observed += c * (self.u[i1] * self.u[i2] * self.u[i3] * self.u[i4]).sum()
            estimated -= 3 * c * (self.v[i1, i3] * self.v[i2, i4]).sum()
        if not self.reml:
            cross, fixed = 0.0, self.x.T @ self.q
            for i1, i2, i3 in _classes([np.einsum("al,bl,cl->abc", z, z, z) for z in zs], n):
                c = self.q[i1].T @ b[:, i2, i3].T / len(i1)
                cross = cross + c * (self.u[i1] * self.u[i2] * self.u[i3]).sum()
            gaussian, estimated = (linalg.block_diag(fixed, m) for m in (gaussian, estimated))
            observed = np.block([[0 * fixed, cross], [cross.T, observed]])
        return gaussian, observed, estimated, len(quadruples)

    def kurtosis(self):
        """The kurtosis covariance of scalar terms, with every pair of levels in M."""
        zs = [z[0] for z in self.z]
        r = [z.T @ self.inverse @ self.u for z in zs]
        h = [np.einsum("nl,nl->l", z, self.p @ z) for z in zs]
        b = [np.einsum("nl,jnl->jl", z, self.b @ z) for z in zs]
        between = [[z.T @ self.p @ w for w in zs] for z in zs]
        m = np.array([[((block**2) ** 2).sum() for block in row] for row in between])
        d = np.array([(r[t] ** 4 - 3 * h[t] ** 2).sum() for t in range(len(zs))])
        inverse = np.linalg.inv(self.g)

        def covariance(d):
            self.kappa = np.maximum(np.linalg.solve(m, d), -2 * self.sigma**2)
            return (
                inverse
                @ (self.g + sum(k * c @ c.T for k, c in zip(self.kappa, b, strict=True)))
                @ inverse
            )

        pilot = covariance(d)
        out = covariance(d + [12 * np.sum(c * (pilot @ c)) for c in b])
        self.levels = r, h, b, m
        return out


def _classes(products, n):
    """The index tuples of each distinct non-zero vector of products."""
    vectors = np.stack([product.ravel() for product in products], axis=1).round(10) + 0.0
    distinct, which = np.unique(vectors, axis=0, return_inverse=True)
    order = np.argsort(which.ravel(), kind="stable")
    members = np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1])
    shape = (n,) * products[0].ndim
    return [np.unravel_index(m, shape) for m, v in zip(members, distinct, strict=True) if v.any()]
