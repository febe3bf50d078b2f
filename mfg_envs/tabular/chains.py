"""Linear algebra of a Markov chain, whose transition matrix (X, X) is dense or sparse."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from mfg_envs.inputs.checks import Floats, Ints

# Inverse iteration shifts by this much. Parts of a chain that exchange less mass in a step than
# that count as separate.
_SHIFT = 1e-13
_INVERSE_ITERATIONS = 6


def _solver(matrix: Any) -> Callable[[Floats], Floats]:
    """Factorise a diagonally dominant `matrix`, which needs no pivoting, and return its solve."""
    from scipy.linalg import lapack  # slow to import
    from scipy.sparse.linalg import splu

    if sparse.issparse(matrix):
        options = {"SymmetricMode": True}
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
        return factors.solve
    solve = partial(lapack.dgetrs, *lapack.dgetrf(matrix)[:2])
    return lambda vector: solve(vector)[0]


def _diagonal(entries: Floats, like: Any) -> Any:
    return sparse.diags_array(entries) if sparse.issparse(like) else np.diag(entries)


def _moves(chain: Any) -> Any:
    """The chain without its chances of staying."""
    return chain - _diagonal(chain.diagonal(), chain)


def _outflow(moves: Any, shift: float) -> Any:
    """((1 + shift) I - chain)', summed from the moves, since 1 - p would lose a rare move."""
    return (_diagonal(moves.sum(axis=1) + shift, moves) - moves).T


def discounted_values(chain: Any, rewards: Floats, discount: float) -> Floats:
    """Solve the Bellman equation V = rewards + discount * chain @ V."""
    return _solver(_diagonal(np.ones(len(rewards)), chain) - discount * chain)(rewards)


def _closed_classes(chain: Any) -> Ints:
    """The number of each state's closed communicating class, or -1 if the state is transient."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    size = chain.shape[0]
    if sparse.issparse(chain):
        sources, targets = chain.nonzero()
    elif chain.all():
        return np.zeros(size, dtype=int)
    else:
        sources, targets = np.divmod(np.flatnonzero(chain), size)
    first_edges = np.searchsorted(sources, np.arange(size + 1))
    edges = sparse.csr_array((np.ones(len(sources)), targets, first_edges), chain.shape)
    count, labels = connected_components(edges, connection="strong")
    is_open = np.zeros(count, dtype=bool)
    is_open[labels[sources[labels[sources] != labels[targets]]]] = True
    return np.where(is_open[labels], -1, labels)


def long_run_average(chain: Any, start: Floats) -> Floats:
    """The invariant distribution that is the time average of the chain, from `start`.

    Each closed class gets the mass that it absorbs. Its own invariant distribution comes from
    inverse iteration, to which a period makes no difference.
    """
    classes = _closed_classes(chain)
    moves = _moves(chain)
    outflow = _outflow(moves, _SHIFT)
    solve = _solver(outflow)
    is_closed = classes >= 0
    labels = np.unique(classes[is_closed], return_inverse=True)[1]
    masses: Any = np.ones(1)
    if labels.max() > 0:
        transient = np.flatnonzero(~is_closed)
        arrivals = start.copy()
        if len(transient):
            exact = outflow - _diagonal(np.full(len(start), 0.999 * _SHIFT), chain)
            visits = _solver(exact[transient][:, transient])(start[transient])
            arrivals += visits @ moves[transient]
        masses = np.bincount(labels, arrivals[is_closed])
        masses /= masses.sum()
    shares = start
    for _ in range(_INVERSE_ITERATIONS):
        before = shares
        inside = solve(shares)[is_closed].clip(0)
        shares = np.zeros(len(start))
        shares[is_closed] = inside * (masses / np.bincount(labels, inside).clip(1e-300))[labels]
        if np.abs(shares - before).sum() < 1e-14:
            break
    return shares


def implicit_step(chain: Any, start: Floats, duration: float) -> Floats:
    """The distribution after about `duration` steps of the chain, by the implicit Euler method."""
    shares = _solver(_outflow(_moves(chain), 1 / duration))(start).clip(0)
    return shares / shares.sum()


def difference(one: Any, other: Any) -> float:
    """The largest difference between two chains' rows, relative to the chance of leaving."""
    one, other = _moves(one), _moves(other)
    leaving = (one + other).sum(axis=1)
    return float((abs(one - other).sum(axis=1) / leaving.clip(1e-300)).max())
