"""From a design and a response to an `Analysis`."""

from poquim._design.design import Design
from poquim._design.model import Response
from poquim._estimation.conditioning import better_axes
from poquim._estimation.maximise import maximise
from poquim._inference.analysis import Analysis
from poquim._likelihood import Method
from poquim._quantities.catalogue import Catalogue
from poquim._solver import Structure

# Rotating a term's columns nearly always cures its conditioning at once.
MOST_ROTATIONS = 3


def plan(design: Design, solver: str, many: bool = False) -> Catalogue:
    """The design with the solver's plan of it: all that is known before a response is seen."""
    structure = Structure(design.fixed.columns, design.terms, design.residual, many, solver)
    return Catalogue(design, structure)


def analyse(catalogue: Catalogue, response: Response, method: Method) -> Analysis:
    """The analysis of one response at its highest maximum, converged or not.

    If a term's columns need rotating, the fit is repeated on the rotated design.
    """
    estimate = maximise(method.likelihood(catalogue.design, catalogue.structure, response))
    for _ in range(MOST_ROTATIONS):
        if not (axes := better_axes(estimate.point)):
            break
        catalogue = plan(catalogue.design.rotated(axes), catalogue.structure.solver)
        estimate = maximise(method.likelihood(catalogue.design, catalogue.structure, response))
    estimate.point.likelihood.check(estimate.point)
    structure, frequencies = estimate.point.structure, estimate.point.likelihood.frequencies
    if frequencies is not None and frequencies.sum() > 1:
        catalogue = Catalogue(catalogue.design, structure, frequencies)
    elif structure is not catalogue.structure:
        catalogue = Catalogue(catalogue.design, structure)
    return Analysis(catalogue, estimate)
