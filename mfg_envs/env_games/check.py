"""Checking an `EnvGame` before it is solved."""

from collections.abc import Sequence
from contextlib import closing

import numpy as np

from mfg_envs.env_games.episodes import Episodes, as_rollout
from mfg_envs.env_games.players import Roster, play_rosters
from mfg_envs.env_games.rules import CheckedEnvGame
from mfg_envs.inputs.checks import InputError, warn
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.crowd import Crowd
from mfg_envs.particles.network import UNIFORM
from mfg_envs.particles.strategy import Strategy, pure

_PLAYERS = 16
_ROUNDING = 1e-5  # relative; a game may compute in float32


def _few_episodes(rules: CheckedEnvGame, strategies: Sequence[Strategy] = ()) -> list[Episodes]:
    """Play each population's strategy, by default the uniform one, on a few fixed seeds."""
    strategies = strategies or [UNIFORM] * rules.n_populations
    rosters = [Roster.of([pure(each)], _PLAYERS, i, (0,)) for i, each in enumerate(strategies)]
    return play_rosters(rules, rosters, [np.full(_PLAYERS, 1 / _PLAYERS)] * len(rosters), (0,))


def _first_difference(once: list[Episodes], twice: list[Episodes]) -> int | None:
    """Return the first population whose episodes differ."""
    for i, (first, second) in enumerate(zip(once, twice, strict=True)):
        if not all(map(np.array_equal, vars(first).values(), vars(second).values())):
            return i
    return None


def _remedy(rules: CheckedEnvGame) -> str:
    return "Let reset clear all that the last episode left" + rules.is_coupled * (
        ", and let before_step set its attributes anew at every step, without adding to them"
    )


def check_reset(rules: CheckedEnvGame, strategies: Sequence[Strategy]) -> None:
    """Warn if used envs play otherwise than new ones. Trained `strategies` reach further."""
    with closing(CheckedEnvGame(rules.game)) as fresh:
        population = _first_difference(*(_few_episodes(r, strategies) for r in (rules, fresh)))
    if population is not None:
        warn(
            f"in population {population}, a used env and a new one give different episodes for "
            f"the same seed and policy, so the values and the regret may be wrong. {_remedy(rules)}"
        )


def _check_before_step(rules: CheckedEnvGame, crowd: Crowd) -> None:
    """Refuse an attribute that is set on a wrapper, where the env within never reads it."""
    for i, population in enumerate(rules.populations):
        with closing(population.make_env()) as env:
            env.reset(seed=0)
            before = set(vars(env))
            declared(rules.game, "before_step")(env, 0, crowd, i)
            for name in vars(env).keys() - before if env is not env.unwrapped else ():
                if hasattr(env.unwrapped, name):
                    raise InputError(
                        f"before_step sets env.{name} on a wrapper, which changes nothing. "
                        f"Set env.unwrapped.{name}"
                    )


def check_env_game(rules: CheckedEnvGame, thorough: bool, players: int) -> None:
    """Play the same episodes twice, and test that `reward` treats each row by itself."""
    once, twice = (_few_episodes(rules) for _ in range(2))
    if (population := _first_difference(once, twice)) is not None:
        raise InputError(
            f"the env of population {population} ignores its seed, or keeps some state: the same "
            "seed and actions gave two different episodes. Call super().reset(seed=seed), and draw "
            f"only from self.np_random. {_remedy(rules)}"
        )
    played = as_rollout(rules, once)
    rules.outcomes(played)
    if rules.is_coupled:
        _check_before_step(rules, played.crowd(0))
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
