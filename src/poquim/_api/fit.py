"""The entry points that fit one response."""

from collections.abc import Mapping
from typing import Any

from poquim._api.result import Fit
from poquim._common.errors import warn
from poquim._common.threads import blas_threads
from poquim._design.building.from_formula import Columns, Options
from poquim._design.building.from_matrices import model_from_matrices
from poquim._design.model import Model
from poquim._design.relatives.related import check_related
from poquim._design.residuals.protocol import ResidualArguments
from poquim._formula.formula import parse_formula
from poquim._inference.from_response import analyse, plan
from poquim._inference.summaries.fit_cautions import fit_cautions
from poquim._likelihood import Method, choose_method
from poquim._reading.frames import as_table


def fit(
    formula: str,
    data: Any,
    method: str = "reml",
    *,
    weights: Any = None,
    known_variance: Any = None,
    residual_by: str | None = None,
    related: Mapping[str, Any] | None = None,
) -> Fit:
    """Fit a linear mixed model, such as `"y ~ x + (1 | g)"`, to a pandas, polars or Arrow table.

    `method` is "reml" or "ml". `weights` is a column's name or one number a row: as in lme4, a
    row's residual variance is `var(residual)` over its weight. `known_variance` gives each row's
    sampling variance in the same way, in place of `var(residual)`. `residual_by` names a factor
    whose levels each have a residual variance. `related` maps a grouping factor to a
    `poquim.pedigree`, or to a kinship matrix labelled on both axes.
    """
    chosen, parsed = choose_method(method), parse_formula(formula)
    residual = ResidualArguments(weights, known_variance, residual_by)
    options = Options(residual, check_related(related, parsed.groups))
    with blas_threads(options.kinship_size):
        model = Columns(parsed, as_table(data), options).build()
    return _fit_model(model, chosen)


def fit_matrices(y: Any, X: Any, Z: Mapping[str, Any], method: str = "reml") -> Fit:
    """Fit y = Xβ + Σ Z_t α_t + ε, with a dense or sparse matrix in `Z` for each named term.

    The effects of a matrix's columns are taken to be independent, with one law. `X` is used as it
    is, so it must hold its own intercept.
    """
    chosen = choose_method(method)
    with blas_threads():
        model = model_from_matrices(y, X, Z)
    return _fit_model(model, chosen)


def _fit_model(model: Model, method: Method) -> Fit:
    """The fit of a model that has been built, after a warning for each of its cautions."""
    design = model.design
    with blas_threads():
        catalogue = plan(design)
    with blas_threads(catalogue.structure.dense_size):
        analysis = analyse(catalogue, model.response, method)
    cautions = [*design.cautions, *method.cautions(model.response), *fit_cautions(analysis)]
    for caution in cautions:
        warn(caution)
    return Fit(model, analysis, cautions)
