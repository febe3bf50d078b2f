"""A game against a frozen mean field: an ordinary Markov decision process for each population."""

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError, distributions, floats, locate
from mfg_envs.tabular.forward import follow, induce
from mfg_envs.tabular.game import Mask
from mfg_envs.tabular.mean_field import DeferredMeanField, MeanField
from mfg_envs.tabular.rules import Rules

_AXES = ("population", "time", "state", "action")


class FrozenGame:
    """The rewards and transitions that a crowd implies.

    Attributes:
        rewards: (N, T, X, A), undiscounted.
        final: (N, X), the final rewards, undiscounted.
        kernels: by population, then by time.
    """

    def __init__(self, rules: Rules, mean_field: MeanField) -> None:
        self.rules, self.mean_field = rules, mean_field
        self.rewards = rules.rewards(mean_field)
        self.final = rules.final_rewards(mean_field.states[:, -1])
        self.kernels = list(zip(*rules.kernels(mean_field), strict=True))

    def discounted_rewards(self) -> Floats:
        """(N, T, X, A)."""
        rules = self.rules
        return (
            self.rewards * rules.discounts[:-1, None, None] if rules.discount < 1 else self.rewards
        )

    def crowd_values(self) -> Floats:
        """(N,): what the crowd's own players earn."""
        crowd = self.mean_field
        values = np.einsum("itxa,itxa->i", crowd.occupancy, self.discounted_rewards())
        if not self.rules.has_final_reward:
            return values
        return values + self.rules.discounts[-1] * (crowd.states[:, -1] * self.final).sum(axis=1)

    def value(self, policy: Floats, population: int) -> float:
        """u(s, mu): what one player earns with `policy`, (T, X, A)."""
        rules = self.rules
        states, occupancy = follow(rules.initial[population], self.kernels[population], policy)
        final = rules.discounts[-1] * (states[-1] @ self.final[population])
        return float((occupancy * self.discounted_rewards()[population]).sum() + final)


def require_allowed(array: Floats, allowed: Mask | None, name: str) -> None:
    """Refuse weight on a forbidden action. `array` is (N, T, X, A), or one population's part."""
    if allowed is not None and (wrong := (array > 0) & ~allowed).any():
        place = locate(wrong, _AXES[-array.ndim :])
        raise InputError(f"{name} puts weight on a forbidden action at {place}")


def checked_policy(rules: Rules, policy: object) -> Floats:
    """`policy` as (N, T, X, A). With one population, (T, X, A) will do."""
    array = floats(policy, "the policy")
    if rules.n_populations == 1 and array.shape == rules.policy_shape[1:]:
        array = array[None]
    array = distributions(array, "the policy", dict(zip(_AXES, rules.policy_shape, strict=True)))
    require_allowed(array, rules.allowed, "the policy")
    return array


def checked_mean_field(rules: Rules, given: object) -> MeanField:
    """A checked copy of a `MeanField` or an array of states; for None, the uniform policy's."""
    if given is None:
        return induce(rules, rules.uniform_policy())
    populations, horizon, n_states, actions = rules.policy_shape
    states = floats(given.states if isinstance(given, MeanField) else given, "the mean field")
    if populations == 1 and states.shape == (horizon + 1, n_states):
        states = states[None]
    axes = {"population": populations, "time": horizon + 1, "state": n_states}
    states = distributions(states, "the mean field", axes)
    if not isinstance(given, MeanField):
        return _from_states(rules, states)
    if isinstance(given, DeferredMeanField) and _ignores_actions(rules):
        return DeferredMeanField(states, lambda: given.occupancy)  # ours, and the game never asks
    name = "the mean field's occupancy"
    occupancy = floats(given.occupancy, name)
    if occupancy.shape != rules.policy_shape:
        raise InputError(f"{name} has shape {occupancy.shape}; expected {rules.policy_shape}")
    axes = {"population": populations, "time": horizon, "state-action pair": n_states * actions}
    flat = distributions(occupancy.reshape(populations, horizon, -1), name, axes)
    occupancy = flat.reshape(rules.policy_shape)
    if not np.allclose(occupancy.sum(axis=-1), states[:, :-1], rtol=0, atol=1e-5):
        raise InputError(f"{name}, summed over actions, differs from its states")
    require_allowed(occupancy, rules.allowed, name)
    return MeanField(states, occupancy)


def _ignores_actions(rules: Rules) -> bool:
    return rules.parts is not None and rules.fixed_kernels is not None


def random_policy(rules: Rules) -> Floats:
    """(N, T, X, A): always the same one, with some weight on every allowed action."""
    odds = np.random.default_rng(0).dirichlet(np.ones(rules.n_actions), rules.policy_shape[:3])
    odds *= rules.uniform_policy()
    return odds / odds.sum(axis=-1, keepdims=True)


def _from_states(rules: Rules, states: Floats) -> MeanField:
    """Fill in the crowd's actions, unless it shows that the game cares about them."""
    even = MeanField(states, states[:, :-1, :, None] * rules.uniform_policy())
    if _ignores_actions(rules):
        return even
    one = FrozenGame(rules, even)
    other = FrozenGame(rules, MeanField(states, states[:, :-1, :, None] * random_policy(rules)))
    pairs = zip(sum(one.kernels, ()), sum(other.kernels, ()), strict=True)
    if not np.allclose(one.rewards, other.rewards, rtol=1e-9, atol=1e-9) or any(
        abs(a.matrix - b.matrix).max() > 1e-9 for a, b in pairs
    ):
        raise InputError("this game depends on the crowd's actions: give a MeanField, not states")
    return even
