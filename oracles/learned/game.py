"""Learned models as an ordinary tabular game, and the exact oracle's replies in that game."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from mfg_envs import Game, MeanField
from mfg_envs.core.crowd import Crowd, RemainingCrowd
from mfg_envs.core.policy import Mixture, Policy, Strategy
from mfg_envs.declared import declared
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.steps import features_of
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import FrozenGame, checked_policy, induce, policy_of
from mfg_envs.validation import Floats, Ints
from oracles.exact import action_values
from oracles.learned.model import Model
from oracles.learned.states import TablePolicy

_STEP_SIZE = 0.5  # of mirror descent
_RANGE = 1000  # of the advantages in a greedy strategy's table, which suits float16
_NEGLIGIBLE = 1e-4  # a strategy's weight


def _constant(rows: Ints, columns: Ints, entries: Floats, shape: tuple) -> sparse.csr_array:
    matrix = sparse.csr_array((entries, (rows, columns)), shape)
    matrix.data.flags.writeable = False  # so that it is checked only once
    return matrix


class _Population:
    """What one model knows now, in tables of the game's `shape` (X, A), which may be larger."""

    def __init__(self, model: Model, shape: tuple[int, int]) -> None:
        self.index = model.population
        self.states = model.states
        self.time_limit = model.time_limit
        tried = (model.counts() > 0) & model.allowed()
        self.own = np.s_[: tried.shape[0], : tried.shape[1]]
        self.tried = np.zeros(shape, dtype=bool)
        self.tried[self.own] = tried
        self.is_untried = self.tried.sum(axis=1) == 0
        self.initial = np.pad(model.starts / model.starts.sum(), (0, shape[0] - len(tried)))

        numbers = np.arange(self.tried.size).reshape(shape)
        renumbered = numbers[self.own].ravel()
        moves = model.transitions().tocoo()
        untried = np.setdiff1d(numbers, renumbered[moves.row])  # which stay in place
        rows = np.append(renumbered[moves.row], untried)
        entries = np.append(moves.data, np.ones(len(untried)))
        size = numbers.size, shape[0]
        self.transition = _constant(rows, np.append(moves.col, untried // shape[1]), entries, size)
        self.ending = _constant(rows, 0 * rows, entries, size)

        pairs, counts, steps = model.sample()
        self.pairs = renumbered[pairs]
        self.shares = counts / np.bincount(pairs, counts)[pairs]
        features = features_of(model.game.populations[self.index], steps)
        self.steps = features, steps["action"].copy(), steps["reward"].copy()

    def policy(self, table: Floats, is_greedy: bool = False) -> TablePolicy:
        """Return the strategy of a `table` (T, X, A). It is uniform where nothing was tried."""
        table = np.where(self.is_untried[:, None], 1, table)
        return TablePolicy(self.states, table[:, self.own[0], self.own[1]], is_greedy)


class LearnedGame(Game):
    """The tabular game that `egta.learn_game` makes of an `EnvGame`'s steps.

    State 0 holds the players who have finished. Each other state is a distinct observation, or a
    cluster of real-valued ones. An action that was never tried in a state is forbidden there. If
    none was tried, a player stays in that state, and earns the least reward of any state.

    Attributes:
        coverage: The share of the actions, in the states that were seen, that have been tried. With
            several populations, it is the least of their shares.
        observations: For each population, the flattened observation of each state after state 0.
        actions: For each population, the env's action that each action stands for.
    """

    def __init__(self, models: Sequence[Model]) -> None:
        self._game = game = models[0].game
        shape = max(len(m.states) for m in models), max(len(m.actions) for m in models)
        self._populations = [_Population(model, shape) for model in models]
        self.coverage = min(model.coverage for model in models)
        self.observations = [model.states.points for model in models]
        self.actions = [model.actions for model in models]
        allowed = np.array([population.tried for population in self._populations])
        allowed[:, :, 0] |= ~allowed.any(axis=2)
        is_whole = len(models) == game.n_populations
        names = declared(game.definition, "action_names", ())
        super().__init__(
            horizon=game.horizon,
            initial=[population.initial for population in self._populations],
            n_actions=shape[1],
            discount=game.discount,
            allowed=np.broadcast_to(allowed[:, None], (len(models), game.horizon, *shape)),
            population_names=declared(game.definition, "population_names") if is_whole else None,
            action_names=names if len(names) == shape[1] else None,
            outcomes=self._outcomes if declared(game.definition, "outcomes") else None,
        )

    def _crowd(self, t: int, occupancy: Floats) -> Crowd:
        """Return the recorded players of each pair, weighted by its `occupancy` (N, X, A)."""
        populations = self._populations
        features, actions, _ = zip(*(each.steps for each in populations), strict=True)
        weights = [
            table.ravel()[each.pairs] * each.shares
            for each, table in zip(populations, occupancy, strict=True)
        ]
        return RemainingCrowd(features, actions, weights)

    def _outcomes(self, t: int, occupancy: Floats) -> Mapping[str, ArrayLike]:
        crowd = self._crowd(t, occupancy)
        vars(crowd)["mean_of_nobody"] = np.nan
        return declared(self._game.definition, "outcomes")(t, crowd)

    def reward(self, t: int, crowd: Floats, population: int) -> Floats:
        own = self._populations[population]
        steps = [array.copy() for array in own.steps]
        crowd_at = partial(self._crowd, occupancy=crowd)
        paid = self._game.reward(t, steps, crowd_at, own.index)
        means: np.ndarray = np.bincount(own.pairs, own.shares * paid, own.tried.size)
        table = means.reshape(own.tried.shape)
        table[own.is_untried] = table.min()
        table[0] = 0
        return table

    def transition(self, t: int, crowd: Floats, population: int) -> sparse.csr_array:
        own = self._populations[population]
        is_cut_off = own.time_limit <= t + 1 < self.horizon
        return own.ending if is_cut_off else own.transition

    def env_policy(self, policy: ArrayLike) -> list[Policy]:
        """Turn a table (N, T, X, A), or a result, into a policy for each population of the env.

        On an observation that the model has never seen, a policy acts uniformly at random.
        """
        tables = checked_policy(CheckedGame(self), getattr(policy, "policy", policy))
        return [
            own.policy(table).in_game(self._game.spaces_of(own.index))
            for own, table in zip(self._populations, tables, strict=True)
        ]


class _FrozenModel(LearnedGame):
    """One population's model, whose rewards read the `crowd` of each time, and not its own."""

    def __init__(self, model: Model, crowd: Callable[[int], Crowd]) -> None:
        super().__init__([model])
        self._frozen_crowd = crowd

    def _crowd(self, t: int, occupancy: Floats) -> Crowd:
        return self._frozen_crowd(t)


class ModelledGame(FrozenEnvGame):
    """A run's frozen game, with each population's `models` and `mixtures`, for the planner."""

    models: Sequence[Model]
    mixtures: Sequence[Mixture]


def plan(
    model: Model, crowd: Callable[[int], Crowd], mixture: Mixture | None = None
) -> list[Strategy]:
    """Return the model's best response to a frozen mean field, and then any soft strategy.

    Args:
        crowd: Gives the mean field at each time.
        mixture: The population's own policy, from which the soft strategy takes a step.
    """
    definition = _FrozenModel(model, crowd)
    (own,) = definition._populations
    game = CheckedGame(definition)
    frozen = FrozenGame(game, _mean_field(game, own, mixture))
    q = action_values(frozen, 0)
    losses = q.max(axis=-1, keepdims=True) - q
    worst = losses.max(where=own.tried, initial=1e-300)
    strategies = [own.policy(-_RANGE * (losses / worst).clip(max=1), is_greedy=True)]
    if mixture is not None:
        strategies.append(own.policy(_soft_policy(frozen)))
    return [strategy.in_game(model.spaces) for strategy in strategies]


def _soft_policy(frozen: FrozenGame) -> Floats:
    """Take a step of mirror descent from the population's policy, and return (T, X, A).

    The step is measured in the spread of the advantages that the population itself meets. So it
    does not shrink for the sake of ruinous actions that nobody takes any longer.
    """
    policy = frozen.policy[0]
    q = action_values(frozen, 0, policy)
    advantages = q - (policy * q).sum(axis=-1, keepdims=True)
    playing = frozen.mean_field.occupancy[0, :, 1:]
    spread = np.sqrt((playing * advantages[:, 1:] ** 2).sum() / playing.sum()) or 1
    logits = np.where(policy > 0, _STEP_SIZE * advantages / spread, -np.inf)
    return policy_of(policy * np.exp(logits - logits.max(axis=-1, keepdims=True)), None)


def _mean_field(game: CheckedGame, own: _Population, mixture: Mixture | None) -> MeanField:
    """Return the mixture's distributions in the model. A network counts as the uniform policy."""
    uniform = game.uniform_policy()
    if mixture is None:
        return induce(game, uniform)
    occupancy = np.zeros(game.policy_shape)
    for strategy, weight in zip(mixture.strategies, mixture.weights, strict=True):
        if weight < _NEGLIGIBLE:
            continue
        policy = uniform.copy()
        if isinstance(strategy, TablePolicy):
            times = np.arange(game.horizon)[:, None]
            policy[0, :, 1:] *= strategy.probabilities(times, own.states.points)
        occupancy += weight * induce(game, policy_of(policy, game.allowed)).occupancy
    return induce(game, policy_of(occupancy, game.allowed))
