"""The kurtosis covariance of a `Dense` model with correlated effects."""

import numpy as np

from oracles.dense import entries


def robust_with_full_tensors(model):
    """The method's tensor formulas, with all k⁴ entries."""

    def paired(t):
        return t + t.transpose(0, 2, 1, 3) + t.transpose(0, 2, 3, 1)

    def fourth(block):
        squared = np.einsum("aen,bfn->abefn", block, block)
        return np.einsum("abefn,cdghn->abcdefgh", squared, squared).reshape(len(block) ** 4, -1)

    r = [z.swapaxes(1, 2) @ model.inverse @ model.u for z in model.z]
    h = [np.einsum("anl,bnl->abl", z, model.p @ z) for z in model.z]
    b = [np.einsum("anl,jbnl->jabl", z, model.b[:, None] @ z) for z in model.z]
    m = np.block(
        [
            [
                fourth((z.swapaxes(1, 2)[:, None] @ model.p @ w).reshape(len(z), len(w), -1))
                for w in model.z
            ]
            for z in model.z
        ]
    )
    d = [
        np.einsum("al,bl,cl,dl", v, v, v, v) - paired(np.einsum("abl,cdl", w, w))
        for v, w in zip(r, h, strict=True)
    ]

    def covariance(d):
        solved, values, meat = (
            np.linalg.lstsq(m, np.concatenate(d, axis=None), rcond=1e-15)[0],
            iter(model.sigma),
            model.g.copy(),
        )
        for precision, slopes in zip(h, b, strict=True):
            k = len(precision)
            cumulant, solved, s = (
                solved[: k**4].reshape(k * k, -1),
                solved[k**4 :],
                np.zeros((k, k)),
            )
            for i, j in entries(k):
                s[i, j] = s[j, i] = next(values)
            normal = (np.einsum("ac,bd", s, s) + np.einsum("ad,bc", s, s)).reshape(k * k, -1)
            roots, axes = np.linalg.eigh(precision.sum(axis=2))
            ruler = np.kron(*[axes * np.sqrt(roots) @ axes.T] * 2)
            roots, axes = np.linalg.eigh(ruler @ (cumulant + normal) @ ruler)
            axes = np.linalg.solve(ruler, axes)
            cumulant = (axes * np.maximum(roots, 0) @ axes.T - normal).reshape((k,) * 4)
            meat += np.einsum("abcd,jabl,kcdl->jk", cumulant, slopes, slopes)
        return np.linalg.solve(model.g, np.linalg.solve(model.g, meat).T)

    pilot = covariance(d)
    return covariance(
        [
            each + 4 * paired(np.einsum("jk,jabl,kcdl->abcd", pilot, s, s))
            for each, s in zip(d, b, strict=True)
        ]
    )
