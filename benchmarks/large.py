"""Time the designs that are too large for a dense block. `run.py` calls these."""

import workloads
from measuring import measure, measure_ours, python_command

# Rows, and the levels of the two factors.
AGAINST_GPBOOST = (200_000, 20_000, 10_000), (2_000_000, 200_000, 50_000)
TENFOLD = (10**6, 10**5, 10**4), (10**7, 10**6, 10**5)


def _size(rows, first, second):
    return f"{rows:,} | {first:,} × {second:,}"


def _ours(formula, data, folder, runs, family=None):
    data.to_parquet(folder / "data.parquet")
    return measure_ours("poquim-intervals", formula, folder, runs, 200, family)


def against_gpboost(python, folder):
    """Ours is a fit with its robust covariance and intervals, and gpboost's a fit alone."""
    print("\n| response | rows | levels | fit | and intervals | peak MB | gpboost | MB | ratio |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|")
    for family in ("gaussian", "binomial"):
        for size in AGAINST_GPBOOST:
            formula, data = workloads.crossed(*size)
            if family == "binomial":
                data["y"] = 1 * (data["y"] > data["y"].median())
            runs = 7 if size[0] < 10**6 else 3
            ours = _ours(formula, data, folder, runs, family)
            fit, whole = ours["seconds"].values()
            command = python_command(python, "gpboost", formula, folder, runs, family)
            peer = measure(command, 900, 40)
            cells = f"skipped: {peer} | |"
            if not isinstance(peer, str):
                seconds = peer["seconds"]["ml"]
                cells = f"{seconds:.3g} | {peer['megabytes']:.0f} | {seconds / whole:.1f}"
            own = f"{fit:.3g} | {whole:.3g} | {ours['megabytes']:.0f}"
            print(f"| {family} | {_size(*size)} | {own} | {cells} |", flush=True)


def tenfold(folder):
    print("\n| rows | levels | fit | and intervals | times | peak MB |\n|--:|--:|--:|--:|--:|--:|")
    before = None
    for size in TENFOLD:
        ours = _ours(*workloads.crossed(*size), folder, 15 if before is None else 5)
        fit, whole = ours["seconds"].values()
        ratio = f"{whole / before:.1f}" if before else ""
        cells = f"{fit:.3g} | {whole:.3g} | {ratio} | {ours['megabytes']:.0f}"
        print(f"| {_size(*size)} | {cells} |", flush=True)
        before = whole


def solvers(folder):
    """Each solver on 200,000 rows, with 20,000 levels crossed with a second factor."""
    print("\n| second factor | exact | MB | iterative | MB | auto |\n|---|--:|--:|--:|--:|--:|")
    designs = {
        f"{levels:,}, at random": workloads.crossed(200_000, 20_000, levels)
        for levels in (1000, 3000, 10_000)
    }
    for levels, reach in ((10_000, 10), (3000, 100)):
        name = f"{levels:,}, {reach} neighbours"
        designs[name] = workloads.neighbours(200_000, 20_000, levels, reach)
    for name, (formula, data) in designs.items():
        data.to_parquet(folder / "data.parquet")
        cells = []
        for solver in ("exact", "iterative", "auto"):
            ours = measure_ours("poquim-solver", formula, folder, 5, 20, solver)
            cells += [f"{ours['seconds']['intervals']:.3g}", f"{ours['megabytes']:.0f}"]
        print(f"| {name} | {' | '.join(cells[:-1])} |", flush=True)


def million_animals(folder):
    print("\n| sires in a generation | pedigree and fit | and intervals | peak MB |")
    print("|--:|--:|--:|--:|")
    for sires in (100, 2000):
        ours = _ours(*workloads.animals(10**6, sires=sires), folder, 1)
        fit, whole = ours["seconds"].values()
        print(f"| {sires:,} | {fit:.3g} | {whole:.3g} | {ours['megabytes']:.0f} |", flush=True)
