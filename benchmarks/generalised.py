"""Time generalised models against the peers, and measure how they scale. `run.py` calls these."""

import workloads
from measuring import HERE, measure, measure_ours, python_command

PEERS = ("glmmTMB", "glmer", "gpboost", "mixedlm", "lme-python")
IN_R = PEERS[:2]


def against_peers(python, folder, cap, patience):
    """Every fit is by Laplace's approximation. Only ours has its robust covariance too."""
    print("\n| workload | program | seconds | this / poquim | peak MB | log-likelihood less ours |")
    print("|---|---|--:|--:|--:|--:|")
    for name, (make, family) in workloads.GENERALISED.items():
        formula, data = make()
        data.to_parquet(folder / "data.parquet")
        data.to_csv(folder / "data.csv", index=False)
        ours = measure_ours("poquim-family", formula, folder, 11, patience, family)
        fit, whole = ours["seconds"].values()
        print(f"| {name} | poquim | {whole:.3g} (fit {fit:.3g}) | | {ours['megabytes']:.0f} | |")
        for peer in PEERS:
            command = python_command(python, peer, formula, folder, 11, family)
            if peer in IN_R:
                script = HERE / "generalised.R"
                command = ["Rscript", script, peer, formula, folder / "data.csv", "11", family]
            if isinstance(result := measure(command, cap, patience), str):
                print(f"| {name} | {peer} | skipped: {result} | | | |", flush=True)
                continue
            (seconds,), gap = result["seconds"].values(), result["loglik"] - ours["loglik"]
            cells = (
                f"{seconds:.3g} | {seconds / whole:.1f} | {result['megabytes']:.0f} | {gap:+.3f}"
            )
            print(f"| {name} | {peer} | {cells} |", flush=True)


def scaling(folder):
    print("\n| counts in groups of 10, by | rows | seconds | times | peak MB |")
    print("|---|--:|--:|--:|--:|")
    for how, name in (("Laplace", "poquim-family"), ("quadrature", "poquim-quadrature")):
        before = None
        for rows in (10**5, 10**6):
            formula, data = workloads.counts(rows)
            data.to_parquet(folder / "data.parquet")
            result = measure_ours(name, formula, folder, 7, 40, "poisson")
            seconds = result["seconds"]["robust"]
            ratio = f"{seconds / before:.1f}" if before else ""
            cells = f"{rows:,} | {seconds:.3g} | {ratio} | {result['megabytes']:.0f}"
            print(f"| {how} | {cells} |", flush=True)
            before = seconds
