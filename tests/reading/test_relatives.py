"""Pedigrees and kinship matrices from files."""

import json

import numpy as np
import pytest
from shared.herd import herd

import poquim

TABLE, A, DATA = herd()
FORMULA = "y ~ x + (1|animal)"
EXPECTED = poquim.fit(FORMULA, DATA, related={"animal": A}).loglik


def fam(path):
    table = TABLE.assign(sex=0, phenotype=-9)
    table.set_axis(["F1"] * 90).to_csv(path, sep=" ", header=False)


def grm(path):
    """As GCTA's documentation has it: row by row, up to the diagonal, in single precision."""
    values = [A.iloc[i, j] for i in range(90) for j in range(i + 1)]
    np.array(values, "<f4").tofile(path.with_name("a.grm.bin"))
    path.with_name("a.grm.id").write_text("".join(f"F{i}\t{i}\n" for i in A.index))


@pytest.fixture
def run(cli, tmp_path):
    DATA.to_csv(tmp_path / "d.csv", index=False)
    return lambda *flags: cli(
        "fit", tmp_path / "d.csv", FORMULA, "--json", "--no-intervals", *flags
    )


@pytest.mark.parametrize(
    ("flag", "name", "write"),
    [
        ("--pedigree", "p.csv", lambda path: TABLE.to_csv(path, index=False)),
        (
            "--pedigree",
            "p.tsv",
            lambda p: TABLE.set_axis(["Tag", "Father", "Mother"], axis=1)[
                ["Tag", "Mother", "Father"]
            ].to_csv(p, sep="\t"),
        ),
        ("--pedigree", "p.xlsx", lambda path: TABLE.mask(TABLE == 0).to_excel(path, index=False)),
        ("--pedigree", "p.fam", fam),
        ("--kinship", "a.csv", A.to_csv),
        ("--kinship", "a.txt", lambda path: A.to_csv(path, sep=" ", index_label=False)),
        ("--kinship", "a.tsv", lambda path: A.to_csv(path, sep="\t", index=False)),
        ("--kinship", "a.parquet", lambda path: A.rename(columns=str, index=str).to_parquet(path)),
        ("--kinship", "a.grm.bin", grm),
        ("--kinship", "a", grm),
    ],
)
def test_each_form_gives_the_same_fit(run, tmp_path, flag, name, write):
    write(tmp_path / name)
    code, out, err = run(flag, f"animal={tmp_path / name}")
    assert code == 0, err
    assert json.loads(out)["loglik"] == pytest.approx(EXPECTED, abs=1e-4)


@pytest.mark.parametrize(
    ("flag", "name", "text", "message"),
    [
        ("--pedigree", "p.csv", "1,0,0\n2,0,0\n3,1,2\n", "Give it a header"),
        ("--pedigree", "p.fam", "F 1 0 0 1\n", "a PLINK .fam file has 6"),
        ("--kinship", "a.csv", "a,b,c,d\n1,0,0,0\n", "no square matrix"),
        ("--kinship", "a.grm.bin", "1234", "a.grm.id"),
    ],
)
def test_bad_files(run, tmp_path, flag, name, text, message):
    (tmp_path / name).write_text(text)
    code, _, err = run(flag, f"animal={tmp_path / name}")
    assert code == 2 and message in err
    assert "takes TERM=FILE" in run(flag, tmp_path / name)[2]
