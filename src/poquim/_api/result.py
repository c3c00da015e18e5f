"""The fitted model that users hold."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial, wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import pandas as pd

from poquim._api.findings import gather
from poquim._common.arguments import check_level, choice, flag, texts
from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memo import lazy
from poquim._common.memory import within_memory
from poquim._common.optional import require
from poquim._common.progress import working
from poquim._common.threads import blas_threads
from poquim._covariance.choices import check_cov
from poquim._design.contrasts.by_trait import trait_grid
from poquim._design.contrasts.reference_grid import reference_grid
from poquim._design.model import Model
from poquim._inference.analysis import LOGLIK_ERROR, Analysis, Criteria
from poquim._inference.coefficients.anova import anova
from poquim._inference.hypotheses.testing import ALTERNATIVES, STATISTICS, TestResult, run_test
from poquim._inference.hypotheses.wald import linear_equations
from poquim._inference.intervals.jackknife import JackknifeResult, jackknife
from poquim._inference.intervals.table import interval_table
from poquim._inference.summaries.covariance_cautions import covariance_cautions
from poquim._inference.summaries.exactness import loglik_cautions
from poquim._inference.summaries.heterogeneity import cochran
from poquim._inference.summaries.influence import influence_tables
from poquim._inference.summaries.information import Information, information
from poquim._inference.summaries.moments import moments
from poquim._inference.summaries.tidy import COLUMNS, component_errors, row_labels, tidy_analysis
from poquim._prediction.diagnostics import residuals
from poquim._prediction.effects import effect_tables
from poquim._prediction.errors import prediction_table
from poquim._prediction.means import mean_table, pair_table
from poquim._prediction.population import averaged, population_cautions, population_table
from poquim._prediction.scales import Scale, choose_scale, transformed
from poquim._prediction.targets import Targets, fitted_rows, new_rows
from poquim._quantities.quantity import within_range
from poquim._reading.frames import as_table
from poquim._report.findings import Findings
from poquim._report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

P = ParamSpec("P")
T = TypeVar("T")


def _threaded(method: Callable[Concatenate["Fit", P], T]) -> Callable[Concatenate["Fit", P], T]:
    @wraps(method)
    def limited(self: "Fit", /, *args: P.args, **kwargs: P.kwargs) -> T:
        with working("Working"), blas_threads(self._analysis.point.structure.dense_size):
            return method(self, *args, **kwargs)

    return within_memory(limited)


class Fit:
    """A fitted model, from `poquim.fit` or `poquim.fit_matrices`.

    It is immutable. Costly results are computed on first use and kept, and every call returns its
    own copy. It can be pickled for a worker process, but a pickle is no storage format: it may
    not open under other versions. Keep `tidy()` or the command's JSON instead.

    Many methods take `cov`, which chooses the estimator behind standard errors, intervals and
    tests. The estimates are the same under all four.

    - `"robust"`, the default, observes the score of each independent group. Use it unless you
      have a reason not to.
    - `"kurtosis"` gives the effects of each term one law, which need not be normal. It suits
      groups that you know to be alike.
    - `"gaussian"` is normal theory, as in lme4. `"model"` is another name for it, and results
      carry the first.
    - `"poquim"` is the estimator of Jiang (2005), exactly. It is not defined for correlated
      effects, known sampling errors, `residual_by` or `related`.

    A fit that estimates correlated residuals has the first and the third. One of several traits, or
    of `us` with up to 8 visits, has the second too.

    A fit with a `family` has the first and the third. There `"model"` gives what glmmTMB gives:
    the observed information, normal tests of coefficients, and profile intervals of components.

    With several traits, each result is given for each trait. Predictions, fitted values and
    residuals have `trait` as a further level of their index, so `unstack()` gives a column to each.
    The fitted rows have only the traits that were seen, and new rows have them all.

    Examples
    --------
    >>> import poquim
    >>> data = poquim.datasets.load("sleepstudy")
    >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
    >>> fit
    <poquim.Fit Reaction ~ Days + (1 | Subject): 180 rows, loglik -893.233>
    """

    __module__ = "poquim"
    _model: Model
    _analysis: Analysis
    _cautions: Sequence[str]
    _warned: set[str]

    def __init__(self, model: Model, analysis: Analysis, cautions: Sequence[str]) -> None:
        vars(self).update(
            _model=model,
            _analysis=analysis,
            _cautions=cautions,
            _warned=set(),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A fit is immutable: '{name}' cannot be set.")

    def __repr__(self) -> str:
        return (
            f"<poquim.Fit {self._model.description}: {self.nobs:,} rows, loglik {self.loglik:.3f}>"
        )

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def nobs(self) -> int:
        """The number of rows used.

        Returns
        -------
        int
            The rows of the data, less those left out for missing values. With several traits, it
            counts each trait's values.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.nobs
        180
        """
        return len(self._model.response.values)

    @property
    @_threaded
    def loglik(self) -> float:
        """The log-likelihood at the estimates, restricted under REML.

        Returns
        -------
        float
            The maximum, with lme4's constants. A family's has all its constants, whatever the
            `nodes`. An iterative fit finds it on first use, to ±0.25, and warns if that would take
            too long.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> round(fit.loglik, 2)
        -893.23
        """
        return self._criteria().loglik

    @property
    @_threaded
    def aic(self) -> float:
        """Akaike's criterion, with lme4's count of parameters.

        Returns
        -------
        float
            Twice the number of coefficients and components, less twice `loglik`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> round(fit.aic, 1)
        1794.5
        """
        return self._criteria().aic

    @property
    @_threaded
    def bic(self) -> float:
        """Schwarz's criterion, with lme4's count of parameters.

        Returns
        -------
        float
            The number of coefficients and components times the log of `nobs`, less twice `loglik`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> round(fit.bic, 1)
        1807.2
        """
        return self._criteria().bic

    @property
    def converged(self) -> bool:
        """Whether the optimiser reached a maximum.

        Returns
        -------
        bool
            If this is false no result is reliable, and the summary says why it stopped.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.converged
        True
        """
        return self._analysis.estimate.converged

    @property
    def coefficients(self) -> pd.Series:
        """The estimates of the fixed effects.

        Returns
        -------
        pandas.Series
            The estimates by name, without any that were dropped as collinear. They are on the
            scale of any link. Separation makes one infinite or NaN, with a warning.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.coefficients.round(1).to_dict()
        {'Intercept': 251.4, 'Days': 10.5}
        """
        values = self._analysis.shown[: self._analysis.rank].copy()
        return pd.Series(values, self._model.design.fixed_names, name="estimate")

    @property
    def components(self) -> pd.Series:
        """The estimates of the variances and covariances.

        Returns
        -------
        pandas.Series
            The estimates by name: the residual's first, and then the terms in the formula's order.
            With `ar1` or `cs`, the residual's last is its correlation, `cor(residual)`.
            A family has no residual variance, but may have a `shape` in its place.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.components.round(1).to_dict()
        {'var(residual)': 960.5, 'var(Subject)': 1378.2}
        """
        values = self._analysis.shown[self._analysis.rank :].copy()
        return pd.Series(values, self._model.design.component_names, name="estimate")

    def _criteria(self) -> Criteria:
        """The log-likelihood and its criteria, after a caution if they are rough."""
        for caution in loglik_cautions(self._analysis.criteria.error, LOGLIK_ERROR):
            warn(caution)
        return self._analysis.criteria

    def _use(self, cov: str) -> str:
        """Check the name of a covariance, and give its cautions the first time that it is used."""
        cov = check_cov(cov)
        if cov not in self._warned:
            # A refusal should come before any caution.
            self._analysis.covariance(cov)
            for caution in covariance_cautions(self._analysis, cov):
                warn(caution)
            self._warned.add(cov)
        return cov

    @_threaded
    def vcov(self, cov: str = "robust", fixed: bool = False) -> pd.DataFrame:
        """The covariance matrix of the estimated components.

        Parameters
        ----------
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.
        fixed : bool, default False
            Whether to put the coefficients before the components.

        Returns
        -------
        pandas.DataFrame
            The matrix, labelled on both axes.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.vcov().round(-2)
                       var(residual)  var(Subject)
        var(residual)        52000.0       -5700.0
        var(Subject)         -5700.0      316800.0
        """
        analysis = self._analysis
        start, cov = 0 if flag("fixed", fixed) else analysis.rank, self._use(cov)
        # This warns of each negative variance.
        component_errors(analysis, cov)
        names = pd.Index(row_labels(analysis.design)["term"][start:])
        return pd.DataFrame(analysis.shown_covariance(cov, start), names, names.copy())

    @_threaded
    def information(self, cov: str = "robust") -> Information:
        """The quasi-information matrix, in the parameters of Jiang (2005).

        Parameters
        ----------
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.

        Returns
        -------
        Information
            The matrix as its `observed` and `estimated` parts, beside the `gaussian` one.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> found = fit.information("poquim")
        >>> (found.observed + found.estimated).diagonal().round(4).tolist()
        [0.0001, 3.5663]
        """
        return information(self._analysis, self._use(cov))

    @property
    @_threaded
    def moments(self) -> pd.DataFrame:
        """The estimated skewness and excess kurtosis of the residual and of each effect.

        Returns
        -------
        pandas.DataFrame
            `skewness` and `kurtosis`. Both are NaN for an effect whose variance is zero, or that is
            taken to be normal.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.moments.round(1)
                  skewness  kurtosis
        term
        residual       0.3       2.9
        Subject       -0.5       1.0
        """
        return moments(self._analysis)

    @property
    def heterogeneity(self) -> pd.Series:
        """Cochran's test that the rows differ only by their known sampling errors.

        Returns
        -------
        pandas.Series
            `Q`, `df` and `p_value`. A fit with no known sampling errors raises `PoquimError`.

        Examples
        --------
        >>> import poquim
        >>> data = {"y": [0.1, 0.5, -0.3, 0.9], "v": [0.04, 0.1, 0.05, 0.1], "study": [1, 2, 3, 4]}
        >>> poquim.fit("y ~ (1 | study)", data, known_variance="v").heterogeneity.round(2).to_dict()
        {'Q': 10.95, 'df': 3.0, 'p_value': 0.01}
        """
        if (test := cochran(self._analysis)) is None:
            raise PoquimError(
                "Cochran's Q needs known sampling variances. Fit with known_variance."
            )
        return pd.Series(test, name="heterogeneity")

    @_threaded
    def influence(self) -> dict[str, pd.DataFrame]:
        """About how much lower each estimate would be without each top-level group.

        Returns
        -------
        dict of pandas.DataFrame
            For each grouping factor that is nested in no other, a row for each level and a column
            for each coefficient and component. The subjects of correlated residuals count as such a
            factor. With no factor at all there is one table, "row". A model with relatives or a
            general Z has no independent groups, and raises `PoquimError`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.influence()["Subject"].head(2).round(1)
                 Intercept  Days  var(residual)  var(Subject)
        Subject
        308           -0.4   0.6          132.9          18.5
        309           -2.6  -0.5          -15.8         346.8
        """
        return influence_tables(self._analysis)

    @_threaded
    def tidy(
        self, cov: str = "robust", level: float = 0.95, intervals: bool = True
    ) -> pd.DataFrame:
        """A table with a row for each coefficient and component.

        Parameters
        ----------
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.
        level : float, default 0.95
            The level of the intervals.
        intervals : bool, default True
            Whether to find the components' limits. The coefficients always have theirs.

        Returns
        -------
        pandas.DataFrame
            `term`, `kind` ("coefficient" or "component"), `estimate`, `se`, `lower` and `upper`.
            Coefficients also have a t test: `df`, `statistic` and `p_value`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.tidy().iloc[:, :6].round(1)
                    term         kind  estimate     se  lower   upper
        0      Intercept  coefficient     251.4    9.7  231.2   271.6
        1           Days  coefficient      10.5    1.5    7.3    13.7
        2  var(residual)    component     960.5  228.0  566.4  1800.1
        3   var(Subject)    component    1378.2  562.9  594.1  4223.0
        """
        level, intervals = check_level(level), flag("intervals", intervals)
        numbers = tidy_analysis(self._analysis, self._use(cov), level, intervals)
        return pd.DataFrame(
            row_labels(self._model.design) | dict(zip(COLUMNS, numbers.T, strict=True))
        )

    @_threaded
    def anova(self, cov: str = "robust") -> pd.DataFrame:
        """A type III F test of each fixed term, whatever the contrasts or the order of levels.

        A term is averaged over the other factors, with the other covariates at zero. So centre a
        covariate that a factor interacts with.

        Parameters
        ----------
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each term, with `statistic` (F), `df`, `df_denominator` and `p_value`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.anova().round(1)
              statistic  df  df_denominator  p_value
        term
        Days       45.9   1            22.4      0.0
        """
        return anova(self._model, self._analysis, self._use(cov))

    @_threaded
    def means(
        self,
        factor: str | Iterable[str],
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairs: bool = False,
        level: float = 0.95,
        cov: str = "robust",
        *,
        scale: str | None = None,
        weights: str = "equal",
        trend: str | None = None,
    ) -> pd.DataFrame:
        """The marginal means or slopes of a factor's levels, or their comparisons in pairs.

        Other factors are averaged over, a nested one within its parent's levels, and covariates
        are at their means. A factor that the formula makes, such as `cut(x, 3)`, counts as any
        other. A mean that averages over an empty cell is NaN, with a warning.

        Several traits each have their own means, and `trait` is one more factor for `by` or `at`.

        Parameters
        ----------
        factor : str or list of str
            The factor whose levels get a mean each, or several whose cells do.
        by : str or list of str, optional
            Other factors, within whose levels the means are taken.
        at : dict, optional
            Values for covariates, as in `{"age": [8, 14]}`, or the levels of a factor to keep. A
            covariate that is set here may be the `factor`. A transform may be set by its name, as
            in `{"log(x)": 1}`, if its column enters in no other way.
        pairs : bool, default False
            Whether to compare the means in pairs instead. The limits and p-values have Tukey's
            adjustment within each level of `by`.
        level : float, default 0.95
            The level of the intervals.
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.
        scale : {"link", "response", "population"}, optional
            As for `predict`. Means are averaged on the link scale and then transformed back, so
            those of a logged response are geometric. A family's "response" is for a typical group.
        weights : {"equal", "proportional"}, default "equal"
            Whether the other factors' levels count equally, or by their numbers of rows. With
            weights or trials in the fit, those are summed instead.
        trend : str, optional
            A covariate, or a transform of one. Each level's slope in it is given in place of its
            mean, on the link scale.

        Returns
        -------
        pandas.DataFrame
            The levels, with `estimate`, `se`, `df`, `lower` and `upper`. With `pairs`, each row is
            the level `a` less the level `b`, and has a `p_value` too. The cell of several factors
            is named like `low:F`. Once a response is transformed back, `contrast` says what a pair
            is: the "ratio" for a log, the "odds ratio" for a logit, or else the "difference".

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.means("Days", at={"Days": [0, 9]}).round(1)
           Days  estimate    se    df  lower  upper
        0     0     251.4   9.7  22.8  231.2  271.6
        1     9     345.6  14.6  19.2  315.0  376.2
        >>> logged = poquim.fit("log(Reaction) ~ I(Days > 4) + (1 | Subject)", data)
        >>> pair = logged.means("I(Days > 4)", pairs=True, scale="response")
        >>> pair[["a", "b", "estimate", "contrast"]].round(2)
               a     b  estimate contrast
        0  False  True      0.84    ratio
        """
        if self._model.recipe is None:
            raise PoquimError("A fit from matrices has no formula, and so no factor for means.")
        if not (factors := texts("factor", factor)) or not isinstance(at, Mapping | None):
            raise PoquimError("factor must name a factor or several, and at be a dict: {'age': 8}.")
        on = self._scale("link" if scale is None and trend is not None else scale)
        if trend is not None and on.back.steps:
            raise PoquimError("A trend is a slope on the formula's own scale. Leave out scale.")
        is_equal = choice("weights", weights, ("equal", "proportional")) == "equal"
        shown = [*factors, *texts("by", () if by is None else by)]
        recipe, traits = self._model.recipe, self._model.traits
        frequencies = None if is_equal else (traits or self._model).frequencies
        if traits is None:
            grid = reference_grid(recipe, shown, at or {}, frequencies, trend)
        else:
            grid = trait_grid(recipe, traits, shown, at or {}, frequencies, trend)
        on = on.for_traits(grid.traits)
        if trend is None and not flag("pairs", pairs):
            on = on.at_offset(self._model.response.offset_name, grid.offset)
        table = partial(pair_table, factors=len(factors)) if pairs else mean_table
        return _with_scale(table(self._analysis, grid, check_level(level), self._use(cov), on), on)

    @_threaded
    def confint(
        self,
        quantities: str | Iterable[str] | None = None,
        level: float = 0.95,
        cov: str = "robust",
    ) -> pd.DataFrame:
        """Confidence intervals for components, or for any function of the parameters.

        Parameters
        ----------
        quantities : str or list of str, optional
            Expressions in the names below. By default, each component.
        level : float, default 0.95
            The level of the intervals.
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.

        Returns
        -------
        pandas.DataFrame
            A row for each quantity, with `estimate`, `se`, `lower` and `upper`. A limit may be
            exactly the boundary of the possible values, or infinite.

        Notes
        -----
        These names combine with numbers, brackets, `+ - * / ^`, `sqrt`, `log` and `exp`.

        - `var(residual)`, `var(g)`, `var(g, x)` and `cov(g, Intercept, x)` are components.
          `sd(...)` and `cor(...)` are the same as a standard deviation or a correlation.
        - `cor(residual)` is the correlation of `cs`, or that of `ar1` at a lag of 1. At a lag of 7
          it is `cor(residual)^7`. `us` has names like `cor(residual, visit=1, visit=2)`.
        - `shape` is a family's, and `1 / shape` its dispersion.
        - `coef(x)` is a fixed effect.
        - `icc(g)` is the share of a row's variance that is due to `g`, slopes included. For a
          pedigree term it is the heritability.
        - `r2(marginal)` and `r2(conditional)` are the shares of the fixed effects and of all
          effects, after Nakagawa and Johnson.
        - `i2` is the random terms' share, in a fit with `known_variance`.
        - `reliability(g)` is Cullis's heritability: 1 less the mean error variance of a difference
          of two effects over 2 `var(g)`.
        - With several traits, each name says which it is for: `var(g, y1)`, `cor(g, y1, y2)`,
          `coef(y1:x)`, `icc(g, y1)` and `r2(marginal, y1)`.

        Shares are of variances averaged over the rows, with the residual at weight 1. With
        `known_variance`, the typical sampling variance stands for the residual, and with a family
        its latent variance does. Shares are refused for a general Z whose rows do not have unit
        length.

        A quantity of coefficients alone gets the delta method's symmetric interval. So for
        `exp(coef(x))`, it is better to take `exp` of the limits of `coef(x)`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.confint(["icc(Subject)", "sd(Subject) / sd(residual)"]).round(2)
                                    estimate    se  lower  upper
        icc(Subject)                    0.59  0.12   0.35   0.82
        sd(Subject) / sd(residual)      1.20  0.29   0.73   2.17
        """
        names = self._model.design.component_names if quantities is None else _listed(quantities)
        rows = interval_table(self._analysis, names, check_level(level), self._use(cov))
        return pd.DataFrame(rows, names, ["estimate", "se", "lower", "upper"])

    @_threaded
    def test(
        self,
        hypothesis: str | Iterable[str] | None = None,
        cov: str = "robust",
        statistic: str = "region",
        alternative: str = "two-sided",
        plug_in_null: bool = False,
        *,
        K: Any = None,
        phi: Any = None,
    ) -> TestResult:
        """The test of a hypothesis about the components, the coefficients or both.

        Parameters
        ----------
        hypothesis : str or list of str, optional
            Equations between quantities as for `confint`, such as `"var(a) = var(b)"`, in a list or
            separated by commas.
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.
        statistic : {"region", "lr", "wald"}, default "region"
            The test that agrees with `confint`, the scaled likelihood ratio, or Wald's χ² test.
        alternative : {"two-sided", "greater", "less"}, default "two-sided"
            Where the left side lies if the hypothesis is false.
        plug_in_null : bool, default False
            Whether Wald's test takes its covariance at the fit under the constraints on components.
        K : array_like, optional
            In place of `hypothesis`, the matrix of Jiang's (2005) K'θ = φ, with a column for each
            constraint. θ has the parameters of `information`: (λ, γ), or (β, λ, γ) if K has rows
            for those.
        phi : array_like, optional
            The right side φ for `K`. By default, zeros.

        Returns
        -------
        TestResult
            It has `statistic`, `df`, `p_value` and `estimate`, and prints as one line. Its `method`
            says which statistic was used. `help` on it describes the rest.

        Notes
        -----
        Wald's test takes any hypothesis. The other two statistics give way where they do not apply.

        - One constraint on components gets the statistic asked for. Under `cov="gaussian"` both
          are the plain likelihood ratio.
        - Any number on coefficients alone get a t or F test.
        - One that has both kinds gets the region's test.
        - Several that involve components get Wald's test.

        By the region or the likelihood ratio, a variance of zero is always tested one-sided. Wald's
        test takes it at the root of the likelihood equations, which may be negative; the paper uses
        `alternative="greater"` there. No correlation is above 1, so against that value use
        `alternative="less"`, which halves the p-value.

        To test that several coefficients are zero, use `anova`, and not `r2(marginal) = 0`, which
        counts as one constraint.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> print(fit.test("icc(Subject) = 0.25"))
        icc(Subject) = 0.25: region (robust) = 7.014 on 1 df, p = 0.00809
        """
        analysis = self._analysis
        if (hypothesis is None) == (K is None) or (K is None and phi is not None):
            raise PoquimError("Give either a hypothesis, such as 'var(g) = 0', or K and phi.")
        if hypothesis is None:
            text, equations = "K'θ = φ", linear_equations(analysis, K, phi)
        else:
            text = ", ".join(map(str, _listed(hypothesis)))
            equations = analysis.catalogue.equations(text)
        statistic = choice("statistic", statistic, STATISTICS)
        alternative = choice("alternative", alternative, ALTERNATIVES)
        at_null, cov = flag("plug_in_null", plug_in_null), self._use(cov)
        with within_range(text):
            return run_test(analysis, text, equations, cov, statistic, alternative, at_null)

    @_threaded
    def jackknife(self, quantity: str, level: float = 0.95) -> JackknifeResult:
        """The jackknife's estimate and interval, from deleting each top-level group in turn.

        For a function of the variance ratio in a balanced one-way model it works on log(MSA / MSE),
        as eq. 31 of Jiang (2005) does. Otherwise it refits, and works on the quantity's own scale.

        Parameters
        ----------
        quantity : str
            A quantity as for `confint`, or one equation, which is then tested too.
        level : float, default 0.95
            The level of the intervals.

        Returns
        -------
        JackknifeResult
            It has `estimate`, `se`, `lower`, `upper` and `df`, and for an equation the t
            `statistic` and its `p_value`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> found = fit.jackknife("icc(Subject)")
        >>> round(found.lower, 2), round(found.upper, 2)
        (0.33, 0.88)
        """
        return jackknife(self._analysis, str(quantity), check_level(level))

    @lazy
    @_threaded
    def _effect_tables(self) -> dict[str, pd.DataFrame]:
        return effect_tables(self._analysis)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The predicted random effects of each grouping factor.

        Returns
        -------
        dict of pandas.DataFrame
            For each factor, a row for each level. Each effect has a column, and one like
            `sd(Intercept)` of its conditional standard deviation. Relatives also have `pev(...)`,
            the prediction error variance, and `accuracy(...)`. With several traits, each trait is
            an effect.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.random_effects["Subject"].head(2).round(1)
                 Intercept  sd(Intercept)
        Subject
        308           40.8            9.5
        309          -77.8            9.5
        """
        return {group: table.copy() for group, table in self._effect_tables.items()}

    @lazy
    def _residuals(self) -> Array:
        return residuals(self._analysis)

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`. A binomial response counts as a proportion.

        Returns
        -------
        pandas.Series
            A value for each row used, under the data's own index.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.residuals.head(3).round(1).tolist()
        [-42.6, -44.0, -62.3]
        """
        return pd.Series(self._residuals.copy(), self._model.design.index.copy(), name="residual")

    @property
    def fitted(self) -> pd.Series:
        """The offset, the fixed effects and the predicted random effects together.

        With a family, that sum is taken back through the link, to the response's scale.

        Returns
        -------
        pandas.Series
            A value for each row used, under the data's own index.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.fitted.head(3).round(1).tolist()
        [292.2, 302.7, 313.1]
        """
        values = self._model.response.values - self._residuals
        return pd.Series(values, self._model.design.index.copy(), name="fitted")

    @within_memory
    def predict(
        self,
        new_data: Any = None,
        new_groups: str = "error",
        random: bool = True,
        *,
        scale: str | None = None,
    ) -> pd.Series:
        """The predicted mean of each row.

        With `correlation`, a new row of a fitted subject also gets what that subject's residuals
        predict of its own. So a later time is forecast, a missed visit is filled in, and a time
        that was observed is given back as observed. The fitted rows get `fitted`.

        Parameters
        ----------
        new_data : table, optional
            The rows to predict, coded as the fitted ones were. By default, the fitted rows.
        new_groups : {"error", "zero"}, default "error"
            Whether a level of a grouping factor that the fit has not seen is an error, or has no
            effect. A new level of a fixed factor is always an error.
        random : bool, default True
            Whether to add the predicted random effects, and any correlated residual.
        scale : {"link", "response", "population"}, optional
            With a family, "link" is the linear predictor. The default, "response", is the mean
            given the row's own groups, or for a typical group if it has no effects. "population"
            is the mean averaged over all groups. `attrs["scale"]` of the result says which it is.

            With no family, the default is "link", the formula's left side. "response" undoes a
            transform there, such as a log, a root or a logit, which gives a typical value and not
            a mean. "population" is refused for such a transform.

        Returns
        -------
        pandas.Series
            A prediction for each row, which is NaN if the row lacks a value.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> new = {"Days": [5, 5], "Subject": [308, 999]}
        >>> fit.predict(new, new_groups="zero").round(1).tolist()
        [344.5, 303.7]
        """
        on = self._scale(scale, flag("random", random))
        targets = self._targets(new_data, new_groups, random, False, on)
        values, on = targets.estimates(self._analysis), on.for_traits(targets.traits)
        if on.averages:
            values = averaged(self._analysis, values, targets.unseen).values
        return _with_scale(pd.Series(on.back(values)[0], targets.index, name="prediction"), on)

    @_threaded
    def prediction_intervals(
        self,
        new_data: Any = None,
        level: float = 0.95,
        cov: str = "robust",
        new_groups: str = "error",
        random: bool = True,
        observation: bool = False,
        *,
        scale: str | None = None,
    ) -> pd.DataFrame:
        """The predictions of `predict`, with their errors and limits.

        The error allows for estimating the coefficients and the variances. An unseen group adds
        its variance. With `random=False` the target is the mean over all groups, and an
        `observation` is one from a new group. With a family it is a typical group's mean, unless
        `scale` is "population". No interval lies inside that of its own mean.

        Parameters
        ----------
        new_data : table, optional
            The rows to predict, coded as the fitted ones were. By default, the fitted rows.
        level : float, default 0.95
            The level of the intervals.
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.
        new_groups : {"error", "zero"}, default "error"
            Whether a level of a grouping factor that the fit has not seen is an error, or has no
            effect. A new level of a fixed factor is always an error.
        random : bool, default True
            Whether to add the predicted random effects, and any correlated residual.
        observation : bool, default False
            Whether to predict a new observation and not its mean, by adding the residual variance.
            New rows then need the columns named by `weights`, `known_variance` or `residual_by`.
            If the weights were given as numbers, new rows have weight 1. A family refuses this.
        scale : {"link", "response", "population"}, optional
            As for `predict`.

        Returns
        -------
        pandas.DataFrame
            `estimate`, `se`, `lower` and `upper`, where `se` is the root mean squared error.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> fit.prediction_intervals({"Days": [5], "Subject": [308]}, observation=True).round(1)
           estimate    se  lower  upper
        0     344.5  32.5  280.4  408.6
        """
        on = self._scale(scale, flag("random", random))
        if flag("observation", observation):
            self._model.design.residual.check_additive("observation=True", "Predict its mean.")
        targets = self._targets(new_data, new_groups, random, observation, on)
        find = population_table if on.averages else prediction_table
        table = find(self._analysis, targets, check_level(level), self._use(cov))
        return _with_scale(transformed(table, on.for_traits(targets.traits).back), on)

    def _scale(self, name: str | None, own: bool = False) -> Scale:
        """The scale of this name, for rows that have their `own` groups' effects or have none."""
        scale = choose_scale(self._model, self._analysis.method.link, name, own)
        for caution in population_cautions(self._analysis, self._model) if scale.averages else ():
            warn(caution)
        return scale

    def _targets(
        self, new_data: Any, new_groups: str, random: bool, observation: bool, scale: Scale
    ) -> Targets:
        new_groups = choice("new_groups", new_groups, ("error", "zero"))
        # An average over the groups needs their variances, as a new group's observation does.
        random, observation = scale.has_effects(random), observation or scale.averages
        if new_data is None:
            return fitted_rows(self._model, self._analysis, random, observation)
        table = as_table(new_data)
        return new_rows(self._model, self._analysis, table, new_groups, random, observation)

    @_threaded
    def _findings(
        self, cov: str, level: float, intervals: bool, quantities: Sequence[str] = ()
    ) -> Findings:
        level, intervals, cov = check_level(level), flag("intervals", intervals), self._use(cov)
        return gather(
            self._model, self._analysis, self._cautions, cov, level, intervals, quantities
        )

    def summary(self, cov: str = "robust", level: float = 0.95, intervals: bool = True) -> Summary:
        """The results as text, with any notes and cautions.

        Parameters
        ----------
        cov : {"robust", "kurtosis", "gaussian", "poquim"}, default "robust"
            The covariance estimator, as described under `Fit`.
        level : float, default 0.95
            The level of the intervals.
        intervals : bool, default True
            Whether to find the components' limits. The coefficients always have theirs.

        Returns
        -------
        str
            The text, which a notebook shows as HTML.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> print(fit.summary())
        Linear mixed model by REML: Reaction ~ Days + (1 | Subject)
        180 rows, log-likelihood -893.23, AIC 1794.5, BIC 1807.2
        ...
        """
        return Summary.of(self._findings(cov, level, intervals))

    @_threaded
    def plot(
        self,
        kind: str = "all",
        level: float = 0.95,
        *,
        factor: str | None = None,
        by: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> "Figure":
        """A figure of the estimates or of the model's checks. It needs the `plot` extra.

        Parameters
        ----------
        kind : str, default "all"
            What to draw, from the kinds below.
        level : float, default 0.95
            The level of the intervals.
        factor : str, optional
            For the kind "means", the factor, as in `means`.
        by : str, optional
            For the kind "means", as in `means`.
        at : dict, optional
            For the kind "means", as in `means`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, to show or to save with `savefig`.

        Notes
        -----
        - `"components"` has the robust and the normal-theory intervals.
        - `"qq"` has the standardised residuals and effects, with an envelope simulated from the
          normal model. In a large design it is the envelope of independent values.
        - `"effects"` has the predicted effects in order.
        - `"all"` is those three.
        - `"residuals"` has the residuals against the fitted values, `"spread"` each group's
          residual spread, and `"influence"` each group's influence on each estimate.
        - `"lags"`, for correlated residuals, has the correlation that is left at each lag.
        - `"diagnostics"` is those four, with `"qq"`. Correlated residuals are whitened in these. A
          family's are randomised quantile residuals, from a fixed seed.
        - `"forest"`, for a fit with `known_variance`, has each row with its prediction and the
          fixed effects' mean.
        - `"means"` has the marginal means of `factor`.

        Examples
        --------
        >>> import poquim
        >>> data = poquim.datasets.load("sleepstudy")
        >>> fit = poquim.fit("Reaction ~ Days + (1 | Subject)", data)
        >>> figure = fit.plot("effects")
        >>> len(figure.axes)
        1
        """
        from poquim._api.plots import SECTIONS, SETS, sections
        from poquim._report.plots import estimates, figure

        kind, level = choice("kind", kind, (*SETS, *SECTIONS, "means")), check_level(level)
        require("matplotlib.figure", "plot", "Plotting")
        if (kind == "means") != (factor is not None) or (kind != "means" and (by or at)):
            raise PoquimError('factor, by and at belong to the kind "means", which needs a factor.')
        if factor is not None:
            table = self.means(factor, by, at, level=level)
            return figure.draw([estimates.means(table, level, apart=self._model.trait_column)])
        return figure.draw(sections(self._model, self._analysis, SETS.get(kind, (kind,)), level))


def _with_scale(result: Any, scale: Scale) -> Any:
    """The table or series, with the words for its scale in `attrs` if it has any."""
    if scale.words is not None:
        result.attrs["scale"] = scale.words
    return result


def _listed(items: str | Iterable[str]) -> list[str]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
