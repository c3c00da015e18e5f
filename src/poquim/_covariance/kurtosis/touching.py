"""Which units of two terms share a row."""

import numpy as np
from scipy import sparse

from poquim._common.arrays import Matrix
from poquim._common.partitions import enclosing, joint_codes
from poquim._design.term import plain_factor
from poquim._solver import Structure


def touching(structure: Structure, v: int, w: int) -> Matrix:
    """The mask (units of term v, units of term w) of the pairs that share a row."""
    terms, units = structure.terms, list(structure.units)
    if (dependence := structure.residual.dependence) is not None:
        # The residual's units are its subjects, which are the levels of a factor.
        subjects = plain_factor("", dependence.subjects.codes, dependence.subjects.count)
        terms, units[0] = terms | {0: subjects}, subjects.levels
    shape = units[v], units[w]
    if v == w and (v not in terms or terms[v].grouped):
        return sparse.eye_array(shape[0], dtype=bool, format="csr")
    if v not in terms and w not in terms:
        return sparse.csr_array(shape, dtype=bool)
    if v not in terms:
        rows = structure.residual.members[v]
        return terms[w].incidence if isinstance(rows, slice) else terms[w].incidence[rows]
    if w not in terms:
        return touching(structure, w, v).T.tocsr()
    first, second = terms[v], terms[w]
    if not (first.grouped and second.grouped):
        return first.incidence.T.tocsr() @ second.incidence
    parents = enclosing(first.codes, first.levels, second.codes) if first.is_factor else None
    if parents is not None:
        pairs = np.arange(first.levels), parents
    else:
        pairs = np.divmod(joint_codes(first.codes, second.codes, second.levels)[1], second.levels)
    return sparse.csr_array((np.ones(len(pairs[0]), dtype=bool), pairs), shape)
