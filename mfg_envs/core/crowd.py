"""The mean field of a game that is a simulator: a `Crowd` at one time, a `Rollout` at all.

A crowd's density is a Gaussian kernel density estimate, which is quick to read at many points. In
one or two dimensions, dense parts of the crowd are binned on a mesh and smoothed once (Wand, 1994).
Sparse parts, such as a heavy tail, go into a k-d tree and are summed directly. Within
`KernelDensity` and its helpers, lengths are in bandwidths.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from mfg_envs.validation import Floats, InputError, Ints, brief, floats, positive, read_only, whole


class Crowd:
    """The mean field at one time, as weighted particles.

    Each attribute holds a read-only array for each population.

    Attributes:
        states: (m, d).
        actions: (m,) if the space is `Discrete`, else (m, ...). At time T this is empty.
        weights: (m,), summing to one. In an `EnvGame`, the crowd has only those who are still
            playing, and the weights sum to their share.
        shock, next_shock: with common noise, the common state (k,) now and at the next time. They
            are single arrays, and None where there is none. `signals` never gets `next_shock`.
    """

    def __init__(
        self,
        states: Sequence[Floats],
        actions: Sequence[np.ndarray],
        weights: Sequence[Floats],
        shock: Floats | None = None,
        next_shock: Floats | None = None,
    ) -> None:
        self.shock = _unless_empty(shock)
        self.next_shock = _unless_empty(next_shock)
        self.states = tuple(map(read_only, states))
        self.actions = tuple(map(read_only, actions))
        self.weights = tuple(map(read_only, weights))
        self._means: dict[int, Floats] = {}
        self._densities: list[dict[tuple[object, ...], KernelDensity]] = [{} for _ in states]

    def _index(self, population: int) -> int:
        return whole(population, "population", 0, len(self.states) - 1)

    def mean(self, population: int = 0) -> Floats:
        """The population's mean state, (d,)."""
        if population not in self._means:
            i = self._index(population)
            self._means[i] = read_only(self.weights[i] @ self.states[i])
        return self._means[population]

    def density(
        self,
        points: ArrayLike,
        bandwidth: float | Sequence[float],
        population: int = 0,
        *,
        period: float | None = None,
        coordinates: Sequence[int] | None = None,
    ) -> Floats:
        """A Gaussian kernel density estimate of the population at `points` (n, d), as (n,).

        Over one or two coordinates, the cost of a call hardly depends on the crowd's size. Over
        more, it is n times m.

        Args:
            bandwidth: the kernel's standard deviation: one number, or one for each coordinate.
            period: if given, each coordinate wraps around at this length.
            coordinates: if given, the density is the marginal over these coordinates of the state.
                `points` are then whole states, or have a column for each of these coordinates.
        """
        particles = self.states[self._index(population)]
        dim = particles.shape[1]
        axes = _checked_coordinates(coordinates, dim)
        widths = _checked_bandwidths(bandwidth, len(axes))
        wrap = None if period is None else positive(period, "period")
        key = axes, widths, wrap
        densities = self._densities[population]
        if key not in densities:
            weights = self.weights[population]
            densities[key] = KernelDensity(particles[:, axes], weights, np.array(widths), wrap)
        where = floats(points, "points")
        if where.ndim == len(axes) == 1:
            where = where[:, None]
        if where.ndim != 2 or where.shape[1] not in (dim, len(axes)):
            raise InputError(f"density takes points (n, {dim}); these are {where.shape}")
        if not np.isfinite(where).all():
            raise InputError("density takes finite points; these have a NaN or infinity")
        return densities[key](where[:, axes] if where.shape[1] == dim else where)


def with_population(
    crowd: Crowd, population: int, states: Floats, actions: np.ndarray | None
) -> Crowd:
    """Return `crowd` with other players in one population. With no `actions`, nobody has acted.

    The two crowds share the density estimates of the other populations.
    """

    def replaced(parts: Sequence[Any], part: object) -> list[Any]:
        return [*parts[:population], part, *parts[population + 1 :]]

    acted = [] if actions is None else replaced(crowd.actions, actions)
    weights = replaced(crowd.weights, np.full(len(states), 1 / len(states)))
    changed = Crowd(replaced(crowd.states, states), acted, weights, crowd.shock, crowd.next_shock)
    changed._densities = replaced(crowd._densities, {})
    return changed


class RemainingCrowd(Crowd):
    """The players of an `EnvGame` who have a weight. Without any, the mean is `mean_of_nobody`."""

    mean_of_nobody = 0.0

    def __init__(
        self, states: Sequence[Floats], actions: Sequence[np.ndarray], weights: Sequence[Floats]
    ) -> None:
        present = [shares > 0 for shares in weights]

        def remaining(arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
            return [array[rows] for array, rows in zip(arrays, present, strict=False)]

        super().__init__(remaining(states), remaining(actions), remaining(weights))

    def mean(self, population: int = 0) -> Floats:
        total = super().mean(population)
        share = self.weights[population].sum()
        return total / share if share else total + self.mean_of_nobody


def _unless_empty(shock: Floats | None) -> Any:
    return read_only(shock) if shock is not None and shock.size else None


def _checked_coordinates(coordinates: Any, dim: int) -> tuple[int, ...]:
    if coordinates is None:
        return tuple(range(dim))
    axes = tuple(whole(axis, "a coordinate", 0, dim - 1) for axis in np.ravel(coordinates).tolist())
    if not axes or len(set(axes)) < len(axes):
        raise InputError(f"coordinates must name one or more, each once, not {brief(coordinates)}")
    return axes


def _checked_bandwidths(bandwidth: Any, count: int) -> tuple[float, ...]:
    widths = tuple(positive(width, "bandwidth") for width in np.ravel(bandwidth).tolist())
    if len(widths) not in (1, count):
        raise InputError(
            f"bandwidth must be one number, or one for each of the {count} coordinates, "
            f"not {brief(bandwidth)}"
        )
    return widths * (count // len(widths))


@dataclass(frozen=True, eq=False, repr=False)
class Rollout:
    """Episodes of n equally weighted players of each population. It serves as a mean field.

    Attributes:
        states: (N, T+1, n, d). A tabular game's are indices, and d is 1.
        actions: (N, T, n) if the space is `Discrete`, else (N, T, n, ...).
        rewards: (N, T, n), undiscounted. The last step adds the discount times the final reward.
        shocks: (T+1, k), the path of the common state, in a game that has a `shock`.
        signals: (T+1, j), what everyone saw at each time, in such a game.
        playing: (N, T+1, n), in an `EnvGame`: who has not yet finished. The `states` are then the
            features. A player who has finished keeps the last ones, and has zeros for the rest.
        sizes: (N, 3), if the populations of an `EnvGame` differ in their spaces: each one's number
            of features, its action's size (0 for `Discrete`), and whether that is discrete.
            `states` and `actions` are then padded with zeros, and `of_population` undoes that.
    """

    states: np.ndarray
    actions: np.ndarray
    rewards: Floats
    shocks: Any = None
    signals: Any = None
    playing: Any = None
    sizes: Any = None

    def __repr__(self) -> str:
        populations, horizon, players = self.rewards.shape
        return f"Rollout(populations={populations}, horizon={horizon}, players={players})"

    def of_population(self, population: int) -> tuple[np.ndarray, np.ndarray]:
        """One population's `states` and `actions`, without any padding."""
        states = self.states[population]
        actions = self.actions[population]
        if self.sizes is None:
            return states, actions
        dim, size, is_discrete = self.sizes[population]
        actions = actions[..., :size] if size else actions[..., 0]
        return states[..., :dim], actions.astype(int) if is_discrete else actions

    def is_playing(self) -> np.ndarray:
        """`playing`, which in any other kind of game is true throughout."""
        return np.ones(self.states.shape[:3], dtype=bool) if self.playing is None else self.playing

    def crowd(self, t: int) -> Crowd:
        """The players at time `t`."""
        populations, horizon, players = self.rewards.shape
        parts = list(map(self.of_population, range(populations)))
        states = [states[t] for states, _ in parts]
        actions = [actions[t] for _, actions in parts] if t < horizon else []
        weights = [np.full(players, 1 / players)] * populations
        if self.playing is not None:
            return RemainingCrowd(states, actions, self.playing[:, t] / players)
        shocks = () if self.shocks is None else self.shocks[t : t + 2]
        return Crowd(states, actions, weights, *shocks)

    def thinned(self, players: int) -> Rollout:
        """A random sample of at most this many players. It is the same one at every call."""
        kept = fixed_sample(self.rewards.shape[2], players)
        arrays = self.states[:, :, kept], self.actions[:, :, kept], self.rewards[:, :, kept]
        playing = None if self.playing is None else self.playing[:, :, kept]
        return Rollout(*arrays, self.shocks, self.signals, playing, self.sizes)


def fixed_sample(count: int, most: int) -> Ints:
    """Sorted indices of a random sample of `count` things, which is the same at every call."""
    return np.sort(np.random.default_rng(0).choice(count, min(most, count), replace=False))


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
Periods = Floats | None  # the length at which each coordinate wraps around, if they do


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


def _parts(particles: Floats, weights: Floats, periods: Periods) -> Iterator[Callable[..., Floats]]:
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
    mode = "wrap" if wraps else "constant"
    smooth = partial(scipy.ndimage.gaussian_filter1d, sigma=sigma, mode=mode, truncate=_REACH)
    if table.ndim == 1 or len(table) > _LARGEST_MATRIX:
        return smooth(table, axis=0)
    as_matrix = scipy.linalg.circulant if wraps else scipy.linalg.toeplitz
    return as_matrix(smooth(np.eye(1, len(table))[0])) @ table  # several times quicker


class _Mesh:
    """Linear binning, one Gaussian filter, and linear interpolation to read it."""

    def __init__(self, particles: Floats, weights: Floats, periods: Periods) -> None:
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


def _direct_sum(particles: Floats, weights: Floats, periods: Periods, points: Floats) -> Floats:
    """Every particle's kernel at every point."""
    chunks = np.array_split(points, 1 + points.size * len(particles) // _CHUNK_PAIRS)
    kernels = (_kernel(chunk[:, None] - particles, periods) for chunk in chunks)
    return np.concatenate([kernel @ weights for kernel in kernels])


class _NeighbourSum:
    """The kernels of the particles within reach of each point, found with a k-d tree."""

    def __init__(self, particles: Floats, weights: Floats, periods: Periods) -> None:
        self._particles = particles
        self._weights = weights
        self._periods = periods
        self._tree = self._tree_of(particles)

    def _tree_of(self, points: Floats) -> Any:
        if self._periods is not None:
            points = points % self._periods % self._periods  # the first can round up to a period
        return scipy.spatial.KDTree(points, boxsize=self._periods, balanced_tree=False)

    def __call__(self, points: Floats) -> Floats:
        tree = self._tree_of(points)
        pairs = tree.sparse_distance_matrix(self._tree, _REACH, output_type="ndarray")
        kernels = _kernel(points[pairs["i"]] - self._particles[pairs["j"]], self._periods)
        masses = kernels * self._weights[pairs["j"]]
        return np.bincount(pairs["i"], masses, len(points)).astype(float, copy=False)


def _kernel(gaps: Floats, periods: Periods) -> Floats:
    """The standard normal density at `gaps` (..., d), wrapped if there are `periods`."""
    peak = (2 * math.pi) ** (-gaps.shape[-1] / 2)
    if periods is None:
        return peak * np.exp(-np.einsum("...d,...d->...", gaps, gaps) / 2)
    gaps = gaps - periods * np.round(gaps / periods)
    turns = round(_REACH / periods.min())
    images = (np.exp(-((gaps + k * periods) ** 2) / 2) for k in range(-turns, turns + 1))
    return peak * np.prod(sum(images), axis=-1)
