"""Coverage of the robust intervals in generalised models, where the model is true.

Usage: python benchmarks/studies/families.py [SAMPLES]

x runs from -1 to 1 within each group, and its coefficient is 0.5. Half the groups are treated, with
no effect. A slope has half the intercept's variance, and a correlation of 0.3 with it. Prints CSV.
"""

import sys
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

import poquim
from poquim._studies.engine import Setting, limits, simulate

LAWS = {
    "binomial": lambda rng, eta, _: rng.binomial(1, special.expit(eta)),
    "poisson": lambda rng, eta, _: rng.poisson(np.exp(eta)),
    "negative_binomial": lambda rng, eta, k: rng.negative_binomial(k, k / (k + np.exp(eta))),
    "gamma": lambda rng, eta, k: rng.gamma(k, np.exp(eta) / k),
    "beta": lambda rng, eta, k: rng.beta(k * special.expit(eta), k * special.expit(-eta)),
}


@dataclass(frozen=True)
class Model:
    family: str
    groups: int
    size: int
    intercept: float
    variance: float
    shape: float | None = None
    slopes: bool = False

    @property
    def covariance(self):
        cross = 0.3 * 0.5**0.5 * self.slopes
        return self.variance * np.array([[1, cross], [cross, 0.5 * self.slopes]])

    @property
    def truths(self):
        out = {"coef(Intercept)": self.intercept, "coef(x)": 0.5, "coef(treated)": 0.0}
        out |= {"var(g)": self.variance} | ({"shape": self.shape} if self.shape else {})
        if self.slopes:
            out |= {"var(g, x)": self.variance / 2, "cor(g, Intercept, x)": 0.3}
        return out

    def draw(self, rng):
        g, place = np.divmod(np.arange(self.groups * self.size), self.size)
        x = np.linspace(-1, 1, self.size)[place]
        effects = rng.multivariate_normal([0, 0], self.covariance, self.groups)[g]
        eta = self.intercept + effects[:, 0] + (0.5 + effects[:, 1]) * x
        y = LAWS[self.family](rng, eta, self.shape)
        formula = f"y ~ x + treated + ({'x' if self.slopes else '1'} | g)"
        return poquim.fit(formula, {"y": y, "x": x, "treated": g % 2, "g": g}, family=self.family)


MODELS = [
    Model("binomial", 200, 2, -0.5, 2.0),
    Model("binomial", 50, 12, -0.5, 1.0, slopes=True),
    Model("poisson", 30, 6, 1.0, 0.4, slopes=True),
    Model("negative_binomial", 20, 6, 1.5, 0.4, 2.0),
    Model("negative_binomial", 50, 6, 0.0, 0.4, 1.0),
    Model("negative_binomial", 50, 6, 2.0, 0.4, 20.0),
    Model("negative_binomial", 50, 8, 1.5, 0.4, 3.0, slopes=True),
    Model("gamma", 20, 6, 0.0, 0.3, 5.0),
    Model("gamma", 50, 6, 0.0, 0.3, 0.5),
    Model("gamma", 30, 6, 0.0, 0.3, 5.0, slopes=True),
    Model("beta", 20, 6, -0.5, 0.3, 20.0),
    Model("beta", 50, 6, -0.5, 0.3, 4.0),
    Model("beta", 30, 6, -0.5, 0.3, 20.0, slopes=True),
]


def covered(fit, setting):
    truths = setting.source.truths
    lower, upper = limits(fit, list(truths), "robust").T
    values = np.array(list(truths.values()))
    return np.append((lower <= values) & (values <= upper), fit.converged)


if __name__ == "__main__":
    samples = int(sys.argv[1]) if sys.argv[1:] else 500
    found = simulate([Setting(repr(each), each, samples) for each in MODELS], covered, 2005, -1)
    rows = [
        vars(model) | {"quantity": name, "robust": rate, "converged": events[:, -1].mean()}
        for model, events in zip(MODELS, found, strict=True)
        for name, rate in zip(model.truths, events.mean(axis=0), strict=False)
    ]
    print(pd.DataFrame(rows).to_csv(index=False, float_format="%.4g"), end="")
