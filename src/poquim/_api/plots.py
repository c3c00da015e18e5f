"""Gather from the stages what each kind of plot shows."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from poquim._api.findings import intervals
from poquim._common.arrays import ALL, Index
from poquim._common.errors import PoquimError
from poquim._design.model import Model
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import critical_value
from poquim._inference.summaries.influence import influence_tables
from poquim._prediction import diagnostics
from poquim._prediction.effects import effect_tables
from poquim._prediction.errors import prediction_table
from poquim._prediction.lags import lag_table
from poquim._prediction.targets import fitted_rows
from poquim._report.plots import checks, estimates, studies
from poquim._report.plots.figure import Section


def _components(model: Model, analysis: Analysis, level: float) -> Section:
    # The covariances of visits are too many to draw.
    names = [c.name for c in analysis.design.components if c.term or not c.is_covariance]
    if not names:
        raise PoquimError("This model has no variance to estimate, and so no components to show.")
    robust, normal = (intervals(analysis, names, level, cov) for cov in ("robust", "gaussian"))
    labels = [analysis.covariance(cov).label.replace("-", "\n") for cov in ("robust", "gaussian")]
    return estimates.components(names, robust, normal, labels, level)


def _check_some_left(analysis: Analysis) -> None:
    if analysis.separation and analysis.separation.rows.all():
        raise PoquimError("Every row is separated, so there are no residuals to show.")


def _quantiles(model: Model, analysis: Analysis, level: float) -> Section:
    _check_some_left(analysis)
    found = diagnostics.quantiles(analysis, level).items()
    return checks.quantiles({name: (q.values, q.lower, q.upper) for name, q in found}, level)


def _effects(model: Model, analysis: Analysis, level: float) -> Section:
    if not analysis.design.terms:
        raise PoquimError("This model has no random term, and so no effects to show.")
    return estimates.caterpillars(effect_tables(analysis), float(critical_value(level, np.inf)))


def _residuals(model: Model, analysis: Analysis, level: float) -> Section:
    _check_some_left(analysis)
    fitted, values = diagnostics.standardised_residuals(analysis, model.response.values)
    rows: dict[str, Index] = {"": ALL}
    if model.traits is not None:
        rows = {name: model.traits.stack.traits == a for a, name in enumerate(model.trait_names)}
    panels = {name: (fitted[own], values[own]) for name, own in rows.items()}
    if (link := analysis.method.link) is None:
        kind = "standardised" if analysis.design.residual.dependence is None else "whitened"
        return checks.residuals(panels, "fitted value", f"{kind} residual")
    return checks.residuals(panels, f"fitted value, {link.name} scale", "quantile residual")


def _spread(model: Model, analysis: Analysis, level: float) -> Section:
    design, tables = analysis.design, {}
    squares = pd.Series(diagnostics.standardised_residuals(analysis, model.response.values)[1] ** 2)
    for t, term in design.factors.items():
        # A record's traits are no sample of its spread.
        if term.grouped and term.sizes.max() > max(len(model.trait_names), 1):
            index, order = design.grouping(t).index()
            table = (
                squares.groupby(term.codes).agg(["mean", "count"]).reindex(order).set_axis(index)
            )
            if table["count"].any():
                tables[term.group] = table[table["count"] > 0]
    if not tables:
        raise PoquimError("No grouping factor has a level with several rows, to show a spread.")
    return checks.spreads(tables, level)


def _lags(model: Model, analysis: Analysis, level: float) -> Section:
    return checks.lags(lag_table(analysis, level), level)


def _influence(model: Model, analysis: Analysis, level: float) -> Section:
    tables = influence_tables(analysis)
    errors = np.sqrt(analysis.shown_covariance("robust").diagonal())
    if not (known := np.isfinite(errors)).any():
        raise PoquimError("No estimate has a standard error, to measure an influence by.")
    return checks.influences({g: (table / errors).loc[:, known] for g, table in tables.items()})


def _forest(model: Model, analysis: Analysis, level: float) -> Section:
    """The forest plot: each row with its sampling interval, its prediction and the mean."""
    design = analysis.design
    if (se := design.residual.sampling_errors(len(model.response.values))) is None:
        raise PoquimError("A forest plot needs known sampling variances. Fit with known_variance.")
    half, labels = critical_value(level, np.inf) * se, design.index
    for t, term in design.numbered.items():
        if term.is_factor and term.levels == len(se):
            index, order = design.grouping(t).index()
            labels = index[np.argsort(order)[term.codes]]
    own, mean = (
        prediction_table(analysis, fitted_rows(model, analysis, random, False), level, "robust")
        for random in (True, False)
    )
    observed = {
        "estimate": model.response.values,
        "lower": model.response.values - half,
        "upper": model.response.values + half,
    }
    return studies.forest(pd.DataFrame(observed, labels), own, mean, model.response.name, level)


SECTIONS: dict[str, Callable[[Model, Analysis, float], Section]] = {
    "components": _components,
    "qq": _quantiles,
    "effects": _effects,
    "residuals": _residuals,
    "spread": _spread,
    "lags": _lags,
    "influence": _influence,
    "forest": _forest,
}
# Kinds that draw several of the others, leaving out any that do not suit the model.
SETS = {
    "all": ("components", "qq", "effects"),
    "diagnostics": ("residuals", "spread", "lags", "qq", "influence"),
}


def sections(
    model: Model, analysis: Analysis, kinds: tuple[str, ...], level: float
) -> list[Section]:
    """The plots of those kinds that suit the model. If none does, an error says why."""
    out, refusals = [], []
    for kind in kinds:
        try:
            out.append(SECTIONS[kind](model, analysis, level))
        except PoquimError as error:
            refusals.append(error)
    if not out:
        raise refusals[0]
    return out
