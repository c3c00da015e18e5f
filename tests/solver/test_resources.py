"""Memory and threads."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused
from threadpoolctl import threadpool_limits

import poquim
from poquim._common import memory, stacks
from poquim._solver import structure
from poquim._solver.projection import rows as by_rows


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


@pytest.mark.parametrize("formula", ["y ~ x + (1|a) + (1|b)", "y ~ x + (1|a) + (x|b)"])
def test_threads_and_chunks_change_nothing(formula, monkeypatch):
    rng, rows = np.random.default_rng(0), 6000
    data = {"a": rng.integers(1500, size=rows), "b": rng.integers(300, size=rows)}
    data["x"] = rng.normal(size=rows)
    noise, first, second = rng.exponential(size=(3, rows))
    data["y"] = noise + first[data["a"]] + second[data["b"]] + data["x"] * noise[data["b"]]
    alone = poquim.fit(formula, data).vcov(fixed=True)
    monkeypatch.setattr(by_rows, "ROWS_AT_ONCE", 500)
    monkeypatch.setattr(structure, "THREAD_ROWS", 500)
    monkeypatch.setattr(stacks, "CACHED", 0)
    with threadpool_limits(2):
        shared = poquim.fit(formula, data).vcov(fixed=True)
    assert_allclose(shared, alone, rtol=1e-8)


def test_a_dense_block_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    rng = np.random.default_rng(0)
    a, b = rng.integers([[3000], [2000]], size=(2, 90_000))
    given = "y ~ (1|a) + (1|b)", {"y": rng.normal(size=90_000), "a": a, "b": b}
    with refused(r"2,000 columns \(2,000 of 'b'\).*MB.*default solver does without"):
        poquim.fit(*given, solver="exact")
