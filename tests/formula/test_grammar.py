"""What a formula may say, and the message for each thing that it may not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from shared.expect import refused

import poquim
from poquim._design.building.from_formula import Columns
from poquim._formula.formula import parse_formula
from poquim._reading.frames import as_table

_rng = np.random.default_rng(0)
DATA = {
    "y": _rng.normal(size=240),
    "x": _rng.uniform(1, 2, 240),
    "f": _rng.choice(list("abc"), 240),
    "g": np.arange(240) // 12,
    "h": np.arange(240) % 4,
    "k": np.arange(240) // 4 % 2,
    "body mass": _rng.normal(size=240),
    "many": _rng.integers(13, size=240),
}


@pytest.mark.parametrize(
    ("random", "names"),
    [
        ("(1|g/h/k)", ["var(g)", "var(g:h)", "var(g:h:k)"]),
        ("((1|h:g)) + (1|factor(g))", ["var(h:g)", "var(g)"]),
        ("(x|g)", ["var(g)", "cov(g, Intercept, x)", "var(g, x)"]),
        ("(1 + x||g)", ["var(g)", "var(g, x)"]),
        ("(0 + x|g) + (I(x^2) - 1|h)", ["var(g, x)", "var(h, I(x^2))"]),
        ("(0 + f||g)", ["var(g, f[a])", "var(g, f[b])", "var(g, f[c])"]),
        (
            "(factor(k)|g)",
            ["var(g)", "cov(g, Intercept, factor(k)[T.1])", "var(g, factor(k)[T.1])"],
        ),
    ],
)
def test_component_names(random, names):
    fit = poquim.fit(f"y ~ {random}", DATA)
    assert list(fit.components.index) == ["var(residual)", *names]
    assert_allclose(fit.confint(f"2 * {names[-1]}")["estimate"], 2 * fit.components.iloc[-1])


@pytest.mark.parametrize(
    "fixed",
    [
        "0",
        "x * f",
        "f / x",
        "C(f, contr.sum) + np.log(x)",
        "C(f, Treatment(reference='b')) + C(h)",
        "C(h, levels=[3, 2, 1, 0])",
        "bs(x, df=4)",
        "cr(x, df=3, constraints='center')",
        "{x ** 2} + center(x) + standardize(h)",
        "Q('body mass') + I((x > 1.5) & (h < 2)) + I(f == 'a')",
        "I(x.clip(1.2, 1.8))",
    ],
)
def test_the_fixed_part_is_formulaics(fixed):
    import formulaic
    import pandas as pd

    data = pd.DataFrame(DATA)
    x = formulaic.model_matrix(fixed, data).astype(float)
    fit, direct = (
        poquim.fit(f"y ~ {fixed} + (1|g)", data),
        poquim.fit_matrices(data["y"], x, {"g": np.eye(20)[data["g"]]}),
    )
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-8)
    assert_allclose(fit.predict(data[:1]), direct.fitted[:1])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ xx + (1|g)", "no column 'xx'. Did you mean 'x'"),
        ("y ~ x + (1|G)", "no column 'G'. Did you mean 'g'"),
        ("y ~ body mass + (1|g)", "backticks: `body mass`"),
        ("y ~", "nothing after"),
        ("y ~ x + (1|g", r"unbalanced brackets: the '\(' at character 9"),
        ("y ~ x) + (1|g)", r"unbalanced brackets: the '\)' at character 6"),
        ("y ~ `x + (1|g)", "` that is never closed"),
        ("y ~ (1|g) + (1|g)", "repeated term: the intercept for 'g'"),
        ("y ~ (1|g:h) + (1|h:g)", "repeated term"),
        ("y ~ (1|g) + (x|g)", r"repeated term.*\(0 \+ x \| g\)"),
        ("y ~ x + 1|g", "its own brackets"),
        ("y ~ x * (1|g)", "its own brackets"),
        ("y ~ diag(x|g)", "its own brackets"),
        ("y ~ x - (1|g)", "cannot be subtracted"),
        ("y ~ (1|g) +", "no term after it"),
        ("y ~ (1|g + h)", r"\(1 \| a\) \+ \(1 \| b\)"),
        ("y ~ (0|g)", "has no effects"),
        ("~ (1|g)", "a response before it"),
        ("y ~ . + (1|g)", "List the columns"),
        ("y ~ d$x + (1|g)", "without its data frame"),
        ("y ~ splines::ns(x, 3) + (1|g)", "without its package"),
        ("y ~ dnorm(x) + (1|g)", r"unknown function dnorm\(\). Compute it as a column"),
        ("y ~ sqr(x) + (1|g)", r"unknown function sqr\(\). Did you mean 'sqrt'"),
        ("y ~ cbind(x, x) + (1|g)", "belongs alone on the left"),
        ("y ~ log(h) + (1|g)", r"'log\(h\)' is infinite or undefined in 60 row.*row 1"),
        ("log(y) ~ (1|g)", r"'log\(y\)' is infinite or undefined"),
        ("f ~ (1|g)", "'f' should hold numbers"),
        ("y ~ (factor(many)|g)", "13 correlated effects; the limit is 12"),
        ("y ~ " + " + ".join(["(1|g)"] * 31), "31 random terms; the limit is 30"),
        ("y ~ " + "(" * 31 + "x" + ")" * 31 + " + (1|g)", "limit of 30"),
        ("y ~ (1|g)" + " + x" * 5000, "the limit is 20,000"),
        (
            "y ~ (1|g) + (" + " + ".join(f"I(x^{i})" for i in range(14)) + ")^9",
            "limit of 4,096 terms",
        ),
        ("y ~ (1|g) + I(x * 9^9^9^9)", "infinite or undefined"),
    ],
    ids=lambda value: value[:40],
)
def test_refusals(formula, message):
    with refused(message):
        poquim.fit(formula, DATA)


def test_names_and_cells_are_never_evaluated(tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    data = {**DATA, code: DATA["x"], "log": DATA["h"] + 1, "f": np.where(DATA["k"], code, "{1/0}")}
    fit = poquim.fit(f"y ~ f + log(log) + I(`{code}`^2) + (0 + `{code}`|g)", data)
    assert f"var(g, {code})" in fit.confint().index and not (tmp_path / "ran").exists()


PIECES = [
    "y",
    "x",
    "f",
    "g",
    "h",
    "1",
    "0",
    "2",
    "(1|g)",
    "log(",
    "I(",
    "offset(",
    "factor(",
    "poly(",
    "`",
    "'",
    "%in%",
    "TRUE",
    *"~|()[]{}+-*/:^,.=!&<$ \\",
]
FORMULAS = st.lists(st.sampled_from(PIECES), max_size=8).map("".join)


@settings(max_examples=1500)
@given(
    st.one_of(
        st.text(max_size=30),
        FORMULAS,
        *(
            FORMULAS.map(frame.format)
            for frame in (
                "y ~ {} + (1|g)",
                "y ~ ({}|g)",
                "y ~ (1|{})",
                "{} ~ (1|g)",
                "y ~ I({}) + (1|g)",
            )
        ),
    )
)
def test_any_text_builds_or_is_refused(text):
    try:
        assert Columns(parse_formula(text), as_table(DATA)).build().design.terms
    except poquim.PoquimError as error:
        assert str(error)
