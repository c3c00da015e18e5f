"""The entry points that fit one response."""

from collections.abc import Mapping
from typing import Any

from poquim._design.formula import parse_formula
from poquim._design.from_formula import Columns, Model
from poquim._design.from_matrices import model_from_matrices
from poquim._errors import warn
from poquim._inference.analysis import analyse, is_reml
from poquim._inference.cautions import fit_cautions, response_cautions
from poquim._inference.geometry import Geometry
from poquim._machine import blas_threads
from poquim._reading.frames import as_table
from poquim._result import Fit
from poquim._solver.structure import Structure


def fit(formula: str, data: Any, method: str = "reml", *, weights: Any = None) -> Fit:
    """Fit a linear mixed model, such as `"y ~ x + (1 | g)"`, to a pandas, polars or Arrow table.

    `method` is "reml" or "ml". `weights` is a column's name or one number a row: as in lme4, a
    row's residual variance is `var(residual)` over its weight.
    """
    reml = is_reml(method)
    with blas_threads():
        model = Columns(parse_formula(formula), as_table(data), weights).build()
    return _fit_model(model, reml)


def fit_matrices(y: Any, X: Any, Z: Mapping[str, Any], method: str = "reml") -> Fit:
    """Fit y = Xβ + Σ Z_t α_t + ε, with a dense or sparse matrix in `Z` for each named term.

    The effects of a matrix's columns are taken to be independent, with one law. `X` is used as it
    is, so it must hold its own intercept.
    """
    reml = is_reml(method)
    with blas_threads():
        model = model_from_matrices(y, X, Z)
    return _fit_model(model, reml)


def _fit_model(model: Model, reml: bool) -> Fit:
    design, name = model.design, model.response_name
    with blas_threads():
        structure = Structure(design.fixed.columns, design.terms)
    with blas_threads(structure.crossed_size):
        analysis = analyse(Geometry(design), structure, model.response - model.offset, name, reml)
    cautions = [*design.cautions, *response_cautions(model.response, name), *fit_cautions(analysis)]
    for caution in cautions:
        warn(caution)
    return Fit(model, analysis, cautions)
