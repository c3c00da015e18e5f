"""Tables 1 to 8 of Jiang (2005). paper_tables.csv holds the printed rejection rates."""

from collections.abc import Sequence
from importlib import resources

import numpy as np
import pandas as pd

import poquim
from poquim._common.arrays import Array
from poquim._studies.engine import Setting, p_value
from poquim._studies.simulated import Plan, Simulated

PRINTED_REPLICATES = 10_000
_PLANS = {
    "one-way": {"I": Plan("one-way", 50, 2), "II": Plan("one-way", 400, 2)},
    "two-way": {"I": Plan("crossed", 40, 40), "II": Plan("crossed", 200, 200)},
}
_LAWS: dict[str, dict[str, tuple[str, ...]]] = {
    "one-way": {
        "i": ("normal", "normal"),
        "ii": ("Laplace", "NM(-2,2)"),
        "iii": ("exponential", "NM(-4,1)"),
    },
    "two-way": {
        "i": ("normal", "normal", "normal"),
        "ii": ("Laplace", "Laplace", "normal"),
        "iii": ("Laplace", "exponential", "normal"),
        "iv": ("exponential", "exponential", "normal"),
    },
}


def printed(tables: Sequence[int]) -> pd.DataFrame:
    with resources.files(__package__).joinpath("paper_tables.csv").open() as file:
        cells = pd.read_csv(file).rename(columns={"rejection_rate": "printed"})
    cells["setting"] = (
        cells["design"] + " " + cells["case"] + " ratio " + cells["ratio"].astype(str)
    )
    return cells[cells["table"].isin(tables)]


def settings(cells: pd.DataFrame) -> list[Setting]:
    out = []
    for cell in cells.drop_duplicates("setting").itertuples():
        size, laws = cell.case.split("-")
        plan = _PLANS[cell.design][size]
        variances = (cell.ratio, 1.0) if cell.design == "one-way" else (1.0, cell.ratio, 1.0)
        replicates = 2000 if plan.size == 200 else PRINTED_REPLICATES
        source = Simulated(plan, variances, _LAWS[cell.design][laws])
        out.append(Setting(cell.setting, source, replicates))
    return out


def measure(fit: poquim.Fit, setting: Setting) -> Array:
    """The p-values of the paper's test, and where it applies, of the jackknife."""
    if setting.name.startswith("two-way"):
        equal = "var(a) / var(residual) = var(b) / var(residual)"
        return np.array([p_value(fit, equal, "poquim", "wald")])
    hypothesis = "var(a) / var(residual) = 1"
    wald = p_value(fit, hypothesis, "poquim", "wald", plug_in_null=True)
    return np.array([wald, fit.jackknife(hypothesis).p_value])


def compare(cells: pd.DataFrame, results: dict[str, Array]) -> pd.DataFrame:
    """Each cell beside its simulation. An undefined test does not reject."""
    cells = cells[cells["setting"].isin(list(results))]
    p_values = [results[c.setting][:, int(c.method == "jackknife")] for c in cells.itertuples()]
    n = np.array([len(p) for p in p_values])
    rate = np.array([(p < level).mean() for p, level in zip(p_values, cells["level"], strict=True)])
    pooled = (n * rate + PRINTED_REPLICATES * cells["printed"]) / (n + PRINTED_REPLICATES)
    allowed = 3 * np.sqrt(pooled * (1 - pooled) * (1 / n + 1 / PRINTED_REPLICATES)) + 0.0005
    return cells.drop(columns="setting").assign(
        simulated=rate,
        se=np.sqrt(rate * (1 - rate) / n),
        replicates=n,
        undefined=[np.isnan(p).mean() for p in p_values],
        agrees=(rate - cells["printed"]).abs() <= allowed,
    )
