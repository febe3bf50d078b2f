"""Checking a particle game before it is solved."""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import InputError
from mfg_envs.particles.network import Network
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import FrozenCrowd, alone, play

# Odd numbers, so that an array with its axes swapped, or with the crowd's length, shows.
_CROWD, _PLAYERS = 257, 101


def check_particles(rules: ParticleRules) -> None:
    """Play the game at random and at both ends of its actions, and call each method twice."""
    start = rules.start(_PLAYERS, np.random.default_rng(0), 0)
    inputs = rules.observe(0, start, 0).shape[1]
    ends = np.eye(rules.outputs)[[0, -1]] if rules.is_discrete else [rules.low, rules.high]
    output = "argmax" if rules.is_discrete else "clip"
    steady = [Network([(np.zeros((rules.outputs, inputs)), end)], output=output) for end in ends]
    for strategy in (Network([]), *steady):
        played = play(rules, [alone(strategy)] * rules.n_populations, _CROWD, (0,))
        frozen = FrozenCrowd(rules, played)
        for i in range(rules.n_populations):
            _require_repeatable(frozen, i)
            frozen.value(alone(strategy), i, 1, (0,))


def _require_repeatable(frozen: FrozenCrowd, i: int) -> None:
    rules, played = frozen.rules, frozen.played

    def twice(name: str, t: int, call: Callable[..., Any], *arguments: Any) -> None:
        first = np.array(call(*map(_fresh, arguments), i))
        if not np.array_equal(first, call(*map(_fresh, arguments), i)):
            raise InputError(
                f"{name} at time {t}, population {i} gives two results for the same arguments: "
                "draw all random numbers from rng, in start and move, and keep no state"
            )

    def summarised(t: int, *arguments: Any) -> Any:
        felt = rules.summary(t, played.crowd(t))
        states, actions, rng, _ = arguments
        moved = rules.move(t, states, actions, felt, rng, i)
        return np.column_stack([moved, rules.reward(t, states, actions, felt, i)])

    rng = np.random.default_rng(1)
    twice("start", 0, rules.start, _PLAYERS, rng)
    for t, felt in enumerate(frozen.felt):
        states, actions = played.states[i, t, :_PLAYERS], played.actions[i, t, :_PLAYERS]
        twice("observe", t, rules.features, t, states)
        twice("reward", t, rules.reward, t, states, actions, felt)
        twice("move", t, rules.move, t, states, actions, felt, rng)
        twice("summary", t, partial(summarised, t), states, actions, rng)
    last = played.states[i, -1, :_PLAYERS]
    twice("observe", rules.horizon, rules.features, rules.horizon, last)
    twice("final_reward", rules.horizon, rules.final_reward, last, frozen.last)


def _fresh(argument: Any) -> Any:
    return copy.deepcopy(argument) if isinstance(argument, np.random.Generator) else argument
