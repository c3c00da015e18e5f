"""Known sampling variances against metafor 3.8-1, and residual variances by group against nlme."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from shared.data import case_data, public, stored
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim

BY_GROUP = {name: case for name, case in stored("tables.json").items() if case["residual_by"]}
DATA = experiment()


@pytest.fixture
def bcg():
    names = {"Study": "trial", "BCGTB": "tpos", "NoVaccTB": "cpos", "Latitude": "ablat"}
    d = public("HSAUR", "BCG").rename(columns=names)
    treated, controls = d["BCGVacc"], d["NoVacc"]
    vi = 1 / d["tpos"] - 1 / treated + 1 / d["cpos"] - 1 / controls
    return d.assign(yi=np.log(d["tpos"] / treated * controls / d["cpos"]), vi=vi)


def test_the_bcg_trials(bcg):
    fit = poquim.fit("yi ~ 1 + (1|trial)", bcg, known_variance="vi")
    assert fit.components.to_dict() == pytest.approx({"var(trial)": 0.313243}, rel=1e-4)
    assert fit.loglik == pytest.approx(-13.4848, abs=1e-4)
    assert_allclose(fit.tidy("gaussian", intervals=False)["se"], [0.17978, 0.1664], rtol=3e-4)
    assert fit.heterogeneity[["Q", "df"]].tolist() == pytest.approx([152.233, 12], rel=1e-5)
    assert fit.confint("i2")["estimate"].item() == pytest.approx(0.9222, abs=1e-4)
    assert "Cochran's Q = 152.2 on 12 df" in fit.summary() and "var(residual)" not in fit.summary()
    on_latitude = poquim.fit("yi ~ ablat + (1|trial)", bcg, known_variance="vi")
    assert on_latitude.components.item() == pytest.approx(0.0763, abs=1e-4)


@pytest.mark.parametrize("factor", [1e-4, 1e5])
def test_known_variances_follow_the_units(bcg, factor):
    scaled = bcg.assign(yi=bcg["yi"] * factor, vi=bcg["vi"] * factor**2)
    fit, other = (poquim.fit("yi ~ (1|trial)", d, known_variance="vi") for d in (bcg, scaled))
    assert_allclose(other.confint() / factor**2, fit.confint(), rtol=1e-5)


def test_holding_the_residual_at_its_estimate_changes_no_other_estimate():
    formula = "y ~ x + (x|g) + (1|h)"
    weighted = poquim.fit(formula, DATA, weights=1 / DATA["v"])
    known = poquim.fit(formula, DATA, known_variance=DATA["v"] * weighted.components.iloc[0])
    assert_allclose(known.components, weighted.components[1:], rtol=1e-4)
    assert known.loglik == pytest.approx(weighted.loglik)


@pytest.mark.parametrize("name", BY_GROUP)
def test_residual_variances_by_group(name):
    case, data = BY_GROUP[name], case_data(BY_GROUP[name])
    fit = poquim.fit(case["formula"], data, residual_by=case["residual_by"])
    assert_allclose(
        fit.components[list(case["components"])], list(case["components"].values()), 1e-4
    )
    table = poquim.compare(poquim.fit(case["formula"], data), fit)
    assert table["statistic"].iloc[1] == pytest.approx(case["equal_variance_test"]["chisq"])


def test_the_equality_of_residual_variances_survives_heavy_tails():
    rng, g, rejected = np.random.default_rng(0), np.arange(240) // 6, []
    for _ in range(600):
        data = {"y": rng.normal(size=40)[g] + rng.standard_t(4, 240), "g": g, "f": g % 2}
        fit = poquim.fit("y ~ (1|g)", data, residual_by="f")
        lower, upper = fit.confint("var(residual, f=0) - var(residual, f=1)").iloc[0, 2:]
        normal = fit.test("var(residual, f=0) = var(residual, f=1)", "gaussian").p_value
        rejected.append([not lower < 0 < upper, normal < 0.05])
    robust, normal = np.mean(rejected, axis=0)
    assert robust < 0.09 and normal > 0.15


@pytest.mark.parametrize("options", [{"known_variance": "v"}, {"residual_by": "a"}])
def test_everything_else_works_with_them(options):
    fit = poquim.fit("y ~ x + (1|g)", DATA, "ml", **options)
    for cov in ("robust", "kurtosis"):
        assert (
            fit.confint("icc(g)", cov=cov)["lower"].item()
            > 0
            < 0.01 - fit.test("var(g) = 0", cov).p_value
        )
        assert np.isfinite(fit.information(cov).observed).all()
    assert fit.jackknife("var(g)").se == pytest.approx(fit.confint("var(g)")["se"].item(), rel=0.3)
    assert fit.test("var(g) = 0", statistic="wald").estimate == pytest.approx(
        fit.components["var(g)"], 1e-4
    )
    assert len(fit.plot("diagnostics").subfigs) == 4 and fit.moments["kurtosis"].notna().all()
    with refused("not defined for a model with"):
        fit.vcov("poquim")


@pytest.mark.parametrize("bad", [0, -1, np.inf])
def test_a_bad_sampling_variance_is_refused_with_its_row(bcg, bad):
    bcg.loc[4, "vi"] = bad
    with refused("must be positive and finite, but row 5"):
        poquim.fit("yi ~ (1|trial)", bcg, known_variance="vi")


def test_other_bad_input(bcg):
    with warned(r"1 of 13 rows were left out.*vi: 1"):
        poquim.fit(
            "yi ~ (1|trial)", bcg.assign(vi=bcg["vi"].mask(bcg["trial"] == 2)), known_variance="vi"
        )
    with refused("weights cannot be used with known_variance"):
        poquim.fit("yi ~ (1|trial)", bcg, known_variance="vi", weights="vi")
    with warned("look like inverse sampling variances.*known_variance"):
        poquim.fit("yi ~ (1|trial)", bcg, weights=1 / bcg["vi"])
    with refused("'lone' of 'b' have only one row"):
        poquim.fit("y ~ (1|g)", DATA.assign(b=["lone", *DATA["b"][1:]]), residual_by="b")
