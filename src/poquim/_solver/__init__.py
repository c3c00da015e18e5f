"""The solver of the mixed-model equations: P and its derivatives at σ. Use only these names.

- `Structure(x, terms, residual)` plans the work for a design, whatever the response.
- `Problem(structure, y, reml)` adds a response, or a batch of them along leading axes.
- `Solution(problem, sigma)` is the linear model at σ. Its members are the whole interface.
- `Reweighted(structure, sigma, weights)` has the effects' equations alone, for Newton's method.
- `NotPositiveDefinite` is raised for a σ that gives no covariance matrix.
- `Stalled` is raised if the conjugate gradients of an iterative block do not converge.

Terms are numbered as in `Layout`: the residual's, and then the random terms. A term's
*units* are its independent parts: the rows of a residual, the levels of a factor, the Mendelian
sampling terms of a pedigree. An array with a value for each unit has the unit as its last axis.
"""

from poquim._solver.elimination.inversion import NotPositiveDefinite
from poquim._solver.iterative.conjugate import Stalled
from poquim._solver.iterative.determinant import Bounded
from poquim._solver.iterative.probes import DRAWS, SPREADS
from poquim._solver.planning.choice import SOLVERS
from poquim._solver.problem import Problem
from poquim._solver.projection.derivatives import Entries
from poquim._solver.projection.gradient import Derivatives
from poquim._solver.reweighted import ByTerm, Reweighted
from poquim._solver.solution import FEW_TARGETS, MOST_EFFECTS_ERROR, Solution, without_response
from poquim._solver.structure import Structure

__all__ = [
    "DRAWS",
    "FEW_TARGETS",
    "MOST_EFFECTS_ERROR",
    "SOLVERS",
    "SPREADS",
    "Bounded",
    "ByTerm",
    "Derivatives",
    "Entries",
    "NotPositiveDefinite",
    "Problem",
    "Reweighted",
    "Solution",
    "Stalled",
    "Structure",
    "without_response",
]
