"""Mixtures of all populations, held as one flat vector."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats


class Simplices:
    """A product of simplices: one for each population, or for each start region of each.

    Vectors are (K,): all strategies, by simplex.

    Attributes:
        sizes: the number of strategies in each.
        masses: the share of its population that plays by each.
        simplex_of: (K,), the simplex of each entry.
    """

    def __init__(self, sizes: Sequence[int], masses: Floats | None = None) -> None:
        self.sizes = list(sizes)
        self.masses = np.ones(len(sizes)) if masses is None else masses
        self.simplex_of = np.repeat(np.arange(len(sizes)), sizes)
        self.size = len(self.simplex_of)
        self._starts = np.cumsum([0, *sizes[:-1]])
        self.slices = [slice(s, s + n) for s, n in zip(self._starts.tolist(), sizes, strict=True)]

    def split(self, vector: NDArray[np.generic]) -> list[NDArray]:
        """Each simplex's part."""
        return [vector[part] for part in self.slices]

    def sums(self, vector: Floats) -> Floats:
        """A sum for each simplex, along the first axis."""
        return np.add.reduceat(vector, self._starts)

    def normalise(self, weights: Floats) -> Floats:
        """Scale each simplex's weights to sum to one."""
        return weights / self.sums(weights)[self.simplex_of]

    def uniform(self) -> Floats:
        """Equal weights within each simplex."""
        return self.normalise(np.ones(self.size))

    def excess(self, weights: Floats, utilities: Floats) -> Floats:
        """The advantages: each utility less the mixture's mean utility on its simplex."""
        return utilities - self.sums(weights * utilities)[self.simplex_of]

    def maxima(self, vector: Floats) -> Floats:
        """The largest entry of each simplex."""
        return np.maximum.reduceat(vector, self._starts)

    def regret(self, weights: Floats, utilities: Floats) -> float:
        """The regret within the empirical game, summed over populations."""
        gaps = self.maxima(utilities) - self.sums(weights * utilities)
        return max(float((self.masses * gaps).sum()), 0.0)

    def among(self, old_sizes: Sequence[int]) -> NDArray[np.bool_]:
        """(K,): true for the first `old_sizes` strategies of each simplex."""
        rank = np.arange(self.size) - self._starts[self.simplex_of]
        return rank < np.asarray(old_sizes)[self.simplex_of]

    def project(self, weights: Floats, keep: NDArray[np.bool_]) -> Floats:
        """The Euclidean projection of a mixture onto the face where only `keep` has weight.

        The kept weights sum to at most one, so the nearest point adds the same amount to each.
        """
        kept = weights * keep
        share = (1 - self.sums(kept)) / self.sums(keep.astype(float))
        return kept + keep * np.maximum(share, 0)[self.simplex_of]
