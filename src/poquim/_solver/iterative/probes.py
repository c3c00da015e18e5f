"""The vectors of random signs from which the last block's inverse is estimated. See "Probes"."""

from dataclasses import dataclass

import numpy as np

from poquim._common.arrays import Array

SEED = 2005
# With each part's one slow direction, this many fill two runs of conjugate gradients.
FIRST_COUNT = 15
# An error is stated as this many standard deviations of the probes' noise.
SPREADS = 3.0


@dataclass(frozen=True, eq=False)
class Probes:
    """The probes of one part, whose levels are dealt out to `count` of them in this `order` (n,).

    A probe has the `signs` (n,) of its own levels, and zeros elsewhere. With one for each level,
    they leave nothing to chance.
    """

    order: Array
    signs: Array
    count: int

    @staticmethod
    def of(sizes: Array) -> "Probes":
        """The first probes of levels that have these `sizes` (n,), the same on every run."""
        rng = np.random.default_rng(SEED)
        shuffled = rng.permutation(len(sizes))
        # The largest levels would add most to each other's noise, so they go to different probes.
        order = shuffled[np.argsort(-sizes[shuffled], kind="stable")]
        return Probes(order, rng.choice([-1.0, 1.0], len(sizes)), min(FIRST_COUNT, len(sizes)))

    @property
    def is_exact(self) -> bool:
        """Whether each level has a probe to itself."""
        return self.count == len(self.signs)

    def at_least(self, count: int) -> "Probes":
        """The same levels dealt out to this many probes, or to one each if that is hardly more."""
        levels = len(self.signs)
        return Probes(self.order, self.signs, levels if 2 * count > levels else count)

    def vectors(self) -> Array:
        """The probes as the columns of a matrix (n, count)."""
        out = np.zeros((len(self.signs), self.count))
        out[self.order, np.arange(len(out)) % self.count] = self.signs
        return out

    def mixture(self, draw: int) -> Array:
        """A random matrix (count, count) that pairs each probe's result with the other probes.

        Such pairs have a mean of zero, and are scaled to have the variance of the estimate's noise.
        """
        signs = np.random.default_rng([SEED, draw]).choice([-1.0, 1.0], (self.count, self.count))
        share = (1 - self.count / len(self.signs)) / max(self.count - 1, 1)
        above = np.triu(signs, 1) * np.sqrt(share)
        return np.asarray(above + above.T)
