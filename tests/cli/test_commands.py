"""The commands, their JSON and their exit codes."""

import json
import subprocess
import sys

import pytest
from shared.data import CROSSED

import poquim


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
