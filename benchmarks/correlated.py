"""Time correlated residuals against R's packages, and on one long series. `run.py` calls these."""

import workloads
from measuring import HERE, PEERS_HEAD, measure, measure_ours, own_row, peer_row

SERIAL = "y ~ x1 + (1|g)", "ar1(t | g)", ["nlme"]
# For each workload: its data, our formula and correlation, and the peers.
WORKLOADS = {
    "AR(1) and an intercept": (lambda: workloads.panel(10**5), *SERIAL),
    "the same, sorted": (lambda: workloads.panel(10**5).sort_values(["g", "t"]), *SERIAL),
    "unstructured": (workloads.trial, "y ~ x1 + arm * visit", "us(visit | g)", ["mmrm", "glmmTMB"]),
}


def against_peers(folder, cap=300, patience=20):
    """Only ours has its robust covariance too."""
    print(PEERS_HEAD)
    for name, (make, formula, correlation, peers) in WORKLOADS.items():
        data = make()
        data.to_parquet(folder / "data.parquet")
        data.to_csv(folder / "data.csv", index=False)
        ours = measure_ours("poquim-correlated", formula, folder, 11, patience, correlation)
        print(own_row(name, ours))
        for peer in peers:
            command = ["Rscript", HERE / "correlated.R", peer, folder / "data.csv", "5"]
            print(peer_row(name, peer, measure(command, cap, patience), ours), flush=True)


def long_series(folder):
    print("\n| one series, rows | seconds | times | peak MB |\n|--:|--:|--:|--:|")
    before = None
    for rows in (10**5, 10**6):
        workloads.panel(rows, rows).to_parquet(folder / "data.parquet")
        result = measure_ours("poquim-correlated", "y ~ x1", folder, 11, 40, "ar1(t)")
        seconds = result["seconds"]["robust"]
        ratio = f"{seconds / before:.1f}" if before else ""
        print(f"| {rows:,} | {seconds:.3g} | {ratio} | {result['megabytes']:.0f} |", flush=True)
        before = seconds
