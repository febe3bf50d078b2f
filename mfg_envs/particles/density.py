"""Weighted particles smoothed by a Gaussian, quick to read at many points."""

import itertools
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints

# Cells to a bandwidth, by dimension. They keep the error under about a thousandth of the peak.
_CELLS = {1: 16, 2: 8}
_MOST_CELLS = 2**20
_REACH = 7  # bandwidths, beyond which a particle adds under 1e-10 of its peak
_FEW_PARTICLES = 64
_CHUNK = 2**20
_READ_CHUNK = 2**13  # points, so that their temporaries stay in the CPU's cache
_LEAST = 1e-300  # so that a log is finite


class Density:
    """In one or two dimensions it is tabulated once on a fine mesh; in more, it is summed directly.

    With a `period`, each coordinate wraps around at that length.
    """

    def __init__(
        self, particles: Floats, weights: Floats, bandwidth: float, period: float | None
    ) -> None:
        self._particles, self._weights = particles, weights
        self._bandwidth, self._period = bandwidth, period
        self._table: Floats | None = None
        count, dim = particles.shape
        if dim not in _CELLS or count <= _FEW_PARTICLES:
            return
        self._cell = bandwidth / _CELLS[dim]
        if period is None:
            self._origin = particles.min(axis=0) - _REACH * bandwidth
            cells = (
                np.ceil((particles.max(axis=0) + _REACH * bandwidth - self._origin) / self._cell)
                + 2
            )
        else:
            self._origin, cells = np.zeros(dim), np.full(dim, math.ceil(period / self._cell))
            self._cell = period / cells[0]
        if cells.prod(dtype=float) <= _MOST_CELLS:
            self._shape = tuple(cells.astype(int).tolist())
            self._table = self._tabulate()

    def _corners(self, points: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each corner of the points' cells, its index in the table, and its share."""
        sides, stride = [], 1
        for axis, size in reversed(list(enumerate(self._shape))):
            position = (points[:, axis] - self._origin[axis]) / self._cell
            if self._period is None:
                np.clip(position, 0, size - 1, out=position)
            else:
                position -= size * np.floor(position / size)
            below = np.minimum(position.astype(np.intp), size - 1)
            share, above = position - below, below + 1
            above[above == size] = 0  # without a period, its share is nothing
            sides.append([(below * stride, 1 - share), (above * stride, share)])
            stride *= size
        for (index, share), *others in itertools.product(*sides):
            for more, part in others:
                index, share = index + more, share * part
            yield index, share

    def _tabulate(self) -> Floats:
        from scipy.ndimage import gaussian_filter  # slow to import

        size = math.prod(self._shape)
        mass = sum(
            np.bincount(index, share * self._weights, size)
            for index, share in self._corners(self._particles)
        )
        # Sharing mass out to corners, and reading it back, each add a sixth of a cell's variance.
        deviation = math.sqrt(max((self._bandwidth / self._cell) ** 2 - 1 / 3, 0))
        mode = "constant" if self._period is None else "wrap"
        smooth = gaussian_filter(
            np.reshape(mass, self._shape), deviation, mode=mode, truncate=_REACH
        )
        return smooth.ravel() / self._cell ** len(self._shape)

    def __call__(self, points: Floats) -> Floats:
        """(n,), at `points` (n, d)."""
        if self._table is not None:
            read, count = partial(self._read, self._table), len(points) // _READ_CHUNK
        else:
            read, count = partial(self._summed), points.size * len(self._particles) // _CHUNK
        found = np.concatenate([read(chunk) for chunk in np.array_split(points, 1 + count)])
        return np.maximum(found, _LEAST, out=found)

    def _read(self, table: Floats, points: Floats) -> Floats:
        return np.asarray(sum(table[index] * share for index, share in self._corners(points)))

    def _summed(self, points: Floats) -> Floats:
        gaps, width = points[:, None] - self._particles, self._bandwidth
        if (period := self._period) is None:
            kernel = np.exp(np.einsum("nmd,nmd->nm", gaps, gaps) / (-2 * width**2))
        else:
            gaps -= period * np.round(gaps / period)
            turns = round(_REACH * width / period)
            images = (
                np.exp((gaps + k * period) ** 2 / (-2 * width**2)) for k in range(-turns, turns + 1)
            )
            kernel = np.prod(sum(images), axis=-1)
        return kernel @ self._weights / (width * math.sqrt(2 * math.pi)) ** points.shape[1]
