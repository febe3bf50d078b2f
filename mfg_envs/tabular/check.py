"""Checking a tabular game before it is solved."""

from contextlib import suppress

import numpy as np

from mfg_envs.declared import declared
from mfg_envs.tabular.checked import CheckedGame
from mfg_envs.tabular.frozen import FrozenGame, induce, random_policy
from mfg_envs.tabular.game import MeanField
from mfg_envs.tabular.separable import RewardParts, reward_parts
from mfg_envs.tabular.settling import NeverSettlesError
from mfg_envs.validation import Floats, InputError, overflow


def check_tables(checked: CheckedGame, thorough: bool, players: int) -> None:
    """Play the uniform policy, a random one, and two that leave states and actions empty.

    Unless `thorough`, it checks only a separable reward and the outcomes, under the first.
    """
    parts = checked.parts
    if any(declared(game, "outcomes") for game in checked.scenario_games):
        checked.outcomes(induce(checked, checked.uniform_policy()))
    if not thorough:
        if parts is not None:
            _require_rowwise(checked, parts, induce(checked, checked.uniform_policy()))
        return
    uniform = checked.uniform_policy()
    _play(checked, uniform)
    if parts and parts.is_local and checked.fixed_kernels and not checked.has_final_reward:
        return  # none of the game's own code reads the mean field, so one policy is enough
    first_allowed = uniform.argmax(axis=-1)
    last_allowed = checked.n_actions - 1 - uniform[..., ::-1].argmax(axis=-1)
    ends = np.stack([first_allowed, last_allowed])
    extremes = (ends[..., None] == np.arange(checked.n_actions)).astype(float)
    for policy in (random_policy(checked), *extremes):
        with suppress(NeverSettlesError):  # a solve may never try this policy
            _play(checked, policy)


def _play(game: CheckedGame, policy: Floats) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        frozen = FrozenGame(game, induce(game, policy))
        return_bound = np.abs(frozen.rewards).max(axis=(0, 2, 3)).sum() + np.abs(frozen.final).max()
        if not np.isfinite(2 * return_bound):
            raise overflow()
    if game.parts is not None:
        _require_rowwise(game, game.parts, frozen.mean_field)


def _require_rowwise(game: CheckedGame, parts: RewardParts, mean_field: MeanField) -> None:
    """Check that `state_reward`, which gets many times at once, treats each independently."""
    states = mean_field.states[:, : game.horizon]
    with np.errstate(over="ignore", invalid="ignore"):
        together = parts.by_state(states)
        for t in {0, game.horizon // 2, game.horizon - 1}:
            at_one_time = reward_parts(game.definition, np.array([t])) or parts
            alone = at_one_time.by_state(states[:, [t]])
            slack = 1e-5 * np.ptp(alone) + 100 * game.rounding * np.abs(alone).max()
            if np.abs(alone - together[:, [t]]).max() > slack:
                raise InputError(
                    f"the state reward at time {t} changes with the other times that it is given: "
                    "it must treat each row of `t` and of `states[i]` by itself"
                )
