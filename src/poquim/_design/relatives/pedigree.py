"""A pedigree: who descends from whom, as the sparse inverse root of the relationship matrix."""

import itertools
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from poquim._common.arrays import Array, Matrix, slices
from poquim._common.errors import PoquimError
from poquim._common.phrases import listing
from poquim._common.progress import report
from poquim._common.threads import in_threads
from poquim._design.identifiers import Identifiers

# Entries in the columns of A that are found at once.
AT_ONCE = 1 << 22
# Below this share of the genetic variance, an offspring is its inbred parents' copy.
LEAST_SAMPLING = 1e-9


class Pedigree:
    """The relationships among some animals, from `poquim.pedigree`.

    Its `len` counts the animals, and the parents that had no row of their own among them.

    Examples
    --------
    >>> import poquim
    >>> len(poquim.pedigree({"id": [3, 4], "sire": [1, 1], "dam": [2, 0]}))
    4
    """

    def __init__(
        self, ids: Identifiers, parents: Array, numeric: bool, cautions: Sequence[str]
    ) -> None:
        """`parents` (2, L) has the places of each animal's sire and dam, or −1."""
        generations, self._cautions = _generations(ids.spelled, parents), list(cautions)
        order = np.argsort(generations, kind="stable")
        place = np.append(np.argsort(order), -1)
        self._ids, self._parents, self._numeric = ids[order], place[parents[:, order]], numeric
        self._inbreeding, sampling = _inbreeding(self._parents, generations[order])
        self._mendelian = sparse.diags_array(sampling**-0.5) @ _descent(self._parents)

    def __len__(self) -> int:
        return len(self._ids)

    def __repr__(self) -> str:
        founders, inbred = (self._parents < 0).all(axis=0).sum(), (self._inbreeding > 0).sum()
        return f"<poquim pedigree: {len(self):,} animals, {founders:,} founders, {inbred:,} inbred>"

    @property
    def inbreeding(self) -> pd.Series:
        """Each animal's inbreeding coefficient.

        Returns
        -------
        pandas.Series
            The coefficients by identifier, with parents before their offspring.

        Examples
        --------
        Animal 5 is the offspring of full siblings.

        >>> import poquim
        >>> table = {"id": [3, 4, 5], "sire": [1, 1, 3], "dam": [2, 2, 4]}
        >>> poquim.pedigree(table).inbreeding.round(4).to_dict()
        {1: 0.0, 2: 0.0, 3: 0.0, 4: 0.0, 5: 0.25}
        """
        spelled = self._ids.spelled
        index = pd.Index(pd.to_numeric(spelled) if self._numeric else spelled.tolist())
        return pd.Series(self._inbreeding.copy(), index, name="inbreeding")


def _generations(ids: pd.Index, parents: Array) -> Array:
    """0 for a founder, and otherwise one more than the later parent's."""
    out, waiting = np.zeros(len(ids), dtype=np.intp), np.arange(len(ids))
    # The last entry stands for an unknown parent.
    placed = np.append(np.zeros(len(ids), dtype=bool), True)
    for generation in itertools.count():
        if not len(waiting):
            break
        ready = placed[parents[:, waiting]].all(axis=0)
        if not ready.any():
            _refuse_loop(ids, parents, placed, int(waiting[0]))
        out[waiting[ready]], placed[waiting[ready]] = generation, True
        waiting = waiting[~ready]
    return out


def _refuse_loop(ids: pd.Index, parents: Array, placed: Array, animal: int) -> NoReturn:
    """Refuse a pedigree in which this animal descends from a loop, and name the loop."""
    seen: dict[int, int] = {}
    while animal not in seen:
        seen[animal] = len(seen)
        animal = next(int(parent) for parent in parents[:, animal] if not placed[parent])
    loop = list(seen)[seen[animal] :]
    raise PoquimError(
        f"The pedigree has a loop: '{ids[animal]}' is its own ancestor, through "
        f"{listing(ids[loop], 12)}. Correct the parents of one of them."
    )


def _descent(parents: Array) -> Matrix:
    """T, with 1 for each animal and −½ for each of its known parents."""
    count = parents.shape[1]
    side, child = np.nonzero(parents >= 0)
    halves = sparse.csr_array(
        (np.full(len(child), 0.5), (child, parents[side, child])), (count,) * 2
    )
    return sparse.eye_array(count, format="csr") - halves


def relationship_times(mendelian: Matrix, vectors: Array) -> Array:
    """A times the columns (L, c), by two triangular solves."""
    from scipy.sparse.linalg import spsolve_triangular  # Slow to import, and needed only here.

    half = spsolve_triangular(mendelian.T, vectors, lower=False)
    out: Array = spsolve_triangular(mendelian, half, lower=True)
    return out


def _inbreeding(parents: Array, generations: Array) -> tuple[Array, Array]:
    """F, and the sampling variances D, a generation at a time as in Colleau (2002).

    An animal's F is half the relationship of its parents, which involves earlier parents only.
    """
    count = len(generations)
    # An unknown parent's entry of −1 makes it add nothing to what is inherited.
    inbreeding, sampling = np.append(np.zeros(count), -1.0), np.ones(count)
    breeders = _Breeders(parents, generations)
    starts = np.searchsorted(generations, np.arange(1, generations[-1] + 2))
    for earlier, (start, stop) in enumerate(itertools.pairwise(starts), 1):
        report(f"inbreeding in generation {earlier} of {generations[-1]}")
        mated = start + np.flatnonzero((parents[:, start:stop] >= 0).all(axis=0))
        inbreeding[mated] = breeders.related(parents[:, mated], earlier, sampling) / 2
        inherited = (1 + inbreeding[parents[:, start:stop]]).sum(axis=0) / 4
        sampling[start:stop] = np.maximum(1 - inherited, LEAST_SAMPLING)
    return inbreeding[:-1], sampling


class _Breeders:
    """The `animals` that are parents, and each generation's ties to its parents and offspring."""

    def __init__(self, parents: Array, generations: Array) -> None:
        self.animals = animals = np.unique(parents[parents >= 0])
        halves = sparse.eye_array(len(animals)) - _descent(parents)[animals][:, animals]
        ends = np.searchsorted(generations[animals], np.arange(generations[-1] + 1)).tolist()
        self.generations = list(map(slice, ends[:-1], ends[1:]))
        upward, downward = halves.T.tocsr(), halves.tocsr()
        self.of_offspring = [upward[each] for each in self.generations]
        self.of_parents = [downward[each] for each in self.generations]

    def related(self, pairs: Array, earlier: int, sampling: Array) -> Array:
        """A's entries for `pairs` (2, n) in the first `earlier` generations, whose D is `sampling`.

        They come from A's columns for the side that has fewer animals.
        """
        pairs, size = np.searchsorted(self.animals, pairs), len(self.animals)
        few, many = sorted(pairs, key=lambda side: len(np.unique(side)))
        columns, which = np.unique(few, return_inverse=True)
        out, variances = np.empty(len(few)), sampling[self.animals, None]

        def fill(part: slice) -> None:
            shares = np.zeros((size, part.stop - part.start))
            shares[columns[part], np.arange(shares.shape[1])] = 1.0
            for g in reversed(range(earlier - 1)):
                shares[self.generations[g]] += self.of_offspring[g] @ shares
            for own, halves in zip(self.generations[:earlier], self.of_parents, strict=False):
                shares[own] = shares[own] * variances[own] + halves @ shares
            mine = np.flatnonzero((part.start <= which) & (which < part.stop))
            out[mine] = shares[many[mine], which[mine] - part.start]

        in_threads(fill, slices(len(columns), AT_ONCE // size))
        return out
