"""Draw docs/coverage.png from what `poquim simulate real --csv` prints."""

from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

ROOT = Path(__file__).parents[2]
STYLES = {
    "gaussian": {"label": "normal theory", "color": "#9a9a9a", "marker": "s"},
    "kurtosis": {"label": "kurtosis", "color": "#c8702a", "marker": "^"},
    "robust": {"label": "robust", "color": "#0b3c6f", "marker": "o"},
}

table = pd.read_csv(ROOT / "benchmarks/results/real.csv")
# Generalised models and correlated residuals have no kurtosis estimator, and tables of their own.
table = table.dropna(subset="kurtosis")
rows, designs = pd.factorize(table["design"])
is_coefficient = table["quantity"].str.startswith("coef")
figure = Figure(figsize=(11, 5.5), layout="constrained")
panels = figure.subplots(1, 2, sharex=True, sharey=True)
for axes, title in zip(panels, ("components", "coefficients"), strict=True):
    cells = is_coefficient == (title == "coefficients")
    axes.axvline(95, color="black", lw=0.6)
    for shift, (cov, style) in zip((-0.22, 0, 0.22), STYLES.items(), strict=True):
        axes.scatter(100 * table.loc[cells, cov], rows[cells] + shift, s=16, **style)
    axes.set(title=title, xlabel="% of samples covered")
    axes.spines[["top", "right"]].set_visible(False)
panels[0].set_yticks(range(len(designs)), designs)
panels[0].invert_yaxis()
figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
figure.savefig(ROOT / "docs/coverage.png", dpi=90, metadata={"Software": None})
