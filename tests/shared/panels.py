"""Repeated measures of subjects g at times t, in schools s, and crossed with raters h."""

import numpy as np
import pandas as pd

from shared.data import public


def panel(subjects=30, times=(0, 1, 2, 4), rho=0.6, seed=3, kept=0.85):
    """Rows in no order, with some missing. The subjects have two arms `a`, and rows weights `v`."""
    rng, times = np.random.default_rng(seed), np.asarray(times)
    g, place = np.divmod(np.arange(subjects * len(times)), len(times))
    root = np.linalg.cholesky(rho ** np.abs(times[:, None] - times))
    errors = ((rng.exponential(size=(subjects, len(times))) - 1) @ root.T).ravel()
    h, x = rng.integers(9, size=len(g)), rng.normal(size=len(g))
    y = 1 + x + errors * (1 + g % 2 / 2) + rng.normal(size=subjects)[g]
    y += rng.normal(size=subjects)[g // 3] + rng.normal(size=9)[h] + 0.7 * rng.normal(size=9)[h] * x
    columns = {"y": y, "x": x, "g": g, "t": times[place], "s": g // 3, "h": h}
    data = pd.DataFrame(
        columns | {"a": np.array(["p", "q"])[g % 2], "v": rng.uniform(0.5, 2, len(g))}
    )
    return data.sample(frac=kept, random_state=seed).reset_index(drop=True)


def beat_the_blues():
    """The trial of Proudfoot et al. (2003), with a row for each visit, missed ones included."""
    wide = public("HSAUR", "BtheB").rename(columns={"rownames": "subject", "bdi.pre": "baseline"})
    kept = ["subject", "drug", "length", "treatment", "baseline"]
    long = wide.melt(kept, var_name="month", value_name="bdi")
    return long.assign(month=long["month"].str[4].astype(int))
