"""The command line, the summary, the plots and the report."""

import io
import json
import os
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from conftest import CROSSED, SLOPES

import poquim

ODD = "<b>$x_1$[red]"


@pytest.fixture
def plates(tmp_path, penicillin):
    penicillin.to_csv(tmp_path / "plates.csv", index=False)
    return tmp_path / "plates.csv"


@pytest.fixture
def odd(penicillin):
    data = penicillin.assign(sample=penicillin["sample"].replace({"A": ODD, "B": r"$\nonsense{$"}))
    return f"diameter ~ (1 | plate) + (1 | `{ODD}`)", data.rename(columns={"sample": ODD})


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json(cli, plates, penicillin):
    code, out, err = cli(
        "fit",
        plates,
        CROSSED,
        "--ml",
        "--json",
        "--ci",
        "icc(plate)",
        "--test",
        "var(plate) = 1",
        "--level",
        0.9,
    )
    found, fit = strict(out), poquim.fit(CROSSED, penicillin, "ml")
    assert code == 0 and "poquim: warning: 'sample' has only 6 levels" in err
    assert (found["nobs"], found["loglik"]) == (144, pytest.approx(fit.loglik))
    rows = found["coefficients"] | found["components"] | found["quantities"]
    for name, expected in fit.confint(
        [*fit.components.index, "coef(Intercept)", "icc(plate)"], 0.9
    ).iterrows():
        assert [
            rows[name.replace("coef(Intercept)", "Intercept")][key] for key in expected.index
        ] == pytest.approx(list(expected))
    assert found["tests"][0]["p_value"] == pytest.approx(fit.test("var(plate) = 1").p_value)


def test_json_has_null_for_a_negative_variance(cli, plates):
    code, out, err = cli("fit", plates, CROSSED, "--cov", "poquim", "--json")
    assert (
        code == 0
        and strict(out)["components"]["var(plate)"]["se"] is None
        and "negative variance" in err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "nowhere.csv", CROSSED], "Cannot read 'nowhere.csv'"),
        (["fit", "FILE", CROSSED, "--cov", "best"], "--cov"),
        (["fit", "FILE", CROSSED, "--ci", "icc(plat)"], "Did you mean 'icc(plate)'"),
        (["fit", "FILE"], "FORMULA"),
        (["fit", "FILE", CROSSED, "--report", "FILE"], "would overwrite the input"),
        (["fit", "FILE", CROSSED, "--report", "no/such/folder.html"], "Cannot write"),
        (["simulate", "paper", "--tables", "9"], "from 1 to 8"),
        (["simulate", "size", "--only", "nothing"], "matches no setting"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(cli, plates, arguments, message):
    before = plates.read_bytes()
    code, out, err = cli(*(plates if word == "FILE" else word for word in arguments))
    assert (code, out, err.count("poquim: ")) == (2, "", 1) and message in err
    assert plates.read_bytes() == before


def test_help_imports_no_numerical_library():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "poquim", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert (
        "simulate" in result.stdout
        and "cyclopts" in loaded
        and not loaded & {"numpy", "scipy", "pandas"}
    )


def test_demo(cli):
    code, out, _ = cli("demo")
    assert code == 0 and "var(Subject, Days)" in out and "icc(plate)" in out


def test_the_summary_fits_80_columns_and_loses_nothing(sleep):
    long = "a_very_long_name_for_the_grouping_factor"
    data = sleep.rename(columns={"Subject": long}).assign(Reaction=sleep["Reaction"] * -1e7)
    text = poquim.fit(SLOPES.replace("Subject", long), data).summary()
    assert max(map(len, text.splitlines())) <= 80
    assert f"cov({long}, Intercept, Days)" in text and "6.55e16" in text and "…" not in text


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text(odd):
    fit = poquim.fit(*odd)
    assert f"var({ODD})" in fit.summary()
    page = Page(fit._repr_html_())
    assert f"var({ODD})" in page.text and "b" not in dict(page.tags)
    figure = fit.plot()
    # Read as mathematics, one of the labels would fail to draw.
    figure.savefig(io.BytesIO(), format="png")
    assert ODD in [axes.get_title() for axes in figure.axes]


def test_control_characters_are_spelt_out(sleep):
    text = poquim.fit(
        "Reaction ~ f + (1|Subject)", sleep.assign(f=["\x1b[2J", "\x07"] * 90)
    ).summary()
    assert r"\x1b[2J" in text and "\x1b" not in text


def test_the_report_is_self_contained(cli, tmp_path, odd):
    odd[1].to_csv(tmp_path / "odd.csv")
    assert cli("fit", tmp_path / "odd.csv", odd[0], "--report", tmp_path / "out.html")[0] == 0
    page = Page((tmp_path / "out.html").read_text(encoding="utf-8"))
    links = [
        value
        for _, attributes in page.tags
        for key, value in attributes.items()
        if key in ("src", "href")
    ]
    assert len(links) == 3 and all(link.startswith("data:image/png") for link in links)
    assert not {"b", "script"} & set(dict(page.tags))
    assert all(
        words in page.text
        for words in (f"var({ODD})", "only 6 levels", "We fitted the linear mixed model")
    )


def test_a_failed_report_leaves_the_old_one(cli, plates, tmp_path, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.html").write_text("old")
    monkeypatch.setattr(os, "replace", full)
    code, _, err = cli("fit", plates, CROSSED, "--report", tmp_path / "out.html")
    assert code == 2 and "No space left" in err and (tmp_path / "out.html").read_text() == "old"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.html", "plates.csv"]


def test_plots_show_the_fits_numbers():
    rng, g = np.random.default_rng(0), np.arange(30_000) // 3
    fit = poquim.fit(
        "y ~ (1|g)", {"y": rng.exponential(size=10_000)[g] + rng.normal(size=30_000), "g": g}
    )
    bars = [line.get_xdata() for line in fit.plot("components").axes[1].lines[::2]]
    expected = [fit.confint("var(g)", cov=cov).iloc[0, 2:] for cov in ("robust", "gaussian")]
    np.testing.assert_allclose(bars, expected)
    marks, effects = (
        fit.plot("effects").axes[0].lines[1].get_xdata(),
        fit.random_effects["g"]["Intercept"],
    )
    assert len(marks) <= 400 and (marks[0], marks[-1]) == (effects.min(), effects.max())
    normal, skewed = (axes.lines[1].get_xydata() for axes in fit.plot("qq").axes)
    assert np.abs(np.diff(normal)).mean() < 0.1 < np.abs(np.diff(skewed)).mean()
