"""The vectors of random signs from which the last block's inverse is estimated. See "Probes"."""

from dataclasses import dataclass, replace

import numpy as np

from poquim._common.arrays import Array

SEED = 2005
# With the known slow direction, the first probes make eight vectors, which threads share evenly.
FIRST_COUNT = 7
# The information's relative error goes as 1 / √(probes × levels), and is under 1% at this product.
INFORMATION_SIZE = 200_000
# A few levels may hold most of the information, so probes are not thinned below this many.
INFORMATION_COUNT = 64
# An error is stated as this many standard deviations of the probes' noise.
SPREADS = 3.0
# The draws of that noise from which its standard deviation is found.
DRAWS = 8


@dataclass(frozen=True, eq=False)
class Probes:
    """The probes of one part, whose levels are dealt out to `count` of them in this `order` (n,).

    A probe has the `signs` (n,) of its own levels, and zeros elsewhere. With one for each level,
    they leave nothing to chance. Otherwise the *slow* directions, in which C is largest, are solved
    for apart from them. One is known beforehand, and others (n, r) may have been `learned`.
    """

    order: Array
    signs: Array
    count: int
    learned: Array

    @staticmethod
    def of(sizes: Array) -> "Probes":
        """The first probes of levels that have these `sizes` (n,), the same on every run."""
        rng, levels = np.random.default_rng(SEED), len(sizes)
        shuffled = rng.permutation(levels)
        # The largest levels would add most to each other's noise, so they go to different probes.
        order = shuffled[np.argsort(-sizes[shuffled], kind="stable")]
        signs = rng.choice([-1.0, 1.0], levels)
        return Probes(order, signs, 0, np.zeros((levels, 0))).resized(FIRST_COUNT)

    @property
    def is_exact(self) -> bool:
        """Whether each level has a probe to itself."""
        return self.count == len(self.signs)

    @property
    def solves(self) -> int:
        """The number of vectors to solve for: the probes, and then the slow directions."""
        return self.count + (0 if self.is_exact else 1 + self.learned.shape[1])

    def resized(self, count: int) -> "Probes":
        """This many probes of the same levels, or one for each if that is hardly more."""
        levels = len(self.signs)
        is_nearly_all = 2 * (count + self.learned.shape[1]) > levels
        return replace(self, count=levels if is_nearly_all else count)

    def thinned(self) -> "Probes":
        """Probes of the same levels, but no more of them than the information needs."""
        enough = max(INFORMATION_SIZE // len(self.signs), INFORMATION_COUNT)
        return self.resized(enough) if enough < self.count else self

    def learning(self, directions: Array) -> "Probes":
        """The probes with more slow `directions` (n, r), and new signs that owe those nothing."""
        signs = np.random.default_rng([SEED, self.count]).choice([-1.0, 1.0], len(self.signs))
        return replace(self, signs=signs, learned=np.hstack([self.learned, directions]))

    def vectors(self, known: Array) -> tuple[Array, Array]:
        """The probes and the slow directions (n, solves), and the same with the probes *centred*.

        Centred probes have no part in the slow directions, of which the first is `known` (n,).
        """
        probes = np.zeros((len(self.signs), self.count))
        probes[self.order, np.arange(len(probes)) % self.count] = self.signs
        if self.is_exact:
            return probes, probes
        slow = np.linalg.qr(np.column_stack([known, self.learned]))[0]
        return np.hstack([probes, slow]), np.hstack([probes - slow @ (slow.T @ probes), slow])

    def mixture(self, draw: int) -> Array:
        """A random matrix (count, count) that pairs each probe's result with the other probes.

        Such pairs have a mean of zero, and are scaled to have the variance of the estimate's noise.
        """
        signs = np.random.default_rng([SEED, draw]).choice([-1.0, 1.0], (self.count, self.count))
        # The estimate's noise is from the pairs of levels that share a probe, n/K − 1 for each
        # level. A mixture has the n − n/K others, so each of those gets the ratio of the two.
        share = (1 - self.count / len(self.signs)) / max(self.count - 1, 1)
        above = np.triu(signs, 1) * np.sqrt(share)
        return np.asarray(above + above.T)
