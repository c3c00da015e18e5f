"""Any text is a quantity, or is refused."""

from hypothesis import given, settings
from hypothesis import strategies as st
from shared.fits import PLATES

import poquim

WORDS = [
    "var(plate)",
    "sd(sample)",
    "icc(plate)",
    "coef(Intercept)",
    "var(",
    "log(",
    "sqrt(",
    "exp(",
    "0",
    "2",
    "1e308",
    *"()+-*/^=,. `",
]


@settings(max_examples=600)
@given(st.one_of(st.text(max_size=20), st.lists(st.sampled_from(WORDS), max_size=9).map("".join)))
def test_any_text_parses_or_is_refused(text):
    catalogue = PLATES._analysis.catalogue
    for parse in (catalogue.quantity, catalogue.equations):
        try:
            assert parse(text)
        except poquim.PoquimError as error:
            assert str(error)


def compound(inner):
    binary = st.builds("({}{}{})".format, inner, st.sampled_from("+-*/^"), inner)
    return binary | st.builds("{}({})".format, st.sampled_from(["log", "sqrt", "exp", "-"]), inner)


LEAVES = [
    "var(plate)",
    "sd(sample)",
    "icc(plate)",
    "var(residual)",
    "coef(Intercept)",
    "0",
    "2",
    "1e300",
]
EXPRESSIONS = st.recursive(st.sampled_from(LEAVES), compound, max_leaves=4)


@settings(max_examples=150)
@given(EXPRESSIONS)
def test_any_expression_gives_a_result_or_is_refused(text):
    try:
        row = PLATES.confint(text).iloc[0]
        assert not (row["lower"] > row["estimate"] + 1e-9 or row["upper"] < row["estimate"] - 1e-9)
        assert 0 <= PLATES.test(f"{text} = 1").p_value <= 1
    except poquim.PoquimError as error:
        assert str(error)
