"""Checking a tabular game before it is solved."""

from contextlib import suppress

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError, overflow
from mfg_envs.inputs.declared import declared
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import FrozenGame, random_policy
from mfg_envs.tabular.mean_field import MeanField
from mfg_envs.tabular.rules import CheckedGame
from mfg_envs.tabular.separable import RewardParts, reward_parts
from mfg_envs.tabular.settling import NeverSettlesError


def check_tables(rules: CheckedGame, thorough: bool, players: int) -> None:
    """Play the uniform policy, a random one, and two that leave states and actions empty.

    Unless `thorough`, it checks only a separable reward and the outcomes, under the first.
    """
    if any(declared(game, "outcomes") for game in rules.scenario_games):
        rules.outcomes(induce(rules, rules.uniform_policy()))
    if not thorough:
        if rules.parts is not None:
            _require_rowwise(rules, rules.parts, induce(rules, rules.uniform_policy()))
        return
    uniform = rules.uniform_policy()
    _play(rules, uniform)
    if rules.parts and rules.parts.is_local and rules.fixed_kernels and not rules.has_final_reward:
        return  # none of the game's own code reads the mean field, so one policy is enough
    first_allowed = uniform.argmax(axis=-1)
    last_allowed = rules.n_actions - 1 - uniform[..., ::-1].argmax(axis=-1)
    extremes = [
        (actions[..., None] == np.arange(rules.n_actions)).astype(float)
        for actions in (first_allowed, last_allowed)
    ]
    for policy in (random_policy(rules), *extremes):
        with suppress(NeverSettlesError):  # a solve may never try this policy
            _play(rules, policy)


def _play(rules: CheckedGame, policy: Floats) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        frozen = FrozenGame(rules, induce(rules, policy))
        return_bound = np.abs(frozen.rewards).max(axis=(0, 2, 3)).sum() + np.abs(frozen.final).max()
        if not np.isfinite(2 * return_bound):
            raise overflow()
    if rules.parts is not None:
        _require_rowwise(rules, rules.parts, frozen.mean_field)


def _require_rowwise(rules: CheckedGame, parts: RewardParts, mean_field: MeanField) -> None:
    """Check that `state_reward`, which gets many times at once, treats each independently."""
    states = mean_field.states[:, : rules.horizon]
    with np.errstate(over="ignore", invalid="ignore"):
        together = parts.by_state(states)
        for t in {0, rules.horizon // 2, rules.horizon - 1}:
            at_one_time = reward_parts(rules.game, np.array([t])) or parts
            alone = at_one_time.by_state(states[:, [t]])
            slack = 1e-5 * np.ptp(alone) + 100 * rules.rounding * np.abs(alone).max()
            if np.abs(alone - together[:, [t]]).max() > slack:
                raise InputError(
                    f"the state reward at time {t} changes with the other times that it is given: "
                    "it must treat each row of `t` and of `states[i]` by itself"
                )
