"""Several traits against one, on a large pedigree and on a kinship matrix."""

import workloads
from measuring import measure_ours

CASES = {
    "100,000 animals": lambda: workloads.animals_with_traits(10**5),
    "3,000 lines": lambda: workloads.lines_with_traits(3000),
}


def against_one(folder):
    print("\n| data | left side | fit, seconds | times | with covariance | times | peak MB |")
    print("|---|---|--:|--:|--:|--:|--:|")
    for name, make in CASES.items():
        formula, data = make()
        data.to_parquet(folder / "data.parquet")
        left, right = formula.split(" ~ ")
        results = {
            side: measure_ours("poquim", f"{side} ~ {right}", folder, 3) for side in ("y", left)
        }
        for side, result in results.items():
            one = results["y"]["seconds"]
            cells = [f"{t:.3g} | {t / one[stage]:.1f}" for stage, t in result["seconds"].items()]
            row = " | ".join([name, side, *cells, f"{result['megabytes']:.0f}"])
            print(f"| {row} |", flush=True)
