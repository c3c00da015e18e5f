"""Identifiers are never merged, and never split in silence."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shared.expect import refused, silent, warned

import poquim

RNG = np.random.default_rng(0)
# Twenty founders, of whom the even ones are male, and sixty offspring.
SIRES = np.append(np.full(20, -1), 2 * (np.arange(60) % 10))
DAMS = np.append(np.full(20, -1), 2 * RNG.permutation(np.arange(60) % 10) + 1)
GENES = RNG.normal(size=80)
Y = GENES + (SIRES >= 0) * (GENES[SIRES] + GENES[DAMS]) + RNG.normal(size=80)
NUMBERS = list(range(1, 81))
LONG = 30_000_000_000_000_001


def table(names, no_sire="0", no_dam="0"):
    sires, dams = (np.array([*names, mark], dtype=object) for mark in (no_sire, no_dam))
    return pd.DataFrame({"id": names, "sire": sires[SIRES], "dam": dams[DAMS]})


def loglik(parents, animals):
    related = {"animal": poquim.pedigree(parents)}
    return poquim.fit("y ~ (1|animal)", {"y": Y, "animal": animals}, related=related).loglik


EXPECTED = pytest.approx(loglik(table(NUMBERS), NUMBERS))


@pytest.mark.parametrize(
    "marks",
    [(-9, -9), (-1, -2), ("-99.0", "0"), (9999, 0), (999, 999), ("Unknown", "UNK"), ("?", "-")],
)
def test_a_common_code_is_an_unknown_parent(marks):
    with warned("taken as a code for an unknown parent"):
        assert loglik(table(NUMBERS, *marks), NUMBERS) == EXPECTED


@pytest.mark.parametrize("marks", [("ZZ", "ZZ"), ("S0", "D0"), (0, 777)])
def test_an_odd_code_gets_a_caution(marks):
    with warned(f"'{marks[1]}'.* has no row.*code for an unknown parent"):
        poquim.pedigree(table(NUMBERS, *marks))


@pytest.mark.parametrize(
    "names",
    [
        NUMBERS,
        [99, *range(1, 80)],
        [f"{i // 15 + 1}.{i % 15 + 1}" for i in range(80)],
        [LONG + i for i in range(80)],
    ],
)
def test_founders_need_no_row(names):
    with silent():
        assert loglik(table(names)[20:], names) == EXPECTED


@pytest.mark.parametrize(
    ("written", "parents"),
    [("{:03}".format, int), (str, "{:.1f}".format), (int, " {} ".format), (float, str)],
)
def test_a_number_matches_its_text(written, parents):
    given = table(NUMBERS, 0, 0)
    given = given.assign(id=given["id"].map(written), sire=given["sire"].map(parents))
    with silent():
        assert loglik(given, NUMBERS) == EXPECTED


def test_many_negative_parents_are_founders_with_a_caution():
    names = [*range(-1, -21, -1), *range(1, 61)]
    with warned("'-1'.* taken as real founders.*groups of unknown parents"):
        assert loglik(table(names)[20:], names) == EXPECTED


def test_an_animal_in_two_forms_is_one_in_every_term():
    related, y = {"animal": poquim.pedigree(table(NUMBERS))}, np.append(Y, Y + RNG.normal(size=80))
    others = [f"{i}.0" if i % 2 else f"{i} " for i in NUMBERS]
    with silent():
        first, second = (
            poquim.fit("y ~ (1|animal) + (1|ide(animal))", {"y": y, "animal": ids}, related=related)
            for ids in (NUMBERS * 2, [*map(str, NUMBERS), *others])
        )
    assert second.loglik == pytest.approx(first.loglik)


def test_text_that_has_lost_its_zeros_matches_with_a_caution():
    with warned("80 of the levels of 'animal' matched only with leading zeros.*'1' with '001'"):
        assert loglik(table([f"{i:03}" for i in NUMBERS]), list(map(str, NUMBERS))) == EXPECTED


@pytest.mark.parametrize("slip", ["a1", "A 1", "A01", "A1."])
def test_a_lookalike_is_named_and_kept_apart(slip):
    names = [f"A{i}" for i in NUMBERS]
    given = table(names)
    given.loc[20, "sire"] = slip
    with warned(f"'{slip}' is not 'A1'"):
        assert len(poquim.pedigree(given)) == 81
    with refused(f"not in the pedigree.*'{slip}' is not 'A1'"):
        loglik(table(names), [slip, *names[1:]])
    data = pd.DataFrame({"y": Y, "g": np.repeat(names[:20], 4)})
    with warned(f"'{slip}' is not 'A1'"):
        poquim.fit("y ~ (1|g)", data).predict({"g": [slip]}, new_groups="zero")
    with warned("treated as different"):
        poquim.fit("y ~ (1|g)", data.assign(g=[slip, *data["g"][1:]]))


def test_two_spellings_never_share_one_match():
    padded = [f"{i:03}" for i in NUMBERS]
    with refused("not in the pedigree: '1'"):
        loglik(table(padded), [*padded[:-1], "1"])
    with refused("number 1 could be any of the identifiers '001', '1'"):
        loglik(table([*padded[:-1], "1"]), [*NUMBERS[:-1], 1])


def test_new_rows_match_in_any_form_of_a_number():
    fit = poquim.fit("y ~ (1|g)", {"y": np.sort(Y), "g": [f"{i // 4 + 1:02}" for i in range(80)]})
    with silent():
        found = fit.predict({"g": pd.Series([1, "02", 3.0], dtype=object)})
    assert_allclose(found, fit.fitted[[0, 4, 8]])
    fit = poquim.fit("y ~ (1|g)", {"y": np.sort(Y), "g": np.float32(np.arange(80) // 8 + 0.1)})
    assert_allclose(fit.predict({"g": [1.1]}), fit.fitted[8])


@pytest.mark.parametrize(
    "rounded",
    [
        lambda ids: np.array(ids, dtype=float),
        lambda ids: (np.array(ids) % 10**6 + 2**24).astype("float32"),
        lambda ids: [f"{float(i)!r}" for i in ids],
    ],
)
def test_identifiers_that_floats_have_rounded(rounded):
    ids = [LONG + i for i in range(80)]
    with warned("more digits than their floats hold"):
        poquim.fit("y ~ (1|g)", {"y": Y, "g": rounded(ids)})
    with refused("more digits"):
        loglik(table(ids), rounded(ids))
    with refused("column 'id' has identifiers.*more digits"):
        poquim.pedigree(table(ids).assign(id=rounded(ids)))


def test_a_list_of_long_identifiers_with_a_gap_keeps_its_digits():
    fit = poquim.fit("y ~ (1|g)", {"y": Y, "g": [None, *(LONG + i // 4 for i in range(79))]})
    assert len(fit.random_effects["g"]) == 20
    with refused("more digits"):
        fit.predict({"g": [float(LONG)]})
