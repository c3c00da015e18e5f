"""A known sampling covariance: its forms, its files, and how it is matched with the rows."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from shared.clean import assert_same
from shared.expect import refused
from shared.panels import panel

import poquim

DATA = panel(15)
DATA["effect"] = [f"e{i}" for i in DATA.index]
SAME = np.equal.outer(*[DATA["g"].to_numpy()] * 2)
SIZES = np.sqrt(np.outer(DATA["v"], DATA["v"]))
V = SAME * SIZES * 0.7 ** np.abs(np.subtract.outer(*[DATA["t"].to_numpy()] * 2))
LABELLED = pd.DataFrame(V, pd.Index(DATA["effect"]), DATA["effect"])
X, Y = np.column_stack([np.ones(len(DATA)), DATA["x"]]), DATA["y"].to_numpy()
FORMULA = "y ~ x + (1 | g)"


def fit(matrix, data=DATA, formula=FORMULA):
    return poquim.fit(formula, data, known_covariance=matrix)


def least_squares(v):
    """The coefficients, their covariance, Cochran's Q and the restricted log-likelihood."""
    covariance = np.linalg.inv(X.T @ np.linalg.solve(v, X))
    beta = covariance @ X.T @ np.linalg.solve(v, Y)
    q = (Y - X @ beta) @ np.linalg.solve(v, Y - X @ beta)
    logdet = np.linalg.slogdet(v)[1] - np.linalg.slogdet(covariance)[1]
    return beta, covariance, q, -((len(Y) - 2) * np.log(2 * np.pi) + logdet + q) / 2


def test_a_common_effect_is_generalised_least_squares():
    found, (beta, covariance, q, loglik) = fit(V, formula="y ~ x"), least_squares(V)
    assert_allclose(found.coefficients, beta)
    assert_allclose(found.vcov("gaussian", fixed=True), covariance)
    assert (found.heterogeneity["Q"], found.loglik) == pytest.approx((q, loglik))


def test_a_random_effect_has_the_maximum():
    best = optimize.minimize_scalar(lambda t: -least_squares(V + t * SAME)[3], bounds=(0, 20))
    assert fit(V).components.item() == pytest.approx(best.x, rel=1e-4)
    assert fit(V).loglik == pytest.approx(-best.fun)


@pytest.mark.parametrize(
    ("matrix", "correlation"),
    [
        (V, "ar1(t | g, 0.7)"),
        (SAME * SIZES * (0.6 + 0.4 * np.eye(len(V))), "cs(g, 0.6)"),
        (np.diag(DATA["v"]), None),
    ],
    ids=["ar1", "cs", "diagonal"],
)
def test_an_assumed_correlation_is_its_matrix(matrix, correlation):
    assert_same(fit(matrix), poquim.fit(FORMULA, DATA, known_variance="v", correlation=correlation))


def test_each_form_is_matched_with_shuffled_rows():
    shuffled = DATA.sample(frac=1, random_state=0)
    assert_same(fit(sparse.coo_matrix(V)), fit(V))
    assert_same(fit(V.tolist()), fit(V))
    assert_same(fit(LABELLED, shuffled), fit(V))
    assert_same(fit(LABELLED.iloc[::-1], shuffled.reset_index(drop=True)), fit(V))
    assert_same(fit(LABELLED.rename_axis(None), shuffled.set_index("effect")), fit(V))


def test_it_is_cut_with_the_rows():
    keep = DATA.index % 7 != 0
    expected = fit(V[keep][:, keep], DATA[keep])
    assert_same(fit(V, DATA.assign(y=DATA["y"].where(keep))), expected)
    assert_same(fit(np.where(np.outer(keep, keep), V, np.nan)), expected)
    assert_same(fit(LABELLED, DATA[keep]), expected)


def changed(*entries):
    """V with other covariances between the first two rows of study 4."""
    out, (a, b) = V.copy(), DATA.index[DATA["g"] == 4][:2]
    out[a, b], out[b, a] = entries
    return out


FIRST = DATA.index[DATA["g"] == 4][0]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (changed(9, 9), rf"not positive definite in the block of row {FIRST + 1} .*too large"),
        (SAME * SIZES, "exact combinations"),
        (changed(0.1, 0.2), "not symmetric"),
        (changed(np.nan, np.nan), "missing or infinite covariance"),
        (-V, "positive"),
        (V[1:, 1:], "has 50 rows, but the data have 51"),
        (V[1:], "square matrix, not 50 × 51"),
        (DATA["v"], "use known_variance"),
        ("v", "use known_variance"),
        ([np.eye(2), np.eye(3)], "block_diag"),
        (LABELLED.drop(index="e3", columns="e3"), "no row labelled 'e3', from 'effect'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_matrix_is_refused(matrix, message):
    with refused(message):
        fit(matrix)


WRITERS = {
    "bare.csv": lambda path: np.savetxt(path, V, delimiter=","),
    "bare.txt": lambda path: np.savetxt(path, V),
    "header.csv": lambda path: pd.DataFrame(V).add_prefix("V").to_csv(path, index=False),
    "numbered.csv": lambda path: pd.DataFrame(V).to_csv(path),
    "labelled.csv": lambda path: LABELLED.iloc[::-1].to_csv(path),
    "european.csv": lambda path: LABELLED.to_csv(path, sep=";", decimal=","),
    "labelled.xlsx": lambda path: LABELLED.iloc[::-1, ::-1].to_excel(path),
    "labelled.parquet": lambda path: LABELLED.iloc[::-1].reset_index().to_parquet(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_command_reads_it_from_a_file(name, cli, tmp_path):
    DATA.to_csv(file := tmp_path / "effects.csv", index=False)
    WRITERS[name](tmp_path / name)
    code, out, err = cli("fit", file, FORMULA, "--known-covariance", tmp_path / name, "--json")
    assert code == 0, err
    assert json.loads(out)["loglik"] == pytest.approx(fit(V).loglik)


def test_a_files_labels_are_never_passed_over(cli, tmp_path):
    DATA.to_csv(file := tmp_path / "effects.csv", index=False)
    LABELLED.rename_axis(None).iloc[::-1, ::-1].to_csv(matrix := tmp_path / "v.csv")
    code, _, err = cli("fit", file, FORMULA, "--known-covariance", matrix)
    assert code == 2 and "top left cell" in err
    LABELLED.rename_axis("Effect").to_csv(matrix)
    code, _, err = cli("fit", file, FORMULA, "--known-covariance", matrix)
    assert code == 2 and "Did you mean 'effect'" in err


def test_a_files_first_variance_may_be_missing(cli, tmp_path):
    DATA.to_csv(file := tmp_path / "effects.csv", index=False)
    bare = pd.DataFrame(V[1:, 1:], DATA.index[1:], DATA.index[1:]).reindex(
        DATA.index, columns=DATA.index
    )
    bare.to_csv(matrix := tmp_path / "v.csv", header=False, index=False, na_rep="NA")
    out = cli("fit", file, FORMULA, "--known-covariance", matrix, "--json")[1]
    assert json.loads(out)["loglik"] == pytest.approx(fit(V[1:, 1:], DATA[1:]).loglik)
