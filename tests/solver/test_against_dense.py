"""Everything that the solver gives, against dense algebra, by every route through it."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense
from oracles.pedigrees import random_parents, relationships
from scipy import sparse

from poquim._common.arrays import dense
from poquim._common.symmetric import pack, pack_levels
from poquim._design.residuals.by_group import ByGroup
from poquim._design.term import Term
from poquim._solver import Problem, Solution, Structure
from poquim._solver.elimination import border_products
from poquim._solver.iterative import block, determinant, probes
from poquim._solver.planning import costs, graph, ordering
from poquim._solver.projection import forms

# Each term is a factor and a width. Factor a nests in b and b in c; d and e cross them. z is a
# general matrix, p a pedigree, and k a singular kinship matrix.
SHAPES = [
    "a1",
    "a2 a1",
    "c2 a1 b2",
    "a2 d1 e2",
    "a2 a1 b1 c2 d2 z1",
    "z1",
    "p1 a1 e2",
    "p2 e1",
    "k2 e1",
]


@pytest.fixture(params=["dense", "rounds", "mixed", "wide", "compiled", "iterative"])
def route(request, monkeypatch):
    """Dense algebra needs small designs, so send them down the routes of large ones too.

    The result names the solver. With a probe for each level, nothing is left to chance.
    """
    if request.param == "iterative":
        monkeypatch.setattr(probes, "FIRST_COUNT", 1000)
        monkeypatch.setattr(block, "TOLERANCE", 1e-14)
        monkeypatch.setattr(block, "PROBE_TOLERANCE", 1e-14)
        monkeypatch.setattr(determinant, "TOLERANCE", 1e-8)
    if request.param != "dense":
        monkeypatch.setattr(costs, "ROUND_COST", 1 if request.param == "rounds" else 3000)
        monkeypatch.setattr(costs, "LISTED_PAIR_COST", 0 if request.param == "rounds" else 3)
        monkeypatch.setattr(graph, "SMALL_BLOCK", 0)
        monkeypatch.setattr(ordering, "SPLIT_FACTOR", 1)
        monkeypatch.setattr(forms, "LOOKUP_COST", 0 if request.param == "rounds" else 20)
    if request.param in ("wide", "compiled", "iterative"):
        monkeypatch.setattr(border_products, "FEW_PAIRS", 0)
        monkeypatch.setattr(border_products, "FEW_ENTRIES", 0)
    if request.param == "compiled":
        monkeypatch.setattr(border_products, "WORTH_COMPILING", 0)
        monkeypatch.setattr(border_products, "FILLED", 0)
    return "iterative" if request.param == "iterative" else "exact"


def random_terms(shape, rows, rng):
    a = rng.integers(rows // 2, size=rows)
    factors = {"a": a, "b": a // 2, "c": a // 6}
    factors |= {"d": rng.integers(rows // 3, size=rows), "e": rng.integers(3, size=rows)}
    for name, width in ((term[0], int(term[1])) for term in shape.split()):
        values, effects = rng.normal(size=(width, rows)), tuple("uv"[:width])
        if name == "z":
            z = sparse.csr_array(rng.normal(size=(rows, 25)) * (rng.random((rows, 25)) < 0.06))
            yield Term(name, ("z",), 25, np.eye(1), np.zeros(0), np.zeros((1, 0)), z)
        elif name == "p":
            root = np.linalg.inv(np.linalg.cholesky(relationships(random_parents(rows, rng))))
            root = sparse.csr_array(root * (np.abs(root) > 1e-9))
            yield Term(name, effects, rows, np.eye(width), 2 * a, values, mendelian=root)
        elif name == "k":
            members, codes = np.unique(a, return_inverse=True)
            loadings = rng.normal(size=(len(members), 20)) / 4
            yield Term(name, effects, 20, np.eye(width), codes, values, loadings=loadings)
        else:
            levels, codes = np.unique(factors[name], return_inverse=True)
            yield Term(name, effects, len(levels), np.eye(width), codes, values)


def columns_of_units(term):
    z = dense(term.matrix).reshape(-1, term.width, term.levels).swapaxes(0, 1)
    return z if term.mendelian is None else z @ np.linalg.inv(term.mendelian.toarray())


@pytest.mark.parametrize(("reml", "groups"), [(True, 1), (False, 1), (True, 3)])
@pytest.mark.parametrize("shape", SHAPES)
def test_likelihood_blocks_and_derivatives(shape, reml, groups, route):
    """Under ML the last covariance is zero, and the others but a pedigree's are singular."""
    rng, rows = np.random.default_rng(50), 70
    terms = list(random_terms(shape, rows, rng))
    x, y, by = rng.normal(size=(2, rows)), rng.normal(size=rows), rng.integers(groups, size=rows)
    roots = [rng.normal(size=(t.width, t.width if reml or t.group == "p" else 1)) for t in terms]
    roots[-1] *= reml
    sigma = np.concatenate([[0.7, 1.3, 0.2][:groups], *(pack(root @ root.T) for root in roots)])
    residual = ByGroup(column="by", labels=("f", "g", "h"), codes=by) if groups > 1 else None
    point = Solution(Problem(Structure(x, terms, residual, solver=route), y, reml), sigma)
    entry = np.where(point.layout.is_variance, 1.0, np.sqrt(0.5))
    model = Dense(y, x.T, list(map(columns_of_units, terms)), reml, by).at(sigma * entry)
    loglik, gradient = model.loglik(sigma * entry)
    assert point.loglik == pytest.approx(loglik, abs=1e-9)
    assert_allclose(point.derivatives.gradient, gradient * entry, atol=1e-8)
    moved = entry[:, None] * (model.parts @ model.inverse @ model.u)
    projection = model.inverse - model.q @ model.beta_covariance @ model.q.T
    assert_allclose(point.derivatives.information, moved @ projection @ moved.T / 2, atol=1e-7)
    assert_allclose(point.information, model.g * np.outer(entry, entry), atol=1e-7)
    d = rng.normal(size=len(sigma))
    assert point.information_along(d) == pytest.approx(d * entry @ model.g @ (d * entry), rel=1e-4)
    slopes = -np.einsum("np,jnm,mq->pqj", model.q, model.parts, model.q) * entry
    assert_allclose(point.beta_information_slopes, slopes, atol=1e-8)
    for t, z in enumerate(model.z):
        slopes = [pack_levels(np.einsum("anl,bnl->abl", z, b @ z)) for b in model.b]
        assert_allclose(point.precision_slopes[t][1], entry[:, None, None] * slopes, atol=1e-9)
        assert_allclose(point.scores(t), model.u @ model.inverse @ z, atol=1e-9)
    for t, u in itertools.product(range(len(model.z)), repeat=2):
        whole = model.z[t].swapaxes(1, 2)[:, None] @ (model.p @ model.z[u])
        a, b = rng.integers(whole.shape[2:], size=(300, 2)).T
        assert_allclose(point.pairs(t, u, a, b), whole[:, :, a, b], atol=1e-10)
        assert_allclose(point.with_all_units(t, u, a[:5]), whole[:, :, a[:5]], atol=1e-10)
    for t, term in point.structure.terms.items() if all(t.is_factor for t in terms) else ():
        own = (model.p @ model.z[t])[:, np.arange(rows), term.codes]
        assert_allclose(point.with_own_level(t), own, atol=1e-10)


def test_a_pedigree_with_a_singular_covariance_keeps_four_digits(route):
    """Its zero eigenvalue has a stand-in, which cancels as well as divides."""
    rng, rows = np.random.default_rng(5), 70
    terms = list(random_terms("p2", rows, rng))
    x, y, root = rng.normal(size=(2, rows)), rng.normal(size=rows), rng.normal(size=(2, 1))
    sigma = np.append(0.7, pack(root @ root.T))
    point = Solution(Problem(Structure(x, terms, solver=route), y, True), sigma)
    entry = np.where(point.layout.is_variance, 1.0, np.sqrt(0.5))
    model = Dense(y, x.T, [columns_of_units(terms[0])]).at(sigma * entry)
    loglik, gradient = model.loglik(sigma * entry)
    assert point.loglik == pytest.approx(loglik, abs=1e-7)
    assert_allclose(point.derivatives.gradient, gradient * entry, atol=5e-4)
    assert_allclose(point.information, model.g * np.outer(entry, entry), rtol=5e-4, atol=1e-3)


@pytest.mark.parametrize("shape", SHAPES[:4])
def test_a_batch_of_responses_is_each_of_them(shape):
    rng, rows, count = np.random.default_rng(1), 60, 20
    terms = list(random_terms(shape, rows, rng))
    x, y = rng.normal(size=(2, rows)), rng.normal(size=(count, rows))
    roots = [rng.normal(size=(count, term.width, term.width)) for term in terms]
    sigma = np.hstack([rng.uniform(1, 2, (count, 1)), *(pack(root @ root.mT) for root in roots)])
    block = Solution(Problem(Structure(x, terms, many=True), y, True), sigma, rescale=True)
    one = Solution(Problem(Structure(x, terms), y[7], True), sigma[7], rescale=True)
    for read in (
        lambda point: point.loglik,
        lambda point: point.derivatives.information,
        lambda point: point.information,
        lambda point: point.row_precision,
        lambda point: point.with_own_level(1),
        lambda point: point.beta_information_slopes,
    ):
        assert_allclose(read(block)[7], read(one), atol=1e-9)
