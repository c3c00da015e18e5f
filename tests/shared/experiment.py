"""An unbalanced experiment with two factors and a covariate, in two crossed sets of groups."""

import numpy as np
import pandas as pd


def experiment(rows=240):
    rng = np.random.default_rng(2)
    g, h, x = rng.integers(24, size=rows), rng.integers(16, size=rows), rng.normal(1, 1, rows)
    a, b = np.array(list("pqr"))[g % 3], rng.choice(list("stuv"), rows, p=[0.4, 0.2, 0.2, 0.2])
    y = rng.normal(size=24)[g] + 0.4 * rng.normal(size=16)[h] + 0.3 * rng.normal(size=24)[g] * x
    y += 0.5 * x + (a == "q") + 0.4 * (b == "t") + rng.exponential(size=rows)
    return pd.DataFrame(
        {"y": y, "x": x, "a": a, "b": b, "g": g, "h": h, "v": rng.uniform(0.5, 2, rows)}
    )
