"""Time generalised models against the peers, and measure how they scale. `run.py` calls these."""

import workloads
from measuring import HERE, PEERS_HEAD, measure, measure_ours, own_row, peer_row, python_command

PEERS = ("glmmTMB", "glmer", "gpboost", "mixedlm", "lme-python")
IN_R = PEERS[:2]


def against_peers(python, folder, cap, patience):
    """Every fit is by Laplace's approximation. Only ours has its robust covariance too."""
    print(PEERS_HEAD)
    for name, (make, family) in workloads.GENERALISED.items():
        formula, data = make()
        data.to_parquet(folder / "data.parquet")
        data.to_csv(folder / "data.csv", index=False)
        ours = measure_ours("poquim-family", formula, folder, 11, patience, family)
        print(own_row(name, ours))
        for peer in PEERS:
            command = python_command(python, peer, formula, folder, 11, family)
            if peer in IN_R:
                script = HERE / "generalised.R"
                command = ["Rscript", script, peer, formula, folder / "data.csv", "11", family]
            print(peer_row(name, peer, measure(command, cap, patience), ours), flush=True)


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
