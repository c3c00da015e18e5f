"""How often a true value is rejected at level 5%, and so missed by a 95% interval."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import poquim
from poquim._common.arrays import Array
from poquim._studies.engine import Setting, p_value

# An interval costs several tests, so only one sample in this many has its widths found.
WIDTH_SHARE = 20


def measure(
    fit: poquim.Fit, setting: Setting, number: int, covs: Sequence[str], widths: bool
) -> Array:
    """The p-values and the intervals' widths, (2, truths, covs)."""
    out = np.full((2, len(setting.truths), len(covs)), np.nan)
    for i, (quantity, value) in enumerate(setting.truths.values()):
        for j, cov in enumerate(covs):
            out[0, i, j] = p_value(fit, f"{quantity} = {value!r}", cov)
            if widths and number * WIDTH_SHARE < setting.replicates and cov != "poquim":
                out[1, i, j] = np.ptp(fit.confint(quantity, cov=cov).to_numpy()[0, 2:])
    return out


def tabulate(
    settings: Sequence[Setting], results: Sequence[Array], covs: Sequence[str], covered: bool
) -> pd.DataFrame:
    """Rates of covering, or else of rejecting. An undefined test does neither.

    A width is the median of the samples' ratios to the width of normal theory's interval.
    """
    rows = []
    for setting, found in zip(settings, results, strict=True):
        for i, name in enumerate(setting.truths):
            p, widths = (pd.DataFrame(found[:, kind, i], columns=covs) for kind in range(2))
            rates = (p >= 0.05 if covered else p < 0.05).mean().where(p.notna().any())
            row = {**setting.labels, "quantity": name, **rates}
            row["robust_se"] = np.sqrt(rates["robust"] * (1 - rates["robust"]) / len(p))
            if "poquim" in covs:
                row["poquim_undefined"] = p["poquim"].isna().mean()
            for cov in ("kurtosis", "robust") if covered else ():
                row[f"{cov}_width"] = (widths[cov] / widths["gaussian"]).dropna().median()
            rows.append(row)
    return pd.DataFrame(rows)
