"""The paper's estimator, against enumeration and its closed forms."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.dense import Dense, columns
from scipy import sparse
from shared.balanced import example_2, one_way
from shared.data import CROSSED, SLOPES
from shared.expect import refused, warned

import poquim
from poquim._covariance.paper import multisets, quadruples

both_methods = pytest.mark.parametrize("method", ["reml", "ml"])


@pytest.fixture(params=["as tiny", "as large"])
def any_size(request, monkeypatch):
    """Enumeration needs small designs, so send them down the route of large ones too."""
    if request.param == "as large":
        monkeypatch.setattr(multisets, "CHUNK", 200)
        monkeypatch.setattr(quadruples, "CHUNK", 200)


def check_against_enumeration(fit, y, x, terms, method):
    *expected, classes = Dense(y, x, terms, method == "reml").at(fit.components).paper()
    found, size = fit.information("poquim"), np.sqrt(expected[0].diagonal())
    for ours, theirs in zip(
        (found.gaussian, found.observed, found.estimated), expected, strict=True
    ):
        assert_allclose((ours - theirs) / np.outer(size, size), 0, atol=1e-9)
    return classes


def unbalanced(seed, n=18):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {name: rng.integers(count, size=n) for name, count in {"a": 5, "b": 4, "c": 3}.items()}
    )
    data["x"] = rng.choice([-2, -1, 0, 0.3, 1, 1.7], n)
    effects = sum(rng.exponential(size=5)[data[name]] for name in "abc")
    return data.assign(
        one=1.0, y=effects + rng.normal(size=5)[data["a"]] * data["x"] + rng.exponential(size=n)
    )


@both_methods
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("groups", ["a", "a b", "a a:c", "a b c", "a b a:b"])
def test_random_intercepts(groups, seed, method, any_size):
    data = unbalanced(seed)
    fit = poquim.fit("y ~ x" + "".join(f" + (1|{g})" for g in groups.split()), data, method)
    terms = [columns(data.groupby(g.split(":")).ngroup()) for g in groups.split()]
    check_against_enumeration(fit, data["y"], data[["one", "x"]].to_numpy(), terms, method)


@both_methods
@pytest.mark.parametrize("seed", range(3))
def test_slopes_with_ties_zeros_and_negatives(seed, method, any_size):
    data = unbalanced(seed)
    fit = poquim.fit("y ~ x + (x||a) + (0 + x|b)", data, method)
    terms = [columns(data["a"]), columns(data["a"], data["x"]), columns(data["b"], data["x"])]
    check_against_enumeration(fit, data["y"], data[["one", "x"]].to_numpy(), terms, method)


@both_methods
@pytest.mark.parametrize("kind", ["membership", "signs", "kinship"])
def test_general_matrices(kind, method, any_size):
    data, rng = unbalanced(3, 16), np.random.default_rng(0)
    first, second = np.eye(5)[data["a"]], np.eye(5)[rng.integers(5, size=16)]
    z = {
        "membership": 0.7 * first + 0.3 * second,
        "signs": first - second,
        "kinship": np.linalg.cholesky(0.5 * first @ first.T + 0.5 * np.eye(16)),
    }[kind]
    x, litter = data[["one", "x"]].to_numpy(), columns(data["c"])
    fit = poquim.fit_matrices(data["y"], x, {"z": sparse.csc_matrix(z), "c": litter[0]}, method)
    check_against_enumeration(fit, data["y"], x, [z[None], litter], method)


def test_section_3_4_has_m_plus_2_classes():
    m, rng = 9, np.random.default_rng(1)
    data = pd.DataFrame(
        {"g": np.tile(np.arange(m), 2), "t": np.r_[np.zeros(m), rng.uniform(1, 3, m)], "one": 1.0}
    )
    data["y"] = (
        rng.normal(size=m)[data["g"]]
        + rng.normal(size=m)[data["g"]] * data["t"]
        + rng.normal(size=2 * m)
    )
    fit, terms = (
        poquim.fit("y ~ t + (t||g)", data),
        [columns(data["g"]), columns(data["g"], data["t"])],
    )
    assert (
        check_against_enumeration(fit, data["y"], data[["one", "t"]].to_numpy(), terms, "reml")
        == m + 2
    )
    chunks = quadruples.Columns(fit._analysis.point.structure).multisets(4)
    assert len({c for chunk in chunks for c in chunk.classes}) == m + 2


@pytest.mark.parametrize(("m", "n"), [(12, 4), (300, 3), (4, 60_000)])
def test_example_2(m, n):
    """The last case has more quadruples in a group than 64 bits can count."""
    y, fit = one_way(m, n)
    lam, variance = fit.components
    found = fit.information("poquim")
    assert_allclose(
        [found.observed, found.estimated],
        example_2(y, lam, variance / lam),
        rtol=1e-9 if n < 10 else 1e-6,
    )


def test_example_2_under_ml():
    m, n = 12, 4
    y, fit = one_way(m, n, "ml")
    lam, g, u = (
        fit.components.iloc[0],
        fit.components.iloc[1] / fit.components.iloc[0],
        y - y.mean(),
    )
    c, d, sums = 1 + g * n, g * n + 1 - g, u.sum(axis=1)
    rows, groups, t3 = (u**4).sum(), (sums**4).sum(), n * c**2 - (1 + g) ** 2
    observed = {
        (0, 1): (
            (1 - g) / (n + 1) * (sums**3).sum() + (g * n + (1 - g) * n / (n + 1)) * (u**3).sum()
        )
        / (2 * lam**3 * c**2),
        (0, 2): (sums**3).sum() / (2 * lam**2 * c**3),
        (1, 1): ((n - d**2) / (n**3 - 1) * (groups - rows) + d**2 * rows) / (4 * lam**4 * c**2),
        (1, 2): ((n + 1 - g) / (n**2 + n + 1) * (groups - rows) + d * rows) / (4 * lam**3 * c**3),
        (2, 2): groups / (4 * lam**2 * c**4),
    }
    estimated = {
        (0, 0): m * n / (lam * c),
        (1, 1): m
        * n
        / (2 * lam**2)
        * (1 + 1.5 * t3 / (n**3 - 1) * (d**2 - n) / c**2 - 1.5 * (d / c) ** 2 * (1 + g) ** 2),
        (1, 2): m
        * n
        / (2 * lam * c)
        * (1 - 1.5 * ((n + 1 - g) * t3 / (n**2 + n + 1) + d * (1 + g) ** 2) / c**2),
        # The paper prints this one without its minus sign.
        (2, 2): -m * n**2 / (4 * c**2),
    }
    found = fit.information("poquim")
    assert_allclose([found.observed[key] for key in observed], list(observed.values()), rtol=1e-9)
    assert_allclose(
        [found.estimated[key] for key in estimated], list(estimated.values()), rtol=1e-9
    )


@pytest.mark.parametrize(("m", "n"), [(7, 5), (40, 30)])
def test_example_1(m, n):
    rng = np.random.default_rng(2)
    y = rng.exponential(size=(m, 1)) + rng.laplace(size=n) + rng.normal(size=(m, n))
    fit = poquim.fit(
        "y ~ (1|v) + (1|w)", {"y": y.ravel(), "v": np.arange(m * n) // n, "w": np.arange(m * n) % n}
    )
    lam, u = fit.components.iloc[0], y - y.mean()
    g1, g2 = fit.components.iloc[1:] / lam
    c1, c2, whole = 1 / (1 + g1 * n), 1 / (1 + g2 * m), (1 + g1 + g2) ** 2
    t0 = 1 - (1 - c1) / n - (1 - c2) / m + (1 - c1 - c2) / (m * n)
    t1, t2 = (m - 1) * n * c1 / m, m * (n - 1) * c2 / n
    t3, t4 = (
        (n * (1 + g2 + g1 * n) ** 2 - whole) / (n**3 - 1),
        (m * (1 + g1 + g2 * m) ** 2 - whole) / (m**3 - 1),
    )
    a1, a2 = (n * t0**2 - t1**2) / (n * (n**3 - 1)), (m * t0**2 - t2**2) / (m * (m**3 - 1))
    s1 = (
        (t0**2 + a1 + a2) * (u**4).sum()
        - a1 * (u.sum(axis=1) ** 4).sum()
        - a2 * (u.sum(axis=0) ** 4).sum()
    )
    s2 = (
        2 * (m * n - 1)
        - 3 * m * n * t0**2 * (whole - t3 - t4)
        - 3 * (t1**2 * t3 * m + t2**2 * t4 * n)
    )
    found = fit.information("poquim")
    assert_allclose(
        [found.observed[0, 0], found.estimated[0, 0]],
        [s1 / (4 * lam**4), s2 / (4 * lam**2)],
        rtol=1e-9,
    )


def test_negative_variances_are_returned_and_reported(penicillin):
    fit = poquim.fit(CROSSED, penicillin)
    with warned(r'negative variance for var\(plate\).*cov="robust"'):
        assert fit.vcov("poquim").loc["var(plate)", "var(plate)"] < 0
    assert fit.confint("var(plate)", cov="poquim").iloc[0, 1:].isna().all()
    for statistic in ("lr", "wald"):
        with warned("negative variance"):
            assert np.isnan(fit.test("var(plate) = 1", "poquim", statistic).p_value)
    assert "negative variance for var(plate)" in fit.summary("poquim")


def test_correlated_terms_and_large_levels_are_refused(sleep):
    with refused(r'correlated effects such as \(1 \+ Days \| Subject\).*cov="robust"'):
        poquim.fit(SLOPES, sleep).vcov("poquim")
    rng = np.random.default_rng(0)
    data = {"y": rng.normal(size=3000), "x": rng.normal(size=3000), "g": np.arange(3000) % 10}
    with refused(r'largest level has 300 rows.*limit is 20,000,000.*cov="robust"'):
        poquim.fit("y ~ (x||g)", data).vcov("poquim")


def test_5000_subjects_with_10_visits_are_within_the_limit():
    rng = np.random.default_rng(0)
    g, x = np.arange(50_000) // 10, np.arange(50_000) % 10 / 9
    y = rng.normal(size=5000)[g] + rng.normal(size=5000)[g] * x + rng.normal(size=50_000)
    fit = poquim.fit("y ~ x + (x||g)", {"y": y, "x": x, "g": g})
    assert_allclose(np.diag(fit.vcov("poquim")), np.diag(fit.vcov("gaussian")), rtol=0.5)
