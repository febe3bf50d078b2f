"""A fingerprint of a particle game's behaviour, which shows whether it has changed since a solve.

The game's methods are called on some players of the solution, with fixed random numbers. No
network is involved, so another machine gets the same numbers up to float64 rounding.
"""

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.rules import CheckedParticleGame

_PLAYERS = 1000
_TOLERANCE = 1e-4  # of the results' range; a game may compute in float32
_PARTS = ("start", "observe", "reward", "move", "final_reward", "discount", "action_space")


def projection(results: Floats) -> Floats:
    """A random projection of the `results`, their size, and the projection's tolerance."""
    weights = np.random.default_rng(results.size).normal(1, 1, results.size)
    size = np.abs(results).max()
    with np.errstate(over="ignore"):
        is_single = np.array_equal(results, results.astype(np.float32))
    rounding = (1e-5 if is_single else 1e-11) * size
    return np.array([weights @ results.ravel(), size, _TOLERANCE * np.ptp(results) + rounding])


def fingerprint(rules: CheckedParticleGame, played: Rollout) -> Floats:
    """(part, 2): for each part of the game, a random projection of its results, and their size."""
    return _projections(rules, played)[:, :2]


def _projections(rules: CheckedParticleGame, played: Rollout) -> Floats:
    """(part, 3): the sum of `projection` over the calls of each part."""
    played = played.thinned(_PLAYERS)
    players = played.states.shape[2]
    rng = np.random.default_rng(0)
    sums = np.zeros((len(_PARTS), 3))

    def record(part: str, results: Floats) -> None:
        sums[_PARTS.index(part)] += projection(results)

    populations = range(rules.n_populations)
    for t in range(rules.horizon):
        summary = rules.summary(t, played.crowd(t))
        for i in populations:
            states = played.states[i, t]
            actions = played.actions[i, t]
            record("observe", rules.features(t, states, i))
            record("reward", rules.reward(t, states, actions, summary, i))
            record("move", rules.move(t, states, actions, summary, rng, i) - states)
    last = played.crowd(rules.horizon)
    for i in populations:
        start = rules.start(players, np.random.default_rng(0), i)
        record("start", start - played.states[i, 0])
        record("final_reward", rules.reward(rules.horizon, played.states[i, -1], None, last, i))
    record("discount", np.array([rules.discount]))
    limits = rules.choices if rules.is_discrete else [rules.low, rules.high]
    record("action_space", np.array(limits, dtype=float))
    return np.vstack([sums, *map(projection, rules.common_parts(played).values())])


def changed_part(rules: CheckedParticleGame, played: Rollout, before: Floats) -> str | None:
    """The first part of the game that differs from the fingerprint taken `before` on `played`."""
    now = _projections(rules, played)
    for part, (old, _), (new, _, tolerance) in zip(
        (*_PARTS, "shock", "function for signals"), before, now, strict=False
    ):
        if abs(new - old) > tolerance:
            return part
    return None


def observe_differs(rules: CheckedParticleGame, played: Rollout, before: Floats) -> bool:
    """Whether `observe` differs from the fingerprint, whatever the other parts do."""
    states = played.thinned(_PLAYERS).states
    if getattr(rules, "dim", None) != states.shape[-1]:
        return True
    new, _, tolerance = np.sum(
        [
            projection(rules.features(t, states[i, t], i))
            for i, t in np.ndindex(played.rewards.shape[:2])
        ],
        axis=0,
    )
    return bool(abs(new - before[_PARTS.index("observe"), 0]) > tolerance)
