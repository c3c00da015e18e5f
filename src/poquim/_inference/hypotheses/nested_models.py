"""The test of all the constraints that a smaller model puts on a larger one."""

import numpy as np
from scipy import special

from poquim._common.errors import warn
from poquim._design.contrasts.nesting import Nesting
from poquim._inference.analysis import Analysis
from poquim._inference.distributions import boundary_tail, chi_tail
from poquim._inference.hypotheses.likelihood_ratio import joint_ratio
from poquim._inference.hypotheses.null_fit import checked_null_fit
from poquim._inference.hypotheses.testing import run_test
from poquim._quantities.catalogue import Catalogue
from poquim._quantities.quantity import Quantity, weighted_sum

_TEXT = "the smaller model"


def nested_p_value(analysis: Analysis, nesting: Nesting, cov: str) -> float:
    """The p-value of a smaller model's constraints on this fit, or NaN if there are none.

    It is the F test of those on coefficients, a test of those on components, or the two together.
    """
    fixed = len(nesting.rows)
    if nesting.design is not analysis.design:
        analysis = Analysis(Catalogue(nesting.design, analysis.point.structure), analysis.estimate)
    if not (nesting.zeros or len(nesting.sums)):
        return _coefficients(analysis, nesting, cov) if fixed else np.nan
    equations = [analysis.catalogue.component(j).equal_to(0.0) for j in nesting.zeros] + [
        Quantity(_TEXT, weighted_sum(row, analysis.rank)).equal_to(total)
        for row, total in zip(nesting.sums, nesting.totals.tolist(), strict=True)
    ]
    if len(equations) == 1 and not fixed:
        return run_test(analysis, _TEXT, equations, cov).p_value
    entries = sorted({i for j in nesting.zeros for i in analysis.catalogue.entries(j)})
    rows = np.vstack([analysis.to_components[entries], nesting.sums @ analysis.to_components])
    ratio = joint_ratio(analysis, rows, cov, checked_null_fit(analysis, _TEXT, equations))
    count, bounded = len(rows), len(nesting.zeros)
    if not fixed:
        return boundary_tail(ratio.statistic, count, bounded, ratio.degrees)
    # The two are nearly independent, so the χ² values with their tails add up.
    tails = _coefficients(analysis, nesting, cov), chi_tail(ratio.statistic, count, ratio.degrees)
    statistic = special.chdtri([fixed, count], np.maximum(tails, 1e-300)).sum()
    return boundary_tail(float(statistic), fixed + count, bounded)


def _coefficients(analysis: Analysis, nesting: Nesting, cov: str) -> float:
    """The p-value of the F test of a smaller model's constraints on the coefficients."""
    count, beta = len(nesting.rows), analysis.units.coefficients(analysis.point.beta)
    gaps = (nesting.rows @ beta - nesting.values) / analysis.units.unit
    statistic, degrees = analysis.combinations(cov).f_test(nesting.rows, gaps)
    if np.isnan(statistic):
        warn("Separation leaves the tested coefficients no finite estimate, so use p_chi2.")
    return chi_tail(count * statistic, count, degrees)
