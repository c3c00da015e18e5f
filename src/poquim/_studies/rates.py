"""How often a 95% interval covers the true value, and how often a test rejects it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import poquim
from poquim._common.arrays import Array
from poquim._studies.engine import Setting, limits, p_value


def measure_limits(fit: poquim.Fit, setting: Setting, covs: Sequence[str]) -> Array:
    """The lower and upper limits, (truths, covs, 2)."""
    quantities = [quantity for quantity, _ in setting.truths.values()]
    return np.stack([limits(fit, quantities, cov) for cov in covs], axis=1)


def measure_tests(fit: poquim.Fit, setting: Setting, covs: Sequence[str]) -> Array:
    """The p-values at the true values, (truths, covs)."""
    hypotheses = [f"{quantity} = {value!r}" for quantity, value in setting.truths.values()]
    return np.array([[p_value(fit, text, cov) for cov in covs] for text in hypotheses])


def coverage_table(
    settings: Sequence[Setting], results: Sequence[Array], covs: Sequence[str]
) -> pd.DataFrame:
    """Rates of covering. A width is the median of the samples' ratios to normal theory's."""
    rows = []
    for setting, found in zip(settings, results, strict=True):
        for i, (name, (_, truth)) in enumerate(setting.truths.items()):
            lower, upper = (pd.DataFrame(found[:, i, :, side], columns=covs) for side in range(2))
            row, widths = _rates((lower <= truth) & (truth <= upper), lower.isna()), upper - lower
            for cov in ("kurtosis", "robust"):
                row[f"{cov}_width"] = (widths[cov] / widths["gaussian"]).dropna().median()
            rows.append({**setting.labels, "quantity": name, **row})
    return pd.DataFrame(rows)


def size_table(
    settings: Sequence[Setting], results: Sequence[Array], covs: Sequence[str]
) -> pd.DataFrame:
    """Rates of rejecting at the 5% level, and for the default also at 2.5%."""
    rows = []
    for setting, found in zip(settings, results, strict=True):
        for i, name in enumerate(setting.truths):
            p = pd.DataFrame(found[:, i], columns=covs)
            row = _rates(p < 0.05, p.isna()) | {"robust_at_2.5": (p["robust"] < 0.025).mean()}
            rows.append({**setting.labels, "quantity": name, **row})
    return pd.DataFrame(rows)


def _rates(events: pd.DataFrame, undefined: pd.DataFrame) -> dict[str, float]:
    """The share of the samples with the event, by covariance. An undefined result is no event."""
    out: dict[str, float] = events.mean().mask(undefined.all()).to_dict()
    out["robust_se"] = np.sqrt(out["robust"] * (1 - out["robust"]) / len(events))
    if "poquim" in out:
        out["poquim_undefined"] = undefined["poquim"].mean()
    return out
