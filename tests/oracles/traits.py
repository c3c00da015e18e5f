"""The dense model of several traits, and small herds to fit it to."""

import numpy as np
import pandas as pd
from scipy import optimize

from oracles.dense import Dense, covariance_parts, entries
from oracles.pedigrees import random_parents, relationships


def root_of(matrix):
    """A matrix whose product with its transpose is this one: Cholesky's, if there is one."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] > 1e-8:
        return np.linalg.cholesky(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0))


class DenseTraits(Dense):
    """The traits `y` (records, k), with NaN for a missing value, and the columns `x` for each.

    A term is (codes, root, columns): each record's member, a root of the members' relationships,
    and the records' columns (c, records). Each trait has an effect on each column.
    """

    def __init__(self, y, x, terms, reml=True, weights=None):
        y = np.asarray(y, float)
        self.records, self.traits = np.nonzero(~np.isnan(y))
        self.y, self.reml = y[self.records, self.traits], reml
        self.own = self.traits == np.arange(y.shape[1])[:, None]
        self.x = np.hstack([x[self.records] * own[:, None] for own in self.own])
        spread = np.ones(len(y)) if weights is None else np.asarray(weights) ** -0.5
        residual = (np.arange(len(y)), np.eye(len(y)), [spread])
        self.z = [self._columns(*term) for term in (residual, *terms)]
        self.parts = covariance_parts(self.z)

    def _columns(self, codes, root, columns):
        rows = root[np.asarray(codes)[self.records]]
        values = np.asarray(columns)[:, self.records]
        return np.array([rows * (own * each)[:, None] for own in self.own for each in values])

    def matrices(self, values, halved=False):
        """Each term's symmetric matrix of the values, the residual's first. A slope is `halved`."""
        values, out = iter(values), [np.zeros((len(z), len(z))) for z in self.z]
        for matrix in out:
            for a, b in entries(len(matrix)):
                matrix[a, b] = matrix[b, a] = next(values) / (2 if halved and a != b else 1)
        return out

    def best_loglik_of_rank_one(self, start):
        """The maximum for two traits and one term, whose correlation is 1."""

        def objective(values):
            p, q, r, *loadings = values
            a, b = np.abs(loadings)
            return -self.loglik([p * p, p * q, q * q + r * r, a * a, a * b, b * b])[0]

        return -optimize.minimize(objective, np.sqrt(np.abs(start.iloc[[0, 1, 2, 3, 5]]))).fun

    def effects(self, t, root):
        """Term t's predicted effects and their error variances, each (members, effects)."""
        sigma, z = self.matrices(self.sigma)[t], self.z[t]
        with_y = np.einsum("ab,ml,bnl->man", sigma, root, z, optimize=True)
        projection = self.inverse - self.q @ self.beta_covariance @ self.q.T
        prior = np.outer((root**2).sum(axis=1), sigma.diagonal())
        return with_y @ projection @ self.y, prior - (with_y @ projection * with_y).sum(axis=-1)


def relatives(kind, count, rng):
    """What `related` takes for members numbered from 1, and their relationship matrix."""
    ids = np.arange(1, count + 1)
    if kind == "pedigree":
        parents = random_parents(count, rng)
        table = pd.DataFrame({"id": ids, "sire": parents[0] + 1, "dam": parents[1] + 1})
        return table, relationships(parents)
    if kind == "kinship":
        calls = rng.binomial(2, 0.4, (count, count // 2)) - 0.8
        matrix = calls @ calls.T / (0.48 * calls.shape[1])
        return pd.DataFrame(matrix, ids, ids), matrix
    return None, np.eye(count)
