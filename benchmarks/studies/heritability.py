"""Coverage of the heritability on a given pedigree, with simulated records. Prints CSV.

Usage: python benchmarks/studies/heritability.py PEDIGREE.csv RECORDS.csv [SAMPLES]

The pedigree has the columns id, father and mother, with parents first. The records say which
animals are measured: those with a bwt. The Mendelian sampling terms and the residuals follow the
named laws, and the heritability is 0.4.
"""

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
PAIRS = [(law, law) for law in LAWS] + [("exponential", "normal"), ("normal", "exponential")]
TRUTHS = {"heritability": "icc(animal) = 0.4", "genetic": "var(animal) = 0.4"}


def relationship_root(table, *parents):
    """The Cholesky factor of the relationship matrix, by the tabular method."""
    place = {animal: i for i, animal in enumerate(table["id"])}
    a = np.zeros((len(table) + 1,) * 2)
    for i, pair in enumerate(table[list(parents)].to_numpy()):
        sire, dam = (place.get(parent, -1) for parent in pair)
        a[i, :i] = a[:i, i] = (a[sire, :i] + a[dam, :i]) / 2
        a[i, i] = 1 + a[sire, dam] / 2
    return pd.DataFrame(np.linalg.cholesky(a[:-1, :-1]), table["id"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    table, animals = (
        pd.read_csv(sys.argv[1]),
        pd.read_csv(sys.argv[2]).dropna(subset="bwt")["animal"],
    )
    related = {"animal": poquim.pedigree(table, sire="father", dam="mother")}
    root, rng, rows = (
        relationship_root(table, "father", "mother").loc[animals].to_numpy(),
        np.random.default_rng(0),
        [],
    )
    for genetic, residual in PAIRS:
        for _ in range(int(sys.argv[3]) if sys.argv[3:] else 500):
            y = 0.4**0.5 * root @ LAWS[genetic](rng, len(table))
            y += 0.6**0.5 * LAWS[residual](rng, len(animals))
            fit = poquim.fit("y ~ 1 + (1 | animal)", {"y": y, "animal": animals}, related=related)
            covered = {
                f"{name}, {cov}": fit.test(text, cov).p_value > 0.05
                for name, text in TRUTHS.items()
                for cov in ("gaussian", "robust")
            }
            rows.append({"effects": genetic, "residuals": residual} | covered)
    means = pd.DataFrame(rows).groupby(["effects", "residuals"], sort=False).mean()
    print(means.to_csv(float_format="%.4f"), end="")
