"""Reading pedigrees and kinship matrices."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused, warned
from shared.herd import herd

import poquim

TABLE, A, DATA = herd()


def fit(related, data=DATA, random="(1|animal)"):
    return poquim.fit(f"y ~ x + {random}", data, related={"animal": related})


def test_inbreeding_is_that_of_the_tabular_method():
    found = poquim.pedigree(TABLE.sample(frac=1, random_state=0)).inbreeding.sort_index()
    assert found.max() > 0.2 and (TABLE["sire"] == TABLE["dam"])[TABLE["sire"] > 0].any()
    assert_allclose(found, np.diag(A) - 1, atol=1e-12)


@pytest.mark.parametrize("unknown", ["", "NA", "N/A", "0", "0000", "0.00", "0e+00", ".", "*", None])
def test_text_and_numbers_and_any_mark_for_an_unknown_parent(unknown):
    text = TABLE.astype(str).replace({"0": unknown})[6:]
    expected = fit(poquim.pedigree(TABLE)).loglik
    assert fit(poquim.pedigree(text)).loglik == pytest.approx(expected)
    floats = poquim.pedigree(TABLE.mask(TABLE == 0))
    assert fit(floats, DATA.astype({"animal": str})).loglik == pytest.approx(expected)


@pytest.mark.parametrize(
    ("related", "message"),
    [
        (lambda: poquim.pedigree({"id": [1, 2], "sire": [2, 1], "dam": [0, 0]}), "loop.*'1', '2'"),
        (
            lambda: poquim.pedigree({"id": [3, 3], "sire": [1, 2], "dam": [0, 0]}),
            "two different rows for '3'",
        ),
        (lambda: poquim.pedigree(TABLE[:80]), "not in the pedigree: '8"),
        (lambda: poquim.pedigree(TABLE, sire="father"), "no column 'father'"),
        (lambda: A.iloc[:80, :80], "not in the kinship matrix: '8"),
        (lambda: A + np.eye(90, k=89), "not symmetric.*'1' with '90'"),
        (lambda: A - 3 * np.diag(np.arange(90) == 7), "not positive semi-definite.*'8'"),
        (lambda: A.rename(index={2: "1.0"}), "no column is labelled '1.0'"),
        (lambda: A.to_numpy(), "labelled on both axes"),
        (lambda: TABLE, "must be square.*poquim.pedigree"),
    ],
)
def test_refusals(related, message):
    with refused(message):
        fit(related())


def test_an_animal_that_is_a_sire_and_a_dam_gets_a_caution():
    with warned("both as a sire and as a dam"):
        fit(poquim.pedigree(TABLE))


def test_full_sibs_alone_cannot_separate_a_dam_from_the_genes():
    table = pd.DataFrame({"id": np.arange(100, 160)}).eval("sire = id // 4\ndam = id // 4 + 30")
    data = DATA[:60].assign(animal=table["id"], dam=table["dam"])
    with refused(r"'var\(animal\)', 'var\(dam\)' cannot be told apart"):
        fit(poquim.pedigree(table), data, "(1|animal) + (1|dam)")
