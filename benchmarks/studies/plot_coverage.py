"""Draw coverage.png from coverage.csv, which `poquim simulate coverage --csv` prints."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

HERE = Path(__file__).parent
QUANTITIES = {"residual": "residual variance", "first": "first term's variance", "ratio": "ratio"}
STYLES = {
    "gaussian": {"label": "normal theory", "color": "#9a9a9a", "marker": "s", "ls": "--"},
    "poquim": {"label": "the paper's", "color": "#c8702a", "marker": "^", "ls": ":"},
    "robust": {"label": "robust", "color": "#0b3c6f", "marker": "o", "ls": "-"},
}

table = pd.read_csv(HERE / "coverage.csv")
laws = table["laws"].unique()
figure = Figure(figsize=(10, 6), layout="constrained")
grid = figure.subplots(len(QUANTITIES), len(laws), sharex=True, sharey=True)
for row, (quantity, title) in zip(grid, QUANTITIES.items(), strict=True):
    for axes, law in zip(row, laws, strict=True):
        cells = table[(table["quantity"] == quantity) & (table["laws"] == law)]
        axes.axhline(95, color="black", lw=0.6)
        for cov, style in STYLES.items():
            rates = 100 * cells.groupby("levels")[cov].mean()
            axes.plot(rates.index.astype(str), rates, ms=4, **style)
        axes.spines[["top", "right"]].set_visible(False)
        axes.margins(x=0.15)
    row[0].set_ylabel(f"{title}\n% covered")
for axes, law in zip(grid[0], laws, strict=True):
    axes.set_title(law)
figure.supxlabel("levels of the first factor")
figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
figure.savefig(HERE / "coverage.png", dpi=90, metadata={"Software": None})
