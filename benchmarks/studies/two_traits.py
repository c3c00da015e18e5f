"""The heritability study with two traits: coverage, and the size of two tests. Prints CSV.

Usage: python benchmarks/studies/two_traits.py PEDIGREE.csv RECORDS.csv [SAMPLES]

The pedigrees are those of heritability.py. In the given one, an animal has the first trait if the
records have its bwt, and the second if they have its tarsus. In the other, all animals have both.
With a genetic correlation of 0 or 1, only its test is tried, and at 1 that is one-sided.
"""

import itertools
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from heritability import few_sires, relationship_root

import poquim

HERITABILITIES, RESIDUAL_CORRELATION = np.array([0.4, 0.25]), 0.3
CORRELATION = "cor(animal, y, z)"


def normal(rng, n, correlation):
    """Pairs (n, 2) with means of 0, variances of 1 and this correlation, as all the laws give."""
    shared, own = rng.normal(size=(n, 1)), rng.normal(size=(n, 2))
    return correlation**0.5 * shared + (1 - correlation) ** 0.5 * own


def exponential(rng, n, correlation):
    """Each is exactly exponential, as the sum of a gamma variable that they share and its own."""
    return rng.gamma(correlation, size=(n, 1)) + rng.gamma(1 - correlation, size=(n, 2)) - 1


def student(rng, n, correlation):
    """The bivariate t on 5 degrees of freedom, whose two members are large together."""
    return normal(rng, n, correlation) * np.sqrt(3 / rng.chisquare(5, (n, 1)))


LAWS = {"normal": normal, "exponential": exponential, "t(5)": student}
SETTINGS = [*itertools.product([0.5], LAWS), *itertools.product([0, 1], list(LAWS)[:2])]


def verdicts(fit, correlation):
    """Whether each interval covers, or each test accepts the truth."""
    if correlation in (0, 1):
        side = "less" if correlation else "two-sided"
        hypothesis = f"{CORRELATION} = {correlation}"
        return {
            f"correlation, {cov}": fit.test(hypothesis, cov, alternative=side).p_value > 0.05
            for cov in ("gaussian", "robust")
        }
    names = {"correlation": CORRELATION, "first": "icc(animal, y)", "second": "icc(animal, z)"}
    found, out = fit.confint(list(names.values())), {}
    for (name, quantity), truth in zip(names.items(), [correlation, *HERITABILITIES], strict=True):
        out[f"{name}, gaussian"] = fit.test(f"{quantity} = {truth}", "gaussian").p_value > 0.05
        out[f"{name}, robust"] = found["lower"][quantity] <= truth <= found["upper"][quantity]
    return out


def shares(table, animals, present, correlation, law, count):
    """The share of samples with each verdict. `present` (animals, 2) marks the traits seen."""
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    related = {"animal": poquim.pedigree(table, sire="father", dam="mother")}
    root = relationship_root(table, "father", "mother").loc[animals].to_numpy()
    rng, rows = np.random.default_rng(0), []
    for _ in range(count):
        y = HERITABILITIES**0.5 * (root @ LAWS[law](rng, len(table), correlation))
        y += (1 - HERITABILITIES) ** 0.5 * LAWS[law](rng, len(animals), RESIDUAL_CORRELATION)
        data = pd.DataFrame(np.where(present, y, np.nan), columns=["y", "z"])
        data["animal"] = animals.to_numpy()
        fit = poquim.fit("cbind(y, z) ~ 1 + (1 | animal)", data, related=related)
        rows.append({"converged": fit.converged} | verdicts(fit, correlation))
    return pd.DataFrame(rows).mean()


if __name__ == "__main__":
    records = pd.read_csv(sys.argv[2]).dropna(subset="bwt")
    given = pd.read_csv(sys.argv[1]), records["animal"], records[["bwt", "tarsus"]].notna()
    studies = {"given": given, "10 sires": (*few_sires(), True)}
    count = int(sys.argv[3]) if sys.argv[3:] else 400
    with ProcessPoolExecutor() as pool:
        jobs = {
            (name, *setting): pool.submit(shares, *studies[name], *setting, count)
            for setting, name in itertools.product(SETTINGS, studies)
        }
    table = pd.DataFrame({labels: job.result() for labels, job in jobs.items()}).T
    print(table.rename_axis(["pedigree", "truth", "law"]).to_csv(float_format="%.4f"), end="")
