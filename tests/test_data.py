"""Awkward data gives the clean result, or a message in terms of its columns."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from conftest import SLOPES, refused, warned
from numpy.testing import assert_allclose

import poquim

CLEAN = poquim.fit(SLOPES, poquim.datasets.load("sleepstudy"))


def assert_same(fit, other=CLEAN):
    assert fit.loglik == pytest.approx(other.loglik, abs=1e-8)
    assert_allclose(fit.components, other.components, rtol=1e-6)
    assert_allclose(fit.vcov(fixed=True), other.vcov(fixed=True), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "convert", [lambda d: d, pd.DataFrame.convert_dtypes, pl.from_pandas, pa.Table.from_pandas]
)
def test_one_mask_for_all_missing_values(sleep, convert):
    data = sleep.assign(x=np.sin(np.arange(180)), f=list("abc") * 60, unused=np.nan).astype(
        {"Subject": "Int64"}
    )
    for row, name in enumerate(["Reaction", "x", "Days", "Subject", "f"]):
        data[name] = data[name].where(data.index != 11 * row)
    formula = "Reaction ~ x + f + (Days|Subject)"
    with warned(r"5 of 180 rows were left out for missing values \(.*Days: 1"):
        fit = poquim.fit(formula, convert(data))
    assert fit.nobs == 175 and "5 of 180 rows" in fit.summary(intervals=False)
    assert_same(fit, poquim.fit(formula, data.drop(columns="unused").dropna()))
    assert list(fit.residuals.index[:2]) == [1, 2]


IDS = {
    "gaps": lambda s: s * 10**12,
    "past 53 bits": lambda s: s + 2**60,
    "unsigned": lambda s: s.astype("uint16"),
    "float": lambda s: s / 7,
    "string": lambda s: "s" + s.astype(str),
    "object": lambda s: s.astype(object).where(s % 2 == 0, s.astype(str)),
    "date": lambda s: pd.to_datetime(s, unit="D"),
    "unused levels": lambda s: pd.Categorical(s, categories=range(400, 0, -1)),
    "nullable": lambda s: s.astype("Int32"),
    "arrow": lambda s: s.astype(str).astype(pd.ArrowDtype(pa.string())),
}


@pytest.mark.parametrize("kind", IDS)
def test_ids_of_any_type_and_any_index(sleep, kind):
    data = sleep.assign(Subject=IDS[kind](sleep["Subject"])).sample(frac=1, random_state=0)
    data.index = data.index // 3
    before = data.copy(deep=True)
    fit = poquim.fit(SLOPES, data)
    assert_same(fit)
    assert_allclose(fit.predict(data), fit.fitted)
    assert len(fit.random_effects["Subject"]) == 18
    pd.testing.assert_frame_equal(data, before)


def test_polars_frames(sleep):
    frame = pl.from_pandas(sleep).with_columns(
        pl.col("Subject").cast(pl.String).cast(pl.Categorical)
    )
    assert_same(poquim.fit(SLOPES, frame))
    assert_same(poquim.fit(SLOPES, frame.lazy()))


def test_changing_the_frame_later_changes_no_result(sleep):
    fit = poquim.fit(SLOPES, sleep)
    sleep.iloc[:] = 0
    assert_allclose(fit.fitted, CLEAN.fitted)
    assert_same(fit)


@pytest.mark.parametrize(
    ("y_unit", "x_unit"), [(1e9, 1), (1e-9, 1), (1, 1e9), (1, 1e-9), (1e9, 1e-9)]
)
@pytest.mark.parametrize("bar", ["|", "||"])
def test_extreme_units(sleep, y_unit, x_unit, bar):
    formula = SLOPES.replace("|", bar)
    base = poquim.fit(formula, sleep).tidy()
    table = poquim.fit(
        formula, sleep.assign(Reaction=sleep["Reaction"] * y_unit, Days=sleep["Days"] * x_unit)
    ).tidy()
    power = np.where(table["kind"] == "component", 2, 1)
    slopes = table["term"].str.contains("Days") * np.where(
        table["term"].str.startswith("cov"), 1, power
    )
    for column in ("estimate", "se", "lower", "upper"):
        assert_allclose(table[column] / y_unit**power * x_unit**slopes, base[column], rtol=1e-4)


def test_large_offsets(sleep):
    formula = "Reaction ~ Days + (1|Subject)"
    base, fit = (
        poquim.fit(formula, sleep),
        poquim.fit(
            formula, sleep.assign(Reaction=sleep["Reaction"] + 1e9, Days=sleep["Days"] + 1e9)
        ),
    )
    assert_allclose(
        fit.tidy()[["estimate", "se"]][1:], base.tidy()[["estimate", "se"]][1:], rtol=1e-6
    )


def test_collinear_columns_are_dropped_and_named(sleep):
    data = sleep.assign(
        twice=2 * sleep["Days"] + 1e6, zero=0.0, same=0.1, last=np.cos(np.arange(180))
    )
    with warned("'zero', 'twice', 'same' were dropped"):
        fit = poquim.fit("Reaction ~ zero + Days + twice + same + last + (1|Subject)", data)
    expected = poquim.fit("Reaction ~ Days + last + (1|Subject)", data)
    pd.testing.assert_series_equal(fit.coefficients, expected.coefficients)
    assert_allclose(fit.predict(data), expected.fitted)


def test_labels_that_differ_only_in_case(sleep):
    sleep["Subject"] = sleep["Subject"].astype(str).replace({"308": "ann", "309": "Ann"})
    with warned("differ only in case.*'ann', 'Ann'"):
        assert_same(poquim.fit(SLOPES, sleep))


def stray(column):
    return column.astype(object).where(column.index != 6, "n.d.")


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        (SLOPES, lambda d: d.assign(Days=np.nan), "'Days' has no values"),
        (SLOPES, lambda d: d.assign(Days=None), "'Days' has no values"),
        (
            SLOPES,
            lambda d: d.assign(Days=d["Days"].replace(3, np.inf)),
            "'Days' has 18 infinite.*row 4",
        ),
        (
            SLOPES,
            lambda d: d.assign(Days=stray(d["Days"])),
            "'Days' should hold numbers, but row 7.*'n.d.'",
        ),
        (
            SLOPES,
            lambda d: d.assign(Reaction=stray(d["Reaction"]).astype(str)),
            "'Reaction'.*row 7",
        ),
        (
            SLOPES,
            lambda d: d.assign(Days=(d["Reaction"] / 7).astype(str)),
            "'Days' holds 180 different numbers stored as text",
        ),
        (
            SLOPES,
            lambda d: d.assign(Days=pd.to_datetime(d["Days"], unit="D")),
            "'Days' has type datetime",
        ),
        (SLOPES, lambda d: d[:0], "no rows"),
        (SLOPES, lambda d: d.to_numpy(), "must be a pandas, polars or Arrow table"),
        (SLOPES, lambda d: d.assign(Subject=1), "'Subject' has only one level"),
        ("Reaction ~ (1|row)", lambda d: d.assign(row=d.index), "'row' has one row in each level"),
        (
            "Reaction ~ (1|Subject) + (1|id)",
            lambda d: d.assign(id=-d["Subject"]),
            "'Subject' and 'id' divide the rows into the same",
        ),
        (
            "Reaction ~ factor(Subject) + (1|Subject)",
            lambda d: d,
            "each level of 'Subject'. Make it fixed or random",
        ),
        ("Reaction ~ factor(Subject) + (Days|Subject)", lambda d: d, "fixed or random, not both"),
        (
            SLOPES,
            lambda d: d[d["Days"].isin([2, 7])],
            r"\(1 \+ Days \| Subject\).*same two time points",
        ),
        (SLOPES, lambda d: d.assign(Days=3), "'Days' is constant"),
        ("Reaction ~ (0 + Days|Subject)", lambda d: d.assign(Days=3), "'Days' is constant"),
        (
            "Reaction ~ (arm|Subject)",
            lambda d: d.assign(arm=d["Subject"] % 2),
            "vary too little within the levels of 'Subject'",
        ),
        (
            "Reaction ~ (Days + twice|Subject)",
            lambda d: d.assign(twice=2 * d["Days"]),
            "'twice' for 'Subject'.*collinear",
        ),
        ("Reaction ~ f + (1|Subject)", lambda d: d.assign(f="a"), "'f' has only the level 'a'"),
        (
            "Reaction ~ (1|residual)",
            lambda d: d.assign(residual=d["Subject"]),
            r"var\(residual\) twice",
        ),
        (SLOPES, lambda d: d.assign(Reaction=0.1), "'Reaction' is constant"),
        (
            SLOPES,
            lambda d: d.assign(Reaction=0.1 + d["Days"] / 3),
            "fit the response 'Reaction' perfectly",
        ),
        (
            SLOPES,
            lambda d: d.assign(Reaction=np.sin(d["Subject"]) + d["Days"]),
            "'Reaction' perfectly",
        ),
        (
            "Reaction ~ (1|Subject) + (1|Days)",
            lambda d: d.assign(Reaction=np.sin(d["Subject"]) + d["Days"]),
            "'Reaction' perfectly",
        ),
    ],
)
def test_refusals(sleep, formula, change, message):
    for method in ("reml", "ml"):
        with refused(message):
            poquim.fit(formula, change(sleep), method)


def test_large_designs_are_checked_too():
    rng, n = np.random.default_rng(0), 60_000
    with refused("same two time points"):
        poquim.fit(
            "y ~ t + (t|g)",
            {"y": rng.normal(size=n), "t": np.arange(n) % 2, "g": np.arange(n) // 2},
        )


@pytest.mark.parametrize(
    ("y", "x", "z", "message"),
    [
        (np.arange(6.0), np.ones(5), {"g": np.eye(6)}, "X has 5 rows, but y has 6"),
        (np.arange(6.0), np.ones(6), {"g": np.zeros((6, 2))}, "Z 'g' is all zero"),
        (
            np.arange(6.0),
            np.ones(6),
            {"g": np.full((6, 2), np.nan)},
            "Z 'g' has a missing or infinite value in row 1",
        ),
        (
            np.arange(6.0),
            np.ones(6),
            {"g": np.linalg.qr(np.tri(6))[0]},
            "g and the residual cannot be told apart",
        ),
        (np.arange(6.0), np.ones(6), np.eye(6), "must be a dict"),
        (list("abcdef"), np.ones(6), {"g": np.eye(6)}, "y must hold only real numbers"),
    ],
)
def test_refused_matrices(y, x, z, message):
    with refused(message):
        poquim.fit_matrices(y, x, z)


def test_a_boolean_response_is_fitted_with_a_caution(sleep):
    slow = sleep["Reaction"] > 300
    with warned("'Reaction' is Boolean"):
        fit = poquim.fit(SLOPES, sleep.assign(Reaction=slow))
    assert_same(fit, poquim.fit(SLOPES, sleep.assign(Reaction=1.0 * slow)))


def test_a_variance_of_zero_gives_least_squares():
    rng, g = np.random.default_rng(0), np.arange(90) // 3
    x, noise = rng.normal(size=(2, 90))
    y = x + noise - (np.bincount(g, noise) / 3)[g]
    fit = poquim.fit("y ~ x + (1|g)", {"y": y, "x": x, "g": g})
    assert fit.components["var(g)"] == 0
    assert_allclose(fit.coefficients, np.polyfit(x, y, 1)[::-1], rtol=1e-10)


def test_a_correlation_of_one_is_a_normal_result():
    rng, g, x = np.random.default_rng(1), np.arange(200) // 10, np.arange(200) % 10
    noise = rng.normal(size=(20, 10))
    noise -= np.polynomial.polynomial.polyval(
        np.arange(10), np.polynomial.polynomial.polyfit(np.arange(10), noise.T, 1)
    )
    fit = poquim.fit(
        "y ~ x + (x|g)", {"y": rng.normal(size=20)[g] * (1 + x) + noise.ravel(), "x": x, "g": g}
    )
    row = fit.confint("cor(g, Intercept, x)").iloc[0]
    assert (
        fit.converged and row["estimate"] == pytest.approx(1) and row["lower"] < row["upper"] == 1
    )
    assert "correlation of ±1" in fit.summary()


@pytest.mark.parametrize("ratios", [(1e8, 1), (1, 1e8), (1e8, 1e8)])
@pytest.mark.parametrize("n", [6, 25])
def test_a_variance_ratio_of_1e8(ratios, n):
    rng, m = np.random.default_rng(0), 30
    y = (
        np.sqrt(ratios[0]) * rng.normal(size=(m, 1))
        + np.sqrt(ratios[1]) * rng.normal(size=n)
        + rng.normal(size=(m, n))
    )
    fit = poquim.fit(
        "y ~ (1|a) + (1|b)", {"y": y.ravel(), "a": np.arange(m * n) // n, "b": np.arange(m * n) % n}
    )
    error = (
        ((y - y.mean(axis=0) - y.mean(axis=1)[:, None] + y.mean()) ** 2).sum() / (m - 1) / (n - 1)
    )
    squares = np.array([error, y.mean(axis=1).var(ddof=1), y.mean(axis=0).var(ddof=1)])
    assert fit.converged
    assert_allclose(fit.components, squares - [0, error / n, error / m], rtol=1e-4)
    table = fit.confint(cov="gaussian")
    noise = 2 * squares**2 / [(m - 1) * (n - 1), m - 1, n - 1]
    assert_allclose(table["se"], np.sqrt(noise + noise[0] * np.array([0, n**-2, m**-2])), rtol=1e-3)
    robust = fit.confint()
    assert (
        (robust["lower"] < robust["estimate"]) & (robust["se"] / table["se"]).between(0.3, 2)
    ).all()


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
@pytest.mark.parametrize("seed", [0, 9])
def test_huge_slopes_from_a_common_start(sleep, noise, seed):
    """The effects lie on a line that is slanted to the centred covariate."""
    rng, subject = np.random.default_rng(seed), sleep["Subject"].factorize()[0]
    slopes = rng.normal(size=18)
    exact = sleep.assign(Reaction=slopes[subject] * sleep["Days"])
    with refused("'Reaction' perfectly"):
        poquim.fit(SLOPES, exact)
    fit = poquim.fit(
        SLOPES, exact.assign(Reaction=exact["Reaction"] + noise * rng.normal(size=180))
    )
    variance, row = slopes.var(ddof=1), fit.confint("var(Subject, Days)", cov="gaussian").iloc[0]
    assert fit.converged
    assert_allclose(row[["estimate", "se"]], [variance, variance * np.sqrt(2 / 17)], rtol=2e-3)
    # The profile interval of a sample variance on 17 degrees of freedom.
    shares = variance / row[["lower", "upper"]]
    assert_allclose(17 * (shares - 1 - np.log(shares)), 3.8415, rtol=1e-2)
    assert_allclose(fit.predict(sleep), exact["Reaction"], atol=4 * noise)


@pytest.mark.parametrize("ratios", [(1e8, 1), (1, 1e8), (1e8, 1e8)])
def test_nested_variance_ratios_of_1e8(ratios):
    rng, (m, n, r) = np.random.default_rng(0), (12, 4, 3)
    y = np.sqrt(ratios[0]) * rng.normal(size=(m, 1, 1)) + rng.normal(size=(m, n, r))
    y += np.sqrt(ratios[1]) * rng.normal(size=(m, n, 1))
    rows = np.arange(y.size)
    fit = poquim.fit("y ~ (1|a/b)", {"y": y.ravel(), "a": rows // (n * r), "b": rows // r})
    error, inner = y.var(axis=2, ddof=1).mean(), y.mean(axis=2).var(axis=1, ddof=1).mean()
    outer = y.mean(axis=(1, 2)).var(ddof=1) - inner / n
    assert fit.converged and outer > 0
    assert_allclose(fit.components, [error, outer, inner - error / r], rtol=1e-4)


@pytest.mark.parametrize("seed", [0, 1, 42])
@pytest.mark.parametrize("rows", [600, 30_000])
def test_simulated_covariates_are_unrelated_to_the_checks(seed, rows):
    rng = np.random.default_rng(seed)
    data = {"x": rng.standard_normal(rows), "g": np.arange(rows) // 3, "h": np.arange(rows) // 30}
    data["y"] = rng.standard_normal(rows)
    assert poquim.fit("y ~ x + (1|h/g)", data).converged
    with refused(r"\(1 \| k\) cannot be estimated: the fixed effects already fit"):
        poquim.fit("y ~ x + factor(k) + (1|g) + (1|k)", data | {"k": np.arange(rows) % 4})
