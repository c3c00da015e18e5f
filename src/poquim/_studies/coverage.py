"""How often a true value is rejected at level 5%, and so missed by a 95% interval."""

import numpy as np
import pandas as pd

from poquim._arrays import Array
from poquim._inference.analysis import Analysis
from poquim._studies.engine import Plan, Setting, p_value

COVARIANCES = ("gaussian", "poquim", "robust")
# Each design's kind, size and variances.
_DESIGNS = {
    "groups of 2": ("one-way", 2, (1.0, 1.0)),
    "groups of 6": ("one-way", 6, (1.0, 1.0)),
    "unbalanced": ("unbalanced", 0, (4.0, 1.0)),
    "partly crossed": ("partly crossed", 10, (1.0, 1.0, 1.0)),
    "crossed with 6": ("crossed", 6, (2.4, 12.0, 1.0)),
    "three levels": ("nested", 9, (1.0, 1.0, 1.0)),
    "slopes": ("slopes", 5, (1.0, 1.0)),
}
_LAWS = ("normal", "uniform", "Laplace", "exponential", "t(5)", "log-normal")
_SIZE_SETTINGS: tuple[tuple[str, int, tuple[str, ...]], ...] = (
    ("groups of 2", 50, ("normal",)),
    ("groups of 2", 50, ("Laplace", "NM(-2,2)")),
    ("groups of 2", 50, ("exponential", "NM(-4,1)")),
    ("groups of 6", 15, ("normal",)),
    ("groups of 6", 15, ("exponential",)),
    ("unbalanced", 60, ("normal",)),
    ("unbalanced", 60, ("exponential",)),
    ("unbalanced", 60, ("uniform",)),
    ("partly crossed", 40, ("normal",)),
    ("partly crossed", 40, ("exponential", "exponential", "Laplace")),
    ("crossed with 6", 24, ("normal",)),
)


def _setting(
    design: str, levels: int, laws: tuple[str, ...], replicates: int, zero: bool = False
) -> Setting:
    kind, size, variances = _DESIGNS[design]
    name = f"{design}; {levels}; {'/'.join(laws)}" + "; zero" * zero
    variances = (0.0, *variances[1:]) if zero else variances
    return Setting(
        name, Plan(kind, levels, size), variances, laws * (len(variances) // len(laws)), replicates
    )


def coverage_settings() -> list[Setting]:
    return [
        _setting(design, m, (law,), 500)
        for design in _DESIGNS
        for m in (20, 50, 200)
        for law in _LAWS
    ]


def size_settings() -> list[Setting]:
    zeros = dict.fromkeys([(design, m) for design, m, _ in _SIZE_SETTINGS] + [("three levels", 20)])
    return [_setting(*each, 2000) for each in _SIZE_SETTINGS] + [
        _setting(design, m, (law,), 2000, zero=True)
        for design, m in zeros
        for law in ("normal", "exponential", "uniform")
    ]


def hypotheses(setting: Setting) -> dict[str, str]:
    """True hypotheses, by what they are about. The ratio is of the first two variances."""
    first, second, residual = *setting.variances[:2], setting.variances[-1]
    if not first:
        return {"zero": "var(a) = 0"}
    other = {"crossed": "b", "partly crossed": "b", "nested": "a:b"}.get(
        setting.plan.kind, "residual"
    )
    out = {"residual": f"var(residual) = {residual}", "first": f"var(a) = {first}"}
    out["ratio"] = f"var(a) / var({other}) = {first / second}"
    if setting.plan.kind == "slopes":
        out |= {"slope": f"var(a, x) = {first}", "correlation": "cor(a, Intercept, x) = 0.3"}
    return out


def measure(analysis: Analysis, setting: Setting) -> list[float]:
    return [
        p_value(analysis, text, cov) for text in hypotheses(setting).values() for cov in COVARIANCES
    ]


def tabulate(settings: list[Setting], results: dict[str, Array], covered: bool) -> pd.DataFrame:
    """Rates of covering, or else of rejecting. An undefined test does neither."""
    rows = []
    for setting in settings:
        p_values = results[setting.name].reshape(setting.replicates, -1, len(COVARIANCES))
        design, levels, laws, *_ = setting.name.split("; ")
        for quantity, p in zip(hypotheses(setting), p_values.swapaxes(0, 1), strict=True):
            undefined = np.isnan(p).mean(axis=0)
            rates = np.where(
                undefined < 1, (p >= 0.05 if covered else p < 0.05).mean(axis=0), np.nan
            )
            error = np.sqrt(rates[-1] * (1 - rates[-1]) / len(p))
            rows.append((design, int(levels), laws, quantity, *rates, error, undefined[1]))
    labels = ["design", "levels", "laws", "quantity"]
    return pd.DataFrame(rows, columns=[*labels, *COVARIANCES, "robust_se", "poquim_undefined"])
