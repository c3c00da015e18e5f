"""The settings of the simulated studies of coverage and size."""

from poquim._studies.engine import Setting
from poquim._studies.simulated import CORRELATION, Plan, Simulated

COVARIANCES = ("gaussian", "poquim", "kurtosis", "robust")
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
# Further designs, each with its twist on the model or on the fit.
_TWISTED = {
    "unequal spread": ("one-way", 6, (1.0, 1.0), "spread"),
    "unequal spread, crossed": ("partly crossed", 10, (1.0, 1.0, 1.0), "spread"),
    "unequal loadings": ("crossed", 15, (1.0, 1.0, 1.0), "loadings"),
    "weights": ("one-way", 6, (1.0, 1.0), "weights"),
    "weights, crossed": ("partly crossed", 10, (1.0, 1.0, 1.0), "weights"),
    "ML": ("one-way", 6, (1.0, 1.0), "ml"),
    "ML, three levels": ("nested", 9, (1.0, 1.0, 1.0), "ml"),
    "three crossed": ("three crossed", 10, (1.0, 1.0, 1.0, 1.0), ""),
}
# For the test of a slope's variance.
_NO_SLOPE = {"intercepts, fitted with slopes": ("slopes", 5, (1.0, 1.0), "no slope")}
_TWISTED_LAWS = ("normal", "exponential", "t(5)")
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
    kind, size, variances, twist = (_TWISTED | _NO_SLOPE).get(design) or (*_DESIGNS[design], "")
    labels = {"design": design, "levels": levels, "laws": "/".join(laws)}
    name = "; ".join(map(str, labels.values())) + "; zero" * zero
    variances = (0.0, *variances[1:]) if zero and twist != "no slope" else variances
    source = Simulated(
        Plan(kind, levels, size), variances, laws * (len(variances) // len(laws)), twist
    )
    mean = {"mean": ("coef(Intercept)", 1.0)} if design in _TWISTED else {}
    return Setting(name, source, replicates, labels, _truths(source) | mean)


def coverage_settings() -> list[Setting]:
    return [
        _setting(design, m, (law,), 500)
        for design in _DESIGNS
        for m in (20, 50, 200)
        for law in _LAWS
    ] + [
        _setting(design, m, (law,), 500)
        for design in _TWISTED
        for m in (20, 50)
        for law in _TWISTED_LAWS
    ]


def size_settings() -> list[Setting]:
    zeros = [*dict.fromkeys((design, m) for design, m, _ in _SIZE_SETTINGS), ("three levels", 20)]
    zeros += [("slopes", 20), *((design, m) for design in _NO_SLOPE for m in (20, 100))]
    return [_setting(*each, 2000) for each in _SIZE_SETTINGS] + [
        _setting(design, m, (law,), 2000, zero=True)
        for design, m in zeros
        for law in ("normal", "exponential", "uniform")
    ]


def _truths(source: Simulated) -> dict[str, tuple[str, float]]:
    """The ratio is of the first two variances."""
    (first, second), kind = source.variances[:2], source.plan.kind
    if not first or source.twist == "no slope":
        zero = {} if first else {"zero": ("var(a)", 0.0)}
        return zero | ({"zero slope": ("var(a, x)", 0.0)} if kind == "slopes" else {})
    other = "b" if "crossed" in kind else "a:b" if kind == "nested" else "residual"
    out = {"residual": ("var(residual)", source.residual_variance), "first": ("var(a)", first)}
    out["ratio"] = f"var(a) / var({other})", first / second
    if kind == "slopes":
        out |= {"slope": ("var(a, x)", first), "correlation": ("cor(a, Intercept, x)", CORRELATION)}
    return out
