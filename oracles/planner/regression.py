"""Least squares on a basis that grows from coarse to fine, and that stops where the data do.

The basis is a polynomial, and then Gaussians on ever finer cells of a k-d tree of the states. It is
orthogonalised in that order, and each block is shrunk by blockwise James-Stein estimation. A block
that holds only noise is dropped. So a linear policy stays linear, and a rough one gets detail.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mfg_envs.particles.radial import Gaussians, RadialFunction, standardised
from mfg_envs.validation import Floats, Ints

Regression = Callable[[Floats], RadialFunction]  # from targets (n, k) to their fit

_NEIGHBOURS = 16  # states among which a target's local variance is measured
_CELL_STATES = 12  # at least, in a cell that gets a Gaussian
MANY_DIMENSIONS = 4  # from here on, no sample is dense enough for fine cells
_COARSE_CELLS = 32
_WIDE_CELLS = 8
# Of a Gaussian, in standard deviations of its cell's states.
_COARSE_WIDTH = 5.0
_FINE_WIDTH = 3.0
_LEAST_WIDTH = 0.003  # in standard deviations of all states
_SIGNAL_WIDTH = 1.5  # the least, along a signal
_SIGNAL_SHARE = 0.3  # of its length, at which a signal counts when the k-d tree is cut
_RIDGE = 1e-5  # of a Gaussian's own sum of squares
_MOST_PRODUCTS = 300  # of two different coordinates, in a value function
_LEAST_NOISE = 0.02  # the least share of the residuals' variance that a block is taken to have
_LEAST_SLOPE_NOISE = 0.03  # as a share of the variance of the means
_SIGNIFICANCE = 2.0  # standard deviations by which a block's signal must pass its noise


def kd_order(points: Floats) -> Ints:
    """An order in which every aligned run of 2**j points is a cell of a balanced k-d tree.

    The number of points must be a power of two. A cell is cut across its widest coordinate.
    """
    order = np.arange(len(points))
    for depth in range(len(points).bit_length() - 2 if points.size else 0):
        cells = points[order].reshape(2**depth, -1, points.shape[1])
        widest = cells.var(axis=1).argmax(axis=1)
        ranks = cells[np.arange(len(cells)), :, widest].argsort(axis=1)
        order = np.take_along_axis(order.reshape(len(cells), -1), ranks, axis=1).ravel()
    return order


def _whitening(signals: Floats, noise: Floats) -> Floats:
    """Gram-Schmidt: the matrix that makes standardised `signals` (n, j) orthonormal, in order.

    A signal is dropped if what it adds to the earlier ones is below its `noise`, (j,).
    """
    matrix = np.zeros((len(noise), len(noise)))
    for k, signal in enumerate(signals.T):
        column = np.eye(len(noise))[k] - matrix @ ((signals @ matrix).T @ signal) / len(signal)
        deviation = (signals @ column).std()
        if deviation > max(noise[k], 1e-6):
            matrix[:, k] = column / deviation
    return matrix


class Basis:
    """The basis for a sample of `states` (n, d), with n a power of two.

    With common noise, a row has a state of `dim` coordinates, and then a signal for each entry of
    `signal_noise`. Few scenarios cannot show fine detail, so the basis is smooth in the signals.

    Attributes:
        inputs: the number of coordinates and signals.
        order: sorts the sample so that neighbours are next to each other.
        states: the sample, in that order. Targets and weights must be in it too.
    """

    def __init__(self, states: Floats, most_cells: int, dim: int, signal_noise: Floats) -> None:
        self.inputs = dim + len(signal_noise)
        is_signal = np.arange(self.inputs) >= dim
        self._shift = states[:, : self.inputs].mean(axis=0)
        std = states[:, : self.inputs].std(axis=0)
        is_constant = std <= 1e-12 * np.abs(self._shift)
        self._scale = np.where(is_constant, np.inf, std)  # which makes it zero
        signals = ((states[:, : self.inputs] - self._shift) / self._scale)[:, dim:]
        self._whitening = _whitening(signals, signal_noise / self._scale[dim:])
        points = standardised(states, self._shift, self._scale, self._whitening)
        self.order = kd_order(points * np.where(is_signal, _SIGNAL_SHARE, 1))
        self.states = states[self.order]
        self._points: Floats = points[self.order]
        dim = max(int((~is_constant[:dim]).sum()), 1)
        if dim == 1:
            most_cells //= 4
        elif dim >= MANY_DIMENSIONS:
            most_cells = _COARSE_CELLS
        elif is_signal.any():
            most_cells //= 2
        depth = min(most_cells, len(states) // _CELL_STATES).bit_length() - 1
        self._levels = [2**level for level in range(2 + depth % 2, depth + 1, 2)]
        cells = [np.array(np.split(self._points, count)) for count in self._levels]
        centres = np.concatenate([level.mean(axis=1) for level in cells])
        widths = np.concatenate([level.std(axis=1) for level in cells])
        factors = [_COARSE_WIDTH if count <= _WIDE_CELLS else _FINE_WIDTH for count in self._levels]
        widths *= np.repeat(factors, self._levels)[:, None]
        widths *= max(dim / 2, 1) ** 0.5
        least_widths = np.where(is_signal, _SIGNAL_WIDTH, _LEAST_WIDTH)
        self._gaussians = Gaussians(centres, np.maximum(widths, least_widths))
        self._bumps = self._gaussians(self._points)

    def function(self, linear: Floats, weights: Floats) -> RadialFunction:
        """The function with these coefficients, without the Gaussians that have none."""
        used = np.abs(weights).max(axis=1) > 0
        gaussians = Gaussians(self._gaussians.centres[used], self._gaussians.widths[used])
        scale = np.minimum(self._scale, 1e300)
        return RadialFunction(self._shift, scale, linear, gaussians, weights[used], self._whitening)

    def regression(self, weights: Floats | None = None) -> Regression:
        """Weighted least squares, factorised once for any number of targets."""
        roots = np.ones((len(self.states), 1)) if weights is None else np.sqrt(weights)[:, None]
        design: Floats = np.hstack([np.ones_like(roots), self._points, self._bumps])
        design *= roots
        blocks = [1, self._points.shape[1], *self._levels]
        solver = _Shrinkage(design.T @ design, blocks, len(self._levels))

        def fit(targets: Floats) -> RadialFunction:
            centre = targets.mean(axis=0)
            weighted = (targets - centre) * roots
            fitted = solver.solve(design.T @ weighted, (weighted**2).sum(axis=0), len(targets))
            fitted[0] += centre
            return self.function(*np.split(fitted, [1 + self.inputs]))

        return fit

    def fit_value(self, targets: Floats) -> "ValueFunction":
        """A value function, from `targets` (n,) in which rows 2j and 2j + 1 share their noise.

        The difference within such a pair has far less noise than its mean, and shows the slope. The
        two kinds of observation are combined by feasible generalised least squares.
        """
        points = self._points
        count, dim = points.shape
        rows, columns = np.triu_indices(dim, 1)
        if len(rows) > min(_MOST_PRODUCTS, count // 8):
            rows = columns = rows[:0]
        products = points[:, rows] * points[:, columns]
        centre = targets.mean()
        polynomial = np.ones(count), points, points**2, products
        table = np.column_stack([*polynomial, self._bumps, targets - centre])
        distances = np.linalg.norm(points[::2] - points[1::2], axis=1)
        apart = distances > 0
        means = (table[::2] + table[1::2]) / 2
        slopes = (table[::2] - table[1::2])[apart]
        slopes /= (distances[apart] + distances.mean())[:, None]
        samples = [_equalised(sample) for sample in (means, slopes) if len(sample) >= count // 8]
        moments = [sample.T @ sample for sample in samples]
        blocks = [1, dim, dim, len(rows), *self._levels]
        variances = [gram[-1, -1] / len(xy) for gram, xy in zip(moments, samples, strict=True)]
        for _ in range(2):
            # Pairs on plateaus show no slope at all, and must not hide a jump between plateaus.
            floor = _LEAST_SLOPE_NOISE * variances[0] + 1e-300
            total = np.sum(moments / np.maximum(variances, floor)[:, None, None], axis=0)
            solver = _Shrinkage(total[:-1, :-1], blocks, len(self._levels))
            fitted = solver.solve(total[:-1, -1:], total[-1, -1:], sum(map(len, samples)))
            variances = [np.mean((xy[:, :-1] @ fitted[:, 0] - xy[:, -1]) ** 2) for xy in samples]
        linear, squares, crossed, weights = np.split(fitted, np.cumsum([1 + dim, dim, len(rows)]))
        linear[0] += centre
        quadratic = np.diag(squares[:, 0])
        quadratic[rows, columns] = crossed[:, 0]
        margin = 0.1 * np.ptp(self.states, axis=0)
        margin[dim - len(self._whitening) :] = np.inf  # signals are clipped as they are whitened
        box = self.states.min(axis=0) - margin, self.states.max(axis=0) + margin
        most = targets.max() + 0.1 * np.ptp(targets)
        return ValueFunction(self.function(linear, weights), quadratic, *box, most)


def _equalised(table: Floats) -> Floats:
    """Rows scaled down where the targets, in the last column, vary much among their neighbours.

    Far from good play, values are huge and rough. They must not spoil the fit where play is good.
    """
    groups = np.arange(len(table)) // _NEIGHBOURS
    sizes = np.bincount(groups)
    targets = table[:, -1]
    deviations = targets - (np.bincount(groups, targets) / sizes)[groups]
    variances = np.bincount(groups, deviations**2) / sizes
    varying = variances[variances > 1e-12 * variances.max()]  # a plateau is not typical
    typical = np.median(varying) + 1e-4 * variances.mean() if len(varying) else 1.0
    return table / np.sqrt(1 + variances / typical)[groups, None]


@dataclass(frozen=True)
class ValueFunction:
    """A `RadialFunction` plus a quadratic form. It promises nothing new beyond its data."""

    radial: RadialFunction
    quadratic: Floats
    low: Floats
    high: Floats
    most: float

    def __call__(self, states: Floats) -> Floats:
        """The values (n,) of `states` (n, d)."""
        inside = np.minimum(np.maximum(states, self.low), self.high)
        points = self.radial.points(inside)
        values = self.radial.at_points(points)[:, 0]
        values += np.einsum("nd,nd->n", points @ self.quadratic, points)
        return np.minimum(values, self.most)


class _Shrinkage:
    """Blockwise James-Stein shrinkage. The last `radial` of the `blocks` are Gaussians."""

    def __init__(self, gram: Floats, blocks: list[int], radial: int) -> None:
        self._edges = np.cumsum(blocks)
        diagonal = gram.diagonal()
        is_radial = np.arange(len(gram)) >= self._edges[-radial - 1]
        ridge = np.where(is_radial, _RIDGE, 1e-11) * (diagonal + 1e-3 * diagonal.mean())
        factor, _ = lapack.dpotrf(gram + np.diag(ridge), lower=1)
        self._inverse, _ = lapack.dtrtri(factor, lower=1)
        self._freedom = 1 - self._inverse**2 @ ridge  # what each orthogonalised column may fit

    def solve(self, moments: Floats, squares: Floats, count: int) -> Floats:
        """The coefficients (p, k), from X'y (p, k) and y'y (k,) of `count` observations."""
        scores = self._inverse @ moments
        residuals = np.maximum(squares - (scores**2).sum(axis=0), 1e-13 * squares + 1e-300)
        energies = scores**2 / (residuals / max(count - self._freedom.sum(), count / 8))
        # Evenly spread noise projects onto the basis less than the residuals suggest. The finest
        # block bounds how much.
        finest = slice(self._edges[-2], None)
        expected = self._freedom[finest].sum() * scores.shape[1]
        energies /= np.clip(energies[finest].sum() / (expected + 1e-9), _LEAST_NOISE, 1)
        for block in map(slice, self._edges, self._edges[1:]):
            signal = energies[block].sum()
            noise = self._freedom[block].sum() * scores.shape[1]
            is_real = signal > noise + _SIGNIFICANCE * np.sqrt(2 * abs(noise)) + 1
            scores[block] *= 1 - noise / signal if is_real else 0
        return self._inverse.T @ scores
