"""The two directions of a game: the forward equation, and the game against a frozen mean field.

The forward (Kolmogorov) equation gives the distributions that policies induce. Against those, one
player faces an ordinary Markov decision process.
"""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, singledispatch

import numpy as np

from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.game import MeanField, mean_field_under, uniform_over
from mfg_envs.tabular.kernel import Kernel
from mfg_envs.validation import Floats, InputError, Mask, distributions, floats, locate

_AXES = ("population", "time", "state", "action")
_MEAN_FIELD_ERROR = 1e-6


def follow(initial: Floats, kernels: Sequence[Kernel], policy: Floats) -> tuple[Floats, Floats]:
    """Return the states (T+1, X) and the occupancy (T, X, A) of one population's policy.

    Args:
        initial: The mass in each state at time 0, (X,).
        kernels: The transitions of each of the T steps, which do not react to these players.
        policy: The probability of each action, (T, X, A).
    """
    horizon, n_states, _ = policy.shape
    states = np.zeros((horizon + 1, n_states))
    states[0] = initial
    occupancy = np.array(policy.swapaxes(1, 2), dtype=np.float64, order="C")  # (T, A, X)
    flat = occupancy.reshape(horizon, -1)
    current = states[0]
    for kernel, table, vector, following in zip(kernels, occupancy, flat, states[1:], strict=True):
        table *= current
        kernel.push(vector, following)
        current = following
    return states, occupancy.swapaxes(1, 2)


@singledispatch
def induce(game: CheckedGame, policy: Floats) -> MeanField:
    """Return the mean field that arises when all populations follow `policy`, (N, T, X, A).

    This is the forward equation, `mu[t+1](y) = sum_xa mu[t](x) policy[t](a|x) p(y|x, a, mu[t])`.
    In a stationary game, T is 1 and the mean field is the invariant distribution.
    """
    states = np.zeros((game.n_populations, game.horizon + 1, game.n_states))
    occupancy = np.array(policy.swapaxes(2, 3), dtype=np.float64, order="C")  # (N, T, A, X)
    states[:, 0] = game.initial
    for t in range(game.horizon):
        current = occupancy[:, t]
        current *= states[:, t, None]
        for i, kernel in enumerate(game.kernels_at(t, current.swapaxes(1, 2))):
            kernel.push(current[i].ravel(), states[i, t + 1])
    return MeanField(states, occupancy.swapaxes(2, 3))


def policy_of(occupancy: Floats, allowed: Mask | None) -> Floats:
    """Return the policy that has this occupancy (..., X, A). It is uniform in unreached states."""
    mass = occupancy.sum(axis=-1, keepdims=True)
    uniform = uniform_over(allowed, occupancy.shape)
    return np.divide(occupancy, mass, out=uniform, where=mass > 0)


@singledispatch
def policy_behind(mean_field: MeanField, allowed: Mask | None) -> Floats:
    """Return the policy (N, T, X, A) that the players of `mean_field` follow."""
    return policy_of(mean_field.occupancy, allowed)


def mean_field_of(
    game: CheckedGame, states: Floats, occupancy: Floats, elsewhere: Callable[[], Floats]
) -> MeanField:
    """Return the mean field of the policy that has this `occupancy`, under frozen transitions.

    In a state without players, the policy is `elsewhere()`, if that can make any difference.
    """
    if game.is_stationary:
        mass = occupancy.sum(axis=-1, keepdims=True)
        return induce(game, np.divide(occupancy, mass, out=elsewhere(), where=mass > 0))
    if game.fixed_kernels is None:  # the new mean field moves differently from the frozen one
        return induce(game, policy_of(occupancy, game.allowed))
    return MeanField(states, occupancy)


class FrozenGame:
    """The rewards and transitions that a mean field implies.

    Attributes:
        rewards: The undiscounted rewards, (N, T, X, A).
        final: The undiscounted final rewards, (N, X).
        kernels: The transition kernels, by population and then by time.
    """

    def __init__(self, game: CheckedGame, mean_field: MeanField) -> None:
        self.game = game
        self.mean_field = mean_field
        self.rewards = game.rewards(mean_field)
        self.final = game.final_rewards(mean_field.states[:, -1])
        by_time = game.fixed_kernels or [
            game.kernels_at(t, mean_field.occupancy[:, t]) for t in range(game.horizon)
        ]
        self.kernels = list(zip(*by_time, strict=True))

    @cached_property
    def policy(self) -> Floats:
        """The policy (N, T, X, A) behind the mean field."""
        return policy_behind(self.mean_field, self.game.allowed)

    @property
    def starts(self) -> Floats:
        """The distributions (N, X) from which a player's return is measured."""
        return self.game.initial

    def follow(self, policy: Floats, population: int, mass: float = 1.0) -> tuple[Floats, Floats]:
        """Return the states and the occupancy of a `mass` of players who follow `policy`."""
        return follow(mass * self.game.initial[population], self.kernels[population], policy)

    def discounted_rewards(self) -> Floats:
        """Return the rewards (N, T, X, A), discounted to time 0."""
        discounts = self.game.discounts[:-1, None, None]
        return self.rewards * discounts if self.game.discount < 1 else self.rewards

    def crowd_values(self) -> Floats:
        """Return the expected return of each population's own players, (N,)."""
        values = np.einsum("itxa,itxa->i", self.mean_field.occupancy, self.discounted_rewards())
        if self.game.has_final_reward:
            final = (self.mean_field.states[:, -1] * self.final).sum(axis=1)
            values += self.game.discounts[-1] * final
        return values

    def value(self, policy: Floats, population: int) -> float:
        """Return u(s, mu), the expected return of one player who follows `policy`, (T, X, A)."""
        game = self.game
        states, occupancy = self.follow(policy, population)
        final = game.discounts[-1] * (states[-1] @ self.final[population])
        return float((occupancy * self.discounted_rewards()[population]).sum() + final)

    def rounding(self) -> float:
        """A bound on how far rounding may move a step's reward, on any machine.

        It follows the spread of the rewards. Their distance from zero counts only as far as
        floating point needs. At an equilibrium all rewards may be equal, so it also counts how they
        respond to a small error in the mean field.
        """
        game = self.game
        occupancy = self.mean_field.occupancy
        last_states = self.mean_field.states[:, -1]
        moved = _perturbed(occupancy, (2, 3))
        states = self.mean_field.states.copy()
        states[:, : game.horizon] = moved.sum(axis=-1)
        rewards = game.rewards(MeanField(states, moved))
        final = game.final_rewards(_perturbed(last_states, (1,)))
        precision = max(1e-12, 100 * game.rounding)
        return max(
            _rounding(self.rewards, rewards, occupancy, (2, 3), precision),
            _rounding(self.final, final, last_states, (1,), precision),
        )

    def return_rounding(self) -> float:
        """A bound on how far rounding may move a whole return."""
        return self.rounding() * float(self.game.discounts.sum())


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
def freeze(game: CheckedGame, mean_field: MeanField) -> FrozenGame:
    """Return the rewards and transitions that one player faces if `mean_field` stays as it is.

    Args:
        mean_field: Checked states (N, T+1, X) and occupancy (N, T, X, A), as `induce` gives them.
    """
    return FrozenGame(game, mean_field)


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


def checked_policy(game: CheckedGame, policy: object) -> Floats:
    """Check `policy`, and return it as (N, T, X, A). With one population, it may be (T, X, A)."""
    array = _distributions(policy, "the policy", dict(zip(_AXES, game.policy_shape, strict=True)))
    require_allowed(array, game.allowed, "the policy")
    return array


def checked_mean_field(game: CheckedGame, given: object) -> MeanField:
    """Return a checked copy of a `MeanField` or of states. None means the uniform policy's."""
    if given is None:
        return induce(game, game.uniform_policy())
    populations, horizon, n_states, actions = game.policy_shape
    states = _distributions(
        given.states if isinstance(given, MeanField) else given,
        "the mean field",
        {"population": populations, "time": game.n_times, "state": n_states},
    )
    if not isinstance(given, MeanField):
        return _from_states(game, states)
    name = "the mean field's occupancy"
    occupancy = floats(given.occupancy, name)
    if occupancy.shape != game.policy_shape:
        raise InputError(f"{name} has shape {occupancy.shape}; expected {game.policy_shape}")
    axes = {"population": populations, "time": horizon, "state-action pair": n_states * actions}
    flat = distributions(occupancy.reshape(populations, horizon, -1), name, axes)
    occupancy = flat.reshape(game.policy_shape)
    if not np.allclose(occupancy.sum(axis=-1), states[:, :horizon], rtol=0, atol=1e-5):
        raise InputError(f"{name}, summed over actions, differs from its states")
    require_allowed(occupancy, game.allowed, name)
    checked = copy.copy(given)  # a stationary one keeps its policy and its chatter
    checked.states = states
    checked.occupancy = occupancy
    return checked


def random_policy(game: CheckedGame) -> Floats:
    """Return a fixed random policy (N, T, X, A), with some weight on every allowed action."""
    weights = np.random.default_rng(0).dirichlet(np.ones(game.n_actions), game.policy_shape[:3])
    weights *= game.uniform_policy()
    return weights / weights.sum(axis=-1, keepdims=True)


def _from_states(game: CheckedGame, states: Floats) -> MeanField:
    """Complete `states` with uniform actions, unless the game turns out to depend on them."""
    uniform = mean_field_under(states, game.uniform_policy())
    if game.parts is not None and game.fixed_kernels is not None:
        return uniform
    one = FrozenGame(game, uniform)
    other = FrozenGame(game, mean_field_under(states, random_policy(game)))
    pairs = zip(sum(one.kernels, ()), sum(other.kernels, ()), strict=True)
    if np.abs(one.rewards - other.rewards).max() > one.rounding() or any(
        abs(a.matrix - b.matrix).max() > 1e-9 for a, b in pairs
    ):
        raise InputError("this game depends on the crowd's actions: give a MeanField, not states")
    return uniform
