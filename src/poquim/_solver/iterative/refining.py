"""More probes, or a dense block if that would now cost less. See "Probes" on the method page."""

import math

from poquim._solver.iterative.block import IterativeBlock
from poquim._solver.structure import Structure

# The error is itself an estimate, so probes grow by this much more than it asks.
MARGIN = 1.3
# Seconds for each multiplication in conjugate gradients, as measured.
WORK_SECONDS = 6e-10
# Probes grow no further than would take about this long, or than the second figure's bytes hold.
# Neither is measured, so that the answer is the same on any machine.
MOST_SECONDS, MOST_BYTES = 600.0, 4e9
# The bytes that one column of the block takes for each probe.
ENTRY_BYTES = 80
# Less growth than this is not worth another climb.
LEAST_GROWTH = 1.25


def finer(
    structure: Structure, block: IterativeBlock, excess: float, evaluations: int
) -> Structure | None:
    """A structure for an error less by the factor `excess`, or as near as work allows, or None.

    The cost of so many `evaluations` is foreseen from that of the `block` with its present probes.
    """
    growth, seconds = MARGIN * excess**2, WORK_SECONDS * block.probe_work * evaluations
    size = structure.pattern.block_size
    most = min(
        MOST_SECONDS / (seconds + 1e-9), MOST_BYTES / (ENTRY_BYTES * size * structure.probe_count)
    )
    if exact := structure.exact_within(seconds * min(growth, size / structure.probe_count)):
        return exact
    if (growth := min(growth, most)) < LEAST_GROWTH:
        return None
    return structure.with_probes(
        {
            part: own.at_least(math.ceil(growth * own.count))
            for part, own in structure.probes.items()
        }
    )
