"""Time an animal model on real records, by each route and peer. Prints a Markdown table.

Usage: python benchmarks/pedigree.py PEDIGREE.csv RECORDS.csv [RSCRIPT]

The files are the data sets pedCows and milk of the R package pedigreemm, with the columns id, sire
and dam, parents first, and id, milk, lact, dim and herd. The peers are given the relationship
matrix or its factor ready made, and so is `fit_matrices`. RSCRIPT is an R that has gaston.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from studies.heritability import relationship_root

import poquim


def timed(name, function):
    start = time.perf_counter()
    fit = function()
    fit.vcov()
    print(
        f"| {name} | {time.perf_counter() - start:.3g} | {fit.components['var(id)']:.6g} |",
        flush=True,
    )


def main(pedigree_file, records_file, other_r="Rscript"):
    table, data = pd.read_csv(pedigree_file), pd.read_csv(records_file)
    print("| route | seconds | var(id) |\n|---|--:|--:|")
    for _ in range(3):
        timed(
            "poquim, from the pedigree's table",
            lambda: poquim.fit(
                "milk ~ lact + log(dim) + (1|id) + (1|herd)",
                data,
                related={"id": poquim.pedigree(table)},
            ),
        )
    whole, cows = relationship_root(table, "sire", "dam"), np.sort(data["id"].unique())
    root = np.linalg.cholesky(whole.loc[cows].to_numpy() @ whole.loc[cows].to_numpy().T)
    x = np.column_stack([np.ones(len(data)), data["lact"], np.log(data["dim"])])
    z = {"id": root[cows.searchsorted(data["id"])], "herd": pd.get_dummies(data["herd"]).to_numpy()}
    timed("poquim.fit_matrices", lambda: poquim.fit_matrices(data["milk"].to_numpy(), x, z))
    with tempfile.TemporaryDirectory() as folder:
        root.T.tofile(path := Path(folder) / "root.bin")
        for program, peer in (("Rscript", "lme4"), (other_r, "gaston")):
            command = [program, Path(__file__).with_suffix(".R"), peer, records_file, path]
            found = subprocess.run(command, capture_output=True, text=True, check=False)
            print(found.stdout.strip() or f"| {peer} | not installed | |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    main(*sys.argv[1:])
