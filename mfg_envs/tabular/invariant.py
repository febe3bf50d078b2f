"""The invariant distribution of a Markov chain, however rarely it crosses between its parts.

An ordinary linear solve subtracts nearly equal numbers, and so loses any crossing that is rarer
than rounding. The elimination of Grassmann, Taksar and Heyman (GTH, 1985) never subtracts, but it
is slow on a large chain. So the chain is first *censored*: it is watched only while it is in a few
kept states. That takes one linear solve, which is accurate if a kept state is always near.

`moves` (X, X), dense or sparse, is a chain without its diagonal. Its rows need not sum to one.
"""

import numpy as np
from scipy import sparse

from mfg_envs.tabular.kernel import Matrix, dense, factorise, moves_of, outflow_of
from mfg_envs.validation import Floats, InputError, Ints, require_memory, warn

_FIRST_KEPT = 4
_MOST_MOVES = 1e6  # expected from any state to a kept one; this many times rounding is the error
_SHIFT = 1e-14  # of the diagonal, relative, which keeps the system regular if none is near
_LEAST_RATE = 1e-280  # below which a rate may have lost terms that underflowed
_RESTART_RATE = 1e-260
_MOST_RESIDUAL = 1e-9


def long_run_average(chain: Matrix, start: Floats) -> Floats:
    """The invariant distribution that is the time average of `chain` (X, X), from `start` (X,)."""
    moves = moves_of(chain)
    try:
        shares = _by_class(moves, start, _closed_classes(chain))
    except FloatingPointError:
        warn(
            "under a policy that was tried, players cross between parts of the states at a rate "
            f"below {_LEAST_RATE:g}. Such parts count as separate, so the mean field depends on "
            "the initial distribution"
        )
        shares = _invariant(_restarting(moves, np.full(len(start), _RESTART_RATE), start))[1:]
    residual = np.abs(shares @ chain - shares).sum() + abs(shares.sum() - 1)
    if not residual <= _MOST_RESIDUAL:
        raise InputError(
            f"the invariant distribution of a policy could not be found: its error is {residual:g}"
        )
    return shares


def _by_class(moves: Matrix, start: Floats, classes: Ints) -> Floats:
    """Each closed class gets the mass that it absorbs, spread by its own invariant distribution."""
    closed = np.flatnonzero(classes >= 0)
    masses = _absorbed(moves, start, classes) if classes.max() > 0 else np.ones(1)
    shares = np.zeros(len(start))
    shares[closed] = masses[classes[closed]]
    sizes = np.bincount(classes[closed])
    for label in np.flatnonzero((sizes > 1) & (masses > 0)):
        members = np.flatnonzero(classes == label)
        shares[members] *= _invariant(_block(moves, members, members))
    return shares


def _block(moves: Matrix, rows: Ints, columns: Ints) -> Matrix:
    """The entries at the sorted `rows` and `columns`."""
    if len(rows) == len(columns) == moves.shape[0]:
        return moves
    return moves[rows][:, columns]


def _closed_classes(chain: Matrix) -> Ints:
    """The number, from 0, of each state's closed communicating class; -1 if it is transient."""
    size = chain.shape[0]
    if sparse.issparse(chain):
        sources, targets = chain.nonzero()
    elif chain.all():
        return np.zeros(size, dtype=int)
    else:
        sources, targets = np.divmod(np.flatnonzero(chain), size)
    first_edges = np.searchsorted(sources, np.arange(size + 1))
    edges = sparse.csr_array((np.ones(len(sources)), targets, first_edges), chain.shape)
    count, labels = sparse.csgraph.connected_components(edges, connection="strong")
    is_closed = np.ones(count, dtype=bool)
    is_closed[labels[sources[labels[sources] != labels[targets]]]] = False
    return np.where(is_closed, np.cumsum(is_closed) - 1, -1)[labels]


def _restarting(moves: Matrix, rates: Floats, start: Floats) -> Matrix:
    """The chain with a new first state, which players enter at `rates` and leave for `start`."""
    return sparse.block_array([[None, start[None]], [rates[:, None], moves]], format="csr")


def _absorbed(moves: Matrix, start: Floats, classes: Ints) -> Floats:
    """The share of the players from `start` who end in each closed class.

    If absorbed players started afresh, it would be the class's share of the long-run flow.
    """
    closed = np.flatnonzero(classes >= 0)
    transient = np.flatnonzero(classes < 0)
    arrivals = start[closed]
    if mass := start[transient].sum():
        exits = _block(moves, transient, closed)
        inner = _block(moves, transient, transient)
        shares = _invariant(_restarting(inner, exits.sum(axis=1), start[transient] / mass))
        flows = shares[1:] @ exits
        if flows.sum() < _LEAST_RATE:
            raise FloatingPointError
        arrivals = arrivals + mass * flows / flows.sum()
    return np.bincount(classes[closed], arrivals) / arrivals.sum()


def _invariant(moves: Matrix) -> Floats:
    """The invariant distribution (X,) of a chain that has one closed class.

    States are kept in rounds. Each round samples more of them, where players linger before they
    reach a state that is kept already.
    """
    size = moves.shape[0]
    leaving = moves.sum(axis=1)
    kept = np.flatnonzero(leaving < _LEAST_RATE)
    visits = np.ones(size)
    while True:
        count = max(len(kept), _FIRST_KEPT)
        quantiles = (np.arange(count) + 0.5) / count * visits.sum()
        kept = np.union1d(kept, np.searchsorted(visits.cumsum(), quantiles))
        others = np.setdiff1d(np.arange(size), kept, assume_unique=True)
        if not len(others):
            return _eliminate(dense(moves))
        shift = _SHIFT * leaving[others]
        solve = factorise(outflow_of(_block(moves, others, others), leaving[others] + shift))
        if np.abs(solve(leaving[others], transposed=True)).max() <= _MOST_MOVES:
            break
        require_memory(64 * size * len(kept), f"a chain of {size:,} states with so many wells")
        visits = np.zeros(size)
        visits[others] = np.nan_to_num(solve(np.ones(len(others))) * leaving[others]).clip(1, 1e30)

    from_kept = dense(moves[kept])
    # (others, kept): the time spent in each other state, for each unit of time in a kept one.
    times = solve(from_kept[:, others].T)
    times += solve(shift[:, None] * times)  # iterative refinement, which undoes the shift
    shares = np.empty(size)
    shares[kept] = _eliminate(from_kept[:, kept] + times.T @ moves[:, kept][others])
    shares[others] = times @ shares[kept]
    return shares / shares.sum()


def _eliminate(moves: Floats) -> Floats:
    """The invariant distribution by GTH elimination. The diagonal of `moves` is ignored.

    The state that players leave soonest goes first, so a state that holds no mass does no harm.

    Raises:
        FloatingPointError: the answer rests on a rate that may have underflowed.
    """
    rates = moves.copy()
    is_left = np.ones(len(rates), dtype=bool)
    steps = []
    for _ in range(len(rates) - 1):
        np.fill_diagonal(rates, 0)
        leaving = rates.sum(axis=1)
        state = leaving.argmax()
        if leaving[state] < _LEAST_RATE:
            raise FloatingPointError
        ratios = rates[:, state] / leaving[state]
        rates += np.outer(ratios, rates[state])
        rates[state] = rates[:, state] = is_left[state] = 0
        steps.append((state, ratios))
    shares = is_left.astype(float)
    for state, ratios in reversed(steps):
        shares[state] = shares @ ratios
    return shares / shares.sum()
