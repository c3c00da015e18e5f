"""Each option of the reader applies to a format or is refused, and labels mean what they say."""

import json

import openpyxl
import pyreadstat
import pytest
from shared.experiment import experiment

import poquim

DATA = experiment()[["y", "x", "g"]].assign(k=lambda d: d["g"] % 3 * 2 + 1)
WRITERS = {
    "csv": lambda data, path: data.to_csv(path, index=False),
    "xlsx": lambda data, path: data.to_excel(path, index=False),
    "parquet": lambda data, path: data.to_parquet(path),
    "feather": lambda data, path: data.to_feather(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
}


@pytest.fixture
def fits_as(cli):
    def check(path, formula, data, *flags):
        code, out, err = cli("fit", path, formula, "--json", "--no-intervals", *flags)
        assert code == 0, err
        found = json.loads(out)
        assert found["loglik"] == pytest.approx(poquim.fit(formula, data).loglik, abs=1e-6)
        return list(found["coefficients"])

    return check


@pytest.mark.parametrize("kind", WRITERS)
def test_missing_codes_and_decimal_marks_apply_to_every_format(kind, tmp_path, fits_as):
    path, lost = tmp_path / f"d.{kind}", DATA["g"] == 3
    commas = DATA["x"].map(lambda value: repr(value).replace(".", ","))
    WRITERS[kind](DATA.assign(y=DATA["y"].round().mask(lost, -999).astype(int), x=commas), path)
    fits_as(path, "y ~ x + (1|g)", DATA.round({"y": 0})[~lost], "--missing=-999", "--decimal", ",")


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.parametrize(("spelled", "mark"), [("-99.00", "."), ("-9.9e1", "."), ("-99,0", ",")])
def test_a_missing_code_matches_by_value(kind, spelled, mark, tmp_path, fits_as):
    path, lost = tmp_path / f"d.{kind}", DATA["g"] == 3
    y = DATA["y"].map(lambda value: repr(value).replace(".", mark)).mask(lost, spelled)
    WRITERS[kind](DATA.assign(y=y, g=DATA["g"].map("{:03}".format).replace("000", "099")), path)
    fits_as(path, "y ~ (1|g)", DATA[~lost], "--missing=-99", "--missing=99", "--decimal", mark)


@pytest.mark.parametrize(
    ("kind", "flag"),
    [
        ("csv", "--sheet=S"),
        ("xlsx", "--separator=;"),
        ("parquet", "--encoding=utf-8"),
        ("sav", "--header=2"),
    ],
)
def test_an_option_that_cannot_apply_is_refused(kind, flag, tmp_path, cli):
    WRITERS[kind](DATA, tmp_path / f"d.{kind}")
    code, _, err = cli("fit", tmp_path / f"d.{kind}", "y ~ (1|g)", flag)
    assert code == 2 and f"{flag.split('=')[0]} does not apply" in err


def test_value_labels_that_are_unused_shared_or_missing(tmp_path, fits_as):
    labels = {"k": {1: "low", 3: "high", 5: "high", 9: "high", "a": "refused"}}
    lost, path = DATA["g"] == 4, tmp_path / "d.dta"
    coded = DATA.assign(k=DATA["k"].astype(object).mask(lost, "a"))
    pyreadstat.write_dta(
        coded, path, variable_value_labels=labels, missing_user_values={"k": ["a"]}
    )
    names = fits_as(path, "y ~ k + (1|g)", DATA[~lost].astype({"k": "category"}))
    assert names == ["Intercept", "k[T.high (3)]", "k[T.high (5)]"]


def test_a_merged_cell_labels_its_rows_and_a_merged_title_is_skipped(tmp_path, fits_as):
    data, book = DATA.sort_values("g"), openpyxl.Workbook()
    for row in [["Results"], list(data), *data.to_numpy().tolist()]:
        book.active.append(row)
    book.active.merge_cells("A1:D1")
    for last, size in zip(
        data.groupby("g").size().cumsum() + 2, data.groupby("g").size(), strict=True
    ):
        book.active.merge_cells(f"C{last - size + 1}:C{last}")
    book.save(tmp_path / "d.xlsx")
    fits_as(tmp_path / "d.xlsx", "y ~ x + (1|g)", data)


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
def test_an_accent_in_a_header_may_be_typed_either_way(kind, tmp_path, fits_as):
    WRITERS[kind](DATA.rename(columns={"x": "e\u0301"}), tmp_path / f"d.{kind}")
    fits_as(tmp_path / f"d.{kind}", "y ~ \u00e9 + (1|g)", DATA.rename(columns={"x": "\u00e9"}))


@pytest.mark.parametrize("kind", ["dta", "sav"])
@pytest.mark.parametrize(
    ("labelled", "plain"),
    [
        ("x:I(k == 3)", None),
        ("I(k > 1)", None),
        ("I(k %in% c(1, 5))", None),
        ("as.numeric(k)", None),
        ("I(k == 'high') + ifelse(k <= 3 & k != 1, x, 0)", "I(k == 5) + ifelse(k == 3, x, 0)"),
    ],
)
def test_a_labelled_variable_has_its_codes_beside_numbers(kind, labelled, plain, tmp_path, cli):
    data, labels = DATA.replace({"k": {5: 9}}), {"k": {1: "none", 3: "low", 9: "high"}}
    labelled, plain = (f"y ~ {t} + (1|g)".replace("5", "9") for t in (labelled, plain or labelled))
    WRITERS[kind](data, tmp_path / f"d.{kind}", variable_value_labels=labels)
    found = json.loads(cli("fit", tmp_path / f"d.{kind}", labelled, "--json", "--means=k")[1])
    assert [row["k"] for row in found["means"]["k"]] == ["none", "low", "high"]
    assert found["loglik"] == pytest.approx(poquim.fit(plain, data).loglik)


def test_long_ids_that_a_sheet_has_rounded_get_a_caution(tmp_path, cli):
    DATA.assign(g=DATA["g"] + 3e16).to_excel(tmp_path / "d.xlsx", index=False)
    assert "more digits than their floats" in cli("fit", tmp_path / "d.xlsx", "y ~ (1|g)")[2]
