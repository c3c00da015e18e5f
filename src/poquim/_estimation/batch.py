"""Climb for a batch of responses together, and keep those that need nothing more.

A response is *settled* if its climb converged at a well-conditioned point, and no further start
leads to another peak. The caller fits the others alone.
"""

from dataclasses import replace

import numpy as np

from poquim._common.arrays import Array
from poquim._common.batches import chosen
from poquim._estimation.climb import Rules, climb
from poquim._estimation.conditioning import is_slanted
from poquim._estimation.estimate import Estimate
from poquim._estimation.maximise import FAR_BELOW, ROUGH, is_same_peak
from poquim._estimation.starts import doubtful_terms, other_starts
from poquim._likelihood import LARGE_RATIO, Likelihood

# Nearly all responses need fewer steps than this, and the few others are cheaper alone.
PATIENCE = 25
# A correlated term is clear of the boundary if its eigenvalues differ by less than this ratio.
CLEAR = 1e-4


def maximise_batch(likelihood: Likelihood) -> tuple[Estimate, Array]:
    """The estimate for the settled responses of a batch, and their places in it."""
    rules = Rules(likelihood.space, patience=PATIENCE)
    found = climb(likelihood.at(likelihood.start(), rescale=True), rules)
    settled = found.record.converged & _is_well_conditioned(found)
    settled[_with_other_peaks(found, settled, rules)] = False
    places = np.flatnonzero(settled)
    if 0 < len(places) < len(settled):
        point = likelihood.take(places).at(found.sigma[places])
        found = replace(found, point=point, record=chosen(found.record, settled))
    return found, places


def _is_well_conditioned(found: Estimate) -> Array:
    """Whether each response (B,) has no huge ratio, no residual of zero and no singular matrix."""
    point, layout = found.point, found.space.layout
    out: Array = point.working.ratios.max(axis=-1) < LARGE_RATIO
    out &= ~found.space.on_floor(point.sigma).any(axis=-1)
    for t in layout.correlated_terms:
        roots = np.linalg.eigvalsh(layout.matrix(point.sigma, t))
        out &= (roots[:, 0] > CLEAR * roots[:, -1]) & ~is_slanted(point, t)
    return out


def _with_other_peaks(best: Estimate, among: Array, rules: Rules) -> Array:
    """The places of the responses, `among` those marked (B,), that a further start leads away."""
    doubtful, owners, starts = doubtful_terms(best), [], []
    for i in np.flatnonzero(among & np.any(list(doubtful.values()), axis=0)):
        terms = [t for t, responses in doubtful.items() if responses[i]]
        for sigma in other_starts(rules.space, best.sigma[i], terms):
            owners.append(i)
            starts.append(sigma)
    if not len(places := np.array(owners, dtype=np.intp)):
        return places
    start = best.point.likelihood.take(places).at(np.array(starts), rescale=True)
    rough = climb(start, replace(rules, tolerance=ROUGH))
    same = is_same_peak(rough.sigma - best.sigma[places], best.record.curvature[places])
    lower = rough.point.loglik < best.point.loglik[places] - FAR_BELOW
    return np.asarray(places[~(same | (lower & rough.record.converged))])
