"""More probes, or a dense block if that would now cost less. See "The probes' error"."""

import math
from collections.abc import Mapping

from poquim._solver.iterative.block import IterativeBlock
from poquim._solver.iterative.probes import Probes
from poquim._solver.planning.pattern import Part
from poquim._solver.structure import Structure

# The error is itself an estimate, so probes grow by this much more than it asks.
MARGIN = 1.3
# Seconds for each multiplication in conjugate gradients, as measured.
WORK_SECONDS = 6e-10
# Probes grow no further than these limits. Time and memory are foreseen from counts, and not read
# from the machine, so that the answer is the same on any.
MOST_SECONDS, MOST_BYTES = 180.0, 4e9
# The bytes that one column of the block takes for each probe.
ENTRY_BYTES = 120
# Less growth than this is not worth another climb.
LEAST_GROWTH = 1.25
# The most growth in one stage of the probes for single effects.
STAGE = 4.0


def finer(
    structure: Structure, block: IterativeBlock, excess: float, evaluations: int
) -> Structure | None:
    """A structure for an error less by the factor `excess`, or as near as work allows, or None.

    It has a dense block if that costs less than so many `evaluations` with the probes that it
    would need. Their cost is foreseen from that of the `block`.
    """
    growth, seconds = MARGIN * excess**2, WORK_SECONDS * block.probe_work * evaluations
    all_of_them = structure.block_size / structure.probe_count
    if exact := structure.exact_within(seconds * min(growth, all_of_them)):
        return exact
    return _grown(structure, structure.probes, min(growth, _most_growth(structure, seconds)))


def finer_for_effects(
    structure: Structure, block: IterativeBlock, excess: float
) -> Structure | None:
    """`finer` by one stage, in which the present probes' results become slow directions.

    Those hold most of the noise in single effects, so the next stage may need far fewer probes.
    """
    seconds = WORK_SECONDS * block.probe_work
    growth = min(max(MARGIN * excess**2, 2.0), STAGE, _most_growth(structure, seconds) - 1)
    if exact := structure.exact_within(seconds * STAGE):
        return exact
    probes = {
        part: own if own.is_exact else own.learning(block.slow_directions(part))
        for part, own in structure.probes.items()
    }
    return _grown(structure, probes, growth)


def _most_growth(structure: Structure, seconds: float) -> float:
    """The factor by which probes may grow, if they now take so many seconds."""
    held = ENTRY_BYTES * structure.block_size * structure.probe_count
    return min(MOST_SECONDS / (seconds + 1e-9), MOST_BYTES / held)


def _grown(structure: Structure, probes: Mapping[Part, Probes], growth: float) -> Structure | None:
    """The structure with these probes grown by a factor, or None if that is not worth while."""
    if growth < LEAST_GROWTH:
        return None
    return structure.with_probes(
        {part: own.resized(math.ceil(growth * own.count)) for part, own in probes.items()}
    )
