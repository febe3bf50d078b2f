"""A game against a frozen mean field: an ordinary Markov decision process for each population."""

import copy
from functools import cached_property, singledispatch

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError, distributions, floats, locate
from mfg_envs.tabular.forward import follow, induce, policy_behind
from mfg_envs.tabular.game import Mask
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import CheckedGame

_AXES = ("population", "time", "state", "action")
_MEAN_FIELD_ERROR = 1e-6


class FrozenGame:
    """The rewards and transitions that a mean field implies.

    Attributes:
        rewards: The undiscounted rewards, (N, T, X, A).
        final: The undiscounted final rewards, (N, X).
        kernels: The transition kernels, by population and then by time.
    """

    def __init__(self, rules: CheckedGame, mean_field: MeanField) -> None:
        self.rules = rules
        self.mean_field = mean_field
        self.rewards = rules.rewards(mean_field)
        self.final = rules.final_rewards(mean_field.states[:, -1])
        by_time = rules.fixed_kernels or [
            rules.kernels_at(t, mean_field.occupancy[:, t]) for t in range(rules.horizon)
        ]
        self.kernels = list(zip(*by_time, strict=True))

    @cached_property
    def policy(self) -> Floats:
        """The policy (N, T, X, A) behind the mean field."""
        return policy_behind(self.mean_field, self.rules.allowed)

    @property
    def starts(self) -> Floats:
        """The distributions (N, X) from which a player's return is measured."""
        return self.rules.initial

    def follow(self, policy: Floats, population: int, mass: float = 1.0) -> tuple[Floats, Floats]:
        """Return the states and the occupancy of a `mass` of players who follow `policy`."""
        return follow(mass * self.rules.initial[population], self.kernels[population], policy)

    def discounted_rewards(self) -> Floats:
        """Return the rewards (N, T, X, A), discounted to time 0."""
        discounts = self.rules.discounts[:-1, None, None]
        return self.rewards * discounts if self.rules.discount < 1 else self.rewards

    def crowd_values(self) -> Floats:
        """Return the expected return of each population's own players, (N,)."""
        values = np.einsum("itxa,itxa->i", self.mean_field.occupancy, self.discounted_rewards())
        if self.rules.has_final_reward:
            final = (self.mean_field.states[:, -1] * self.final).sum(axis=1)
            values += self.rules.discounts[-1] * final
        return values

    def value(self, policy: Floats, population: int) -> float:
        """Return u(s, mu), the expected return of one player who follows `policy`, (T, X, A)."""
        rules = self.rules
        states, occupancy = self.follow(policy, population)
        final = rules.discounts[-1] * (states[-1] @ self.final[population])
        return float((occupancy * self.discounted_rewards()[population]).sum() + final)

    def rounding(self) -> float:
        """A bound on how far rounding may move a step's reward, on any machine.

        It follows the spread of the rewards. Their distance from zero counts only as far as
        floating point needs. At an equilibrium all rewards may be equal, so it also counts how they
        respond to a small error in the mean field.
        """
        rules = self.rules
        occupancy = self.mean_field.occupancy
        last_states = self.mean_field.states[:, -1]
        moved = _perturbed(occupancy, (2, 3))
        states = self.mean_field.states.copy()
        states[:, : rules.horizon] = moved.sum(axis=-1)
        rewards = rules.rewards(MeanField(states, moved))
        final = rules.final_rewards(_perturbed(last_states, (1,)))
        precision = max(1e-12, 100 * rules.rounding)
        return max(
            _rounding(self.rewards, rewards, occupancy, (2, 3), precision),
            _rounding(self.final, final, last_states, (1,), precision),
        )

    def return_rounding(self) -> float:
        """A bound on how far rounding may move a whole return."""
        return self.rounding() * float(self.rules.discounts.sum())


def _perturbed(shares: Floats, axes: tuple[int, ...]) -> Floats:
    """Distributions over the `axes`, with a small relative error in each of their `shares`."""
    moved = shares * np.random.default_rng(0).normal(1, _MEAN_FIELD_ERROR, shares.shape)
    return moved / moved.sum(axis=axes, keepdims=True)


def _rounding(
    rewards: Floats, moved: Floats, shares: Floats, axes: tuple[int, ...], precision: float
) -> float:
    """The errors in the `rewards` themselves, in their weights, and in their last digits."""
    means = (shares * rewards).sum(axis=axes, keepdims=True)
    spread = (shares * np.abs(rewards - means)).sum(axis=axes).max()
    # Rounding is far smaller than our error, which may also have crossed a jump in the rewards.
    response = 1e-4 * np.abs(moved - rewards).max()
    return float(response + _MEAN_FIELD_ERROR * spread + precision * np.abs(means).max())


@singledispatch
def freeze(rules: CheckedGame, mean_field: MeanField) -> FrozenGame:
    """Return the game against `mean_field`."""
    return FrozenGame(rules, mean_field)


def require_allowed(array: Floats, allowed: Mask | None, name: str) -> None:
    """Refuse weight on a forbidden action. `array` is (N, T, X, A), or one population's part."""
    if allowed is not None and ((array > 0) & ~allowed).any():
        place = locate((array > 0) & ~allowed, _AXES[-array.ndim :])
        raise InputError(f"{name} puts weight on a forbidden action at {place}")


def _distributions(value: object, name: str, axes: dict[str, int]) -> Floats:
    """Check distributions whose first axis, the population, may be left out if it has length 1."""
    array = floats(value, name)
    if (1, *array.shape) == tuple(axes.values()):
        array = array[None]
    return distributions(array, name, axes)


def checked_policy(rules: CheckedGame, policy: object) -> Floats:
    """Check `policy`, and return it as (N, T, X, A). With one population, it may be (T, X, A)."""
    array = _distributions(policy, "the policy", dict(zip(_AXES, rules.policy_shape, strict=True)))
    require_allowed(array, rules.allowed, "the policy")
    return array


def checked_mean_field(rules: CheckedGame, given: object) -> MeanField:
    """Return a checked copy of a `MeanField` or of states. None means the uniform policy's."""
    if given is None:
        return induce(rules, rules.uniform_policy())
    populations, horizon, n_states, actions = rules.policy_shape
    states = _distributions(
        given.states if isinstance(given, MeanField) else given,
        "the mean field",
        {"population": populations, "time": rules.n_times, "state": n_states},
    )
    if not isinstance(given, MeanField):
        return _from_states(rules, states)
    name = "the mean field's occupancy"
    occupancy = floats(given.occupancy, name)
    if occupancy.shape != rules.policy_shape:
        raise InputError(f"{name} has shape {occupancy.shape}; expected {rules.policy_shape}")
    axes = {"population": populations, "time": horizon, "state-action pair": n_states * actions}
    flat = distributions(occupancy.reshape(populations, horizon, -1), name, axes)
    occupancy = flat.reshape(rules.policy_shape)
    if not np.allclose(occupancy.sum(axis=-1), states[:, :horizon], rtol=0, atol=1e-5):
        raise InputError(f"{name}, summed over actions, differs from its states")
    require_allowed(occupancy, rules.allowed, name)
    checked = copy.copy(given)  # a stationary one keeps its policy and its chatter
    checked.states = states
    checked.occupancy = occupancy
    return checked


def random_policy(rules: CheckedGame) -> Floats:
    """Return a fixed random policy (N, T, X, A), with some weight on every allowed action."""
    weights = np.random.default_rng(0).dirichlet(np.ones(rules.n_actions), rules.policy_shape[:3])
    weights *= rules.uniform_policy()
    return weights / weights.sum(axis=-1, keepdims=True)


def _from_states(rules: CheckedGame, states: Floats) -> MeanField:
    """Complete `states` with uniform actions, unless the game turns out to depend on them."""
    acting = states[:, : rules.horizon, :, None]
    uniform = MeanField(states, acting * rules.uniform_policy())
    if rules.parts is not None and rules.fixed_kernels is not None:
        return uniform
    one = FrozenGame(rules, uniform)
    other = FrozenGame(rules, MeanField(states, acting * random_policy(rules)))
    pairs = zip(sum(one.kernels, ()), sum(other.kernels, ()), strict=True)
    if np.abs(one.rewards - other.rewards).max() > one.rounding() or any(
        abs(a.matrix - b.matrix).max() > 1e-9 for a, b in pairs
    ):
        raise InputError("this game depends on the crowd's actions: give a MeanField, not states")
    return uniform
