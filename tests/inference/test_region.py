"""The region's limits, against closed forms and a dense oracle."""

from operator import itemgetter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from oracles.clusters import Clusters
from oracles.dense import Dense, columns
from oracles.random_designs import SHAPES, random_design
from oracles.region import Region
from scipy import stats
from shared.data import SLOPES, public
from shared.experiment import experiment
from shared.fits import PLATES, limits
from shared.herd import herd

import poquim
from poquim._inference.region.coordinates import release
from poquim._inference.region.limits import region_limits

DATA = experiment()


def normal_limits(fit, quantity):
    """The region's limits with C = G⁻¹ and c = z. Users get the profile's there."""
    analysis = fit._analysis
    quantities = [analysis.catalogue.quantity(quantity)]
    return region_limits(analysis, quantities, stats.norm.ppf(0.975), "gaussian")[0]


def test_a_mean_square_gets_its_exact_interval():
    # Equal known variances leave one mean square, on 7 degrees of freedom.
    y = 3 * np.random.default_rng(0).normal(size=8)
    fit = poquim.fit("y ~ (1|g)", {"y": y, "g": np.arange(8)}, known_variance=np.ones(8))
    exact = 7 * y.var(ddof=1) / stats.chi2.ppf([0.975, 0.025], 7) - 1
    assert_allclose(normal_limits(fit, "var(g)"), exact, rtol=1e-6)


def test_so_does_the_top_mean_square_of_a_balanced_design():
    data = public("lme4", "Dyestuff")
    square = 5 * data.groupby("Batch")["Yield"].mean().var()
    found = normal_limits(poquim.fit("Yield ~ (1|Batch)", data), "5 * var(Batch) + var(residual)")
    assert_allclose(found, 5 * square / stats.chi2.ppf([0.975, 0.025], 5), rtol=1e-4)


def assert_limits(fit, oracle, functions, cov="robust", **options):
    """Where the oracle's plain steps settle, as most must, they give the same limits.

    Beyond a variance, a limit may instead be the farther one of a lower level.
    """
    found = fit.confint(list(functions), cov=cov).to_numpy()
    expected = [[oracle.limit(f, side, **options) for side in (-1, 1)] for f in functions.values()]
    beyond = (found[:, 2:] - expected) * [-1, 1] / (found[:, 3:] - found[:, 2:3])
    assert np.mean(np.abs(beyond) < 1e-3) >= 0.75 and not (beyond < -1e-3).any()
    assert not (beyond[[name.startswith("var") for name in functions]] > 1e-3).any()


def each_component(fit):
    return {name: itemgetter(j) for j, name in enumerate(fit.components.index[:4])}


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES, 200)))
def test_random_designs(seed, shape):
    formula, data, method, model = random_design(seed, shape)
    fit = poquim.fit(formula, data, method)
    clusters = Clusters(model.at(fit.components))
    oracle = Region(model, clusters.components, clusters.calibration)
    assert_limits(fit, oracle, each_component(fit), correlations=False)
    if "x" not in shape and "w" not in shape:
        assert_limits(fit, oracle, {"icc(a)": lambda s: s[1] / s.sum()})


@pytest.mark.parametrize("option", ["weights", "known_variance", "residual_by"])
def test_other_residuals(option):
    data, known = DATA.assign(s=np.arange(240) % 3 > 0), option == "known_variance"
    given = {"weights": "v", "known_variance": 1 / data["v"], "residual_by": "s"}[option]
    fit = poquim.fit("y ~ (1|g) + (1|h)", data, **{option: given})
    roots = np.ones(240) if option == "residual_by" else np.sqrt(data["v"].to_numpy())
    terms, by = (
        [columns(data[g], roots) for g in "gh"],
        data["s"] if option == "residual_by" else None,
    )
    model = Dense(data["y"] * roots, roots[:, None], terms, residual_by=by)
    clusters = Clusters(model.at([*[1.0] * known, *fit.components]), known)
    oracle = Region(model, clusters.components, clusters.calibration, known)
    assert_limits(fit, oracle, each_component(fit))


def test_quantities_of_both_kinds():
    fit = poquim.fit("y ~ x + (1|g)", DATA)
    model = Dense(DATA["y"], np.c_[np.ones(240), DATA["x"]], [columns(DATA["g"])])
    clusters, order = Clusters(model.at(fit.components)), [2, 3, 0, 1]
    joint = fit.vcov(fixed=True).to_numpy()[np.ix_(order, order)]

    def calibration(d):
        own = d[:2] @ joint[:2, :2] @ d[:2]
        share, (degrees, skew) = (
            own / (own + d[2:] @ joint[2:, 2:] @ d[2:]),
            clusters.calibration(d[:2]),
        )
        fixed = fit.test(f"{d[2]} * coef(Intercept) + {d[3]} * coef(x) = 0").df_denominator
        return 1 / (share / degrees + (1 - share) / fixed), skew * share**1.5

    spread = DATA["x"].var()
    functions = {
        "coef(x) / sqrt(var(g) + var(residual))": lambda s: s[3] / np.sqrt(s[0] + s[1]),
        "r2(conditional)": lambda s: 1 - s[0] / (s[0] + s[1] + spread * s[3] ** 2),
    }
    assert_limits(fit, Region(model, joint, calibration), functions)


@pytest.mark.parametrize("method", ["reml", "ml"])
def test_relatives_take_their_skew_from_the_third_moment(method):
    table, a, data = herd()
    data = data.drop_duplicates("animal")
    fit = poquim.fit(
        "y ~ (1|animal) + (1|pen)", data, method, related={"animal": poquim.pedigree(table)}
    )
    z = np.linalg.cholesky(a)[data["animal"] - 1][None]
    model = Dense(data["y"], np.ones((len(data), 1)), [z, columns(data["pen"])], method == "reml")
    given = model.at(fit.components), np.linalg.inv(model.g), lambda d: (np.inf, 0.0)
    found = [normal_limits(fit, name)[1] for name in fit.components.index]
    matched, plain = (
        [Region(*given, related=related).limit(itemgetter(j), 1) for j in range(3)]
        for related in (True, False)
    )
    assert_allclose(found, matched, rtol=2e-3)
    assert not np.allclose(found, plain, rtol=0.05)


@pytest.mark.parametrize(("seed", "shape"), list(enumerate(SHAPES, 400)))
def test_limits_do_not_depend_on_order_units_or_coding(seed, shape):
    formula, data, method, _ = random_design(seed, shape)
    fit = poquim.fit(formula, data, method)
    names = ["var(residual)", "icc(a)", "r2(conditional)", fit.components.index[-1]]
    expected = fit.confint(names)[["lower", "upper"]].to_numpy()
    # Independent effects are another model once their covariate is shifted.
    moved = data.assign(x=data["x"] + 7 * ("||" not in shape), y=-30 * data["y"] + 100)
    reordered = "y ~ " + " + (".join(["x", *shape.removeprefix("(").split(" + (")[::-1]])
    other = poquim.fit(reordered, moved.sample(frac=1, random_state=0), method)
    found = other.confint(names)[["lower", "upper"]].to_numpy() / [[900], [1], [1], [900]]
    assert_allclose(found, expected, rtol=2e-3, atol=1e-5)


def test_shares_do_not_depend_on_the_coding_of_a_slope(sleep):
    names = ["icc(Subject)", "r2(marginal)", "r2(conditional)"]
    expected = poquim.fit(SLOPES, sleep).confint(names)
    moved = poquim.fit(SLOPES, sleep.assign(Days=2000 - 24 * sleep["Days"]))
    assert_allclose(moved.confint(names), expected, rtol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_shares_do_not_depend_on_the_coding_of_a_slope_whose_variance_can_be_zero(seed):
    rng, g, x = np.random.default_rng(seed), np.arange(100) // 5, np.arange(100) % 5 - 2.0
    y = 0.5 * rng.normal(size=20)[g] + rng.normal(0.3, 0.1, 20)[g] * x + rng.normal(size=100)
    found = []
    for origin, unit in ((0, 1), (2000, -12), (8000, 8000)):
        fit = poquim.fit("y ~ x + (x|g)", {"y": y, "x": origin + unit * x, "g": g})
        at = origin + unit
        between = f"var(g) + {2 * at} * cov(g, Intercept, x) + {at**2} * var(g, x)"
        found.append(fit.confint(["icc(g)", "r2(conditional)", between]).to_numpy())
    assert_allclose(found[1:], [found[0]] * 2, rtol=2e-3, atol=1e-5)


def noise_fitted_with_slopes(seed):
    g, x = np.arange(100) // 5, np.arange(100) % 5 - 2.0
    y = np.random.default_rng(seed).normal(size=100)
    model = Dense(y, np.c_[np.ones(100), x], [columns(g, np.ones(100), x)])
    return poquim.fit("y ~ x + (x|g)", {"y": y, "x": x, "g": g}), model


@pytest.mark.parametrize("seed", range(4))
def test_in_a_balanced_design_the_released_estimate_is_the_moment_estimate(seed):
    fit, model = noise_fitted_with_slopes(seed)
    x, analysis = model.x[:5], fit._analysis
    lines, squares = np.linalg.lstsq(x, model.y.reshape(20, 5).T)[:2]
    residual = squares.sum() / 60
    between = np.cov(lines) - residual * np.linalg.inv(x.T @ x)
    assert np.linalg.eigvalsh(between)[0] < 0
    released = fit.components + analysis.to_components @ release(analysis.point)
    assert_allclose(released, [residual, *between[np.triu_indices(2)]], atol=1e-5)


def test_a_variance_that_a_singular_fit_raised_is_not_taken_for_evidence():
    fit, model = noise_fitted_with_slopes(113)
    clusters = Clusters(model.at(fit.components))
    oracle = Region(model, clusters.components, clusters.calibration)
    assert_limits(fit, oracle, {"var(residual)": itemgetter(0)}, correlations=False)
    oracle.centres = [0.0]
    assert oracle.limit(itemgetter(3), -1, correlations=False) > 0
    assert limits(fit, "var(g, x)")[0] == 0 and fit.test("var(g, x) = 0").p_value > 0.025


def test_a_limit_does_not_depend_on_the_other_quantities():
    names = ["icc(plate)", "var(sample)", "sd(plate) / coef(Intercept)", "reliability(plate)"]
    alone = pd.concat([PLATES.confint(name) for name in names])
    assert_allclose(PLATES.confint(names), alone, rtol=1e-9)


def test_an_extreme_inside_the_region_is_found():
    lower, upper = limits(PLATES, "var(plate)")
    assert lower < 0.6 < upper
    assert_allclose(limits(PLATES, "(var(plate) - 0.6)^2"), [0, (upper - 0.6) ** 2], rtol=1e-4)
    noise = DATA.assign(x=np.random.default_rng(3).normal(size=240))
    fit = poquim.fit("y ~ x + (1|g)", noise)
    assert fit.test("coef(x) = 0").p_value > 0.2 and limits(fit, "r2(marginal)")[0] == 0


def test_past_a_pole_a_limit_is_infinite():
    fit = poquim.fit("y ~ (1|g)", DATA.assign(y=DATA["y"] - DATA["y"].mean() + 0.1))
    assert np.prod(limits(fit, "coef(Intercept)")) < 0 < fit.coefficients.item()
    lower, upper = limits(fit, "sd(g) / coef(Intercept)")
    assert 0 < lower < upper == np.inf
    assert_allclose(limits(fit, "exp(-sd(g) / coef(Intercept))"), [0, np.exp(-lower)], rtol=1e-4)


def test_a_covariance_is_covered_where_its_variances_can_be_zero():
    """Clipped along with its variances, it would be covered about half the time."""
    rng, g, x, covered = np.random.default_rng(0), np.arange(100) // 5, np.arange(100) % 5, []
    for _ in range(40):
        a, b = rng.normal(size=(2, 20))
        y = 0.5 * a[g] + 0.1 * (0.8 * a + 0.6 * b)[g] * x + rng.normal(size=100)
        fit = poquim.fit("y ~ x + (x|g)", {"y": y, "x": x, "g": g})
        found = fit.confint(["cov(g, Intercept, x)", "cov(g, Intercept, x) / var(residual)"])
        covered.append((found["lower"] < 0.04) & (found["upper"] > 0.04))
    assert np.mean(covered, axis=0).min() >= 0.9


@pytest.mark.parametrize("cov", ["robust", "gaussian"])
@pytest.mark.parametrize(("origin", "unit"), [(0, 8766), (20_000, 1)])
def test_a_share_is_the_same_for_ages_in_hours_or_as_dates(cov, origin, unit):
    data, formula = public("nlme", "Orthodont"), "distance ~ age + (age | Subject)"
    fits = [poquim.fit(formula, d) for d in (data, data.assign(age=origin + unit * data["age"]))]
    assert_allclose(*(limits(fit, "icc(Subject)", cov=cov) for fit in fits), rtol=2e-3)


def test_a_deviation_at_zero_does_not_hide_the_rest_of_a_sum():
    fit = poquim.fit("Yield ~ (1|Batch)", public("lme4", "Dyestuff2"))
    assert fit.components["var(Batch)"] == 0
    for rest in ("sd(residual)", "coef(Intercept)"):
        estimate, _, lower, _ = fit.confint(rest).iloc[0]
        assert estimate - limits(fit, f"{rest} + sd(Batch)")[0] > 0.6 * (estimate - lower)


def test_a_root_or_a_log_ends_where_its_argument_is_zero():
    lower, upper = limits(PLATES, "var(sample)")
    assert lower < 3 < PLATES.components["var(sample)"]
    assert_allclose(limits(PLATES, "log(var(sample) - 3)"), [-np.inf, np.log(upper - 3)], 1e-4)
    assert_allclose(limits(PLATES, "1 + sqrt(var(sample) - 3)"), [1, 1 + (upper - 3) ** 0.5], 1e-4)
    same = [PLATES.test(text).p_value for text in ("log(var(sample) - 2) = 0", "var(sample) = 3")]
    assert same[0] == pytest.approx(same[1], rel=1e-3)


def test_a_variance_far_below_normal_theorys_still_has_an_interval_on_both_sides():
    scores = [9, 6, 8, 7, 10, 6, 2, 1, 4, 1, 5, 2, 5, 3, 6, 2, 6, 4, 8, 2, 8, 6, 9, 7]
    data = {"y": scores, "subject": np.arange(24) % 6, "rater": np.arange(24) // 6}
    fit = poquim.fit("y ~ (1|subject) + (1|rater)", data)
    estimate, se, lower, upper = fit.confint("var(rater)", cov="poquim").iloc[0]
    assert se < 0.1 * fit.vcov("gaussian").iloc[2, 2] ** 0.5
    assert estimate - 2 * se < lower < estimate - se and upper < estimate + 6 * se
