"""The entry points that fit one response."""

from collections.abc import Mapping
from typing import Any

from poquim._api.result import Fit
from poquim._common.arguments import choice
from poquim._common.errors import warn
from poquim._common.memory import within_memory
from poquim._common.progress import working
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
from poquim._solver import SOLVERS


@within_memory
def fit(
    formula: str,
    data: Any,
    method: str | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    nodes: int | None = None,
    weights: Any = None,
    known_variance: Any = None,
    known_covariance: Any = None,
    residual_by: str | None = None,
    correlation: str | None = None,
    related: Mapping[str, Any] | None = None,
    solver: str = "auto",
) -> Fit:
    """The fit of a linear or generalised linear mixed model, from a formula in the style of lme4.

    Its standard errors, intervals and tests do not assume normality, or that all groups share one
    spread. Call `summary` on it to see them.

    Parameters
    ----------
    formula : str
        The response, `~`, and the fixed and random terms, as in `"y ~ x * f + (1 | g)"`.
        `(1 | g)` gives each level of `g` an intercept, and `(x | g)` a correlated slope too.
        `(x || g)` makes all the effects independent, even those of a factor, unlike lme4.
        `(1 | a/b)` nests `b` in `a`, and `(1 | a) + (1 | b)` crosses them. R's usual functions
        work, such as `log(x)`, `factor(x)`, `poly(x, 2)` and `offset(x)`. There need be no random
        term.

        With no family, `cbind(y1, y2)` on the left fits up to 8 traits together. Each has its own
        coefficients, and each term and the residual a covariance matrix across the traits. `||`
        makes a term's traits independent. Of the arguments below, `method`, `weights` and
        `related` then apply.
    data : table
        A pandas, polars or Arrow table, or a dict of columns. Rows that lack a value which the
        model uses are left out, with a warning. A row that has some of the traits is used for
        those.
    method : {"reml", "ml"}, optional
        Restricted or plain maximum likelihood. The default is "reml", but a family has only "ml".
    family : str, default "gaussian"
        The law of a row given the effects. The default is the linear model.

        - `"binomial"` takes 0 and 1, Booleans, a factor whose second level is the success,
          `cbind(successes, failures)`, or a proportion with its trials as `weights`.
        - `"poisson"` and `"negative_binomial"` take counts. For an exposure, add
          `offset(log(exposure))` to the formula.
        - `"gamma"` takes positive numbers, and `"beta"` proportions strictly between 0 and 1.

        The last three have the component `shape`. A row of mean μ has the variance
        μ + μ² / shape, μ² / shape or μ(1 − μ) / (1 + shape).
    link : str, optional
        For "binomial" and "beta": "logit", the default, "probit" or "cloglog". The other families
        have "log".
    nodes : int, optional
        The nodes of adaptive quadrature along each effect, where 1 is Laplace's approximation. By
        default, one grouping factor with one or two effects gets enough for the log-likelihood to
        settle, and any other design gets Laplace's.
    weights : str or array_like, optional
        A column's name, or one number for each row. As in lme4, a row's residual variance is
        `var(residual)` over its weight. With a family they are whole numbers: a proportion's
        trials, or else how many times each row counts.
    known_variance : str or array_like, optional
        Each row's sampling variance, as a column's name or as numbers, for a meta-analysis or for
        small areas. It replaces `var(residual)`, and cannot go with `weights` or `residual_by`.
    known_covariance : array_like, sparse array or DataFrame, optional
        The rows' whole sampling covariance, in place of `known_variance`, for effects that share a
        sample. An array has a row and a column for each row of `data`, in order. A DataFrame is
        matched by the data's index, or by the column that its own index is named for. Rows that
        are left out are cut from it.
    residual_by : str, optional
        A factor whose levels each have a residual variance, named like `var(residual, Sex=Male)`.
    correlation : str, optional
        How the residuals are correlated within each level of `g`, which may be `a:b` too.

        - `"ar1(time | g)"` gives two rows the correlation `cor(residual)` to the power of their
          lag. Times are numbers, dates (in days) or an ordered factor, in any order and with gaps.
          It may be negative if the times count whole steps, as 1, 2, 4 do. `"ar1(time)"`
          takes all the rows as one series.
        - `"cs(g)"` gives any two rows the correlation `cor(residual)`, which may be negative.
        - `"us(visit | g)"` gives each visit a variance and each pair a covariance, as in a trial's
          MMRM. They are named like `cov(residual, visit=1, visit=2)`.

        The first two go with `residual_by`, and may have an assumed correlation, as in
        `"cs(study, 0.6)"`. With `known_variance` they must.
    related : dict, optional
        From a grouping factor's name to its relationships: a `poquim.pedigree`, or a kinship
        matrix as a DataFrame labelled on both axes.
    solver : {"auto", "exact", "iterative"}, default "auto"
        How the equations of crossed or related terms are solved. "exact" factors them, which takes
        the cube of the number of linked levels in time. "iterative" takes about that number. It
        gives the same answer on every run, within 0.05 standard errors of the exact one, and the
        summary says how near. "auto" is exact unless that would take over about five seconds and be
        much the slower. Nested terms are solved exactly whichever is chosen.

    Returns
    -------
    Fit
        The fitted model. `coefficients` and `components` are its estimates, `confint` gives
        intervals for quantities such as `"icc(g)"`, and `test` tests hypotheses about them.
        Coefficients are named like `Intercept`, `x` and `f[T.b]`, for level `b` against the first.
        Components are named like `var(residual)`, `var(g)`, `var(g, x)` and, for `a/b`, `var(a:b)`.
        With several traits they are named like `y1:x`, `var(g, y1)` and `cov(g, y1, y2)`.

    Raises
    ------
    PoquimError
        If the formula, the data or an argument cannot be used. The message names the cause.

    Warns
    -----
    PoquimWarning
        If the fit did not converge, or stands but needs care.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> fit = poquim.fit("Reaction ~ Days + (Days | Subject)", data)
    >>> fit.coefficients.round(1)
    Intercept    251.4
    Days          10.5
    Name: estimate, dtype: float64
    >>> fit.confint(["sd(Subject, Days)", "cor(Subject, Intercept, Days)"]).round(2)
                                   estimate    se  lower  upper
    sd(Subject, Days)                  5.92  1.11   4.00   9.82
    cor(Subject, Intercept, Days)      0.07  0.34  -0.56   0.69
    >>> slow = poquim.fit("I(Reaction > 300) ~ Days + (1 | Subject)", data, family="binomial")
    >>> slow.confint(["coef(Days)", "icc(Subject)"]).round(2)
                  estimate    se  lower  upper
    coef(Days)        0.58  0.13   0.32   0.85
    icc(Subject)      0.48  0.20   0.10   0.85
    """
    chosen, parsed = choose_method(method, family, link, nodes), parse_formula(formula)
    residual = ResidualArguments(
        weights=weights,
        known_variance=known_variance,
        known_covariance=known_covariance,
        residual_by=residual_by,
        correlation=correlation,
        family=chosen.family,
    )
    options = Options(residual, check_related(related, parsed.groups))
    with blas_threads(options.kinship_size):
        model = Columns(parsed, as_table(data), options).build()
    return _fit_model(model, chosen, solver)


@within_memory
def fit_matrices(
    y: Any,
    X: Any,
    Z: Mapping[str, Any],
    method: str | None = None,
    *,
    family: str = "gaussian",
    link: str | None = None,
    nodes: int | None = None,
    offset: Any = None,
    solver: str = "auto",
) -> Fit:
    """The fit of y = Xβ + Σ Z_t α_t + ε, from its matrices.

    The effects of a matrix's columns are taken to be independent, with one law for each matrix.
    For a relationship matrix A = ZZ', every factor Z gives the same estimates, but the robust
    standard errors depend on which one it is. So for relatives, prefer `related` in `fit`.

    Parameters
    ----------
    y : array_like
        The response, with no missing values. A binomial one may have two columns: the successes,
        and the failures.
    X : array_like or None
        The fixed effects' columns, which must include any intercept. They are named `x0`, `x1`
        and so on, unless this is a DataFrame.
    Z : dict
        From each random term's name to its dense or sparse matrix. Columns of zeros are ignored.
        A matrix with one entry in each row counts as a grouping factor.
    method : {"reml", "ml"}, optional
        As for `fit`.
    family : str, default "gaussian"
        As for `fit`.
    link : str, optional
        As for `fit`.
    nodes : int, optional
        As for `fit`.
    offset : array_like, optional
        A known part of each row's linear predictor, such as the log of an exposure.
    solver : {"auto", "exact", "iterative"}, default "auto"
        As for `fit`.

    Returns
    -------
    Fit
        The fitted model. With no formula, it has no marginal means and cannot predict new rows.

    Examples
    --------
    Each of 500 pupils has had two of 40 teachers.

    >>> import numpy as np, poquim
    >>> rng = np.random.default_rng(1)
    >>> first, second = rng.integers(40, size=(2, 500))
    >>> Z = (np.eye(40)[first] + np.eye(40)[second]) / 2
    >>> y = Z @ rng.exponential(size=40) + rng.normal(size=500)
    >>> poquim.fit_matrices(y, np.ones(500), {"teacher": Z}).confint().round(2)
                   estimate    se  lower  upper
    var(residual)      1.10  0.07   0.97   1.25
    var(teacher)       1.22  0.70   0.23   4.77
    """
    chosen = choose_method(method, family, link, nodes)
    with blas_threads():
        model = model_from_matrices(
            y, X, Z, offset, Options(ResidualArguments(family=chosen.family))
        )
    return _fit_model(model, chosen, solver)


def _fit_model(model: Model, method: Method, solver: str) -> Fit:
    """The fit of a model that has been built, after a warning for each of its cautions."""
    design, solver = model.design, choice("solver", solver, SOLVERS)
    with working("Fitting"):
        with blas_threads():
            catalogue = plan(design, solver)
        with blas_threads(catalogue.structure.dense_size):
            analysis = analyse(catalogue, model.response, method)
    of_responses = (caution for each in model.responses for caution in method.cautions(each))
    cautions = [*design.cautions, *of_responses, *fit_cautions(model, analysis)]
    for caution in cautions:
        warn(caution)
    return Fit(model, analysis, cautions)
