"""The covariance from the clusters' scores, with its floor. It takes a batch of responses too."""

from collections.abc import Iterable, Mapping

import numpy as np

from poquim._common.arrays import CHUNK, Array, slices
from poquim._common.linear import (
    eigen,
    floored,
    inverse_root,
    outer,
    pseudo_inverse,
    rebuild,
    symmetric,
)
from poquim._common.memo import lazy
from poquim._common.phrases import listing
from poquim._covariance.cluster.clusterings import clusterings
from poquim._covariance.cluster.coefficients import CoefficientScores
from poquim._covariance.cluster.scores import WHOLE, ClusterScores, cluster_scores
from poquim._covariance.few_levels import FEW_EFFECTIVE, FEW_LEVELS
from poquim._covariance.gaussian import CorrelatedWithoutClusters
from poquim._covariance.kurtosis.estimator import WithoutClusters
from poquim._covariance.protocol import Calibration, Estimator, Inflation, Parts
from poquim._design.design import Design
from poquim._design.term import Term
from poquim._likelihood import Evaluation
from poquim._solver import Structure

# The least share of normal theory's variance. Few clusters can look alike by chance.
FLOOR = 0.5
# The least share of G that the observed information is taken to have, in any direction.
LEAST_CURVATURE = 1 / 3
# The fewest degrees of freedom for components, below which t has no kurtosis to match.
LEAST_DEGREES = 4.0
# A factor with fewer levels than this is often better taken as fixed.
FIXED = 5


class Cluster(Estimator):
    """The sum of squares of the clusters' influences, as in "The robust estimator"."""

    name, label = "robust", "robust"
    description = (
        "do not assume normality or one spread for all groups: they extend the partially observed "
        "quasi-information of Jiang (2005, Annals of Statistics) to each cluster's score"
    )
    takes_batches = has_clusters = calibrates_zero = True

    def __init__(self, point: Evaluation) -> None:
        super().__init__(point)
        self.clusterings = clusterings(point.structure)

    @classmethod
    def for_design(cls, structure: Structure) -> type[Estimator]:
        if clusterings(structure):
            return cls
        return WithoutClusters if structure.residual.has_cumulants else CorrelatedWithoutClusters

    def _signed(self, values: Iterable[Array]) -> Array:
        """The signed sum Σ± of a value for each clustering."""
        first, *others = (c.sign * v for c, v in zip(self.clusterings, values, strict=True))
        return sum(others, first)

    # The components

    def _scores_for_sigma(self) -> list[ClusterScores]:
        """The scores s_g for σ, and the leverages, of each clustering."""
        units = self.point.unit_scores()
        return [cluster_scores(self.point, units, clustering) for clustering in self.clusterings]

    @lazy
    def _scores(self) -> list[ClusterScores]:
        """The scores of each clustering that move σ̂, which here are σ's own."""
        return self._scores_for_sigma()

    @lazy
    def unobserved(self) -> list[int]:
        """The terms that lie wholly in one cluster, and so get normal theory's variance."""
        pairs = (pair for each in self._scores for pair in each.leverages.items())
        return sorted({t for t, shares in pairs if shares.max() > 1 - WHOLE})

    @lazy
    def _seen_information(self) -> Array:
        """G (..., J, J), with zeros for the unobserved terms."""
        seen = ~np.isin(self.point.layout.term_of, self.unobserved)
        out: Array = self.point.information * outer(seen, seen)
        return out

    @lazy
    def _bread(self) -> Array:
        """The map (..., J, J) from s_g to δ_g: the inverse of the observed information.

        On the boundary the score is not zero and its slope is no guide, so G stands in.
        """
        point, root = self.point, inverse_root(self._seen_information)
        relative = root.mT @ point.observed_information @ root
        values, axes = eigen(relative)
        on_boundary = point.likelihood.space.on_boundary(point.sigma)
        values = np.where(on_boundary[..., None], 1.0, np.maximum(values, LEAST_CURVATURE))
        return rebuild(1 / values, root @ axes)

    @lazy
    def _meat(self) -> Array:
        """The observed covariance of the score, Σ± s_g s_g', (..., J, J)."""
        return self._signed(each.scores @ each.scores.mT for each in self._scores)

    @lazy
    def _unfloored(self) -> Array:
        """C₀ (..., J, J), the covariance before its floor. Unobserved terms get the model's."""
        out = self._bread @ self._meat @ self._bread
        if self.unobserved:
            out += self.point.inverse_information - pseudo_inverse(self._seen_information)
        return symmetric(out)

    @lazy
    def components(self) -> Array:
        root = inverse_root(self.point.information)
        back = self.point.information @ root
        return symmetric(root @ floored(back.mT @ self._unfloored @ back, FLOOR) @ root.mT)

    @lazy
    def parts(self) -> Parts:
        """Σ± s_g s_g' as the observed part, the rest of G C G as the estimated one, and C_β."""
        whole = self.point.information @ self.components @ self.point.information
        return Parts(self._meat, symmetric(whole - self._meat), self._from_whitened(self._sandwich))

    @lazy
    def _leverage_products(self) -> Array:
        """Σ± m_tg m_ug, the leverages' products, for each pair of observed terms, (..., T, T)."""
        out = np.zeros((*self.point.sigma.shape[:-1], *[len(self.point.layout.widths)] * 2))
        for clustering, each in zip(self.clusterings, self._scores, strict=True):
            if terms := [t for t in each.leverages if t not in self.unobserved]:
                shares = np.stack([each.leverages[t] for t in terms], axis=-2)
                rows, columns = np.ix_(terms, terms)
                out[..., rows, columns] += clustering.sign * shares @ shares.mT
        return out

    def _effective_clusters(self, directions: Array) -> Array:
        """The number m (..., n) of equal clusters that would tell as much about each d'σ̂."""
        term_of = self.point.layout.term_of
        parts = directions * (directions @ self.point.inverse_information)
        weights = parts @ np.eye(term_of[-1] + 1)[term_of]
        squares = np.vecdot(weights @ self._leverage_products, weights)
        return np.where(squares > 0, parts.sum(axis=-1) ** 2 / squares, np.inf)

    def _least_even_leverages(self) -> dict[int, Array]:
        """For each top factor, its levels' m_tg (L,) in the term that they share least evenly."""
        return {
            clustering.top: max(
                (m for t, m in each.leverages.items() if t not in self.unobserved),
                key=lambda m: float(m @ m),
                default=np.full(clustering.size, 1 / clustering.size),
            )
            for clustering, each in zip(self.clusterings, self._scores, strict=True)
            if clustering.top is not None
        }

    def calibration(self, directions: Array) -> Calibration:
        with np.errstate(divide="ignore", invalid="ignore"):
            variances = np.vecdot(directions @ self.components, directions)
            directions = directions / np.sqrt(np.where(variances > 0, variances, np.inf))[..., None]
            along, count = directions @ self._bread, self._effective_clusters(directions)
            third, fourth = self._signed(_power_sums(along, each.scores) for each in self._scores)
            excess = fourth / np.vecdot(directions @ self._unfloored, directions) ** 2 - 1 / count
            degrees = np.minimum(count - 1, np.where(excess > 0, 2 / excess, np.inf))
        return Calibration(np.maximum(LEAST_DEGREES, degrees), third)

    # The coefficients

    @lazy
    def _coefficient_scores(self) -> CoefficientScores:
        """The units' scores for β, from which each clustering's are summed."""
        return CoefficientScores(self.point)

    def _scores_for_beta(self) -> list[Array]:
        """For each clustering, its corrected scores (..., p, clusters) for β, where A is I."""
        if not self.point.structure.rank:
            return [np.zeros((*self.point.beta.shape, c.size)) for c in self.clusterings]
        return [self._coefficient_scores.of(clustering) for clustering in self.clusterings]

    @lazy
    def _root(self) -> Array:
        """The map (..., p, p) to β from the axes on which its information is the identity."""
        return self._coefficient_scores.root

    @lazy
    def _whitened(self) -> list[Array]:
        """The scores (..., p, clusters) of each clustering that move β̂, on the axes of `_root`."""
        return self._scores_for_beta()

    @lazy
    def _sandwich(self) -> Array:
        """The sandwich C_β (..., p, p), on axes where A is the identity."""
        return self._signed(each @ each.mT for each in self._whitened)

    def _from_whitened(self, matrix: Array) -> Array:
        """A covariance (..., p, p) on the axes where A is the identity, as one of β̂."""
        return symmetric(self._root @ matrix @ self._root.mT)

    @lazy
    def coefficients(self) -> Array:
        return self._from_whitened(floored(self._sandwich, 1.0))

    def inflation(self, rows: Array, joint: bool) -> Inflation:
        whitened = _of_unit_length(rows @ self._root, joint)
        ratios = np.vecdot(whitened @ self._sandwich, whitened)
        factor = np.maximum(ratios.mean(axis=-1) if joint else ratios, 1.0)
        if not (factor > 1).any():
            return Inflation()
        rows = _of_unit_length(rows @ self._coefficient_scores.root, joint)
        return Inflation(factor, self._excess_degrees(rows, joint))

    def _squared_leverages(self, rows: Array, joint: bool) -> Array:
        """Σ± h_g² (..., n) for whitened `rows` (..., n, p) of unit length, or (...) if `joint`."""
        squares = self._signed(
            self._coefficient_scores.squared_leverages(clustering, rows, joint)
            for clustering in self.clusterings
        )
        return np.maximum(squares, 1e-300)

    def _excess_degrees(self, rows: Array, joint: bool) -> Array:
        """The degrees of freedom of what the sandwich adds to the variance of whitened `rows`."""
        return np.maximum(1 / self._squared_leverages(rows, joint) - 1, 1.0)

    # Both

    @lazy
    def cross(self) -> Array:
        pairs = zip(self._whitened, self._scores, strict=True)
        meat = self._signed(w @ s.scores.mT for w, s in pairs)
        raw = self._root @ meat @ self._bread
        # The joint matrix is positive semi-definite while no canonical correlation passes 1.
        relative = inverse_root(self.coefficients).mT @ raw @ inverse_root(self.components)
        largest = np.linalg.svd(relative, compute_uv=False).max(axis=-1, initial=1.0)
        out: Array = raw / largest[..., None, None]
        return out

    def influences(self) -> dict[int, tuple[Array, Array]]:
        return {
            clustering.top: (self._root @ whitened, self._bread @ each.scores)
            for clustering, whitened, each in zip(
                self.clusterings, self._whitened, self._scores, strict=True
            )
            if clustering.top is not None
        }

    def for_zero(self, null: Evaluation, confined: Mapping[int, Array]) -> Estimator:
        """This estimator as it is, since the clusters' scores are observed at the estimate."""
        return self

    def cautions(self, design: Design) -> list[str]:
        """A caution for each factor with few effective clusters, and for terms seen in only one."""
        out = []
        for t, leverages in sorted(self._least_even_leverages().items()):
            if t not in design.factors:
                continue
            term, count = design.factors[t], 1 / float(leverages @ leverages)
            if t not in design.numbered and term.levels < FEW_LEVELS:
                out.append(
                    f"'{term.group}' has only {term.levels} levels, so the robust standard errors "
                    "are a poor guide. Report the intervals, which allow for so few."
                )
            elif term.levels < FIXED:
                fixed = " If no other levels matter, make it a fixed effect."
                out.append(
                    f"'{term.group}' has only {term.levels} levels, too few to estimate a variance "
                    "well, so do not rest a conclusion on that."
                    + fixed
                    * (not design.residual.is_known)
                )
            elif term.levels < FEW_LEVELS:
                out.append(
                    f"'{term.group}' has only {term.levels} levels, so the standard error of its "
                    "variance is a poor guide. Report the intervals, which allow for so few."
                )
            elif scarce := _scarce_traits(design, term):
                out.append(
                    f"Fewer than {FEW_LEVELS} levels of '{term.group}' have the trait(s) "
                    f"{listing(scarce)}, so the standard errors of their variances are a poor "
                    "guide. Report the intervals, which allow for so few."
                )
            elif count < FEW_EFFECTIVE:
                largest = design.grouping(t).label(int(leverages.argmax()))
                out.append(
                    f"The {term.levels:,} levels of '{term.group}' are so uneven that for the "
                    f"variances they count as about {count:.0f}. Report the intervals, which allow "
                    f"for that, and check the fit without '{largest}', which counts most."
                )
        if names := [c.name for c in design.components if c.term in self.unobserved]:
            out.append(
                f"All that the data say of {listing(names)} lies in a single cluster, so the "
                "standard error and interval there are the model's own."
            )
        return out


def _scarce_traits(design: Design, term: Term) -> list[str]:
    """The traits that few of a term's levels have."""
    scarce = (a for i, a in enumerate(term.owners) if term.levels_with(i) < FEW_LEVELS)
    return [design.residual.traits[a] for a in dict.fromkeys(scarce)]


def _of_unit_length(rows: Array, joint: bool) -> Array:
    """The `rows` (..., n, p) scaled to length 1, or if `joint` an orthonormal basis of them."""
    if joint:
        return np.asarray(np.linalg.qr(rows.T)[0].T)
    return np.asarray(rows / np.maximum(np.sqrt(np.vecdot(rows, rows)), 1e-300)[..., None])


def _power_sums(weights: Array, scores: Array) -> Array:
    """Σ_g x_g³ and Σ_g x_g⁴, (2, ..., n), where x is `weights` (..., n, J) times the `scores`."""
    out = np.zeros((2, *weights.shape[:-1]))
    for part in slices(scores.shape[-1], CHUNK // out[0].size):
        values = weights @ scores[..., part]
        squares = values * values
        out[0] += np.vecdot(squares, values)
        out[1] += np.vecdot(squares, squares)
    return out
