"""Stationary games: no horizon, one policy, and the invariant distribution as the mean field.

Every table keeps a time axis, of length 1. This module gives the generic functions of `forward` and
`frozen` their stationary forms, so the algorithms that call them need no other change.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import Floats, warn
from mfg_envs.inputs.declared import declared
from mfg_envs.tabular.chains import difference, discounted_values, implicit_step, long_run_average
from mfg_envs.tabular.forward import induce, mean_field_of, policy_behind
from mfg_envs.tabular.frozen import FrozenGame, freeze
from mfg_envs.tabular.game import Game, Mask, require_stationary
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import Rules
from mfg_envs.tabular.settling import settle

# The mass that one step moves: from rounding alone, and from more than a game's float32 rounding.
_INVARIANT = 1e-13
_VISIBLE_CHATTER = 1e-6


class StationaryRules(Rules):
    """Its `horizon` is the length of a policy's time axis, which is 1."""

    kind = "stationary"

    def __init__(self, game: Game) -> None:
        super().__init__(game)
        require_stationary(self.discount, declared(game, "final_reward"))
        self.n_times = 1


class StationaryMeanField(MeanField):
    """Also holds the `policy` (N, 1, X, A), which in transient states leaves no trace otherwise."""

    def __init__(self, states: Floats, policy: Floats) -> None:
        super().__init__(states, states[..., None] * policy)
        self.policy = policy

    def __repr__(self) -> str:
        return (
            f"MeanField(populations={len(self.states)}, horizon=inf, states={self.states.shape[2]})"
        )


def _pushed(kernels: Sequence[Kernel], crowd: Floats) -> Floats:
    """The distributions (N, X) one step after the occupancy `crowd` (N, X, A)."""
    following = np.zeros(crowd.shape[:2])
    for kernel, own, total in zip(kernels, crowd, following, strict=True):
        kernel.push(own.T.ravel(), total)
    return following / following.sum(axis=1, keepdims=True)


class _PolicyDynamics:
    """The `Dynamics` of populations that follow a `policy` (N, X, A)."""

    def __init__(self, rules: Rules, policy: Floats) -> None:
        self._rules = rules
        self._policy = policy
        self._known: dict[bytes, list[Kernel]] = {}

    def _kernels(self, states: Floats) -> list[Kernel]:
        """The last few are kept, since the game may be slow to give them."""
        key = states.tobytes()
        kernels = self._known.pop(key, None)
        self._known[key] = kernels or self._rules.kernels_at(0, states[..., None] * self._policy)
        if len(self._known) > 4:
            del self._known[next(iter(self._known))]
        return self._known[key]

    def _chains(self, states: Floats) -> list[Any]:
        pairs = zip(self._kernels(states), self._policy, strict=True)
        return [kernel.chain(own) for kernel, own in pairs]

    def step(self, states: Floats, radius: float = 0) -> tuple[Floats, float]:
        following = _pushed(self._kernels(states), states[..., None] * self._policy)
        duration = radius / max(np.abs(following - states).sum(), 1e-14)
        if duration <= 1:
            return following, 1
        pairs = zip(self._chains(states), states, strict=True)
        return np.array([implicit_step(chain, own, duration) for chain, own in pairs]), duration

    def change(self, one: Floats, other: Floats) -> float:
        return max(map(difference, self._chains(one), self._chains(other)))

    def long_run_average(self, states: Floats) -> Floats:
        return np.array(list(map(long_run_average, self._chains(states), states)))


@induce.register
def _invariant(rules: StationaryRules, policy: Floats) -> MeanField:
    dynamics = _PolicyDynamics(rules, policy[:, 0])
    if rules.fixed_kernels is None:
        states = settle(rules.initial, dynamics)
    else:
        states = dynamics.long_run_average(rules.initial)
    return StationaryMeanField(states[:, None], policy)


@policy_behind.register
def _own_policy(mean_field: StationaryMeanField, allowed: Mask | None) -> Floats:
    return mean_field.policy


@mean_field_of.register
def _of_occupancy(
    rules: StationaryRules, states: Floats, occupancy: Floats, elsewhere: Callable[[], Floats]
) -> MeanField:
    mass = occupancy.sum(axis=-1, keepdims=True)
    return induce(rules, np.divide(occupancy, mass, out=elsewhere(), where=mass > 0))


class FrozenStationaryGame(FrozenGame):
    """A discounted Markov decision process, whose players start from the frozen mean field."""

    @property
    def starts(self) -> Floats:
        return self.mean_field.states[:, 0]

    def crowd_values(self) -> Floats:
        """If the mean field is invariant, each step pays the same."""
        occupancy = self.mean_field.occupancy
        following = _pushed([own[0] for own in self.kernels], occupancy[:, 0])
        movement = np.abs(following - self.starts).sum()
        if movement < _INVARIANT:
            return np.einsum("itxa,itxa->i", occupancy, self.rewards) / (1 - self.rules.discount)
        if movement > _VISIBLE_CHATTER:
            warn(
                "the population never quite settles: it chatters around one distribution, as it "
                "does where transitions jump with the mean field. Its time average is taken as the "
                "mean field, so regret may not reach 0"
            )
        policy = policy_behind(self.mean_field, self.rules.allowed)
        return np.array([self.value(own, i) for i, own in enumerate(policy)])

    def follow(self, policy: Floats, population: int, mass: float = 1.0) -> tuple[Floats, Floats]:
        chain = self.kernels[population][0].chain(policy[0])
        states = mass * long_run_average(chain, self.rules.initial[population])[None]
        return states, states[..., None] * policy

    def state_values(self, policy: Floats, population: int, discount: float) -> Floats:
        """Policy evaluation: the values (X,) of `policy` (1, X, A)."""
        rewards = np.einsum("xa,xa->x", policy[0], self.rewards[population, 0])
        return discounted_values(self.kernels[population][0].chain(policy[0]), rewards, discount)

    def value(self, policy: Floats, population: int) -> float:
        values = self.state_values(policy, population, self.rules.discount)
        return float(self.starts[population] @ values)


@freeze.register
def _freeze(rules: StationaryRules, mean_field: MeanField) -> FrozenGame:
    return FrozenStationaryGame(rules, mean_field)
