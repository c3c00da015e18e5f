"""The fitted model that users hold."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, wraps
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from poquim._arrays import Array
from poquim._design.from_formula import Model
from poquim._errors import PoquimError, choice, warn
from poquim._inference import effects
from poquim._inference.analysis import ESTIMATORS, Analysis
from poquim._inference.cautions import design_cautions
from poquim._inference.hypothesis import TestResult, linear_equations, run_test
from poquim._inference.information import Information, information
from poquim._inference.interval import Intervals, check_level
from poquim._inference.jackknife import JackknifeResult, jackknife
from poquim._inference.quantity import within_range
from poquim._inference.tidy import COLUMNS, component_errors, row_labels, tidy_numbers
from poquim._machine import blas_threads
from poquim._reading.frames import as_table
from poquim._report.findings import Findings, gather
from poquim._report.summary import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure

P = ParamSpec("P")
T = TypeVar("T")


def _threaded(method: Callable[Concatenate["Fit", P], T]) -> Callable[Concatenate["Fit", P], T]:
    @wraps(method)
    def limited(self: "Fit", /, *args: P.args, **kwargs: P.kwargs) -> T:
        with blas_threads(self._analysis.point.structure.crossed_size):
            return method(self, *args, **kwargs)

    return limited


class Fit:
    """A fitted model, from `poquim.fit` or `poquim.fit_matrices`.

    It is immutable. Costly results are computed on first use and kept, and every call returns its
    own copy. `cov` is "robust", "poquim" (the paper's estimator) or "gaussian" (normal theory).
    """

    __module__ = "poquim"
    _model: Model
    _analysis: Analysis
    _cautions: Sequence[str]
    _intervals: Intervals
    _warned: set[str]

    def __init__(self, model: Model, analysis: Analysis, cautions: Sequence[str]) -> None:
        vars(self).update(
            _model=model,
            _analysis=analysis,
            _cautions=cautions,
            _intervals=Intervals(analysis),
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
        return len(self._model.response)

    @property
    def loglik(self) -> float:
        """The Gaussian log-likelihood, restricted under REML, with lme4's constants."""
        return self._analysis.loglik

    @property
    def aic(self) -> float:
        return self._analysis.criterion(2.0)

    @property
    def bic(self) -> float:
        return self._analysis.criterion(float(np.log(self.nobs)))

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
        return pd.Series(values, self._component_names, name="estimate")

    @property
    def _component_names(self) -> list[str]:
        return [component.name for component in self._model.design.components]

    def _use(self, cov: str) -> str:
        """Check the name of a covariance, and give its cautions the first time that it is used."""
        cov = choice("cov", cov, ESTIMATORS)
        if cov not in self._warned:
            # A refusal should come before any caution.
            _ = self._analysis.covariance(cov).parts if cov == "poquim" else None
            for caution in design_cautions(self._analysis, cov):
                warn(caution)
            self._warned.add(cov)
        return cov

    @_threaded
    def vcov(self, cov: str = "robust", fixed: bool = False) -> pd.DataFrame:
        """The covariance of the components, with the coefficients before them if `fixed`."""
        cov, analysis = self._use(cov), self._analysis
        component_errors(analysis, cov)  # Warns of each negative variance.
        start = 0 if fixed else analysis.rank
        names = pd.Index(row_labels(analysis.design)["term"][start:])
        matrix = analysis.spread(np.eye(len(analysis.parameters))[start:], cov)
        return pd.DataFrame(matrix, names, names.copy())

    @_threaded
    def information(self, cov: str = "poquim") -> Information:
        """The quasi-information in the paper's (λ, γ), with β first under ML."""
        return information(self._analysis, self._use(cov))

    @property
    @_threaded
    def moments(self) -> pd.DataFrame:
        """The estimated skewness and excess kurtosis of the residual and of each effect."""
        return effects.moments(self._analysis)

    @_threaded
    def tidy(
        self, cov: str = "robust", level: float = 0.95, intervals: bool = True
    ) -> pd.DataFrame:
        """A row for each coefficient and component. Components get limits only if `intervals`."""
        cov, level = self._use(cov), check_level(level)
        limits = self._intervals.of(self._component_names if intervals else [], level, cov)
        numbers = tidy_numbers(self._analysis, cov, level, limits)
        return pd.DataFrame(
            row_labels(self._model.design) | dict(zip(COLUMNS, numbers.T, strict=True))
        )

    @_threaded
    def confint(
        self,
        quantities: str | Iterable[str] | None = None,
        level: float = 0.95,
        cov: str = "robust",
    ) -> pd.DataFrame:
        """Intervals for quantities such as "icc(g)"; by default, for each component."""
        names = self._component_names if quantities is None else _listed(quantities)
        found = self._intervals.of(names, check_level(level), self._use(cov))
        rows = [(each.estimate, each.se, each.lower, each.upper) for each in found]
        return pd.DataFrame(rows, names, ["estimate", "se", "lower", "upper"], dtype=float)

    @_threaded
    def test(
        self,
        hypothesis: str | Iterable[str] | None = None,
        cov: str = "robust",
        statistic: str = "lr",
        alternative: str = "two-sided",
        plug_in_null: bool = False,
        *,
        K: Any = None,
        phi: Any = None,
    ) -> TestResult:
        """Test equations such as "var(a) = var(b)", or the paper's K'θ = phi.

        `statistic` is "lr" or "wald". With several constraints, or with coefficients, "lr" falls
        back to Wald; the result's `method` says which was used. `alternative` is "two-sided", or
        "greater" or "less" for the left side. `plug_in_null` takes Wald's covariance at the null.
        """
        analysis = self._analysis
        if (hypothesis is None) == (K is None) or (K is None and phi is not None):
            raise PoquimError("Give either a hypothesis, such as 'var(g) = 0', or K and phi.")
        if hypothesis is None:
            text, equations = "K'θ = φ", linear_equations(analysis, K, phi)
        else:
            text = ", ".join(map(str, _listed(hypothesis)))
            equations = analysis.geometry.equations(text)
        with within_range(text):
            return run_test(
                analysis, text, equations, self._use(cov), statistic, alternative, plug_in_null
            )

    @_threaded
    def jackknife(self, quantity: str, level: float = 0.95) -> JackknifeResult:
        """The delete-group jackknife for a quantity, or for one equation, which it also tests."""
        return jackknife(self._analysis, str(quantity), check_level(level))

    @cached_property
    @_threaded
    def _effect_tables(self) -> dict[str, pd.DataFrame]:
        return effects.effect_tables(self._analysis)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, its predicted effects and their conditional deviations."""
        return {group: table.copy() for group, table in self._effect_tables.items()}

    @cached_property
    def _residuals(self) -> Array:
        return effects.residuals(self._analysis)

    @property
    def residuals(self) -> pd.Series:
        """The response less `fitted`, for the rows used."""
        return pd.Series(self._residuals.copy(), self._model.design.index.copy(), name="residual")

    @property
    def fitted(self) -> pd.Series:
        """The offset, fixed effects and predicted random effects together, for the rows used."""
        values = self._model.response - self._residuals
        return pd.Series(values, self._model.design.index.copy(), name="fitted")

    def predict(
        self, new_data: Any = None, new_groups: str = "error", random: bool = True
    ) -> pd.Series:
        """Predict for new rows, coded as the training rows were. A row that lacks a value gets NaN.

        A level of a grouping factor that the fit has not seen is an error, or with
        `new_groups="zero"` has no effect. `random=False` leaves all random effects out.
        """
        new_groups = choice("new_groups", new_groups, ("error", "zero"))
        if new_data is None:
            values = (
                self.fitted if random else self._model.offset + effects.fixed_part(self._analysis)
            )
            return pd.Series(values, self._model.design.index.copy(), name="prediction")
        if self._model.recipe is None:
            raise PoquimError("A fit from matrices has no formula with which to code new data.")
        table = as_table(new_data)
        values = effects.predict(self._analysis, self._model.recipe, table, new_groups, random)
        return pd.Series(values, table.index, name="prediction")

    @_threaded
    def _findings(
        self,
        cov: str,
        level: float,
        intervals: bool,
        quantities: Sequence[str] = (),
        tests: Sequence[TestResult] = (),
    ) -> Findings:
        cov, level = self._use(cov), check_level(level)
        return gather(
            self._model, self._intervals, self._cautions, cov, level, intervals, quantities, tests
        )

    def summary(self, cov: str = "robust", level: float = 0.95, intervals: bool = True) -> Summary:
        """The results as text, which a notebook shows as HTML."""
        return Summary.of(self._findings(cov, level, intervals))

    @_threaded
    def plot(self, kind: str = "all", level: float = 0.95) -> "Figure":
        """A matplotlib figure: "components", "qq", "effects" or "all". Needs the `plot` extra."""
        from poquim._report.plots import draw

        figure: Figure = draw(self._intervals, kind, check_level(level))
        return figure


def _listed(items: str | Iterable[str]) -> list[str]:
    return list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [items]
