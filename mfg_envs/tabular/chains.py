"""Linear algebra of a Markov chain, whose transition matrix (X, X) is dense or sparse."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mfg_envs.inputs.checks import Floats

Matrix: TypeAlias = Floats | sparse.sparray


def factorise(matrix: Matrix) -> Callable[..., Floats]:
    """The LU factors of a diagonally dominant `matrix`, as `solve(b, transposed=False)`."""
    from scipy.linalg import lapack  # slow to import
    from scipy.sparse.linalg import splu

    if not isinstance(matrix, np.ndarray):
        options = {"SymmetricMode": True}
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return lambda b, transposed=False: factors.solve(b, "T" if transposed else "N")
    lu, pivots, _ = lapack.dgetrf(matrix)
    return lambda b, transposed=False: lapack.dgetrs(lu, pivots, b, trans=int(transposed))[0]


def dense(matrix: Matrix) -> Floats:
    """A dense or sparse `matrix` as an array."""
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
