"""`EnvGame`s: their solutions, and their regret.

Regret is estimated from below, as what a few deviations gain on the same seeds. No planner can
search such a game, so the judge is a second learner with a larger budget.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from importlib.util import find_spec
from typing import Any, Self, cast

import numpy as np

from egta.empirical.simulated import EnvEmpiricalGame
from egta.history import Record, State, Stream, derive_seed, weak_judge_advice
from egta.kinds.actors import Actor, EnvActor
from egta.kinds.base import ColumnLimits, Replies, changed
from egta.kinds.samples import default_outcomes
from egta.kinds.simulated import (
    Estimated,
    MixtureProfile,
    MixturesIn,
    SimulatedKind,
    required_sizes,
)
from egta.regret import BATCHES, Estimate, Score, estimate_from
from mfg_envs import EnvGame, Rollout
from mfg_envs.core.policy import Mixture, Policy, Strategy, pure
from mfg_envs.declared import declared
from mfg_envs.env_games.frozen import FrozenEnvGame, checked_rollout
from mfg_envs.env_games.players import (
    Assignment,
    CheckedEnvGame,
    Episodes,
    check_reset,
    play_assignments,
    play_mixtures,
    returns_of,
)
from mfg_envs.kinds import AnyGame, read_game
from mfg_envs.parallel import current_pool
from mfg_envs.validation import Floats, InputError, Ints, warn
from oracles import Request, SB3Oracle, make_oracle
from oracles.policies import as_strategy


class EnvProfile(MixtureProfile[CheckedEnvGame]):
    """The mean field holds the players' features, and who is still playing."""

    regret_note = (
        "An EnvGame's regret is an estimate and a lower bound: the most that the oracle's best "
        "response or a strategy in the set gains. In the last row a judge also tries, unless it "
        "is turned off. It is a second learner with a larger budget, so the estimate may rise "
        "there. The estimate misses any gain that no learner finds, such as a reward that "
        "exploration never reaches, or one that needs a memory. A single run shows its 95% "
        "interval."
    )

    @classmethod
    def of(
        cls, game: CheckedEnvGame, policy: list[Mixture], mean_field: Rollout, **more: Any
    ) -> Self:
        spaces = list(map(game.spaces_of, range(game.n_populations)))
        choices = [count for each in spaces if each.is_discrete for count in each.choices]
        return super().of(
            game,
            list(map(Mixture.in_game, policy, spaces)),
            mean_field,
            spaces={"choices": np.array(choices)} if choices else {},
        )

    def _require_shapes(self, game: CheckedEnvGame) -> None:
        if not isinstance(game, CheckedEnvGame):
            raise InputError("it solved an EnvGame, and this game is of another kind")
        checked_rollout(game, self.mean_field)

    @staticmethod
    def _play(game: CheckedEnvGame, policy: list[Mixture], players: int, seed: int) -> Rollout:
        return play_mixtures(game, policy, players, (seed,))

    def actor(self, population: int, load_game: Callable[[], AnyGame]) -> Actor:
        game = cast(CheckedEnvGame, read_game(load_game()))
        try:
            self._require_fit(game)
        except InputError as error:
            raise changed(str(error)) from None
        return EnvActor(self.policy[population], game.spaces_of(population), game.horizon)

    @cached_property
    def shown_outcomes(self) -> dict[str, Floats]:
        if self.outcomes:
            return self.outcomes
        samples = self.samples()
        shares = self.mean_field.playing[:, :-1].mean(axis=2)
        playing = {
            sample.named("share still playing"): share
            for sample, share in zip(samples, shares, strict=True)
        }
        return {
            name: series[None] for name, series in (playing | default_outcomes(samples)).items()
        }


FRESH_FACTOR = 4  # the players of a fresh estimate, for each player of a strategy
_JUDGE_FACTOR = 3  # the judge's budget, as a multiple of the oracle's
_CLONED_RATIO = 25  # of the judge's budget to the steps that it first imitates
_MOST_CLONED = 400  # players


def paired_estimate(
    game: CheckedEnvGame,
    episodes: Sequence[Episodes],
    shares: Sequence[Floats],
    deviations: Sequence[Sequence[int]],
) -> Estimate:
    """Estimate the gains from episodes that several policies have played on the same seeds.

    The bias of a finite crowd is measured by scoring each half of the seeds by itself.

    Args:
        episodes: For each population, the players of each policy, in a row.
        shares: For each population, the policies' weights in the mean field.
        deviations: For each population, the indices of the policies that are scored.
    """
    players = episodes[0].playing.shape[1] // len(shares[0])

    def batch_means(seeds: Ints, batches: int) -> Floats:
        """Return (batch, N, policy): the mixture's mean return, and then each deviation's."""
        rows = [(players * np.arange(len(part))[:, None] + seeds).ravel() for part in shares]
        chosen = [part[some] for part, some in zip(episodes, rows, strict=True)]
        weights = [part.repeat(len(seeds)) / len(seeds) for part in shares]
        tables = []
        for i, returns in enumerate(returns_of(game, chosen, weights)):
            by_policy = returns.reshape(-1, len(seeds))
            tables.append([shares[i] @ by_policy, *by_policy[list(deviations[i])]])
        batched = np.array_split(np.array(tables), batches, axis=-1)
        return np.array([batch.mean(axis=-1) for batch in batched])

    halves = np.array_split(np.arange(players), 2)
    apart = np.concatenate([batch_means(seeds, BATCHES // 2) for seeds in halves])
    return estimate_from(apart, batch_means(np.arange(players), BATCHES), independent=apart)


def fresh_estimate(
    game: CheckedEnvGame,
    mixtures: Sequence[Mixture],
    deviations: Sequence[Sequence[Strategy]],
    players: int,
    seed: int,
) -> Estimate:
    """Estimate what each population's `deviations` gain over its mixture, on new seeds."""
    count = FRESH_FACTOR * players
    assignments = [
        Assignment.of([mixture, *map(pure, deviations[i])], count, i, (seed,))
        for i, mixture in enumerate(mixtures)
    ]
    shares = np.eye(1 + len(deviations[0]))[0]  # those who deviate are no part of the crowd
    populations = len(mixtures)
    episodes = play_assignments(
        game, assignments, [shares.repeat(count) / count] * populations, (seed,)
    )
    return paired_estimate(
        game, episodes, [shares] * populations, [range(1, len(shares))] * populations
    )


def judge_steps(oracle_steps: int, players: int, horizon: int) -> int:
    """Return the judge's budget. However small the oracle's is, it has as many as the estimate."""
    return max(_JUDGE_FACTOR * oracle_steps, FRESH_FACTOR * players * horizon)


def _has_memory(strategy: Strategy, frozen: FrozenEnvGame, population: int) -> bool:
    spaces = frozen.game.spaces_of(population)
    observations = frozen.trial(population)[0]
    return strategy.act_on(spaces, observations, np.random.default_rng(0))[1] is not None


def _deviation(request: Request, mixture: Mixture, steps: int, is_recurrent: bool) -> Policy:
    from oracles.deep.imitation import imitating_start  # which loads torch

    name = "recurrent-ppo" if is_recurrent else "ppo"
    judge = cast(SB3Oracle, make_oracle(name, steps=steps))
    if not is_recurrent:
        players = min(max(steps // (_CLONED_RATIO * request.game.horizon), 8), _MOST_CLONED)
        request = replace(request, memory=imitating_start(judge.learner, request, mixture, players))
    return cast(Policy, judge.respond(request).policy)


def learned_deviations(
    game: CheckedEnvGame, mixtures: Sequence[Mixture], players: int, steps: int, seed: int
) -> tuple[FrozenEnvGame, list[Strategy]]:
    """Freeze a new sample of the mean field, and train PPO against it for each population.

    It starts as a clone of the population's mixture, since from scratch it may never reach a sparse
    reward. If the newest strategy has a memory, it has an LSTM instead, and starts from scratch.
    """
    # A run's mixture is fitted to the noise of its empirical game, which new players lack.
    frozen = FrozenEnvGame(game, play_mixtures(game, mixtures, FRESH_FACTOR * players, (seed,)))
    calls = []
    for i, mixture in enumerate(mixtures):
        has_memory = _has_memory(mixture.strategies[-1], frozen, i)
        is_recurrent = has_memory and find_spec("sb3_contrib") is not None
        request = Request(frozen.game.definition, frozen.mean_field, i, seed + i)
        calls.append(partial(_deviation, request, mixture, steps, is_recurrent))
    policies = current_pool().map(calls)
    return frozen, [as_strategy(policy, frozen, i) for i, policy in enumerate(policies)]


_STRATEGY_STEPS = 24_000  # the most that playing one strategy takes


class EnvKind(SimulatedKind):
    """Steps are dear, so the mean field and the estimate reuse the empirical game's episodes.

    Only the last row has a judge, and fresh episodes.
    """

    empirical: EnvEmpiricalGame

    profile = EnvProfile
    least_steps = 100_000

    _ever_gained = np.zeros(1, dtype=bool)  # for each population, or at first one for all

    def __post_init__(self) -> None:
        if self.planner:
            warn("the planner cannot search an EnvGame, so a second learner judges the last row")

    @staticmethod
    def sampling(game: Any) -> dict[str, int]:
        """With a `before_step`, each query plays all strategies again, with fewer players."""
        if not isinstance(game, EnvGame):
            return {}
        steps = _STRATEGY_STEPS // (8 if declared(game, "before_step") else 1)
        return {"players": min(max(steps // game.horizon, 32), 1000)}

    @staticmethod
    def empirical_game(
        game: CheckedEnvGame,
        sizes: dict[str, int] | None,
        seed: int,
        column_limits: ColumnLimits | None,
    ) -> EnvEmpiricalGame:
        players = max(required_sizes(sizes)["players"], BATCHES)
        return EnvEmpiricalGame(game, (seed,), column_limits is not None, players)

    def freeze(self, mixture: Floats, iteration: int) -> FrozenEnvGame:
        seed = self._seed(iteration, Stream.CROWD)
        return FrozenEnvGame(self.empirical.game, self.empirical.mean_field(mixture, (seed,)))

    def _judge(self, mixture: Floats, frozen: FrozenEnvGame, record: Record) -> Sequence[Strategy]:
        if not self._is_thorough:
            return ()
        game = frozen.game
        players = self.empirical.players
        steps = judge_steps(record.reply_steps // game.n_populations, players, game.horizon)
        record.row["judge_steps"] = steps
        seed = self._seed(record.row["iteration"], Stream.PLANNER)
        return learned_deviations(game, self._mixtures(mixture), players, steps, seed)[1]

    def _estimate(
        self, mixture: Floats, frozen: FrozenEnvGame, replies: Replies, iteration: int
    ) -> Estimated:
        empirical = self.empirical
        # The response is played for the set in any case, so that a resumed run counts alike.
        shares = [np.append(part, 0) for part in empirical.simplices.split(mixture)]
        episodes = empirical.episodes(shares, [strategies[0] for strategies in replies])
        deviations = [(-1, best) for best in self._best_in_set(mixture)]
        estimate = paired_estimate(empirical.game, episodes, shares, deviations)
        if self._is_thorough:  # only the better of those two is played again, beside the judge's
            pairs = zip(
                self._deviations(mixture, replies), estimate.gains.argmax(axis=1), strict=True
            )
            estimate = fresh_estimate(
                empirical.game,
                self._mixtures(mixture),
                [[tried[better], tried[-1]] for tried, better in pairs],
                empirical.players,
                self._seed(iteration, Stream.ESTIMATE),
            )
        self._ever_gained = self._ever_gained | estimate.are_significant.any(axis=1)
        row = estimate.figures()
        row["ever_gained"] = self._ever_gained.tolist()
        return Estimated(frozen.mean_field, row, estimate.value_margin)

    def score(
        self, mixture: Floats, frozen: FrozenEnvGame, replies: Replies, record: Record
    ) -> Estimated:
        scored = super().score(mixture, frozen, replies, record)
        if record.limits is not None:
            check_reset(frozen.game, [strategies[0] for strategies in replies])
        return scored

    def transferable(self) -> State:
        return {"ever_gained": self._ever_gained}

    def take_over(self, state: State) -> None:
        self._ever_gained = state.get("ever_gained", self._ever_gained)

    @staticmethod
    def evaluate(empirical: EnvEmpiricalGame, mixtures_in: MixturesIn, seed: int) -> Score:
        game = empirical.game
        players = empirical.players
        mixtures = mixtures_in(FrozenEnvGame(game, None))
        # As in a run whose oracle takes the steps of four rollouts, which is about the default.
        steps = judge_steps(FRESH_FACTOR * players * game.horizon, players, game.horizon)
        frozen, plans = learned_deviations(
            game, mixtures, players, steps, derive_seed(seed, 0, Stream.PLANNER)
        )
        deviations = [[plan] for plan in plans]
        estimate = fresh_estimate(
            game, mixtures, deviations, players, derive_seed(seed, 0, Stream.ESTIMATE)
        )
        if advice := weak_judge_advice(estimate.figures() | {"judge_steps": steps}):
            warn(advice)
        return estimate.score(frozen.mean_field)
