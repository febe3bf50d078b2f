"""What a policy is, and what the simulation asks of a particle game's strategies."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.observations import ParticleSpaces
from mfg_envs.particles.scenarios import PlayerStates
from mfg_envs.particles.spaces import Batch, Spaces

Memory = Any  # what a policy carries from step to step, in a form that only the policy knows
Step = tuple[np.ndarray, Memory]  # an action for each player, and the next memory


@runtime_checkable
class Policy(Protocol):
    """Anything with the `predict` method of Stable-Baselines3's models.

    To be kept in a run folder, a class of yours also needs `arrays()`, which returns a dict of
    NumPy arrays, and the class method `from_arrays(arrays)`, which builds the policy again.
    """

    def predict(
        self,
        observation: Batch,
        state: Memory = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> Step:
        """Return an action for each row of `observation`, in the game's units, and the next state.

        Args:
            observation: A batch of the env's observations.
            state: The policy's memory, as the last call returned it. It is None at first, and
                always for a policy without memory.
            episode_start: True for each player whose episode begins now.
            deterministic: Whether to take the likeliest action.
        """
        ...


class Strategy(ABC):
    """A policy that never changes, and that draws its random numbers from a given generator."""

    may_remember = False  # whether `act` may return a memory
    _rules: Spaces | None = None  # the game that `predict` acts in

    @abstractmethod
    def arrays(self) -> dict[str, np.ndarray]:
        """Return the strategy as plain arrays, which `from_arrays` reads."""

    @abstractmethod
    def require_fit(self, rules: Spaces) -> None:
        """Refuse a game with other observations or actions."""

    @abstractmethod
    def act_on(
        self,
        rules: Spaces,
        observations: Batch,
        rng: np.random.Generator,
        memory: Memory = None,
        episode_start: np.ndarray | None = None,
    ) -> Step:
        """Act on the env's `observations`. The actions lie within the game's space."""

    def act(
        self,
        rules: ParticleSpaces,
        t: int,
        players: PlayerStates,
        population: int,
        rng: np.random.Generator,
        memory: Memory = None,
    ) -> Step:
        """Act for `players` at time `t`. A subclass may have a quicker way than observing."""
        observations = rules.observe(t, players, population)
        return self.act_on(rules, observations, rng, memory, np.full(len(players), t == 0))

    def identity(self) -> list[np.ndarray]:
        """Return arrays that are equal for two copies of one strategy."""
        return list(self.arrays().values())

    def in_game(self, rules: Spaces) -> Self:
        """Return the same strategy, with a `predict` that acts in this game."""
        bound = copy.copy(self)
        vars(bound)["_rules"] = rules
        return bound

    def predict(
        self,
        observation: Batch,
        state: Memory = None,
        episode_start: np.ndarray | None = None,
        deterministic: bool = False,
    ) -> Step:
        """Act as a `Policy`. A stochastic strategy draws afresh, whatever `deterministic` says."""
        if self._rules is None:
            raise InputError(
                f"this {type(self).__name__} does not know its game's action space. Take it from "
                "an oracle's reply or from a result's policy, or call result.agent()"
            )
        batch, is_single = self._rules.checked_batch(observation)
        rng = np.random.default_rng(np.random.randint(2**31))  # noqa: NPY002  (as SB3 is seeded)
        actions, state = self.act_on(self._rules, batch, rng, state, episode_start)
        return actions[0, ...] if is_single else actions, state


@dataclass(frozen=True, eq=False, repr=False)
class Mixture:
    """One population's policy in a particle game. Each player draws a strategy at the start.

    Attributes:
        strategies: the uniform policy, and then those that the oracle found.
        weights: the probability of each.
    """

    strategies: list[Strategy]
    weights: Floats

    def __repr__(self) -> str:
        return f"Mixture(strategies={len(self.strategies)})"

    def in_game(self, rules: Spaces) -> Mixture:
        """Return the same mixture, whose strategies can `predict` in this game."""
        return Mixture([strategy.in_game(rules) for strategy in self.strategies], self.weights)


def pure(strategy: Strategy) -> Mixture:
    """Return the mixture that plays nothing but `strategy`."""
    return Mixture([strategy], np.ones(1))
