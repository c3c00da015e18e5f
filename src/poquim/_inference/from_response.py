"""From a design and a response to an `Analysis`."""

from poquim._common.arrays import Array
from poquim._common.errors import PoquimError
from poquim._design.design import Design
from poquim._design.response import Response, standardise
from poquim._estimation.conditioning import MOST_RATIO, better_axes, fits_perfectly
from poquim._estimation.maximise import maximise
from poquim._inference.analysis import Analysis
from poquim._quantities.catalogue import Catalogue
from poquim._solver import Problem, Structure

# Turning a term's columns nearly always cures its conditioning at once.
MOST_TURNS = 3


def plan(design: Design, many: bool = False) -> Catalogue:
    """All that can be worked out before a response is seen."""
    return Catalogue(design, Structure(design.fixed.columns, design.terms, design.residual, many))


def known_scale(design: Design, response: Response) -> Array | None:
    """σ[0] in the solver's units, if the residual variances are known."""
    return None if design.layout.has_scale else design.held_values[0] / response.unit**2


def analyse(catalogue: Catalogue, values: Array, name: str, reml: bool) -> Analysis:
    """Fit one response, from which any offset has been taken."""
    response = standardise(catalogue.design, values, name)
    known = known_scale(catalogue.design, response)
    estimate = maximise(Problem(catalogue.structure, response.y, reml), known)
    for _ in range(MOST_TURNS):
        if not (axes := better_axes(estimate.point)):
            break
        catalogue = plan(catalogue.design.rotated(axes))
        estimate = maximise(Problem(catalogue.structure, response.y, reml), known)
    if fits_perfectly(estimate):
        raise PoquimError(
            f"The model fits the response '{name}' perfectly: the residual variance is less than "
            f"{1 / MOST_RATIO:g} of a random term's. Check for repeated rows, or fit the group "
            "means."
        )
    return Analysis(catalogue, response, estimate)
