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


def plan(design: Design, many: bool = False) -> Catalogue:
    """The design with the solver's plan of it: all that is known before a response is seen."""
    return Catalogue(design, Structure(design.fixed.columns, design.terms, design.residual, many))


def analyse(catalogue: Catalogue, response: Response, method: Method) -> Analysis:
    """The analysis of one response at its highest maximum, converged or not.

    If a term's columns need rotating, the fit is repeated on the rotated design.
    """
    estimate = maximise(method.likelihood(catalogue.design, catalogue.structure, response))
    for _ in range(MOST_ROTATIONS):
        if not (axes := better_axes(estimate.point)):
            break
        catalogue = plan(catalogue.design.rotated(axes))
        estimate = maximise(method.likelihood(catalogue.design, catalogue.structure, response))
    estimate.point.likelihood.check(estimate.point)
    if (frequencies := estimate.point.likelihood.frequencies) is not None and frequencies.sum() > 1:
        catalogue = Catalogue(catalogue.design, catalogue.structure, frequencies)
    return Analysis(catalogue, estimate)
