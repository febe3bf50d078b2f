"""One step's transition probabilities, in the forms that the algorithms need."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from mfg_envs.inputs.checks import (
    NEGATIVE_TOLERANCE,
    SUM_TOLERANCE,
    Floats,
    InputError,
    Ints,
    floats,
)
from mfg_envs.tabular.products import accumulator

# Up to this many entries, a dense product is quicker than converting to a sparse matrix.
_DENSE_ENTRIES = 4096
# Up to this many, checking a sparse matrix again would be much of the time of an `evaluate`.
_REMEMBERED_ENTRIES = 2**16


class RowSampler:
    """Draws a column from given rows of a row-stochastic matrix, by inverting each row's CDF."""

    def __init__(self, probabilities: Any) -> None:
        matrix = sparse.csr_array(probabilities)
        self._columns = matrix.indices.astype(np.intp)
        self._first = matrix.indptr[:-1].astype(np.intp)
        self._last = matrix.indptr[1:].astype(np.intp) - 1
        lengths = np.diff(matrix.indptr)
        running = np.cumsum(matrix.data)
        self._cdf = running - np.repeat(running[self._first] - matrix.data[self._first], lengths)
        self._cdf[self._last] = np.inf
        self._strides = [1 << i for i in reversed(range(int(lengths.max() - 1).bit_length()))]

    def __call__(self, rows: Ints, uniforms: Floats) -> Ints:
        """One column for each of `rows`; `uniforms` in [0, 1) broadcasts against them."""
        position, last = self._first[rows], self._last[rows]
        for stride in self._strides:  # a binary search in all rows at once
            position += stride * (uniforms >= self._cdf[np.minimum(position + stride - 1, last)])
        return self._columns[position]


@lru_cache(maxsize=4)
def _action_major(states: int, actions: int) -> Ints:
    return np.arange(states * actions).reshape(states, actions).T.ravel()


class Kernel:
    """p(x' | x, a) for one population at one time.

    `matrix` is (A*X, X) with row `a*X + x`. With the action axis first, a maximum or a sum over
    actions runs along whole rows of memory, which is several times quicker.
    """

    def __init__(
        self, transition: object, states: int, actions: int, where: str, allowed: Any = None
    ) -> None:
        """Where `allowed`, (X, A), is false, the row is replaced by staying in place."""
        self.states, self.actions = states, actions
        matrix = self._as_matrix(transition, where)
        if allowed is not None:
            matrix = self._masked(matrix, allowed.ravel())
        if -NEGATIVE_TOLERANCE <= (least := matrix.min()) < 0:
            matrix = matrix * (matrix > 0)
            least = 0
        totals = self._row_sums(matrix, least, where)
        if isinstance(matrix, np.ndarray):
            matrix = matrix / totals[:, None]
        else:
            matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
        self.matrix: Any = matrix[_action_major(states, actions)]

    def _as_matrix(self, transition: Any, where: str) -> Any:
        flat = (self.states * self.actions, self.states)
        cube = (self.states, self.actions, self.states)
        is_dense = isinstance(transition, np.ndarray) or not sparse.issparse(transition)
        if is_dense:
            transition = floats(transition, f"the transition at {where}")
        if transition.shape not in (flat, cube):
            raise InputError(
                f"the transition at {where} has shape {transition.shape}; expected {cube}: "
                f"(state, action, next state), or a sparse {flat} with row state * actions + action"
            )
        transition = transition.reshape(flat)
        if is_dense and transition.size <= _DENSE_ENTRIES:
            return transition
        matrix = sparse.csr_array(transition, dtype=np.float64, copy=True)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return matrix

    def _masked(self, matrix: Any, allowed: Any) -> Any:
        rows = np.flatnonzero(~allowed)
        if not sparse.issparse(matrix):
            matrix = np.where(allowed[:, None], matrix, 0.0)
            matrix[rows, rows // self.actions] = 1
            return matrix
        matrix.data[np.repeat(~allowed, np.diff(matrix.indptr))] = 0
        staying = np.ones(len(rows)), (rows, rows // self.actions)
        matrix = matrix + sparse.csr_array(staying, shape=matrix.shape)
        matrix.eliminate_zeros()
        return matrix

    def _row_sums(self, matrix: Any, least: float, where: str) -> Floats:
        totals: Floats = matrix.sum(axis=1)
        if least >= 0 and np.abs(totals - 1).max() <= SUM_TOLERANCE:
            return totals
        negative = (matrix < -NEGATIVE_TOLERANCE).sum(axis=1) > 0
        row = int((negative | ~(np.abs(totals - 1) <= SUM_TOLERANCE)).argmax())
        if not np.isfinite(totals[row]):
            fault = "has a NaN or infinity"
        elif negative[row]:
            fault = "has a negative probability"
        else:
            fault = f"sums to {totals[row]:.6g}, not to one"
        state, action = divmod(row, self.actions)
        raise InputError(f"the transition at {where}, state {state}, action {action} {fault}")

    @property
    def transposed(self) -> Any:
        """(X, A*X)."""
        return self.matrix.T if isinstance(self.matrix, np.ndarray) else self._sparse_transposed

    @cached_property
    def _sparse_transposed(self) -> Any:
        return self.matrix.T.tocsr()

    @cached_property
    def expect(self) -> Callable[[Floats, Floats], object]:
        """Given next-state values (X,) and a total (A*X,), adds their expectation to the total."""
        return accumulator(self.matrix)

    @cached_property
    def push(self) -> Callable[[Floats, Floats], object]:
        """Given an occupancy (A*X,) and a total (X,), adds where that mass lands to the total."""
        return accumulator(self.transposed)

    @cached_property
    def _sampler(self) -> RowSampler:
        return RowSampler(self.matrix)

    def sample(self, states: Ints, actions: Ints, uniforms: Floats) -> Ints:
        """The next state of each player."""
        return self._sampler(actions * np.intp(self.states) + states, uniforms)

    def same_as(self, other: "Kernel") -> bool:
        """Whether both hold the same probabilities in the same form."""
        return type(self.matrix) is type(other.matrix) and not (self.matrix != other.matrix).sum()


_remembered: dict[tuple[object, ...], Kernel] = {}


def kernel_of(transition: Any, states: int, actions: int, where: str) -> Kernel:
    """The kernel of a CSR matrix. The last small one is remembered, by every number in it."""
    if transition.nnz > _REMEMBERED_ENTRIES:
        return Kernel(transition, states, actions, where)
    arrays = transition.data, transition.indices, transition.indptr
    key = states, actions, transition.shape, *((a.dtype, a.tobytes()) for a in arrays)
    if (kernel := _remembered.get(key)) is None:
        _remembered.clear()
        kernel = _remembered[key] = Kernel(transition, states, actions, where)
    return kernel
