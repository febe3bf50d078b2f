"""Judging a solution of an `EnvGame`: deviations are found, and then played in the env itself.

Whatever found a deviation, its gain on new seeds is a lower bound on regret.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any, cast

import numpy as np

from egta.history import Row
from egta.kinds.experience import Experience
from egta.regret import BATCHES, Deviations, Estimate, estimate_from
from mfg_envs.core.policy import Mixture, Policy, Strategy, pure
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.players import (
    Assignment,
    CheckedEnvGame,
    Played,
    play_assignments,
    play_mixtures,
)
from mfg_envs.parallel import current_pool
from mfg_envs.validation import Floats, Ints
from oracles import Request, SB3Oracle, make_oracle
from oracles.learned.game import plan
from oracles.policies import as_strategy

FRESH_FACTOR = 4  # the players of a fresh estimate, for each player of a strategy
_JUDGE_FACTOR = 3  # the judge's budget, as a multiple of the oracle's
_CLONED_RATIO = 25  # of the judge's budget to the steps that it first imitates
_MOST_CLONED = 400  # players


def paired_estimate(
    game: CheckedEnvGame, episodes: Played, shares: list[Floats], deviations: Sequence[Any]
) -> Estimate:
    """Estimate the gains from episodes that several policies have played on the same seeds.

    The players of some seeds are scored against the crowd of other seeds, so nobody meets
    themselves. The bias of a finite crowd is measured by doing so with halves, and with batches.

    Args:
        episodes: For each population, the players of each policy, in a row.
        shares: For each population, the policies' weights in the mean field.
        deviations: For each population, the indices of the policies that are scored.
    """
    players = episodes[0].playing.shape[1] // len(shares[0])

    def of_seeds(seeds: Ints) -> Played:
        rows = [(players * np.arange(len(part))[:, None] + seeds).ravel() for part in shares]
        return [part[some] for part, some in zip(episodes, rows, strict=True)]

    def batch_means(parts: int) -> Floats:
        """Return (batch, N, policy): the mixture's mean return, and then each deviation's."""
        seeds = [np.arange(first, players, parts) for first in range(parts)]
        means = []
        for scored, crowd in zip(seeds, [*seeds[1:], seeds[0]], strict=True):
            weights = [part.repeat(len(crowd)) / len(crowd) for part in shares]
            tables = []
            by_population = game.returns(of_seeds(scored), of_seeds(crowd), weights)
            for i, returns in enumerate(by_population):
                by_policy = returns.reshape(-1, len(scored))
                tables.append([shares[i] @ by_policy, *by_policy[list(deviations[i])]])
            batches = np.array_split(np.array(tables), BATCHES // parts, axis=-1)
            means += [batch.mean(axis=-1) for batch in batches]
        return np.array(means)

    apart = batch_means(BATCHES)
    return estimate_from(apart, batch_means(2), independent=apart)


def fresh_estimate(
    game: CheckedEnvGame, mixtures: list[Mixture], deviations: Deviations, count: int, seed: int
) -> Estimate:
    """Estimate what each population's `deviations` gain over its mixture, on `count` new seeds."""
    assignments = [
        Assignment.of([mixture, *map(pure, deviations[i])], count, i, (seed,))
        for i, mixture in enumerate(mixtures)
    ]
    for assignment in assignments:  # so that every batch has the strategies in their proportions
        assignment.plays[:count].sort()
    shares = np.eye(1 + len(deviations[0]))[0]  # those who deviate are no part of the crowd
    populations = len(mixtures)
    weights = [shares.repeat(count) / count] * populations
    episodes = play_assignments(game, assignments, weights, (seed,))
    indices = [range(1, len(shares))] * populations
    return paired_estimate(game, episodes, [shares] * populations, indices)


def off_policy_learner(game: CheckedEnvGame, population: int) -> str | None:
    """Return the name of one that can take the population's actions and replay its steps."""
    spaces = game.spaces_of(population)
    if game.is_coupled or (spaces.is_discrete and spaces.action_shape):
        return None
    return "dqn" if spaces.is_discrete else "sac"


def _deviation(name: str, request: Request, mixture: Mixture, steps: int) -> Policy:
    """Train a learner. PPO first clones the `mixture`, or it might never reach a sparse reward."""
    from oracles.deep.learner import imitating_start  # which loads torch

    judge = cast(SB3Oracle, make_oracle(name, steps=steps))
    if name == "ppo":
        players = min(max(steps // (_CLONED_RATIO * request.game.horizon), 8), _MOST_CLONED)
        start = imitating_start(judge.learner, request, mixture, players)
        request = replace(request, memory=start, stored_steps=())
    return cast(Policy, judge.respond(request).policy)


class Search:
    """A thorough search for deviations from the `mixtures`, as in the last row of a run.

    Args:
        players: Those of each strategy in the empirical game.

    Attributes:
        frozen: The game against a new sample of the mean field. A run's mixture is fitted to noise
            that this one lacks.
        least_steps: The least budget of a learner. At first it is the most steps of that sample.
    """

    def __init__(
        self, game: CheckedEnvGame, mixtures: Sequence[Mixture], players: int, seed: int
    ) -> None:
        self._mixtures = mixtures
        self._seed = seed
        self.least_steps = FRESH_FACTOR * players * game.horizon
        sample = play_mixtures(game, mixtures, FRESH_FACTOR * players, (seed,))
        self.frozen = FrozenEnvGame(game, sample)

    def deviations(
        self, experience: Experience | None, row: Row, oracle_steps: int, may_replay: bool
    ) -> list[Strategy]:
        """Return the planner's best responses, if it has a model, and then any of a learner.

        Args:
            row: It says whether the model `is_complete`, and otherwise gets the `judge_steps`.
            oracle_steps: The oracle's budget. PPO gets a multiple.
            may_replay: Whether the learner may be off-policy, and replay the stored steps.
        """
        models = experience.models if experience else []
        plans = [plan(model.finer(), self.frozen.crowd)[0] for model in models]
        if row.get("is_complete"):
            return plans
        game = self.frozen.game
        populations = range(game.n_populations)
        stores = experience.stores if experience and may_replay else []
        stored = [store.batches for store in stores] or [[] for _ in populations]
        names = [self._learner(i, bool(stored[i])) for i in populations]
        steps = self.least_steps
        if any(name.endswith("ppo") for name in names):
            steps = max(steps, _JUDGE_FACTOR * oracle_steps)
        row["judge_steps"] = steps
        calls = []
        for i, name in enumerate(names):
            request = Request(game.definition, self.frozen.mean_field, i, self._seed + i)
            request = replace(request, stored_steps=stored[i])
            calls.append(partial(_deviation, name, request, self._mixtures[i], steps))
        policies = current_pool().map(calls)
        return plans + [as_strategy(policy, self.frozen, i) for i, policy in enumerate(policies)]

    def _learner(self, population: int, has_steps: bool) -> str:
        """Return the name of the learner, which has an LSTM if the newest strategy has a memory."""
        spaces = self.frozen.game.spaces_of(population)
        newest = self._mixtures[population].strategies[-1]
        observations = self.frozen.trial(population)[0]
        _, memory = newest.act_on(spaces, observations, np.random.default_rng(0))
        if memory is not None and find_spec("sb3_contrib"):
            return "recurrent-ppo"
        return (has_steps and off_policy_learner(self.frozen.game, population)) or "ppo"
