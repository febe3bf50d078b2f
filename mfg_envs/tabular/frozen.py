"""A game against a frozen mean field: an ordinary Markov decision process for each population."""

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError, distributions, floats, whole
from mfg_envs.tabular.forward import follow, induce
from mfg_envs.tabular.game import Game
from mfg_envs.tabular.grid_game import GridGame
from mfg_envs.tabular.mean_field import DeferredMeanField, MeanField


class FrozenGame:
    """The rewards and transitions that a crowd implies.

    Attributes:
        rewards: (N, T, X, A).
        kernels: by population, then by time.
    """

    def __init__(self, game: Game, mean_field: MeanField) -> None:
        self.game, self.mean_field = game, mean_field
        self.rewards = game._mfg.rewards(mean_field)
        self.kernels = list(zip(*game._mfg.kernels(mean_field), strict=True))

    def value(self, policy: Floats, population: int) -> float:
        """u(s, mu): what one player earns with `policy`, (T, X, A)."""
        _, occupancy = follow(self.game.initial[population], self.kernels[population], policy)
        return float((occupancy * self.rewards[population]).sum())


def checked_population(game: Game, population: object) -> int:
    """`population` as an index into the game's populations."""
    return whole(population, "population", 0, game.n_populations - 1)


def checked_policy(game: Game, policy: object) -> Floats:
    """`policy` as (N, T, X, A). With one population, (T, X, A) will do."""
    array = floats(policy, "the policy")
    if game.n_populations == 1 and array.shape == game.policy_shape[1:]:
        array = array[None]
    axes = dict(zip(("population", "time", "state", "action"), game.policy_shape, strict=True))
    return distributions(array, "the policy", axes)


def checked_mean_field(game: Game, given: object) -> MeanField:
    """A checked copy of a `MeanField` or an array of states; for None, the uniform policy's."""
    if given is None:
        return induce(game, game.uniform_policy())
    populations, horizon, n_states, actions = game.policy_shape
    states = floats(given.states if isinstance(given, MeanField) else given, "the mean field")
    if populations == 1 and states.shape == (horizon + 1, n_states):
        states = states[None]
    axes = {"population": populations, "time": horizon + 1, "state": n_states}
    states = distributions(states, "the mean field", axes)
    if not isinstance(given, MeanField):
        return _from_states(game, states)
    if isinstance(given, DeferredMeanField) and isinstance(game, GridGame):
        return DeferredMeanField(states, lambda: given.occupancy)  # ours, and the game never asks
    name = "the mean field's occupancy"
    occupancy = floats(given.occupancy, name)
    if occupancy.shape != game.policy_shape:
        raise InputError(f"{name} has shape {occupancy.shape}; expected {game.policy_shape}")
    axes = {"population": populations, "time": horizon, "state-action pair": n_states * actions}
    flat = distributions(occupancy.reshape(populations, horizon, -1), name, axes)
    occupancy = flat.reshape(game.policy_shape)
    if not np.allclose(occupancy.sum(axis=-1), states[:, :-1], rtol=0, atol=1e-5):
        raise InputError(f"{name}, summed over actions, differs from its states")
    return MeanField(states, occupancy)


def _from_states(game: Game, states: Floats) -> MeanField:
    """Fill in the crowd's actions, unless it shows that the game cares about them."""
    even = MeanField(states, states[:, :-1, :, None] * game.uniform_policy())
    if isinstance(game, GridGame):
        return even
    policy = np.random.default_rng(0).dirichlet(np.ones(game.n_actions), game.policy_shape[:3])
    one = FrozenGame(game, even)
    other = FrozenGame(game, MeanField(states, states[:, :-1, :, None] * policy))
    pairs = zip(sum(one.kernels, ()), sum(other.kernels, ()), strict=True)
    if not np.allclose(one.rewards, other.rewards, rtol=1e-9, atol=1e-9) or any(
        abs(a.matrix - b.matrix).max() > 1e-9 for a, b in pairs
    ):
        raise InputError("this game depends on the crowd's actions: give a MeanField, not states")
    return even
