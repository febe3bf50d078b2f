"""Playing a network that observes the population, from many starts.

A *start* is an initial distribution for each population, (N, X). In closed loop, the network's
policy at each time follows from the distributions that its earlier actions have led to.
"""

import copy
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.core.policy import Network
from mfg_envs.core.task import Observations
from mfg_envs.declared import checked_function
from mfg_envs.names import load_plugin
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import FrozenGame
from mfg_envs.tabular.game import mean_field_under
from mfg_envs.tabular.population import PopulationObserver, checked_start
from mfg_envs.validation import Floats, InputError, Ints, floats

Initial = Callable[[np.random.Generator], ArrayLike] | ArrayLike | None
_HELD_OUT = 64
_HELD_OUT_SHARE = 0.2  # of the different starts, if there are few
_FIRST_DRAWS = 640
_BUMPS = 2
_MOST_NUMBERS = 2**22  # in the observations and policies of the starts that go together


def random_start(game: CheckedGame, rng: np.random.Generator) -> Floats:
    """Draw bumps of random place, width and mass on the grid, or else a Dirichlet distribution."""
    if game.grid is None:
        return rng.dirichlet(np.ones(game.n_states), game.n_populations)
    shape = game.n_populations, _BUMPS
    distances = game.grid.all_distances[rng.choice(game.grid.open_cells, shape)]
    farthest = distances[np.isfinite(distances)].max()
    widths = 0.5 + rng.random(shape) * farthest / 4
    bumps = np.exp(-0.5 * (distances / widths[..., None]) ** 2)
    masses = rng.dirichlet(np.ones(_BUMPS), game.n_populations)
    return np.einsum("ib,ibx->ix", masses / bumps.sum(axis=-1), bumps)


class Starts:
    """The starts of training, and those that are held out. The latter are the same for any seed.

    Args:
        initial: A function `f(rng)` that draws a start, its name, or an array (K, N, X) of them.

    Attributes:
        held_out: (K, N, X): 64 starts, or a fifth of those that differ.
    """

    def __init__(self, game: CheckedGame, initial: Initial) -> None:
        self._game = game
        self._initial: Callable[[np.random.Generator], ArrayLike] = partial(random_start, game)
        initial = load_plugin(initial) if isinstance(initial, str) else initial
        if callable(initial):
            checked_function(initial, "initial(rng)")
            self._initial = initial
        elif initial is not None:
            self._initial = partial(_one_of, _checked_starts(game, initial))
        drawn = self._first_draws(_FIRST_DRAWS)
        if not np.array_equal(drawn[:10], self._first_draws(10)):
            raise InputError("initial must draw only with the generator that it is given")
        distinct = list({start.tobytes(): start for start in drawn}.values())
        if len(distinct) < 2:
            raise InputError("initial must give at least two different starts: one is held out")
        count = min(math.ceil(_HELD_OUT_SHARE * len(distinct)), _HELD_OUT)
        self.held_out = np.array(distinct[-count:])  # the last to be drawn, so no common one
        self._are_held_out = {start.tobytes() for start in self.held_out}

    def _draw(self, rng: np.random.Generator) -> Floats:
        return checked_start(self._game, self._initial(rng), "a start that initial drew")

    def _first_draws(self, count: int) -> list[Floats]:
        rng = np.random.default_rng(0)
        return [self._draw(rng) for _ in range(count)]

    def for_training(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw (count, N, X), none of which is held out."""
        starts: list[Floats] = []
        while len(starts) < count:
            if (start := self._draw(rng)).tobytes() not in self._are_held_out:
                starts.append(start)
        return np.array(starts)


def _checked_starts(game: CheckedGame, given: ArrayLike) -> Floats:
    starts = floats(given, "initial")
    if starts.ndim < 2 + (game.n_populations > 1) or not len(starts):
        expected = f"(K, {game.n_populations}, {game.n_states}): (start, population, state)"
        raise InputError(f"initial has shape {starts.shape}; expected {expected}")
    return np.array([checked_start(game, s, f"initial[{k}]") for k, s in enumerate(starts)])


def _one_of(starts: Floats, rng: np.random.Generator) -> Floats:
    return starts[rng.integers(len(starts))]


class ClosedLoop:
    """The forward equation of a game, under a network that takes the observation `population`."""

    def __init__(self, game: CheckedGame) -> None:
        self.game = game
        self.observer = PopulationObserver(game)
        self.n_inputs = self.observer.size + (0 if game.allowed is None else game.n_actions)
        self._cells = game.grid.open_cells if game.grid else np.arange(game.n_states)

    def observe(
        self, t: int, shares: Floats, crowds: Ints, populations: Ints, states: Ints
    ) -> Observations:
        """Return what the `observer` does, and then any action mask, as the env has it."""
        observations = self.observer(t, shares, crowds, populations, states)
        if self.game.allowed is None:
            return observations
        return np.hstack([observations, self.game.allowed[populations, t, states]])

    def uniform_network(self) -> Network:
        """Return a network that plays every allowed action alike."""
        shapes = (1, self.n_inputs), (self.game.n_actions, 1)
        layers = [(np.zeros(shape), np.zeros(shape[0])) for shape in shapes]
        return Network(layers, output="softmax")

    def _policy_at(self, network: Network, t: int, shares: Floats) -> Floats:
        """Return the probabilities (K, N, X, A), given the distributions (K, N, X) at time `t`."""
        shape = *shares.shape[:2], len(self._cells)
        crowds, populations, cells = np.indices(shape).reshape(3, -1)
        players = crowds, populations, self._cells[cells]
        logits = np.zeros((*shares.shape, self.game.n_actions))
        logits[players] = network(self.observe(t, shares, *players))
        if self.game.allowed is not None:
            logits[:, ~self.game.allowed[:, t]] = -np.inf
        weights = np.exp(logits - logits.max(axis=-1, keepdims=True))
        return weights / weights.sum(axis=-1, keepdims=True)

    def play(self, network: Network, starts: Floats) -> Iterator[FrozenGame]:
        """Play from each of the `starts` (K, N, X), and freeze the mean fields that result.

        Each frozen game begins at its start, and has the network's `policy` in every state.
        """
        size = starts[0].size * (self.n_inputs + self.game.horizon * self.game.n_actions)
        together = max(_MOST_NUMBERS // size, 1)
        for first in range(0, len(starts), together):
            yield from map(self._frozen, *self._forward(network, starts[first : first + together]))

    def _forward(self, network: Network, starts: Floats) -> tuple[Floats, Floats]:
        """Return the distributions (K, N, T+1, X) and the policies (K, N, T, X, A)."""
        game = self.game
        policies = np.zeros((len(starts), *game.policy_shape))
        states = np.zeros((len(starts), game.n_populations, game.n_times, game.n_states))
        states[:, :, 0] = starts
        for t in range(game.horizon):
            policies[:, :, t] = self._policy_at(network, t, states[:, :, t])
            for k, crowd in enumerate(states[:, :, t, :, None] * policies[:, :, t]):
                for i, kernel in enumerate(game.kernels_at(t, crowd)):
                    kernel.push(crowd[i].T.ravel(), states[k, i, t + 1])
        return states, policies

    def _frozen(self, states: Floats, policy: Floats) -> FrozenGame:
        game = copy.copy(self.game)
        game.initial = states[:, 0]
        frozen = FrozenGame(game, mean_field_under(states, policy))
        frozen.policy = policy
        return frozen
