"""Gaussian kernel density estimation from weighted particles, quick to read at many points.

In one or two dimensions, dense parts of the crowd are binned on a mesh and smoothed once (a binned
estimate; Wand, 1994). Sparse parts, such as a heavy tail, go into a k-d tree and are summed
directly. Inside this module, lengths are in bandwidths.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# Mesh cells to a bandwidth, by dimension. They keep the error near a thousandth of the peak.
_CELLS = {1: 16, 2: 8}
_SMALL_MESH = 2**17  # cells that are always worth it for a whole crowd
_LARGEST_MESH = 2**20
_LARGEST_MATRIX = 1024  # cells along an axis that a matrix product smooths
_CELLS_PER_PARTICLE = 64  # at most; below that density, summing neighbours is quicker
_REACH = 7  # bandwidths, beyond which a particle adds under 1e-10 of its peak
_FEW_PARTICLES = 64
_CHUNK_PAIRS = 2**20
_CHUNK_POINTS = 2**13  # so that their temporaries stay in the CPU's cache
_LEAST = 1e-300  # so that a log is finite


class KernelDensity:
    """The density of `particles` (m, d), with a standard deviation for each axis in `bandwidth`.

    With a `period`, each coordinate wraps around at that length.
    """

    def __init__(
        self, particles: Floats, weights: Floats, bandwidth: Floats, period: float | None
    ) -> None:
        self._bandwidth = bandwidth
        periods = None if period is None else period / bandwidth
        self._parts = list(_parts(particles / bandwidth, weights, periods))

    def __call__(self, points: Floats) -> Floats:
        """(n,), at `points` (n, d)."""
        density = np.zeros(len(points))
        for start in range(0, len(points), _CHUNK_POINTS):
            chunk = slice(start, start + _CHUNK_POINTS)
            scaled = points[chunk] / self._bandwidth
            for part in self._parts:
                density[chunk] += part(scaled)
        density /= self._bandwidth.prod()
        return np.maximum(density, _LEAST, out=density)


def _parts(
    particles: Floats, weights: Floats, periods: Floats | None
) -> Iterator[Callable[[Floats], Floats]]:
    """Densities of parts of the crowd, which add up to that of the whole."""
    count, dim = particles.shape
    if dim not in _CELLS or count <= _FEW_PARTICLES:
        yield partial(_direct_sum, particles, weights, periods)
    elif periods is not None:
        fits = (periods * _CELLS[dim]).prod() <= _LARGEST_MESH
        yield (_Mesh if fits else _NeighbourSum)(particles, weights, periods)
    elif _mesh_shape(particles).prod() <= _SMALL_MESH:
        yield _Mesh(particles, weights, None)
    else:
        is_sparse = np.ones(count, dtype=bool)
        for cluster in _dense_clusters(particles):
            is_sparse[cluster] = False
            yield _Mesh(particles[cluster], weights[cluster], None)
        if is_sparse.any():
            yield _NeighbourSum(particles[is_sparse], weights[is_sparse], None)


def _extent(particles: Floats) -> tuple[Floats, Floats]:
    """The least and the most of each coordinate. A column at a time is far quicker in NumPy."""
    return np.array([x.min() for x in particles.T]), np.array([x.max() for x in particles.T])


def _mesh_shape(particles: Floats) -> Floats:
    """The cells along each axis of a mesh that covers the particles and their kernels."""
    low, high = _extent(particles)
    return np.ceil((high - low + 2 * _REACH) * _CELLS[len(low)]) + 2


def _dense_clusters(particles: Floats) -> Iterator[Ints]:
    """Indices of groups that are worth a mesh each, found by bisecting the longest side."""
    groups = [np.arange(len(particles))]
    while groups:
        group = groups.pop()
        if len(group) <= _FEW_PARTICLES:
            continue
        members = particles[group]
        shape = _mesh_shape(members)
        if shape.prod() <= min(_CELLS_PER_PARTICLE * len(group), _LARGEST_MESH):
            yield group
            continue
        side = members[:, shape.argmax()]
        is_lower = side <= (side.min() + side.max()) / 2
        if not is_lower.all():
            groups += [group[is_lower], group[~is_lower]]


def _smoothed(table: Floats, sigma: float, wraps: bool) -> Floats:
    """`table` after a Gaussian filter along its first axis."""
    from scipy.linalg import circulant, toeplitz  # slow to import
    from scipy.ndimage import gaussian_filter1d

    mode = "wrap" if wraps else "constant"
    if table.ndim == 1 or len(table) > _LARGEST_MATRIX:
        return gaussian_filter1d(table, sigma, axis=0, mode=mode, truncate=_REACH)
    kernel = gaussian_filter1d(np.eye(1, len(table))[0], sigma, mode=mode, truncate=_REACH)
    return (circulant if wraps else toeplitz)(kernel) @ table  # several times quicker


class _Mesh:
    """Linear binning, one Gaussian filter, and linear interpolation to read it."""

    def __init__(self, particles: Floats, weights: Floats, periods: Floats | None) -> None:
        dim = particles.shape[1]
        self._wraps = periods is not None
        if periods is None:
            self._origin = _extent(particles)[0] - _REACH
            shape = _mesh_shape(particles)
            self._cell = np.full(dim, 1 / _CELLS[dim])
        else:
            self._origin = np.zeros(dim)
            shape = np.ceil(periods * _CELLS[dim])
            self._cell = periods / shape
        self._shape = shape.astype(int).tolist()
        mass = np.zeros(math.prod(self._shape))
        for index, share in self._corners(particles):
            mass += np.bincount(index, share * weights, len(mass))
        # Binning and interpolating each add a variance of a sixth of a cell squared.
        table = mass.reshape(self._shape)
        for sigma in np.sqrt(self._cell**-2 - 1 / 3):
            table = _smoothed(table, sigma, self._wraps).T  # the next axis comes first
        self._table = table.ravel() / self._cell.prod()

    def _corners(self, points: Floats) -> Iterator[tuple[Ints, Floats]]:
        """For each corner of the points' cells, its index in the table and its weight."""
        sides = []
        stride = 1
        for axis, size in reversed(list(enumerate(self._shape))):
            position = (points[:, axis] - self._origin[axis]) / self._cell[axis]
            if self._wraps:
                position -= size * np.floor(position / size)
            else:
                np.clip(position, 0, size - 1, out=position)  # the density at the edge is nil
            below = np.minimum(position.astype(np.intp), size - 1)
            share = position - below
            above = below + 1
            above[above == size] = 0  # without a period, its share is zero
            sides.append([(below * stride, 1 - share), (above * stride, share)])
            stride *= size
        for (index, share), *other_sides in itertools.product(*sides):
            for offset, factor in other_sides:
                index = index + offset
                share = share * factor
            yield index, share

    def __call__(self, points: Floats) -> Floats:
        return np.asarray(sum(self._table[index] * share for index, share in self._corners(points)))


def _direct_sum(
    particles: Floats, weights: Floats, periods: Floats | None, points: Floats
) -> Floats:
    """Every particle's kernel at every point."""
    chunks = np.array_split(points, 1 + points.size * len(particles) // _CHUNK_PAIRS)
    kernels = (_kernel(chunk[:, None] - particles, periods) for chunk in chunks)
    return np.concatenate([kernel @ weights for kernel in kernels])


class _NeighbourSum:
    """The kernels of the particles within reach of each point, found with a k-d tree."""

    def __init__(self, particles: Floats, weights: Floats, periods: Floats | None) -> None:
        self._particles = particles
        self._weights = weights
        self._periods = periods
        self._tree = self._tree_of(particles)

    def _tree_of(self, points: Floats) -> "KDTree":
        from scipy.spatial import KDTree  # slow to import

        if self._periods is not None:
            points = points % self._periods % self._periods  # the first can round up to a period
        return KDTree(points, boxsize=self._periods, balanced_tree=False)

    def __call__(self, points: Floats) -> Floats:
        pairs = self._tree_of(points).sparse_distance_matrix(
            self._tree, _REACH, output_type="ndarray"
        )
        kernels = _kernel(points[pairs["i"]] - self._particles[pairs["j"]], self._periods)
        masses = kernels * self._weights[pairs["j"]]
        return np.bincount(pairs["i"], masses, len(points)).astype(float, copy=False)


def _kernel(gaps: Floats, periods: Floats | None) -> Floats:
    """The standard normal density at `gaps` (..., d), wrapped if there are `periods`."""
    peak = (2 * math.pi) ** (-gaps.shape[-1] / 2)
    if periods is None:
        return peak * np.exp(-np.einsum("...d,...d->...", gaps, gaps) / 2)
    gaps = gaps - periods * np.round(gaps / periods)
    turns = round(_REACH / periods.min())
    images = (np.exp(-((gaps + k * periods) ** 2) / 2) for k in range(-turns, turns + 1))
    return peak * np.prod(sum(images), axis=-1)
