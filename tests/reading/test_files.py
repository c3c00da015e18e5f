"""The same data saved in many ways gives the same JSON, or a message that names the cause."""

import gzip
import io
import json
import sys

import pandas as pd
import pyreadstat
import pytest
from shared.data import CROSSED, DATA, SLOPES

import poquim

DATASETS = {"sleepstudy": SLOPES, "Penicillin": CROSSED}


def csv(data, **options):
    return data.to_csv(**{"index": False, "lineterminator": "\n", **options})


def with_missing(data, word, **options):
    extra = pd.DataFrame([{**data.iloc[0], data.columns[0]: word}])
    return csv(pd.concat([data.astype(object), extra]), **options)


def r_table(data, separator):
    return csv(data, index=True, index_label=False, sep=separator, quoting=2)


TEXT_FORMS = {
    "semicolon": lambda d: csv(d, sep=";"),
    "tab": lambda d: csv(d, sep="\t"),
    "space": lambda d: csv(d, sep=" "),
    "aligned": lambda d: d.to_string(index=False),
    "decimal comma": lambda d: csv(d, sep=";", decimal=","),
    "decimal comma with tabs": lambda d: csv(d, sep="\t", decimal=","),
    "decimal comma with spaces": lambda d: csv(d, sep=" ", decimal=","),
    "quoted decimal comma": lambda d: csv(d, decimal=","),
    "byte-order mark": lambda d: csv(d).encode("utf-8-sig"),
    "utf-16": lambda d: csv(d, sep="\t").encode("utf-16"),
    "utf-16 with no mark": lambda d: csv(d).encode("utf-16-be"),
    "code page": lambda d: csv(d.assign(note="café")).encode("cp1252"),
    "crlf": lambda d: csv(d, lineterminator="\r\n"),
    "cr": lambda d: csv(d, lineterminator="\r"),
    "title": lambda d: "Results, final\n\n" + csv(d),
    "title with the names": lambda d: f"{' by '.join(d.columns)},,\n,,\n" + csv(d),
    "excel's separator line": lambda d: "sep=;\n" + csv(d, sep=";"),
    "empty rows": lambda d: csv(d).replace("\n", "\n\n,,\n", 5),
    "spaces around cells": lambda d: csv(d).replace(",", " , ").replace("\n", " \n "),
    "trailing separators": lambda d: csv(d).replace("\n", ",\n"),
    "trailing separators below the header": lambda d: (
        csv(d).replace("\n", ",\n").replace(",\n", "\n", 1)
    ),
    "write.csv": lambda d: csv(d, index=True, quoting=2),
    "write.table": lambda d: r_table(d, " "),
    "write.table with tabs": lambda d: r_table(d, "\t"),
    "notes on two lines": lambda d: csv(d.assign(note="one,\ntwo")),
    "gzip": lambda d: gzip.compress(csv(d).encode()),
    **{
        f"missing as {word!r}": lambda d, word=word: with_missing(d, word)
        for word in ("", "NA", "NaN", "#N/A", ".")
    },
}
BINARY_FORMS = {
    "xlsx": lambda d, path: d.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": lambda d, path: d.to_parquet(path),
    "dta": lambda d, path: d.to_stata(path, write_index=False),
    "sav": lambda d, path: pyreadstat.write_sav(d, path),
    "xpt": lambda d, path: pyreadstat.write_xport(d, path),
}


@pytest.fixture
def run(cli, tmp_path):
    def fit(content, formula, *options):
        path = tmp_path / "data.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli("fit", path, formula, "--json", "--no-intervals", *options)

    return fit


def assert_same(result, data, formula):
    code, out, err = result
    assert code == 0, err
    found, fit = json.loads(out), poquim.fit(formula, data)
    assert found["nobs"] == fit.nobs and found["loglik"] == pytest.approx(fit.loglik, rel=1e-10)
    rows = found["coefficients"] | found["components"]
    for row in fit.tidy(intervals=False).itertuples():
        assert [rows[row.term]["estimate"], rows[row.term]["se"]] == pytest.approx(
            [row.estimate, row.se], rel=1e-6
        )


def assert_refused(result, *words):
    code, out, err = result
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert all(word in err for word in words), err


@pytest.mark.parametrize("form", TEXT_FORMS)
@pytest.mark.parametrize("name", DATASETS)
def test_text_forms(run, name, form):
    data = poquim.datasets.load(name)
    assert_same(run(TEXT_FORMS[form](data), DATASETS[name]), data, DATASETS[name])


@pytest.mark.parametrize("form", BINARY_FORMS)
@pytest.mark.parametrize("name", DATASETS)
def test_binary_forms(cli, tmp_path, name, form):
    data, path = poquim.datasets.load(name), tmp_path / f"data.{form}"
    BINARY_FORMS[form](data, path)
    assert_same(cli("fit", path, DATASETS[name], "--json", "--no-intervals"), data, DATASETS[name])
    path.write_bytes(path.read_bytes()[:60])
    assert_refused(cli("fit", path, DATASETS[name]), "Cannot read")


def test_a_sas_data_set(cli, sleep):
    path = DATA / "sleepstudy.sas7bdat.gz"
    assert_same(cli("fit", path, SLOPES, "--json", "--no-intervals"), sleep, SLOPES)


@pytest.mark.parametrize(
    ("suffix", "module"),
    [("xlsx", "python_calamine"), ("parquet", "pyarrow.parquet"), ("sas7bdat", "pyreadstat")],
)
def test_a_missing_extra_is_named(cli, tmp_path, monkeypatch, suffix, module):
    monkeypatch.setitem(sys.modules, module, None)
    (tmp_path / f"data.{suffix}").write_bytes(b"x")
    assert_refused(cli("fit", tmp_path / f"data.{suffix}", SLOPES), 'pip install "poquim[files]"')


def test_value_labels_make_a_factor_but_not_of_the_response(cli, tmp_path, sleep):
    data = sleep.assign(arm=sleep["Days"] % 3, score=sleep["Reaction"] // 100)
    labels = {"arm": {0: "none", 1: "low", 2: "high"}, "score": {1: "a", 2: "b", 3: "c", 4: "d"}}
    pyreadstat.write_sav(data, tmp_path / "data.sav", variable_value_labels=labels)
    data["arm"] = pd.Categorical.from_codes(data["arm"], ["none", "low", "high"])
    assert_same(
        cli("fit", tmp_path / "data.sav", "score ~ arm + (1|Subject)", "--json"),
        data,
        "score ~ arm + (1|Subject)",
    )


def test_sheets(cli, tmp_path, sleep):
    with pd.ExcelWriter(path := tmp_path / "book.xlsx") as book:
        sleep[:90].to_excel(book, sheet_name="pilot")
        sleep.to_excel(book, sheet_name="main")
    assert_refused(cli("fit", path, SLOPES), "'pilot', 'main'", "--sheet")
    assert_same(cli("fit", path, SLOPES, "--json", "--sheet", "main"), sleep, SLOPES)


def test_standard_input(cli, monkeypatch, sleep):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(csv(sleep).encode())))
    assert_same(cli("fit", "-", SLOPES, "--json"), sleep, SLOPES)


@pytest.mark.parametrize("marks", [",.", ".,", " ,", "'."])
def test_thousands_separators(run, sleep, marks):
    sleep["Reaction"] = (sleep["Reaction"] * 10).round(2)
    text = sleep["Reaction"].map("{:,.2f}".format).str.translate(str.maketrans(",.", marks))
    assert_same(run(csv(sleep.assign(Reaction=text), sep=";"), SLOPES), sleep, SLOPES)


@pytest.mark.parametrize(("mark", "separator"), [(",", ","), (",", "\t"), (".", ";")])
def test_a_mark_that_could_be_either_is_not_guessed(run, sleep, mark, separator):
    sleep["Reaction"] = (sleep["Reaction"] * 4).round()
    text = sleep["Reaction"].map("{:,.0f}".format).str.replace(",", mark)
    content = csv(sleep.assign(Reaction=text), sep=separator)
    assert_refused(run(content, SLOPES), "'Reaction' is ambiguous", "line 3", "--decimal")
    assert_same(run(content, SLOPES, "--decimal", ".,".replace(mark, "")), sleep, SLOPES)


@pytest.mark.parametrize(
    "spell", [lambda i: "0" * (i % 3) + str(i // 3), lambda i: f"{i // 2}.1" + "0" * (i % 2)]
)
def test_ids_are_labels(run, sleep, spell):
    data = sleep.assign(Subject=[spell(i // 10) for i in range(180)])
    assert_same(run(csv(data), SLOPES), sleep, SLOPES)


def test_a_column_may_be_both_a_number_and_an_id(run, sleep):
    formula = "Reaction ~ Days + (1|Days) + (1|Subject)"
    assert_same(run(csv(sleep), formula), sleep, formula)
    formula = "Reaction ~ factor(Days) + (1|Subject)"
    assert_same(run(csv(sleep), formula), sleep, formula)


def test_options_override_each_guess(run, sleep):
    data, formula = sleep.rename(columns={"Days": "Дни"}), SLOPES.replace("Days", "Дни")
    text = with_missing(data.replace({"Subject": {308: "NA"}}), "-99", sep=":")
    content = (":".join(data.columns) + "\n" + text).encode("koi8_r")
    options = ("--separator", ":", "--encoding", "koi8_r", "--header", 2, "--missing", "-99")
    assert_same(run(content, formula, *options), data, formula)


def test_names_in_the_formula_settle_the_code_page(run, sleep):
    data, formula = sleep.rename(columns={"Days": "Дни"}), SLOPES.replace("Days", "Дни")
    assert_same(run(csv(data).encode("cp1251"), formula), data, formula)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda t: t.replace("250.8006", "oops"), ["'Reaction'", "line 4", "'oops'"]),
        (lambda t: t.replace(",2,", ",two,", 1), ["'Days'", "line 4", "'two'", "factor(Days)"]),
        (lambda t: t.replace("250.8006", "Inf"), ["'Reaction'", "infinite", "line 4"]),
        (lambda t: t.replace("250.8006", "250,8006"), ["Line 4 has 4 cell(s)"]),
        (lambda t: t.replace("250.8006,", ""), ["Line 4 has 2 cell(s)"]),
        (lambda t: t.replace(",308\n", ',"308\n', 1), ["Line 2 opens a quote"]),
        (lambda t: t.replace(",308\n", ',"308\n', 2), ["Line 2 opens a quote"]),
        (lambda t: t + "53731,810,Total\n", ["Line 182", "totals"]),
        (lambda t: t + t, ["line 182", "'Reaction'"]),
        (lambda t: t.replace("Days", "Day"), ["no column 'Days'"]),
        (
            lambda t: t.replace("\n", ",1\n").replace("Subject,1", "Subject,Days"),
            ["2 columns named 'Days'"],
        ),
        (lambda t: t.split("\n")[0], ["no rows of data"]),
        (lambda t: "", ["empty"]),
        (lambda t: bytes(range(256)) * 4, ["not text"]),
    ],
)
def test_damaged_files(run, sleep, damage, words):
    assert_refused(run(damage(csv(sleep)), SLOPES), *words)
