"""How a study's samples differ and depend on each other, and the designs that follow from that.

The fit and the robust test treat weights and repeated donors differently, on purpose.

**The fit** is generalised least squares, with the covariance h2 K + (1 - h2) W^-1. Some noise never
shrinks with a sample's weight, such as the biological differences between donors. So weights always
have an unweighted term beside them. Without a kinship, K is the identity and is that term. With a
kinship, each gene takes the best of a few mixtures of W^-1 and the identity in place of W^-1.

**The robust test** must hold its level even if that covariance is wrong. So weights enter only the
trait, and never the genotype. A donor's samples are summed into one value, since they share one
genotype. The test itself is then one of unweighted donors, with only their kinship between them.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from acmescan.model.errors.covariance import ErrorCovariance
from acmescan.model.errors.design import Design

# The shares of the variance outside the kinship that may be unweighted. They are denser near 0,
# because a few very light samples can hold most of the weighted variance.
_UNWEIGHTED_SHARES = (0, 0.1, 0.3, 0.6, 1)
# A covariate is one of donors, like ancestry, if this share of its variance lies between them.
_BETWEEN_DONORS = 0.85


@dataclass(frozen=True, eq=False)
class TestedSamples:
    """The samples as the robust test sees them: one for each donor.

    Attributes:
        design: Their covariates and kinship.
        kept: (samples,) marks the sample that stands for each donor.
        hashes: (kept samples,) by which the robust scores break ties.
    """

    design: Design
    kept: NDArray[np.bool_]
    hashes: NDArray[np.uint64]


@dataclass(frozen=True, eq=False)
class SampleModel:
    """All that is known of some samples, apart from their expression and genotypes.

    Attributes:
        covariates: (samples, p), without an intercept.
        hashes: (samples,) hashes of the IDs, which break ties whatever the order of the samples.
        kinship: Their kinship without weights, in which a donor's samples share a row; or None.
        weights: (samples,) positive weights, or None.
        donors: (samples,) a number for each donor, or None if every sample is its own donor. The
            samples of a donor stand side by side.
        sizes: (samples,) relative library sizes if the expression is counts, and otherwise None.
        logarithms: Whether the expression was given as logarithms that hold no pseudocount.
        trusts_covariance: Whether weights are taken to be exact, and the robust test whitens by the
            fit's covariance and knows nothing of counts. Older result folders were made so.
    """

    covariates: NDArray[np.float64]
    hashes: NDArray[np.uint64]
    kinship: ErrorCovariance | None = None
    weights: NDArray[np.float64] | None = None
    donors: NDArray[np.intp] | None = None
    sizes: NDArray[np.float64] | None = None
    logarithms: bool = False
    trusts_covariance: bool = False

    def among(self, present: NDArray[np.bool_]) -> "SampleModel":
        """The model of the samples in a mask (samples,)."""
        if present.all():
            return self
        names = ("covariates", "hashes", "weights", "donors", "sizes")
        arrays = {k: v[present] for k in names if (v := getattr(self, k)) is not None}
        return replace(self, kinship=self.kinship and self.kinship.among(present), **arrays)

    @cached_property
    def designs(self) -> list[Design]:
        """The designs of the fit. There are several only with both a kinship and weights."""
        kinship, weights = self.kinship, self.weights
        if weights is None:
            return [Design(self.covariates, kinship)]
        if self.trusts_covariance:
            covariances = [kinship.weighted(weights) if kinship else ErrorCovariance(None, weights)]
        elif kinship is None:
            covariances = [ErrorCovariance.of_groups(np.arange(len(weights))).weighted(weights)]
        else:
            variances = 1 / weights / np.mean(1 / weights)
            mixtures = (share + (1 - share) * variances for share in _UNWEIGHTED_SHARES)
            covariances = [kinship.weighted(1 / mixture) for mixture in mixtures]
        return [Design(self.covariates, covariance) for covariance in covariances]

    def by_design(self, y: NDArray) -> list[tuple[Design, NDArray[np.intp]]]:
        """Each design that REML prefers for some rows of y (genes, samples), with those rows."""
        if len(self.designs) == 1:
            return [(self.designs[0], np.arange(len(y)))]
        centred = y - y.mean(axis=1, keepdims=True)
        least = [[each.projection.deviances(row).min() for each in self.designs] for row in centred]
        # The margin keeps rounding error from choosing between designs that fit equally well.
        best = np.argmax(least <= np.min(least, axis=1, keepdims=True) + 1e-6, axis=1)
        return [(self.designs[k], np.flatnonzero(best == k)) for k in np.unique(best).tolist()]

    @cached_property
    def donor_starts(self) -> NDArray[np.intp]:
        """The first sample of each donor."""
        donors = np.arange(len(self.hashes)) if self.donors is None else self.donors
        return np.flatnonzero(np.diff(donors, prepend=donors[0] - 1))

    @cached_property
    def _donor(self) -> NDArray[np.intp]:
        """(samples,): the donors, numbered from 0 without gaps."""
        return np.searchsorted(self.donor_starts, np.arange(len(self.hashes)), "right") - 1

    @property
    def has_repeats(self) -> bool:
        """Whether any donor has several samples."""
        return len(self.donor_starts) < len(self.hashes)

    @property
    def sums_trait(self) -> bool:
        """Whether the robust test weights the samples' residuals, and sums them for each donor."""
        return not self.trusts_covariance and (self.has_repeats or self.weights is not None)

    @property
    def models_counts(self) -> bool:
        """Whether the robust test's trait comes from a null model of counts."""
        return not self.trusts_covariance and self.sizes is not None

    def donor_sums(self, rows: NDArray) -> NDArray[np.float64]:
        """Sum rows (..., samples) over each donor's samples."""
        return np.add.reduceat(rows, self.donor_starts, axis=-1)

    @cached_property
    def tested(self) -> TestedSamples:
        """The samples of the robust test. They do not depend on the design that a gene prefers."""
        design, kept = self.designs[0], np.ones(len(self.hashes), bool)
        if not self.sums_trait:
            return TestedSamples(design, kept, self.hashes)
        covariates = self.covariates
        if self.has_repeats:
            kept[:] = False
            kept[np.lexsort((self.hashes, self._donor))[self.donor_starts]] = True
            covariates = self._donor_covariates(design.basis)
        kinship = self.kinship.among(kept) if self.kinship and self._has_relatives else None
        return TestedSamples(Design(covariates, kinship), kept, self.hashes[kept])

    @property
    def _has_relatives(self) -> bool:
        """Whether the kinship connects any two donors."""
        return self.kinship is not None and self.kinship.block.max() + 1 < len(self.donor_starts)

    def _donor_covariates(self, basis: NDArray) -> NDArray[np.float64]:
        """(donors, count): the combinations of the covariates that lie mostly between donors.

        The trait is free of all covariates already. Only these can be confounded with a genotype,
        and each of the others would cost one of the donors' few degrees of freedom.
        """
        counts = np.bincount(self._donor)
        means = self.donor_sums(basis.T - basis.mean(axis=0)[:, None]) / counts
        directions, sizes, _ = np.linalg.svd(means * np.sqrt(counts), full_matrices=False)
        return means.T @ directions[:, sizes**2 > _BETWEEN_DONORS]

    @cached_property
    def _trait_designs(self) -> dict[Design, Design]:
        return {}

    def trait_design(self, design: Design) -> Design:
        """The design that weights the robust test's trait: a fit's, without the relatives.

        The test allows for relatives itself, and would otherwise do so twice.
        """
        if not self._has_relatives or design.covariance is None:
            return design
        if design not in self._trait_designs:
            donors = ErrorCovariance.of_groups(self._donor).weighted(design.covariance.weights)
            self._trait_designs[design] = Design(self.covariates, donors)
        return self._trait_designs[design]

    def within_donors(self, design: Design, y: NDArray) -> tuple[NDArray[np.float64], int]:
        """What no genotype can explain of y (genes, samples), as it lies within donors.

        Returns:
            Each gene's weighted sum of squares within donors after the covariates, and the degrees
            of freedom of those sums.
        """
        assert design.covariance is not None
        weights = design.covariance.weights
        rows = np.vstack([design.basis.T, y])
        rows -= (self.donor_sums(rows * weights) / self.donor_sums(weights))[:, self._donor]
        covariates, own = np.split(rows * np.sqrt(weights), [design.basis.shape[1]])
        _, sizes, directions = np.linalg.svd(covariates, full_matrices=False)
        directions = directions[sizes > 1e-7]
        own -= own @ directions.T @ directions
        return np.vecdot(own, own), design.n - len(self.donor_starts) - len(directions)
