"""Compare poquim with its peers, and measure how it scales. Prints Markdown tables. Linux only.

`make bench` runs this. The PyPI peers go into benchmarks/.peers, and R's come from Debian.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import timeit
import warnings
from functools import partial
from pathlib import Path

import correlated
import generalised
import large
import traits
import workloads
from measuring import HERE, measure, measure_ours, python_command

import poquim

PEERS = ("lme4", "mixedlm", "lme-python", "gpboost", "statsmodels")
# Peers stop at their own tolerances, a little short of the maximum.
SAME_LIKELIHOOD = 0.05


def quietly(*command):
    try:
        return subprocess.run(command, capture_output=True, check=False).returncode == 0
    except OSError:
        return False


def install_from_pypi(environment):
    """A peer that will not install is skipped later, with a word."""
    python = environment / "bin" / "python"
    if not python.exists():
        quietly(sys.executable, "-m", "venv", environment)
        for package in ("pandas", "pyarrow", "polars", *PEERS[1:]):
            print(f"Installing {package}", file=sys.stderr)
            quietly(python, "-m", "pip", "install", package)
    return python


def install(environment):
    """The peers' Python, after installing R's peers too."""
    libraries = "library(lme4); library(metafor); library(glmmTMB)"
    if not quietly("Rscript", "-e", libraries) and shutil.which("apt-get"):
        root = [] if os.geteuid() == 0 else ["sudo", "-n"]
        quietly(*root, "apt-get", "update")
        quietly(
            *root,
            "apt-get",
            "install",
            "-y",
            "r-cran-lme4",
            "r-cran-metafor",
            "r-cran-glmmtmb",
            "libopenblas0-pthread",
        )
    return install_from_pypi(environment)


def compare(name, options, python, folder):
    formula, data = workloads.WORKLOADS[name]()
    data.to_parquet(folder / "data.parquet")
    data.to_csv(folder / "data.csv", index=False)
    many, runs = formula.startswith("~"), 31 if len(data) < 50_000 else 11
    # Only once, so that starting any workers is counted.
    ours = measure_ours("poquim", formula, folder, 1 if many else runs)
    rows = [
        (name, "poquim", stage, seconds, ours["megabytes"], "")
        for stage, seconds in ours["seconds"].items()
    ]
    if name == "InstEval":
        paper = measure_ours("poquim-paper", formula, folder, 3)
        rows.append((name, "poquim", "paper", paper["seconds"]["paper"], paper["megabytes"], ""))
    fastest = float("inf")
    for peer in PEERS[:1] if many or "v" in data else PEERS:
        command = python_command(python, peer, formula, folder, runs)
        if peer == "lme4":
            command = ["Rscript", HERE / "lme4.R", formula, folder / "data.csv", str(runs)]
        # Once a peer has finished, one that takes much longer cannot change the comparison.
        cap = min(options.cap, max(10, round(1.2 * fastest, 0)))
        result = measure(command, 10 * options.cap if peer == "lme4" else cap, options.patience)
        if isinstance(result, str):
            rows.append((name, peer, "", None, None, f"skipped: {result}"))
            continue
        ((stage, seconds),) = result["seconds"].items()
        best = poquim.fit(formula, data, "ml").loglik if stage == "ml" else ours["loglik"]
        short = best - result["loglik"]
        note = "" if abs(short) < SAME_LIKELIHOOD else f"log-likelihood {-short:+.3g}"
        rows.append(
            (name, "metafor" if "v" in data else peer, stage, seconds, result["megabytes"], note)
        )
        fastest = min(fastest, seconds)
    for workload, who, stage, seconds, megabytes, note in rows:
        ratio = f"{fastest / seconds:.1f}" if who == "poquim" else ""
        cells = (
            workload,
            who,
            stage,
            f"{seconds:.3g}" if seconds else "",
            ratio,
            f"{megabytes:.0f}" if megabytes else "",
            note,
        )
        print("| " + " | ".join(cells) + " |", flush=True)


def scaling(folder):
    print("\n| design | rows | groups | seconds | times | peak MB | times |")
    print("|---|--:|--:|--:|--:|--:|--:|")
    for make in (workloads.one_factor, workloads.slopes, workloads.nested, workloads.crossed):
        sizes = (10**5, 10**6, 10**7)
        per_group = 50 if make is workloads.crossed else 10
        for grows in ("number", "size")[: 1 + (make is workloads.one_factor)]:
            before = None
            for rows in sizes:
                groups = (rows if grows == "number" else sizes[0]) // per_group
                formula, data = make(rows, groups)
                data.to_parquet(folder / "data.parquet")
                result = measure_ours("poquim", formula, folder, 7, patience=90)
                now = result["seconds"]["robust"], result["megabytes"]
                ratios = (
                    [f"{a / b:.1f}" for a, b in zip(now, before, strict=True)]
                    if before
                    else ["", ""]
                )
                print(
                    f"| {make.__name__.replace('_', ' ')}, groups grow in {grows} | {rows:,} | "
                    f"{groups:,} | {now[0]:.3g} | {ratios[0]} | {now[1]:.0f} | {ratios[1]} |",
                    flush=True,
                )
                before = now


def other_models(folder):
    print("\n| model | rows | fit, seconds | with covariance | with prediction errors | peak MB |")
    print("|---|--:|--:|--:|--:|--:|")
    for make, sizes in ((workloads.areas, (10**5, 10**6)), (workloads.animals, (10**4, 10**5))):
        for rows in sizes:
            formula, data = make(rows)
            data.to_parquet(folder / "data.parquet")
            result = measure_ours("poquim", formula, folder, 3, patience=10)
            cells = [f"{seconds:.3g}" for seconds in result["seconds"].values()]
            cells = " | ".join([*cells, ""][:3])
            print(
                f"| {make.__name__} | {rows:,} | {cells} | {result['megabytes']:.0f} |", flush=True
            )


def summaries(folder, cap=120):
    print("\n| workload | fit and vcov() | fit and summary() | ratio | lme4 with confint |")
    print("|---|--:|--:|--:|--:|")
    others = {"Machines": workloads.machines, "100,000 animals": lambda: workloads.animals(10**5)}
    for name, make in (workloads.WORKLOADS | others).items():
        formula, data = make()
        data.to_parquet(folder / "data.parquet")
        times = measure_ours("poquim-summary", formula, folder, 31, patience=30)["seconds"]
        plain, whole, peer = times["robust"], times["summary"] - times["robust"], ""
        if name in ("sleepstudy", "Chem97", "InstEval"):
            data.to_csv(folder / "data.csv", index=False)
            command = ["Rscript", HERE / "lme4.R", formula, folder / "data.csv", "1", "confint"]
            peer = measure(command, cap, 0)
            peer = peer if isinstance(peer, str) else f"{peer['seconds']['fit']:.3g}"
        print(f"| {name} | {plain:.3g} | {whole:.3g} | {whole / plain:.1f} | {peer} |", flush=True)


def start_up(folder):
    formula, data = workloads.WORKLOADS["sleepstudy"]()
    data.to_csv(path := folder / "data.csv", index=False)
    ours = [sys.executable, "-m", "poquim"]
    commands = {
        "poquim --help": [*ours, "--help"],
        "poquim fit, with no intervals": [*ours, "fit", path, formula, "--no-intervals"],
        "Python, importing pandas and scipy.linalg": [
            sys.executable,
            "-c",
            "import pandas, scipy.linalg",
        ],
        "Rscript, with lme4": ["Rscript", "-e", f"lme4::lmer({formula}, read.csv('{path}'))"],
    }
    print("\n| from a cold process, on sleepstudy | seconds |\n|---|--:|")
    for name, command in commands.items():
        if quietly(*command):
            seconds = statistics.median(
                timeit.repeat(partial(quietly, *command), number=1, repeat=5)
            )
            print(f"| {name} | {seconds:.2f} |", flush=True)


STUDIES = {
    "summary": summaries,
    "start": start_up,
    "models": other_models,
    "scaling": scaling,
    "solvers": large.solvers,
    "tenfold": large.tenfold,
    "million": large.million_animals,
    "family-scaling": generalised.scaling,
    "correlated": correlated.against_peers,
    "series": correlated.long_series,
    "traits": traits.against_one,
}
PARTS = [*workloads.WORKLOADS, "families", "large", *STUDIES]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {PARTS}; all by default")
    parser.add_argument(
        "--cap", type=float, default=45, help="seconds allowed for one fit by a PyPI peer"
    )
    parser.add_argument(
        "--patience", type=float, default=8, help="seconds after which a peer's runs stop"
    )
    parser.add_argument(
        "--peers", type=Path, default=HERE / ".peers", help="the peers' environment"
    )
    options = parser.parse_args()
    parts = options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown part: {min(unknown)}")
    warnings.simplefilter("ignore", poquim.PoquimWarning)
    with tempfile.TemporaryDirectory() as folder:
        if compared := [part for part in parts if part in workloads.WORKLOADS]:
            python = install(options.peers)
            print("| workload | program | up to | seconds | fastest peer / this | peak MB | note |")
            print("|---|---|---|--:|--:|--:|---|")
            for name in compared:
                compare(name, options, python, Path(folder))
        if "families" in parts:
            python = install(options.peers)
            generalised.against_peers(python, Path(folder), 2 * options.cap, options.patience)
        if "large" in parts:
            large.against_gpboost(install_from_pypi(options.peers), Path(folder))
        for name, study in STUDIES.items():
            if name in parts:
                study(Path(folder))


if __name__ == "__main__":
    main()
