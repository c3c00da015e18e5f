"""The tables and files that the command gives on request."""

import json

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.experiment import experiment
from shared.odd_names import Page

import poquim

FORMULA = "y ~ a + b + x + (x|g)"
DATA = experiment().assign(
    g=lambda d: d["g"].astype(str).replace({"1": "=1+1", "2": "007", "3": "-3"})
)
DATA.loc[[4, 9], "x"] = None


@pytest.fixture
def run(cli, tmp_path):
    DATA.to_csv(tmp_path / "trial.csv", index=False)
    return lambda *flags: cli("fit", tmp_path / "trial.csv", FORMULA, "--no-intervals", *flags)


def test_the_json_carries_what_was_asked_for(run, tmp_path):
    new = DATA[:3].assign(g=["007", "new", "5"]).drop(columns="y")
    new.to_csv(tmp_path / "new.csv", index=False)
    flags = "--anova", "--means", "a", "--means", "b | a", "--predict", tmp_path / "new.csv"
    found, fit = (
        json.loads(run(*flags, "--residual-by", "b", "--json")[1]),
        poquim.fit(FORMULA, DATA, residual_by="b"),
    )
    assert_allclose(pd.DataFrame(found["anova"]).T, fit.anova())
    pd.testing.assert_frame_equal(pd.DataFrame(found["means"]["b | a"]), fit.means("b", "a"))
    pd.testing.assert_frame_equal(pd.DataFrame(found["pairs"]["a"]), fit.means("a", pairs=True))
    expected = fit.prediction_intervals(new, new_groups="zero")
    assert_allclose(pd.DataFrame(found["predictions"])[expected.columns], expected)
    assert any("has not seen" in caution for caution in found["cautions"])
    text = run(*flags)[1]
    assert max(map(len, text.splitlines())) <= 80 and "s - t, p" in text and "2, new" in text
    assert "anova" not in json.loads(run("--json")[1])


def test_effects_are_written_with_labels_as_text(run, tmp_path):
    assert run("--effects", tmp_path / "e.csv")[0] == 0
    text, table = (tmp_path / "e.csv").read_text(), pd.read_csv(tmp_path / "e.csv")
    assert all(cell in text for cell in ('"\'=1+1"', '"007"', '"-3"'))
    expected = poquim.fit(FORMULA, DATA).random_effects["g"]
    assert_allclose(table.query("effect == 'x'")[["estimate", "sd"]], expected[["x", "sd(x)"]])
    assert "would overwrite the input" in run("--effects", tmp_path / "trial.csv")[2]


def test_the_report_names_its_data_and_version(run, tmp_path):
    flags = "--anova", "--means", "a", "--known-variance", "v", "--report", tmp_path / "r.html"
    assert run(*flags)[0] == 0
    page = Page((tmp_path / "r.html").read_text(encoding="utf-8"))
    for words in ("the file trial.csv", "(lines 6, 11)", poquim.__version__, "Type III", "Cochran"):
        assert words in page.text
    pictures = " ".join(attributes["alt"] for tag, attributes in page.tags if tag == "img")
    assert "Forest" in pictures and "Marginal means" in pictures and str(tmp_path) not in page.text
