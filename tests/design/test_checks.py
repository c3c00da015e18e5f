"""Data and designs that are refused, or get a caution."""

import numpy as np
import pandas as pd
import pytest
from shared.clean import assert_same
from shared.data import SLOPES
from shared.expect import refused, warned

import poquim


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


@pytest.mark.parametrize("seed", [0, 1, 42])
@pytest.mark.parametrize("rows", [600, 30_000])
def test_simulated_covariates_are_unrelated_to_the_checks(seed, rows):
    rng = np.random.default_rng(seed)
    data = {"x": rng.standard_normal(rows), "g": np.arange(rows) // 3, "h": np.arange(rows) // 30}
    data["y"] = rng.standard_normal(rows)
    assert poquim.fit("y ~ x + (1|h/g)", data).converged
    with refused(r"\(1 \| k\) cannot be estimated: the fixed effects already fit"):
        poquim.fit("y ~ x + factor(k) + (1|g) + (1|k)", data | {"k": np.arange(rows) % 4})
