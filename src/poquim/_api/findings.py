"""Gather from the stages everything that a summary shows."""

from collections.abc import Sequence

import numpy as np

from poquim._common.errors import collecting, warn
from poquim._design.components import Component
from poquim._design.dependence.protocol import Dependence
from poquim._design.design import Design
from poquim._design.model import Model
from poquim._design.term import INTERCEPT
from poquim._inference.analysis import LOGLIK_ERROR, Analysis
from poquim._inference.intervals.table import interval_table
from poquim._inference.summaries.covariance_cautions import covariance_cautions
from poquim._inference.summaries.exactness import exactness, loglik_cautions
from poquim._inference.summaries.fit_cautions import boundary_notes
from poquim._inference.summaries.heterogeneity import cochran
from poquim._inference.summaries.tidy import COLUMNS, component_errors, tidy_analysis
from poquim._quantities.ranges import value_range
from poquim._report.findings import ComponentRow, CovarianceMatrix, Findings, Interval


def gather(
    model: Model,
    analysis: Analysis,
    cautions: Sequence[str],
    cov: str,
    level: float,
    with_limits: bool,
    quantities: Sequence[str] = (),
) -> Findings:
    """The findings of a summary, with the fit's own `cautions` and any further `quantities`."""
    design, p = analysis.design, analysis.rank
    dependence = design.residual.dependence
    usual = design.residual.summary_quantities if design.terms else []
    usual += dependence.summary_quantities if dependence else []
    usual += _trait_quantities(design)
    quantities = list(dict.fromkeys([*usual * with_limits, *quantities]))
    with collecting() as said:
        names = design.component_names * with_limits
        found = intervals(analysis, [*names, *quantities], level, cov)
        numbers = tidy_analysis(analysis, cov, level, False)
    for caution in dict.fromkeys(said):
        warn(caution)
    extra = dict(zip(quantities, found[len(names) :], strict=True))
    bare = [Interval(estimate, se, np.nan, np.nan) for estimate, se in numbers[p:, :2].tolist()]
    components = _components(analysis, found[: len(names)] or bare)
    normal = analysis.coefficient_errors("gaussian").se
    coefficients = {
        name: dict(zip(COLUMNS, row, strict=True)) | {"normal_se": se}
        for name, row, se in zip(
            design.fixed_names, numbers[:p].tolist(), normal.tolist(), strict=True
        )
    }
    matrices = _matrices(analysis)
    in_matrices = {name for matrix in matrices for name in matrix.covariances}
    pairs = (c for c in design.components if c.is_covariance and c.name not in in_matrices)
    correlations = [f"cor({c.subject})" for c in pairs]
    every = [
        *cautions,
        *loglik_cautions(analysis.criteria.error, LOGLIK_ERROR),
        *boundary_notes(analysis),
        *covariance_cautions(analysis, cov),
        *said,
    ]
    return Findings(
        formula=model.description,
        title=model.title,
        method=analysis.method,
        model_name=f"{analysis.method.model_name} {'mixed ' * bool(design.terms)}model",
        estimator=type(analysis.covariance(cov)),
        level=level,
        nobs=len(model.response.values),
        omitted=design.omitted,
        traits=model.trait_names,
        records=len(model.records),
        converged=analysis.estimate.converged,
        loglik=analysis.criteria.loglik,
        aic=analysis.criteria.aic,
        bic=analysis.criteria.bic,
        exactness=exactness(analysis),
        components=components,
        correlations={
            n: analysis.catalogue.quantity(n).number(analysis.limiting) for n in correlations
        },
        matrices=matrices,
        coefficients=coefficients,
        quantities=extra,
        heterogeneity=cochran(analysis),
        notes=[
            *analysis.method.notes(design, model.response),
            *design.residual.notes * bool(design.components),
            *(dependence.notes if dependence else []),
            *analysis.covariance(cov).notes(design),
        ],
        ratios=_ratios(analysis, coefficients),
        correlation=dependence.text if dependence else None,
        dependence=dependence.description if dependence else None,
        cautions=list(dict.fromkeys(every)),
    )


def _trait_quantities(design: Design) -> list[str]:
    """For several traits, the shares and correlations of any related terms, or else of all."""
    if not (traits := design.residual.traits):
        return []
    terms = {t: term for t, term in design.numbered.items() if term.related} or design.numbered
    shares = [f"icc({term.group}, {traits[a]})" for term in terms.values() for a in term.owners]
    # With no random term, the correlations are the residual's.
    pairs = (c for c in design.components if c.is_covariance and (c.term in terms or not terms))
    return shares + [f"cor({c.subject})" for c in pairs]


def _matrices(analysis: Analysis) -> list[CovarianceMatrix]:
    """The covariance of an unstructured residual, and with several traits that of each term."""
    design = analysis.design
    if (dependence := design.residual.dependence) is None or len(dependence.visits) < 2:
        return []
    column, out = dependence.time_column, []
    for t in design.layout.correlated_terms if design.residual.traits else [0]:
        effects = design.numbered[t].effects if t else dependence.visits
        values, covariances = np.full((len(effects), len(effects)), np.nan), set()
        for c, value in zip(design.components, analysis.shown[analysis.rank :], strict=True):
            if c.term == t:
                a, b = effects.index(c.first), effects.index(c.second)
                values[a, b] = values[b, a] = value
                covariances |= {c.name} if c.is_covariance else set()
        title = f"Covariance of {design.numbered[t].group}" if t else "Residual covariance"
        labels = [effect.removeprefix(f"{column}=") for effect in effects]
        gap = dependence.unseen_reason
        out.append(CovarianceMatrix(f"{title} by {column}", labels, values, covariances, gap))
    return out


def _ratios(
    analysis: Analysis, coefficients: dict[str, dict[str, float]]
) -> dict[str, dict[str, float]]:
    """exp of each coefficient but the intercept, with its limits, where that is a known ratio."""
    if analysis.method.ratio_name is None or not analysis.design.fixed.constant:
        return {}
    with np.errstate(over="ignore"):
        return {
            name: {key: float(np.exp(row[key])) for key in ("estimate", "lower", "upper")}
            for name, row in coefficients.items()
            if name != INTERCEPT
        }


def intervals(analysis: Analysis, names: Sequence[str], level: float, cov: str) -> list[Interval]:
    """The interval of each named quantity, for one response."""
    out = []
    for name, row in zip(names, interval_table(analysis, names, level, cov).tolist(), strict=True):
        bounds = value_range(analysis.catalogue, analysis.catalogue.quantity(name))
        sides = zip(("lower", "upper"), row[2:], bounds, strict=True)
        edges = tuple(side for side, limit, end in sides if limit == end or np.isinf(limit))
        out.append(Interval(row[0], row[1], row[2], row[3], edges))
    return out


def _subject_count(dependence: Dependence, component: Component) -> int | None:
    """The number of subjects that inform a correlation or an entry of a matrix, or else None."""
    if not dependence.visits:
        return int((dependence.subjects.sizes > 1).sum()) if component.curve else None
    pair = [dependence.visits.index(visit) for visit in (component.first, component.second)]
    return int(dependence.subjects.panels[0].present[:, pair].all(axis=1).sum())


def _components(analysis: Analysis, limits: list[Interval]) -> dict[str, ComponentRow]:
    """Each component's row of the summary, by name, given its interval."""
    design, catalogue = analysis.design, analysis.catalogue
    normal = component_errors(analysis, "gaussian")
    # With slopes or several residuals, no one component has a share of its own.
    intercepts, effects = (
        design.residual.traits or (INTERCEPT,),
        {e for t in design.terms for e in t.effects},
    )
    plain = design.layout.is_row_variance.sum() == len(intercepts) and effects == set(intercepts)
    out = {}
    for c, interval, se in zip(design.components, limits, normal.tolist(), strict=True):
        name, share = f"icc({c.subject})", np.nan
        is_share = (
            plain and c.is_variance and not c.reciprocal_name and not np.isnan(interval.estimate)
        )
        if is_share and name in catalogue.vocabulary.words:
            share = catalogue.quantity(name).number(analysis.parameters)
        related = c.term in design.numbered and design.numbered[c.term].related
        levels = design.grouping(c.term).levels if related else catalogue.structure.units[c.term]
        if design.residual.traits and c.term in design.numbered and c.is_variance and not related:
            term = design.numbered[c.term]
            levels = term.levels_with(term.effects.index(c.first))
        if c.term not in design.numbered and design.residual.dependence is not None:
            levels = _subject_count(design.residual.dependence, c) or levels
        out[c.name] = ComponentRow(interval, se, share, levels)
    return out
