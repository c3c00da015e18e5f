"""Cautions for likely slips, and sizes that are refused before the work."""

import numpy as np
import pytest
from shared.expect import refused, warned
from shared.experiment import experiment

import poquim
from poquim._common import memory

DATA = experiment()


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("y ~ (1|v)", {"v": DATA["v"].round(2)}, "'v' .* look like a continuous measurement"),
        ("y ~ I(a == 'Q') + (1|g)", {}, "never true|'Q'"),
        ("y ~ I(x > 99) + (1|g)", {}, "never true"),
        (
            "y ~ (1|a:b)",
            {"a": np.where(DATA["a"] == "p", "k:l", "k"), "b": DATA["b"].replace({"s": "l:t"})},
            "would both be labelled 'k:l:t'",
        ),
    ],
)
def test_slips(formula, changes, message):
    with warned(message):
        poquim.fit(formula, DATA.assign(**changes))


def test_a_factor_too_large_for_memory_is_named(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 1e7)
    with refused(r"'factor\(id\)' has 600 levels.*random term"):
        poquim.fit("y ~ factor(id) + (1|g)", experiment(1200).assign(id=np.arange(1200) // 2))


def test_text_that_prints_alike_is_one_label():
    spellings = np.where(DATA["h"] % 2, "e\u0301", "\u00e9").astype(object)
    fit = poquim.fit("y ~ (1|g)", DATA.assign(g=spellings + DATA["g"].astype(str)))
    assert fit.loglik == pytest.approx(poquim.fit("y ~ (1|g)", DATA).loglik)
