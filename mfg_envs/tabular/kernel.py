"""The transition kernel of one step, and the linear algebra of its Markov chains."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Self, TypeAlias, TypeGuard

import numpy as np
import scipy
from scipy import sparse

from mfg_envs import validation
from mfg_envs.validation import NEGATIVE_TOLERANCE, SUM_TOLERANCE, Floats, InputError, Ints, Mask

# On a small game, the checks in SciPy's `matrix @ vector` cost more than the product, and a pass
# through the horizon is little else. The routine beneath is private, so it is optional.
try:
    from scipy.sparse._sparsetools import csr_matvec
except ImportError:
    csr_matvec = None

Matrix: TypeAlias = Floats | sparse.sparray

# Up to this many entries, a dense product is quicker than converting to a sparse matrix.
DENSE_ENTRIES = 4096
_DENSE_CHAIN = 200  # states, up to which a dense factorisation is quicker
# Up to this many, a kernel is cached: checking it again would take much of an `evaluate`.
_CACHED_ENTRIES = 2**16


class RowSampler:
    """Inverse transform sampling from the rows of a row-stochastic matrix."""

    def __init__(self, probabilities: Matrix) -> None:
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
        """Draw a column from each of `rows`. The `uniforms`, in [0, 1), broadcast against them."""
        position = self._first[rows]
        last = self._last[rows]
        for stride in self._strides:  # a binary search in all rows at once
            position += stride * (uniforms >= self._cdf[np.minimum(position + stride - 1, last)])
        return self._columns[position]


def _accumulator(matrix: Matrix) -> Callable[[Floats, Floats], object]:
    """Return a function of flat float64 `(vector, total)` that does `total += matrix @ vector`."""
    if csr_matvec is not None and not isinstance(matrix, np.ndarray):
        return partial(csr_matvec, *matrix.shape, matrix.indptr, matrix.indices, matrix.data)
    return partial(_accumulate, matrix)


def _accumulate(matrix: Matrix, vector: Floats, total: Floats) -> None:
    total += matrix @ vector


def as_rows(transition: Matrix, states: int, actions: int, where: str) -> Matrix:
    """Check the shape of a game's transition, and return it as (X*A, X), dense or sparse."""
    flat = (states * actions, states)
    cube = (states, actions, states)
    if isinstance(transition, np.ndarray) or not sparse.issparse(transition):
        transition = validation.floats(transition, f"the transition at {where}")
    if transition.shape not in (flat, cube):
        raise InputError(
            f"the transition at {where} has shape {transition.shape}; expected {cube}: "
            f"(state, action, next state), or a sparse {flat} with row state * actions + action"
        )
    return transition.reshape(flat)


def is_constant(transition: Matrix) -> TypeGuard[sparse.csr_array]:
    """Return whether it is a read-only CSR matrix, whose identity then implies its contents."""
    is_csr = isinstance(transition, sparse.csr_array | sparse.csr_matrix)
    return is_csr and not transition.data.flags.writeable  # type: ignore[union-attr]


class Kernel:
    """The transition probabilities p(x' | x, a) of one population at one time, checked.

    `matrix` is (A*X, X) with row `a*X + x`. With the action axis first, a maximum or a sum over
    actions runs along whole rows of memory, which is several times quicker.

    Args:
        transition: What the game gave: (X, A, X), or (X*A, X) with row `x*A + a`.
        states, actions: X and A.
        where: The time and the population, for error messages.
        allowed: The action mask (X, A), or None. A forbidden action stays in place.
    """

    def __init__(
        self, transition: Matrix, states: int, actions: int, where: str, allowed: Mask | None
    ) -> None:
        self.states = states
        self.actions = actions
        matrix = as_rows(transition, states, actions, where)
        if not isinstance(matrix, np.ndarray) or matrix.size > DENSE_ENTRIES:
            matrix = sparse.csr_array(matrix, dtype=np.float64, copy=True)
            matrix.sum_duplicates()
            matrix.eliminate_zeros()
        if allowed is not None:
            matrix = self._masked(matrix, allowed.ravel())
        least = matrix.min()
        if -NEGATIVE_TOLERANCE <= least < 0:
            matrix = matrix * (matrix > 0)
        totals = self._row_sums(matrix, least, where)
        if isinstance(matrix, np.ndarray):
            matrix = matrix / totals[:, None]
        else:
            matrix.data /= np.repeat(totals, np.diff(matrix.indptr))
        self.matrix: Matrix = matrix[np.arange(states * actions).reshape(states, -1).T.ravel()]

    @classmethod
    def mixture(cls, kernels: Sequence[Self], weights: Floats) -> Self:
        """Return the weighted average of some kernels."""
        mixed = cls.__new__(cls)  # their matrices are checked already
        mixed.states = kernels[0].states
        mixed.actions = kernels[0].actions
        mixed.matrix = sum(w * k.matrix for w, k in zip(weights, kernels, strict=True) if w)
        return mixed

    def _masked(self, matrix: Matrix, allowed: Mask) -> Matrix:
        rows = np.flatnonzero(~allowed)
        if isinstance(matrix, np.ndarray):
            matrix = np.where(allowed[:, None], matrix, 0.0)
            matrix[rows, rows // self.actions] = 1
            return matrix
        matrix.data[np.repeat(~allowed, np.diff(matrix.indptr))] = 0
        staying = np.ones(len(rows)), (rows, rows // self.actions)
        matrix = matrix + sparse.csr_array(staying, shape=matrix.shape)
        matrix.eliminate_zeros()
        return matrix

    def _row_sums(self, matrix: Matrix, least: float, where: str) -> Floats:
        totals: Floats = matrix.sum(axis=1)
        if least >= -NEGATIVE_TOLERANCE and np.abs(totals - 1).max() <= SUM_TOLERANCE:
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

    @cached_property
    def transposed(self) -> Matrix:
        """The transpose of `matrix`, (X, A*X)."""
        return self.matrix.T if isinstance(self.matrix, np.ndarray) else self.matrix.T.tocsr()

    @cached_property
    def expect(self) -> Callable[[Floats, Floats], object]:
        """The backward step: it adds the expectation of next values (X,) to a total (A*X,)."""
        return _accumulator(self.matrix)

    @cached_property
    def push(self) -> Callable[[Floats, Floats], object]:
        """The forward step: it adds the pushforward of an occupancy (A*X,) to a total (X,)."""
        return _accumulator(self.transposed)

    @cached_property
    def _entries(self) -> tuple[Ints, Floats, Ints, tuple[Ints, Ints] | None]:
        """Each entry's row, probability and slot in a policy's chain, and the chain's pattern."""
        entries = sparse.coo_array(self.matrix)
        places = entries.row.astype(np.intp) % self.states * self.states + entries.col
        taken, slots = np.unique(places, return_inverse=True)
        if self.states <= _DENSE_CHAIN or len(taken) > self.states**2 / 10:
            return entries.row, entries.data, places, None
        sources, targets = np.divmod(taken, self.states)
        pattern = targets, np.searchsorted(sources, np.arange(self.states + 1))
        return entries.row, entries.data, slots, pattern

    def chain(self, policy: Floats) -> Matrix:
        """Return the Markov chain (X, X) of a `policy` (X, A). It is dense if that is quicker."""
        is_large = self.states > _DENSE_CHAIN and sparse.issparse(self.matrix)
        if is_large and np.count_nonzero(policy) < policy.size / 8:  # few rows are needed
            states, actions = np.nonzero(policy)
            places = states, actions * self.states + states
            choices = sparse.csr_array((policy[states, actions], places), self.matrix.shape[::-1])
            return choices @ self.matrix
        rows, probabilities, slots, pattern = self._entries
        weights = policy.T.ravel()[rows] * probabilities
        shape = self.states, self.states
        if pattern is None:
            return np.bincount(slots, weights, self.states**2).reshape(shape)
        return sparse.csr_array((np.bincount(slots, weights), *pattern), shape)

    def chain_of_actions(self, actions: Ints) -> Matrix:
        """Return the Markov chain (X, X) of a deterministic policy, `actions` (X,)."""
        rows = self.matrix[actions * self.states + np.arange(self.states)]
        return dense(rows) if self.states <= _DENSE_CHAIN else rows

    @cached_property
    def _sampler(self) -> RowSampler:
        return RowSampler(self.matrix)

    def sample(self, states: Ints, actions: Ints, uniforms: Floats) -> Ints:
        """Draw next states (n,) from `states` (n,), `actions` (n,) and `uniforms` in [0, 1)."""
        return self._sampler(actions * np.intp(self.states) + states, uniforms)

    def same_as(self, other: "Kernel") -> bool:
        """Return whether both hold the same probabilities in the same form."""
        return type(self.matrix) is type(other.matrix) and not (self.matrix != other.matrix).sum()


_cache: dict[tuple[object, ...], Kernel] = {}


def cached_kernel(transition: sparse.csr_array, states: int, actions: int, where: str) -> Kernel:
    """Return the kernel of a CSR matrix. The last small one is cached, keyed by its contents."""
    if transition.nnz > _CACHED_ENTRIES:
        return Kernel(transition, states, actions, where, None)
    arrays = transition.data, transition.indices, transition.indptr
    key = states, actions, transition.shape, *((a.dtype, a.tobytes()) for a in arrays)
    kernel = _cache.get(key)
    if kernel is None:
        _cache.clear()
        kernel = _cache[key] = Kernel(transition, states, actions, where, None)
    return kernel


def factorise(matrix: Matrix) -> Callable[..., Floats]:
    """The LU factors of a diagonally dominant `matrix`, as `solve(b, transposed=False)`."""
    if not isinstance(matrix, np.ndarray):
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        factors = sparse.linalg.splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
        return lambda b, transposed=False: factors.solve(b, "T" if transposed else "N")
    lapack = scipy.linalg.lapack
    lu, pivots, _ = lapack.dgetrf(matrix)
    return lambda b, transposed=False: lapack.dgetrs(lu, pivots, b, trans=int(transposed))[0]


def dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _diagonal(entries: Floats, like: Matrix) -> Matrix:
    return sparse.diags_array(entries) if sparse.issparse(like) else np.diag(entries)


def moves_of(chain: Matrix) -> Matrix:
    """The chain without its chances of staying."""
    return chain - _diagonal(chain.diagonal(), chain)


def outflow_of(moves: Matrix, leaving: Floats) -> Matrix:
    """(I - chain)', given the chances of `leaving` (X,), since 1 - p would lose a rare move."""
    return (_diagonal(leaving, moves) - moves).T


def discounted_values(chain: Matrix, rewards: Floats, discount: float) -> Floats:
    """Solve the Bellman equation V = rewards + discount * chain @ V."""
    return factorise(_diagonal(np.ones(len(rewards)), chain) - discount * chain)(rewards)


def implicit_step(chain: Matrix, start: Floats, duration: float) -> Floats:
    """The distribution after about `duration` steps of the chain, by the implicit Euler method."""
    moves = moves_of(chain)
    shares = factorise(outflow_of(moves, moves.sum(axis=1) + 1 / duration))(start).clip(0)
    return shares / shares.sum()


def difference(one: Matrix, other: Matrix) -> float:
    """The largest difference between two chains' rows, relative to the chance of leaving."""
    one, other = moves_of(one), moves_of(other)
    leaving = (one + other).sum(axis=1)
    return float((abs(one - other).sum(axis=1) / leaving.clip(1e-300)).max())
