"""The fitted model that users hold."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from poquim._api.findings import gather
from poquim._common.arguments import check_level, choice, flag, texts
from poquim._common.arrays import Array
from poquim._common.errors import PoquimError, warn
from poquim._common.memo import lazy
from poquim._common.optional import require
from poquim._common.threads import blas_threads
from poquim._covariance.choices import check_cov
from poquim._design.contrasts.reference_grid import reference_grid
from poquim._design.model import Model
from poquim._inference.analysis import Analysis
from poquim._inference.coefficients.anova import anova
from poquim._inference.hypotheses.testing import ALTERNATIVES, STATISTICS, TestResult, run_test
from poquim._inference.hypotheses.wald import linear_equations
from poquim._inference.intervals.jackknife import JackknifeResult, jackknife
from poquim._inference.intervals.table import interval_table
from poquim._inference.summaries.covariance_cautions import covariance_cautions
from poquim._inference.summaries.heterogeneity import cochran
from poquim._inference.summaries.influence import influence_tables
from poquim._inference.summaries.information import Information, information
from poquim._inference.summaries.moments import moments
from poquim._inference.summaries.tidy import COLUMNS, component_errors, row_labels, tidy_analysis
from poquim._prediction.diagnostics import residuals
from poquim._prediction.effects import effect_tables
from poquim._prediction.errors import prediction_table
from poquim._prediction.means import mean_table, pair_table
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
        with blas_threads(self._analysis.point.structure.dense_size):
            return method(self, *args, **kwargs)

    return limited


class Fit:
    """A fitted model, from `poquim.fit` or `poquim.fit_matrices`.

    It is immutable. Costly results are computed on first use and kept, and every call returns its
    own copy. `cov` is "robust" (from each cluster's score), "kurtosis" (one law for each term),
    "poquim" (the paper's estimator) or "gaussian" (normal theory, also called "model").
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
        """The number of rows used."""
        return len(self._model.response.values)

    @property
    def loglik(self) -> float:
        """The Gaussian log-likelihood, restricted under REML, with lme4's constants."""
        return self._analysis.loglik

    @property
    def aic(self) -> float:
        return self._analysis.aic

    @property
    def bic(self) -> float:
        return self._analysis.bic

    @property
    def converged(self) -> bool:
        return self._analysis.estimate.converged

    @property
    def coefficients(self) -> pd.Series:
        values = self._analysis.parameters[: self._analysis.rank].copy()
        return pd.Series(values, self._model.design.fixed_names, name="estimate")

    @property
    def components(self) -> pd.Series:
        """The variances and covariances: the residual's first, then the terms in formula order."""
        values = self._analysis.parameters[self._analysis.rank :].copy()
        return pd.Series(values, self._model.design.component_names, name="estimate")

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
        """The covariance of the components, with the coefficients before them if `fixed`."""
        analysis = self._analysis
        start, cov = 0 if flag("fixed", fixed) else analysis.rank, self._use(cov)
        # This warns of each negative variance.
        component_errors(analysis, cov)
        names = pd.Index(row_labels(analysis.design)["term"][start:])
        matrix = analysis.spread(np.eye(len(analysis.parameters))[start:], cov)
        return pd.DataFrame(matrix, names, names.copy())

    @_threaded
    def information(self, cov: str = "robust") -> Information:
        """The quasi-information in the paper's (λ, γ), with β first under ML."""
        return information(self._analysis, self._use(cov))

    @property
    @_threaded
    def moments(self) -> pd.DataFrame:
        """The estimated skewness and excess kurtosis of the residual and of each effect."""
        return moments(self._analysis)

    @property
    def heterogeneity(self) -> pd.Series:
        """Cochran's `Q`, with its `df` and `p_value`, for a fit with `known_variance`."""
        if (test := cochran(self._analysis)) is None:
            raise PoquimError(
                "Cochran's Q needs known sampling variances. Fit with known_variance."
            )
        return pd.Series(test, name="heterogeneity")

    @_threaded
    def influence(self) -> dict[str, pd.DataFrame]:
        """For each top-level factor, about how much each estimate would lose without each level."""
        return influence_tables(self._analysis)

    @_threaded
    def tidy(
        self, cov: str = "robust", level: float = 0.95, intervals: bool = True
    ) -> pd.DataFrame:
        """A row for each coefficient and component. Components get limits only if `intervals`."""
        level, intervals = check_level(level), flag("intervals", intervals)
        numbers = tidy_analysis(self._analysis, self._use(cov), level, intervals)
        return pd.DataFrame(
            row_labels(self._model.design) | dict(zip(COLUMNS, numbers.T, strict=True))
        )

    @_threaded
    def anova(self, cov: str = "robust") -> pd.DataFrame:
        """A type III F test of each fixed term, whatever the contrasts or the order of levels."""
        return anova(self._model, self._analysis, self._use(cov))

    @_threaded
    def means(
        self,
        factor: str,
        by: str | Iterable[str] | None = None,
        at: Mapping[str, Any] | None = None,
        pairs: bool = False,
        level: float = 0.95,
        cov: str = "robust",
    ) -> pd.DataFrame:
        """Marginal means of a factor, with equal weights on others and covariates at their means.

        `by` gives them within each level of other factors. `at={"age": [8, 14]}` sets a covariate,
        which may then be the factor, or keeps some levels of a factor. `pairs` gives differences
        instead, with Tukey's adjustment of their limits and p-values.
        """
        if self._model.recipe is None:
            raise PoquimError("A fit from matrices has no formula, and so no factor for means.")
        if not isinstance(factor, str) or not isinstance(at, Mapping | None):
            raise PoquimError("factor must be one column's name, and at a dict: {'age': [8, 14]}.")
        table = pair_table if flag("pairs", pairs) else mean_table
        shown = [factor, *texts("by", () if by is None else by)]
        grid = reference_grid(self._model.recipe, shown, at or {})
        return table(self._analysis, grid, check_level(level), self._use(cov))

    @_threaded
    def confint(
        self,
        quantities: str | Iterable[str] | None = None,
        level: float = 0.95,
        cov: str = "robust",
    ) -> pd.DataFrame:
        """Intervals for quantities such as "icc(g)"; by default, for each component."""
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
        """Test equations such as "var(a) = var(b)", or the paper's K'θ = phi.

        `statistic` is "region", the test that agrees with `confint`; "lr", the scaled likelihood
        ratio; or "wald". Under normal theory the first two are both the plain likelihood ratio.
        They give way to an F test for coefficients alone, and to Wald's for several constraints;
        the result's `method` says which was used. `alternative` is "two-sided", or "greater" or
        "less" for the left side. `plug_in_null` takes Wald's covariance at the null.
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
        """The delete-group jackknife for a quantity, or for one equation, which it also tests."""
        return jackknife(self._analysis, str(quantity), check_level(level))

    @lazy
    @_threaded
    def _effect_tables(self) -> dict[str, pd.DataFrame]:
        return effect_tables(self._analysis)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, its predicted effects and their conditional deviations."""
        return {group: table.copy() for group, table in self._effect_tables.items()}

    @lazy
    def _residuals(self) -> Array:
        return residuals(self._analysis)

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`, for the rows used."""
        return pd.Series(self._residuals.copy(), self._model.design.index.copy(), name="residual")

    @property
    def fitted(self) -> pd.Series:
        """The offset, fixed effects and predicted random effects together, for the rows used."""
        values = self._model.response.values - self._residuals
        return pd.Series(values, self._model.design.index.copy(), name="fitted")

    def predict(
        self, new_data: Any = None, new_groups: str = "error", random: bool = True
    ) -> pd.Series:
        """Predict for new rows, coded as the training rows were. A row that lacks a value gets NaN.

        A level of a grouping factor that the fit has not seen is an error, or with
        `new_groups="zero"` has no effect. `random=False` leaves all random effects out.
        """
        targets = self._targets(new_data, new_groups, random, False)
        return pd.Series(targets.estimates(self._analysis), targets.index, name="prediction")

    @_threaded
    def prediction_intervals(
        self,
        new_data: Any = None,
        level: float = 0.95,
        cov: str = "robust",
        new_groups: str = "error",
        random: bool = True,
        observation: bool = False,
    ) -> pd.DataFrame:
        """Each of `predict`'s values, with its root mean squared error `se` and its limits.

        The error allows for estimating the coefficients and the variances. With `new_groups="zero"`
        an unseen group adds its variance, and `observation` adds the residual's.
        """
        targets = self._targets(new_data, new_groups, random, flag("observation", observation))
        return prediction_table(self._analysis, targets, check_level(level), self._use(cov))

    def _targets(self, new_data: Any, new_groups: str, random: bool, observation: bool) -> Targets:
        new_groups = choice("new_groups", new_groups, ("error", "zero"))
        random = flag("random", random)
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
        """The results as text, which a notebook shows as HTML."""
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
        """A matplotlib figure. Needs the `plot` extra.

        `kind` is "components", "qq", "effects" or "all" of those three; "residuals", "spread",
        "influence" or "diagnostics", which is those with "qq"; "forest"; or "means", which takes
        `factor`, `by` and `at` as `means` does.
        """
        from poquim._api.plots import SECTIONS, SETS, sections
        from poquim._report.plots import estimates, figure

        kind, level = choice("kind", kind, (*SETS, *SECTIONS, "means")), check_level(level)
        require("matplotlib.figure", "plot", "Plotting")
        if (kind == "means") != (factor is not None) or (kind != "means" and (by or at)):
            raise PoquimError('factor, by and at belong to the kind "means", which needs a factor.')
        if factor is not None:
            return figure.draw([estimates.means(self.means(factor, by, at, level=level), level)])
        return figure.draw(sections(self._model, self._analysis, SETS.get(kind, (kind,)), level))


def _listed(items: str | Iterable[str]) -> list[str]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
