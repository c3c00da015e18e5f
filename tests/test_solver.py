"""The blocked solver against dense algebra, and the optimiser against a dense optimiser."""

import itertools
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from conftest import SLOPES, refused, warned
from dense import Dense
from numpy.testing import assert_allclose
from random_designs import outcome
from scipy import sparse
from threadpoolctl import threadpool_limits

import poquim
from poquim._arrays import pack
from poquim._design.term import Term
from poquim._estimation import ascent
from poquim._solver import sampling, structure
from poquim._solver.point import Point

# Each term is a factor and a width. Factor a nests in b and b in c; d and e cross them.
SHAPES = ["a1", "a2 a1", "c2 a1 b2", "a2 d1 e2", "a2 a1 b1 c2 d2 z1", "z1"]


def random_terms(shape, rows, rng):
    a = rng.integers(rows // 2, size=rows)
    factors = {
        "a": a,
        "b": a // 2,
        "c": a // 6,
        "d": rng.integers(rows // 3, size=rows),
        "e": rng.integers(3, size=rows),
    }
    for name, width in ((term[0], int(term[1])) for term in shape.split()):
        if name == "z":
            z = sparse.csr_array(rng.normal(size=(rows, 5)) * (rng.random((rows, 5)) < 0.4))
            yield Term(name, ("z",), 5, np.eye(1), np.zeros(0), np.zeros((1, 0)), z)
        else:
            levels, codes = np.unique(factors[name], return_inverse=True)
            yield Term(
                name,
                tuple("uv"[:width]),
                len(levels),
                np.eye(width),
                codes,
                rng.normal(size=(width, rows)),
            )


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize(
    ("shape", "rows"),
    [*((shape, 50) for shape in SHAPES), *((shape, 330) for shape in SHAPES[2:5])],
)
def test_likelihood_blocks_and_derivatives(shape, rows, reml):
    """Under ML the covariances are singular, and the last is zero."""
    rng = np.random.default_rng(rows)
    terms, x, y = (
        list(random_terms(shape, rows, rng)),
        rng.normal(size=(2, rows)),
        rng.normal(size=rows),
    )
    roots = [rng.normal(size=(term.width, term.width if reml else 1)) for term in terms]
    roots[-1] *= reml
    sigma = np.concatenate([[0.7], *(pack(root @ root.T) for root in roots)])
    point = Point(structure.Problem(structure.Structure(x, terms), y, reml), sigma)
    z = [term.matrix.toarray().reshape(rows, term.width, -1).swapaxes(0, 1) for term in terms]
    entry = np.where(point.layout.is_variance, 1.0, np.sqrt(0.5))
    model = Dense(y, x.T, z, reml).at(sigma * entry)
    loglik, gradient = model.loglik(sigma * entry)
    assert point.loglik == pytest.approx(loglik, abs=1e-9)
    assert_allclose(point.slope.gradient, gradient * entry, atol=1e-8)
    moved = entry[:, None] * (model.parts @ model.inverse @ model.u)
    projection = model.inverse - model.q @ model.beta_covariance @ model.q.T
    assert_allclose(point.slope.information, moved @ projection @ moved.T / 2, atol=1e-7)
    for t, columns in enumerate(model.z):
        slopes = [pack(np.einsum("anl,bnl->abl", columns, b @ columns)) for b in model.b]
        assert_allclose(point.levels[t][1], entry[:, None, None] * slopes, atol=1e-9)
    for t, u in itertools.product(range(len(model.z)), repeat=2):
        whole = 0.7 * model.z[t].swapaxes(1, 2)[:, None] @ (model.p @ model.z[u])
        a, b = rng.integers(whole.shape[2:], size=(2000, 2)).T
        assert_allclose(point.blocks.pairs(t, u, a, b), whole[:, :, a, b], atol=1e-10)
        assert_allclose(point.blocks.outer(t, u, a[:5]), whole[:, :, a[:5]], atol=1e-10)


# The listed seeds have a second peak, or crawl along the boundary.
@pytest.mark.parametrize(
    "seed", [*range(25), 80, 220, 313, 341, 550, 655, 706, 817, 818, 886, 1001, 1075, 1650]
)
def test_random_designs_reach_the_best_likelihood(seed):
    assert outcome(seed)[0] == "reached"


def test_nested_factors_need_no_square_or_wide_array():
    rng, rows = np.random.default_rng(0), 60_000
    a = np.arange(rows) // 3
    data = {"y": rng.normal(size=rows) + rng.normal(size=rows)[a // 4], "a": a, "b": a // 4}
    tracemalloc.start()
    poquim.fit("y ~ (1|b/a)", data).vcov()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # A dense block for the 5,000 outer levels alone would take 200 MB.
    assert peak < 100e6


def test_threads_and_chunks_change_nothing(monkeypatch):
    rng, rows = np.random.default_rng(0), 6000
    data = {"a": rng.integers(1500, size=rows), "b": rng.integers(300, size=rows)}
    data["x"] = rng.normal(size=rows)
    noise, first, second = rng.exponential(size=(3, rows))
    data["y"] = noise + first[data["a"]] + second[data["b"]]
    alone = poquim.fit("y ~ x + (1|a) + (1|b)", data).vcov(fixed=True)
    for module in (structure, sampling):
        monkeypatch.setattr(module, "CHUNK", 1 << 13)
    with threadpool_limits(2):
        shared = poquim.fit("y ~ x + (1|a) + (1|b)", data).vcov(fixed=True)
    assert_allclose(shared, alone, rtol=1e-8)


def test_a_dense_block_too_large_for_memory_is_refused():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "y": rng.normal(size=900_000),
            "a": np.arange(900_000) % 300_001,
            "b": np.arange(900_000) // 3,
        }
    )
    with refused(r"300,000 columns.*'b: 300,000'.*GB.*Try fewer levels"):
        poquim.fit("y ~ (1|a) + (1|b)", data)


def test_a_failure_to_converge_is_never_hidden(sleep, monkeypatch):
    monkeypatch.setattr(ascent, "MOST_ITERATIONS", 1)
    with warned("did not converge"):
        fit = poquim.fit(SLOPES, sleep)
    assert not fit.converged and "The fit did not converge" in fit.summary(intervals=False)
    with warned("fit under .* did not converge"):
        fit.test("var(Subject) = 100")
    with warned("limit of var.* did not converge"):
        fit.confint("var(Subject)")
