"""Pedigrees and kinship matrices from files."""

import gzip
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


def with_ids(write, header="#FID\tIID\n", family="0\t"):
    """A writer of a matrix with no labels, and of its identifiers beside it."""

    def both(path):
        write(path)
        ids = path.with_name(".".join(path.name.split(".")[:2]) + ".id")
        ids.write_text(header + "".join(f"{family}{i}\n" for i in A.index))

    return both


def lines(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows)


def pairs(path):
    rows = [(i + 1, j + 1, 5000, f"{A.iloc[i, j]:.6e}") for i in range(90) for j in range(i + 1)]
    path.write_bytes(gzip.compress(lines(rows).encode()))


def sparse(path):
    path.write_text(lines((i, j, A.iloc[i, j]) for i, j in np.argwhere(np.tril(A))))


def triangle(path):
    path.write_text(lines(row[: i + 1] for i, row in enumerate(A.to_numpy())))


def psam(path):
    table = TABLE.set_axis(["IID", "PAT", "MAT"], axis=1).set_axis(["F1"] * 90)
    table.to_csv(path, sep="\t", index_label="#FID")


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
        ("--pedigree", "p.psam", psam),
        (
            "--pedigree",
            "p.fam",
            lambda p: p.write_text(lines((r[0], *r, 0, 0) for r in TABLE.values)),
        ),
        ("--kinship", "a.grm.gz", with_ids(pairs, header="")),
        ("--kinship", "a.grm.sp", with_ids(sparse, header="")),
        ("--kinship", "a.grm.bin", with_ids(grm)),
        ("--kinship", "a.rel", with_ids(triangle, "#IID\n", "")),
        ("--kinship", "a.rel", with_ids(lambda p: p.write_text(lines(A.to_numpy())))),
        ("--kinship", "a.rel", with_ids(lambda p: p.write_text(lines(np.tril(A))))),
        ("--kinship", "a.rel", with_ids(lambda p: A.iloc[::-1, ::-1].to_csv(p))),
        ("--kinship", "a.rel.bin", with_ids(A.to_numpy().tofile)),
        ("--kinship", "a.txt", lambda path: A.to_csv(path, sep="\t", header=False)),
        ("--kinship", "a.csv", lambda path: A.to_csv(path, sep=";", decimal=",")),
        ("--kinship", "a.xlsx", A.to_excel),
        (
            "--kinship",
            "a.parquet",
            A.rename(columns=str).rename_axis("id").reset_index().to_parquet,
        ),
        ("--kinship", "a.parquet", lambda p: A.rename(columns=str).rename_axis("id").to_parquet(p)),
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
        ("--pedigree", "p.csv", "id,sire,dam\n1,0,0\n2,0\n3,0,0\n", "p.csv': Line 3 has 2 cell(s)"),
        ("--pedigree", "p.fam", "F 1 0 0 1\n", "a PLINK .fam file has 6"),
        ("--kinship", "a.csv", "a,b,c,d\n1,0,0,0\n", "no square matrix"),
        ("--kinship", "a.grm.bin", "1234", "a.grm.id"),
        (
            "--kinship",
            "a.txt",
            "1 .5 0\n.5 1 0\n0 0 1\n",
            "with no labels. It needs the identifiers",
        ),
        ("--kinship", "a.csv", ",a,b\na,1,x\nb,0,1\n", "has 'x' where a number should be"),
    ],
)
def test_bad_files(run, tmp_path, flag, name, text, message):
    (tmp_path / name).write_text(text)
    code, _, err = run(flag, f"animal={tmp_path / name}")
    assert code == 2 and message in err
    assert "takes TERM=FILE" in run(flag, tmp_path / name)[2]


def loglik(result):
    code, out, err = result
    assert code == 0, err
    return pytest.approx(json.loads(out)["loglik"], abs=1e-5)


def test_a_parent_in_a_fam_file_belongs_to_its_family(run, tmp_path):
    # Each family of six calls its father 1 and its mother 2, and those are also two children's IDs.
    family = (TABLE["id"] - 1) // 6
    rows = zip(family, TABLE["id"], strict=True)
    (tmp_path / "p.fam").write_text(
        lines((f, i, *[[1, 2], [0, -9]][f == 0], 1, -9) for f, i in rows)
    )
    own = TABLE.assign(sire=(100 + family) * (family > 0), dam=(200 + family) * (family > 0))
    result = run("--pedigree", f"animal={tmp_path / 'p.fam'}")
    assert poquim.fit(FORMULA, DATA, related={"animal": poquim.pedigree(own)}).loglik == loglik(
        result
    )
    assert "each family's is a different individual" in result[2]


@pytest.mark.parametrize("alike", [True, False])
@pytest.mark.parametrize("flag", ["--pedigree", "--kinship"])
def test_the_reading_options_reach_a_file_unless_it_is_written_otherwise(
    cli, tmp_path, flag, alike
):
    name = "Бык {}".format
    style = {"sep": ":", "decimal": ",", "encoding": "cp1251"}
    data = DATA.assign(animal=DATA["animal"].map(name))
    data.to_csv(tmp_path / "d.csv", index=False, **style)
    table = TABLE.map(name).replace(name(0), "777")
    related = table if flag == "--pedigree" else A.rename(index=name, columns=name)
    related.to_csv(tmp_path / "r.csv", **(style if alike else {}))
    data[:5].to_csv(tmp_path / "new.csv", index=False, **(style if alike else {}))
    options = "--separator=:", "--decimal=,", "--encoding=cp1251", "--missing=777", "--missing=0"
    files = flag, f"animal={tmp_path / 'r.csv'}", "--predict", tmp_path / "new.csv"
    result = cli("fit", tmp_path / "d.csv", FORMULA, "--json", "--no-intervals", *files, *options)
    assert loglik(result) == EXPECTED
    fitted = poquim.fit(FORMULA, DATA, related={"animal": A}).fitted[:5]
    predicted = [row["estimate"] for row in json.loads(result[1])["predictions"]]
    assert predicted == pytest.approx(fitted.tolist(), abs=1e-4)
