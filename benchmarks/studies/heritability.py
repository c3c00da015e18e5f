"""Coverage of the heritability on two pedigrees, with simulated records. Prints CSV.

Usage: python benchmarks/studies/heritability.py PEDIGREE.csv RECORDS.csv [SAMPLES]

The given pedigree has the columns id, father and mother, with parents first. The records say which
animals are measured: those with a bwt. The other pedigree is made here, with only 10 sires in each
generation. The Mendelian sampling terms and the residuals follow the named laws. Normal theory's
interval covers if its test accepts the truth.
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import poquim

LAWS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "exponential": lambda rng, n: rng.exponential(size=n) - 1,
    "t(5)": lambda rng, n: rng.standard_t(5, n) * np.sqrt(0.6),
}
ALIKE = [(law, law) for law in LAWS]
PAIRS = [*ALIKE, ("exponential", "normal"), ("normal", "exponential")]
# The total variance is 1, so both have the same true value.
QUANTITIES = {"heritability": "icc(animal)", "genetic": "var(animal)"}


def few_sires(generations=5, size=200, sires=10):
    """A pedigree whose generations have random parents from the last, and its measured animals."""
    rng, table = np.random.default_rng(0), pd.DataFrame({"id": range(1, generations * size + 1)})
    earlier = (table["id"] - 1) // size * size - size + 1
    table["father"] = (earlier + rng.integers(sires, size=len(table))).where(earlier > 0, 0)
    table["mother"] = (earlier + rng.integers(size // 2, size, len(table))).where(earlier > 0, 0)
    return table, table["id"]


def relationship_root(table, *parents):
    """The Cholesky factor of the relationship matrix, by the tabular method."""
    place = {animal: i for i, animal in enumerate(table["id"])}
    a = np.zeros((len(table) + 1,) * 2)
    for i, pair in enumerate(table[list(parents)].to_numpy()):
        sire, dam = (place.get(parent, -1) for parent in pair)
        a[i, :i] = a[:i, i] = (a[sire, :i] + a[dam, :i]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return pd.DataFrame(np.linalg.cholesky(a[:-1, :-1]), table["id"])


def samples(table, animals, heritabilities, pairs, count):
    """For each sample, its labels and whether each interval covers."""
    related = {"animal": poquim.pedigree(table, sire="father", dam="mother")}
    root = relationship_root(table, "father", "mother").loc[animals].to_numpy()
    rng = np.random.default_rng(0)
    for truth, (genetic, residual), _ in itertools.product(heritabilities, pairs, range(count)):
        y = truth**0.5 * root @ LAWS[genetic](rng, len(table))
        y += (1 - truth) ** 0.5 * LAWS[residual](rng, len(animals))
        fit = poquim.fit("y ~ 1 + (1 | animal)", {"y": y, "animal": animals}, related=related)
        row = {"truth": truth, "effects": genetic, "residuals": residual}
        found = fit.confint(list(QUANTITIES.values()))
        for name, quantity in QUANTITIES.items():
            row[f"{name}, gaussian"] = fit.test(f"{quantity} = {truth}", "gaussian").p_value > 0.05
            row[f"{name}, robust"] = found["lower"][quantity] <= truth <= found["upper"][quantity]
        yield row


if __name__ == "__main__":
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    given = pd.read_csv(sys.argv[1]), pd.read_csv(sys.argv[2]).dropna(subset="bwt")["animal"]
    studies = {"given": (*given, [0.4], PAIRS), "10 sires": (*few_sires(), [0.1, 0.4, 0.75], ALIKE)}
    count = int(sys.argv[3]) if sys.argv[3:] else 400
    rows = [
        {"pedigree": name} | row for name, each in studies.items() for row in samples(*each, count)
    ]
    labels = ["pedigree", "truth", "effects", "residuals"]
    print(pd.DataFrame(rows).groupby(labels, sort=False).mean().to_csv(float_format="%.4f"), end="")
