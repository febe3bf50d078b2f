"""Checking a particle game before it is solved.

`CheckedParticleGame` guards every call against bad shapes, NaNs and states outside the space.
The checks here find the mistakes that no single call shows, and that would give a wrong result.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mfg_envs.core.crowd import Crowd, Rollout
from mfg_envs.core.policy import UNIFORM, Network, pure
from mfg_envs.parallel import counting_steps
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.simulation import draw_shocks, play
from mfg_envs.validation import Floats, InputError, warn

# Odd numbers, so that an array with its axes swapped, or with the crowd's length, shows.
_CROWD = 257
_PLAYERS = 101
_LEAST_PLAYERS = 17
# The statistical tests of `move` use many copies of a few players, under several seeds.
_ORIGINALS = 4
_LEAST_COPIES = 64
_MOST_COPIES = 512
_SEEDS = 8
# A correct game passes either limit in one comparison with a probability below 1e-10.
_Z_LIMIT = 7.0
_F_LIMIT = 11.0
_ROUNDING = 1e-5  # relative; a game may compute in float32

_READS_BATCH = (
    "gives a player a result that depends on the other rows of its batch. The batch is not the "
    "population, so each row's result may depend on that row alone. Read the population from "
    "crowd: crowd.mean(i) for states.mean(), and crowd.weights[i] @ crowd.actions[i] for "
    "actions.mean()"
)
_SHARES_NOISE = (
    "draws a random number that all players share. Draw a number for each player, as in "
    "rng.normal(size=states.shape). If you mean common noise, give super().__init__ a shock=..., "
    "and read crowd.shock or crowd.next_shock"
)
_OWN_GENERATOR = (
    "moves equal players differently, yet the same way whatever rng holds. Draw from rng, not from "
    "a generator with a seed of its own, and keep what sets players apart in their state"
)
_VARIES = (
    "gives two results for the same arguments. Keep no state, and draw random numbers only from "
    "rng, in start and move. For a noisy reward, return its mean"
)
IGNORES_WEIGHTS = (
    "ignores crowd.weights, and so describes another game. Particles weigh differently, "
    "so write crowd.weights[i] @ crowd.actions[i] for crowd.actions[i].mean()"
)
_VARIES_DRAWS = (
    "move draws random numbers in a way that depends on the states or actions. Strategies then "
    "lose their common random numbers, and regret gets a far wider interval. Draw for every "
    "player, as in rng.random(len(states)), and use the draws that you need"
)


def check_particles(game: CheckedParticleGame, thorough: bool, players: int) -> None:
    """Check the game under the uniform policy and, if `thorough`, at both ends of its actions.

    The steps that this takes are in proportion to the simulator's `players`, up to 2,048.
    """
    warnings = _check_under(UNIFORM, game, 0, players)
    with counting_steps():  # not in a run's count, which is the same with and without a folder
        for seed, strategy in enumerate(_extreme_strategies(game) if thorough else [], 1):
            warnings |= _check_under(strategy, game, seed, players)
    for message in sorted(warnings):
        warn(message)


def _check_under(strategy: Network, game: CheckedParticleGame, seed: int, players: int) -> set[str]:
    """Check the game while everyone plays `strategy`, and return the warnings."""
    shocks = draw_shocks(game, 4, (0,))
    crowd = int(np.clip(2 * players + 1, 2 * _LEAST_PLAYERS + 1, _CROWD))
    scenarios = play(game, [pure(strategy)] * game.n_populations, crowd, (0,), shocks)
    played = scenarios[seed % len(scenarios)]
    if strategy is UNIFORM:
        game.outcomes(scenarios)
        if game.has_shock:
            _check_common_noise(game, played)
    warnings: set[str] = set()
    for population in range(game.n_populations):
        checker = _Checker(game, played, population, seed, players, warnings)
        checker.check_start()
        for t in range(game.horizon):
            checker.check_step(t)
        checker.check_end()
    return warnings


def _check_common_noise(game: CheckedParticleGame, played: Rollout) -> None:
    def shocks() -> list[Floats]:
        rng = np.random.default_rng(0)
        steps = list(enumerate([None, *played.shocks[:-1]]))
        return [game.shock(t, last, rng) for t, last in steps * 20]

    def signals() -> list[Floats]:
        return [game.signals(t, played.crowd(t)) for t in range(game.horizon)]

    for name, results in (("shock", shocks), ("signals", signals)):
        if not np.array_equal(results(), results()):
            raise InputError(
                f"{name} gives two results for the same arguments. Keep no state, and draw random "
                "numbers only from the rng that shock is given"
            )


def _extreme_strategies(game: CheckedParticleGame) -> list[Network]:
    """Always the lowest action, and always the highest."""
    weight = np.zeros((game.outputs, game.observation_size))
    if not game.is_discrete:
        return [Network([(weight, bound)]) for bound in (game.low, game.high)]
    ends = game.indicators(np.outer([0, 1], np.subtract(game.choices, 1)))
    return [Network([(weight, logits)], output="argmax") for logits in ends]


@dataclass
class _Checker:
    """Calls one population's methods on players from a rollout.

    Attributes:
        warnings: gains the faults that slow a solve down, and leave its regret right.
    """

    game: CheckedParticleGame
    played: Rollout
    population: int
    seed: int
    players: int
    warnings: set[str]

    def __post_init__(self) -> None:
        self._batch = int(np.clip(self.players | 1, _LEAST_PLAYERS, _PLAYERS))
        # The statistical tests are dear. With few players, only the first step gets a strong one.
        most = max(min(2**16 // self.game.dim, _MOST_COPIES), _LEAST_COPIES)
        self._first_copies = int(np.clip(10 * self.players, _LEAST_COPIES, most))
        self._later_copies = int(np.clip(self.players // _ORIGINALS, _LEAST_COPIES, most))
        self._tests_every_step = self.players >= _LEAST_COPIES // 2

    def _refuse(self, method: str, t: int, fault: str) -> InputError:
        return InputError(f"{method} at time {t}, population {self.population} {fault}")

    def _rng(self, t: int, k: int = 0) -> np.random.Generator:
        return np.random.default_rng([self.seed, t, k])

    def _require_repeatable(self, method: str, t: int, call: Callable[[], Floats]) -> None:
        if not np.array_equal(np.array(call()), call()):
            raise self._refuse(method, t, _VARIES)

    def _require_rowwise(
        self, method: str, t: int, call: Callable[..., Floats], *batch: np.ndarray
    ) -> None:
        """A deterministic method must repeat itself, and treat part of a batch as the whole."""
        self._require_repeatable(method, t, partial(call, *batch))
        whole = np.array(call(*batch))
        for rows in (slice(None, None, -3), slice(1, 2)):
            part = call(*(array[rows].copy() for array in batch))
            if (np.abs(part - whole[rows]) > _ROUNDING * np.abs(whole).max()).any():
                raise self._refuse(method, t, _READS_BATCH)

    def check_start(self) -> None:
        def start(players: int, k: int) -> Floats:
            return self.game.start(players, self._rng(0, k), self.population)

        self._require_repeatable("start", 0, partial(start, _PLAYERS, 0))
        samples = np.array([start(_ORIGINALS * self._first_copies, k) for k in range(_SEEDS)])
        if _shares_noise(samples, _rounding(samples[0], samples[0])):
            raise self._refuse("start", 0, _SHARES_NOISE)

    def check_step(self, t: int) -> None:
        game = self.game
        played = self.played
        i = self.population
        summary = game.summary(t, played.crowd(t))
        states = played.states[i, t, : self._batch]
        actions = played.actions[i, t, : self._batch]

        def move(summary: object) -> Floats:
            return game.move(t, states, actions, summary, self._rng(t), i)

        def step_against(crowd: Crowd) -> Floats:
            fresh = game.summary(t, crowd)
            return np.column_stack([move(fresh), game.reward(t, states, actions, fresh, i)])

        self._require_rowwise("observe", t, lambda x: game.features(t, x, i), states)
        reward = partial(game.reward, t, summary=summary, population=i)
        self._require_rowwise("reward", t, reward, states, actions)
        self._require_repeatable("move", t, partial(move, summary))
        self._require_repeatable("summary", t, lambda: step_against(played.crowd(t)))
        self._check_weights("reward, move or summary", t, step_against)
        self._check_weights("signals", t, lambda crowd: game.signals(t, crowd)[None])
        if t == 0 or self._tests_every_step:
            self._check_move(t, states, actions, summary)

    def _check_weights(self, method: str, t: int, results: Callable[[Crowd], Floats]) -> None:
        if ignores_weights(self.played.crowd(t), results):
            raise self._refuse(method, t, IGNORES_WEIGHTS)

    def _check_move(self, t: int, states: Floats, actions: np.ndarray, summary: object) -> None:
        """Move copies of a few players, beside different other rows and under different seeds."""
        count = self._later_copies if t else self._first_copies
        copies = np.arange(_ORIGINALS).repeat(count)
        varied = np.resize(np.arange(len(states)), len(copies))
        outlier = np.abs(states - states.mean(axis=0)).sum(axis=1).argmax()
        nobody = varied[:0]

        def moved(others: np.ndarray, k: int = 0) -> tuple[Floats, object]:
            """The copies' next states (copy, original, d), and where the generator ended."""
            rows = np.concatenate([others, copies])
            rng = self._rng(t, k)
            after = self.game.move(t, states[rows], actions[rows], summary, rng, self.population)
            by_original = after[len(others) :].reshape(_ORIGINALS, count, -1)
            return by_original.swapaxes(0, 1), rng.bit_generator.state

        samples = np.array([moved(nobody, k)[0] for k in range(_SEEDS)])
        rounding = _rounding(states[:_ORIGINALS], samples[0])
        if (samples == samples[0]).all() and np.ptp(samples[0], axis=0).max() > rounding:
            raise self._refuse("move", t, _OWN_GENERATOR)
        centred = samples - samples.mean(axis=(0, 1))
        all_together = centred.reshape(_SEEDS, len(copies), -1)
        if _shares_noise(samples, rounding) or _shares_noise(all_together, rounding):
            raise self._refuse("move", t, _SHARES_NOISE)
        usual, usual_end = moved(varied)
        other, other_end = moved(np.full_like(varied, outlier))
        if _differ_in_law(usual, other, rounding) or _differ_in_law(usual, samples[0], rounding):
            raise self._refuse("move", t, _READS_BATCH)
        if usual_end != other_end or (np.abs(usual - other) > rounding).any():
            self.warnings.add(_VARIES_DRAWS)

    def check_end(self) -> None:
        game = self.game
        i = self.population
        t = game.horizon
        states = self.played.states[i, t, : self._batch]
        last = self.played.crowd(t)
        self._require_rowwise("observe", t, lambda x: game.features(t, x, i), states)
        self._check_weights("final_reward", t, lambda crowd: game.reward(t, states, None, crowd, i))
        self._require_rowwise("final_reward", t, lambda x: game.reward(t, x, None, last, i), states)


def ignores_weights(crowd: Crowd, results: Callable[[Crowd], Floats]) -> bool:
    """Whether further particles change `results` (n, ...) about as much without weight as with."""
    usual = np.array(results(crowd))

    def change(pick: Callable[[Floats], Any], share: float) -> Floats:
        """Double the crowd with copies of one particle, which get this `share` of the weight."""
        rows: list[Any] = [
            np.r_[: len(x), [pick(x)] * len(x)] if len(x) else [] for x in crowd.states
        ]
        wider = type(crowd)(
            [x[some] for x, some in zip(crowd.states, rows, strict=True)],
            [a[some] for a, some in zip(crowd.actions, rows, strict=False)],
            [np.r_[(1 - share) * w, share * w] for w in crowd.weights],
        )
        wider.shock, wider.next_shock = crowd.shock, crowd.next_shock
        return np.abs(results(wider) - usual).max(axis=0)

    picks = (lambda x: x.sum(axis=1).argmax(), lambda x: len(x) - 1 - x[::-1].sum(axis=1).argmin())
    weightless = np.maximum(*(change(pick, 1e-12) for pick in picks))
    weighted = np.maximum(*(change(pick, 0.5) for pick in picks))
    return bool((weightless > 0.2 * weighted + _ROUNDING * np.abs(usual).max(axis=0)).any())


def _rounding(before: Floats, after: Floats) -> float:
    """How far rounding may move the states `after` a step. They may be far from the origin."""
    with np.errstate(over="ignore"):
        is_single = np.array_equal(after, after.astype(np.float32))
    in_step = _ROUNDING * np.abs(after - before).max()
    return float(in_step + (3e-7 if is_single else 1e-12) * np.abs(after).max())


def _moments(samples: Floats) -> Floats:
    """Of `samples` (seed, player, ...): their signed and absolute distances from their mean."""
    centred = samples - samples.mean(axis=(0, 1))
    return np.stack([centred, np.abs(centred)], axis=-1)


def _differ_in_law(one: Floats, other: Floats, rounding: float) -> bool:
    """A paired z-test of whether two samples (player, ...) differ in mean or in spread."""
    moments = _moments(np.array([one, other]))
    differences = moments[0] - moments[1]
    differences[np.abs(differences) <= rounding] = 0
    limit = _Z_LIMIT * np.sqrt((differences**2).sum(axis=0))
    return bool((np.abs(differences.sum(axis=0)) > limit).any())


def _shares_noise(samples: Floats, rounding: float) -> bool:
    """One-way analysis of variance of `samples` (seed, player, ...), grouped by seed.

    With independent players, the mean under a seed varies only as much as their number allows.
    """
    moments = _moments(samples)
    between = moments.mean(axis=1).var(axis=0, ddof=1)
    expected = moments.var(axis=1, ddof=1).mean(axis=0) / samples.shape[1]
    return bool((between > _F_LIMIT * expected + rounding**2).any())
