"""Checking an `EnvGame` before it is solved, and noticing later that it has changed."""

import numpy as np

from mfg_envs.env_games.episodes import Episodes, as_rollout
from mfg_envs.env_games.players import Roster, play_rosters
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.fingerprint import projection
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.strategy import pure

_PLAYERS = 16
_ROUNDING = 1e-5  # relative; a game may compute in float32
PARTS = ("env", "env or function for features", "reward", "discount")


def _random_episodes(rules: CheckedEnvGame) -> list[Episodes]:
    """Play a few episodes of the uniform policy, with the same seeds at every call."""
    rosters = [Roster.of([pure(UNIFORM)], _PLAYERS, i, (0,)) for i in range(rules.n_populations)]
    return play_rosters(rules, rosters, [np.full(_PLAYERS, 1 / _PLAYERS)] * len(rosters), (0,))


def check_env_game(rules: CheckedEnvGame, thorough: bool, players: int) -> None:
    """Play the same episodes twice, and test that `reward` treats each row by itself."""
    once, twice = (_random_episodes(rules) for _ in range(2))
    for i, (first, second) in enumerate(zip(once, twice, strict=True)):
        if not all(map(np.array_equal, vars(first).values(), vars(second).values())):
            raise InputError(
                f"the env of population {i} ignores its seed: the same seed and actions gave two "
                "different episodes. Call super().reset(seed=seed), draw only from self.np_random, "
                "and let reset clear all that the last episode left"
            )
    played = as_rollout(rules, once)
    rules.outcomes(played)
    for i, episodes in enumerate(once):
        for t in range(rules.horizon):
            rows = np.flatnonzero(episodes.playing[t])[::-3]
            step = (
                episodes.features[t, rows],
                episodes.actions[t, rows],
                episodes.env_rewards[t, rows],
            )
            errors = rules.reward(t, *step, played.crowd, i) - played.rewards[i, t, rows]
            if (np.abs(errors) > _ROUNDING * np.abs(played.rewards[i, t]).max()).any():
                raise InputError(
                    f"reward at time {t}, population {i} gives a player a result that depends on "
                    "the other rows of its batch, or on chance. The batch is not the population: "
                    "read that from crowd, as in crowd.mean(i) for features.mean()"
                )


def env_fingerprint(rules: CheckedEnvGame) -> Floats:
    """Return a `projection` of each of the `PARTS` of a few fixed episodes, (part, 3)."""
    if rules.fingerprint is None:
        episodes = _random_episodes(rules)
        played = as_rollout(rules, episodes)
        dynamics = np.hstack([np.vstack([part.env_rewards, part.playing]) for part in episodes])
        results = dynamics, played.states, played.rewards, rules.discounts
        rules.fingerprint = np.array(list(map(projection, results)))
    return rules.fingerprint
