"""`EnvGame`s: their solutions, and their regret.

Regret is estimated from below, as what a few deviations gain. The planner judges every row, with a
model of the run's steps. Unless that model is complete, a learner also judges the last row.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.empirical.simulated import EnvEmpiricalGame
from egta.history import TRUSTED_JUDGE, State, Stream, derive_seed, weak_judge_advice
from egta.kinds import env_judge
from egta.kinds.agents import Agent, MixtureAgent
from egta.kinds.base import Candidate, Caps, Sizes, changed
from egta.kinds.env_judge import FRESH_FACTOR, Search, fresh_estimate, paired_estimate
from egta.kinds.experience import Experience
from egta.kinds.samples import default_outcomes
from egta.kinds.simulated import MixtureProfile, MixturesIn, SimulatedKind, required_sizes
from egta.regret import BATCHES, Estimate, Score
from mfg_envs import EnvGame, Rollout
from mfg_envs.core.policy import Mixture, Strategy
from mfg_envs.declared import declared
from mfg_envs.env_games.frozen import FrozenEnvGame, checked_rollout
from mfg_envs.env_games.players import CheckedEnvGame, check_reset, play_mixtures
from mfg_envs.kinds import AnyGame, read_game
from mfg_envs.validation import Floats, InputError, warn
from oracles.base import entries_under
from oracles.learned.game import ModelledGame, plan
from oracles.learned.model import CLUSTERS, Model, require_model
from oracles.planner.oracle import PlannerOracle


class EnvProfile(MixtureProfile[CheckedEnvGame]):
    """The mean field holds the players' features, and who is still playing."""

    regret_note = (
        "An EnvGame's regret is an estimate and a lower bound: the most that a deviation gains in "
        "the env itself. Unless it is turned off, the planner looks for one in a model learned "
        "from the run's steps, and in the last row a learner does too if that model is incomplete. "
        "A row without either judge is left out. The estimate misses any gain that nobody finds, "
        "such as a reward that exploration never reaches. A single run shows its 95% interval."
    )

    @classmethod
    def of(cls, game: CheckedEnvGame, policy: list[Mixture], mean_field: Any, **more: Any) -> Self:
        spaces = list(map(game.spaces_of, range(game.n_populations)))
        choices = [count for each in spaces if each.is_discrete for count in each.choices]
        bound = list(map(Mixture.in_game, policy, spaces))
        arrays = {"choices": np.array(choices)} if choices else {}
        return super().of(game, bound, mean_field, spaces=arrays)

    def _require_shapes(self, game: CheckedEnvGame) -> None:
        if not isinstance(game, CheckedEnvGame):
            raise InputError("it solved an EnvGame, and this game is of another kind")
        checked_rollout(game, self.mean_field)

    @staticmethod
    def _play(game: CheckedEnvGame, policy: list[Mixture], players: int, seed: int) -> Rollout:
        return play_mixtures(game, policy, players, (seed,))

    def agent(self, population: int, load_game: Callable[[], AnyGame]) -> Agent:
        game = cast(CheckedEnvGame, read_game(load_game()))
        try:
            self._require_fit(game)
        except InputError as error:
            raise changed(str(error)) from None
        return MixtureAgent(self.policy[population], game.spaces_of(population), population)

    @cached_property
    def shown_outcomes(self) -> dict[str, Floats]:
        if self.outcomes:
            return self.outcomes
        samples = self.samples()
        shares = self.mean_field.playing[:, :-1].mean(axis=2)
        names = (sample.named("share still playing") for sample in samples)
        outcomes = dict(zip(names, shares, strict=True)) | default_outcomes(samples)
        return {name: series[None] for name, series in outcomes.items()}


_FAILED = (
    "a best response earned clearly less than the population does, so the oracle has failed. If "
    "that goes on, as a capture below zero shows, raise oracle.steps or try another oracle"
)
_OFF_POLICY = ("dqn", "qrdqn", "sac", "td3")
_FEW_ITERATIONS = 10
_STRATEGY_STEPS = 24_000  # the most that playing one strategy takes
_COUPLED_RATIO = 8  # by which a game with a `before_step` has fewer players


class EnvKind(SimulatedKind):
    """Steps are dear, so the run keeps them, and the oracle's mean field reuses old episodes."""

    empirical: EnvEmpiricalGame

    profile = EnvProfile
    least_steps = 100_000

    def __post_init__(self) -> None:
        empirical = self.empirical
        game = empirical.game
        planner = self.oracle if isinstance(self.oracle, PlannerOracle) else None
        if planner or self.planner:
            require_model(game)
        is_oracles = bool(planner) or self.oracle.learns_from_stored_steps
        if not game.is_coupled and (is_oracles or self.planner is not False):
            clusters = planner.states if planner else CLUSTERS
            self.experience = Experience(game, empirical.players, clusters, is_oracles)
            empirical.on_steps = partial(self.experience.add, source="empirical")
        self._oracle_plans = planner is not None  # so its reply is the model's best response

    @classmethod
    def iterations(cls, oracle: Mapping[str, object]) -> int:
        name = oracle.get("name")
        is_replaying = name in _OFF_POLICY and str(oracle.get("steps")).lower() == "auto"
        return _FEW_ITERATIONS if name == "planner" or is_replaying else super().iterations(oracle)

    @classmethod
    def oracle_for(cls, game: Any) -> str:
        """It is DQN wherever that can replay all steps. With continuous actions PPO ends closer."""
        if not isinstance(game, EnvGame):
            return cls.default_oracle
        checked = CheckedEnvGame(game)
        names = {env_judge.off_policy_learner(checked, i) for i in range(checked.n_populations)}
        return "dqn" if names == {"dqn"} else cls.default_oracle

    @property
    def _models(self) -> list[Model]:
        return self.experience.models if self.experience else []

    @staticmethod
    def sampling(game: Any) -> dict[str, int]:
        """With a `before_step`, each query plays all strategies again, with fewer players."""
        if not isinstance(game, EnvGame):
            return {}
        steps = _STRATEGY_STEPS // (_COUPLED_RATIO if declared(game, "before_step") else 1)
        return {"players": min(max(steps // game.horizon, 32), 1000)}

    @staticmethod
    def empirical_game(game: CheckedEnvGame, sizes: Sizes, seed: int, caps: Caps) -> EmpiricalGame:
        players = max(required_sizes(sizes)["players"], BATCHES)
        return EnvEmpiricalGame(game, (seed,), caps is not None, players)

    def freeze(self, mixture: Floats, iteration: int) -> FrozenEnvGame:
        seed = self._seed(iteration, Stream.CROWD)
        mean_field = self.empirical.mean_field(mixture, (seed,))
        if not (self.experience and self._oracle_plans):
            return FrozenEnvGame(self.empirical.game, mean_field)
        if self.experience.refusal:
            raise self.experience.refusal
        frozen = ModelledGame(self.empirical.game, mean_field)
        frozen.models = self._models
        frozen.mixtures = self._mixtures(mixture)
        return frozen

    def _judge(self, candidate: Candidate) -> Sequence[Strategy]:
        """Return the planner's best responses, if it has a model, and then any of a learner."""
        mixture, frozen, _, record = candidate
        if not self._is_thorough:
            models = [] if self._oracle_plans else self._models
            return [plan(model, frozen.crowd)[0] for model in models]
        seed = self._seed(record.row["iteration"], Stream.PLANNER)
        players = self.empirical.players
        steps = record.reply_steps // frozen.game.n_populations
        search = Search(frozen.game, self._mixtures(mixture), players, seed)
        if record.limits and record.limits.tolerance is not None and not self._models:
            search.least_steps = max(search.least_steps, TRUSTED_JUDGE)  # it alone ends the run
        may_replay = not self.oracle.replays_stored_steps  # so its judge is of the other family
        return search.deviations(self.experience, record.row, steps, may_replay)

    def _estimate(self, candidate: Candidate) -> Estimate:
        mixture, frozen, replies, record = candidate
        empirical = self.empirical
        is_judged = self._plans or self._oracle_plans
        if not (is_judged and self._models):  # also before a learner, so a resumed run counts alike
            shares = [np.append(part, 0) for part in empirical.simplices.split(mixture)]
            episodes = empirical.episodes(shares, [strategies[0] for strategies in replies])
            indices = [(-1, best) for best in self._best_in_set(mixture)]
            estimate = paired_estimate(empirical.game, episodes, shares, indices)
        if is_judged:
            deviations = self._deviations(mixture, replies)
            if len(self._plans) <= len(self._models):  # the best in the set backs up a weak model
                deviations = [[reply, *plans] for reply, _, *plans in deviations]
            seed = self._seed(record.row["iteration"], Stream.ESTIMATE)
            mixtures = self._mixtures(mixture)
            players = empirical.players
            count = max(players // 2, BATCHES)
            count = FRESH_FACTOR * players if self._is_thorough else count
            estimate = fresh_estimate(empirical.game, mixtures, deviations, count, seed)
        gains_now = estimate.are_significant.any(axis=1)
        ever_gained = np.asarray(gains_now | self.findings.get("ever_gained", False))
        self.findings = {"ever_gained": ever_gained}
        if self._models and is_judged:
            estimate.row |= estimate.captures()
        for i, gain in enumerate(estimate.gains[:, 0]):
            if -gain > frozen.return_scale(i) / 2 + estimate.value_margin / 4:
                warn(_FAILED)
        estimate.row["ever_gained"] = ever_gained.tolist()
        return replace(estimate, mean_field=frozen.mean_field)

    def score(self, candidate: Candidate) -> Estimate:
        _, frozen, replies, record = candidate
        if record.limits is None:
            return super().score(candidate)
        if self.experience:
            record.row |= self.experience.figures()
            record.steps = self.experience.unsaved()
        scored = super().score(candidate)
        if self.planner is not False:
            record.row.setdefault("judged", bool(self._models))
        check_reset(frozen.game, [strategies[0] for strategies in replies])
        return scored

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        if self.experience:
            self.experience.load(entries_under("steps/", state))

    def take_findings(self, state: State) -> None:
        self.findings = {"ever_gained": state["ever_gained"]} if "ever_gained" in state else {}

    @staticmethod
    def evaluate(empirical: EnvEmpiricalGame, mixtures_in: MixturesIn, seed: int) -> Score:
        game = empirical.game
        players = empirical.players
        mixtures = mixtures_in(FrozenEnvGame(game, None))
        experience = Experience(game, players, CLUSTERS, is_oracles=False)
        experience.explore(derive_seed(seed, 0, Stream.EXPLORATION))
        search = Search(game, mixtures, players, derive_seed(seed, 0, Stream.PLANNER))
        row = experience.figures()
        # With the default players, this is about the default budget of a run's oracle.
        oracle_steps = search.least_steps * (_COUPLED_RATIO if game.is_coupled else 1)
        plans = search.deviations(experience, row, oracle_steps, may_replay=True)
        deviations = [plans[i :: game.n_populations] for i in range(game.n_populations)]
        seed = derive_seed(seed, 0, Stream.ESTIMATE)
        estimate = fresh_estimate(game, mixtures, deviations, FRESH_FACTOR * players, seed)
        if advice := weak_judge_advice(row | estimate.row):
            warn(advice)
        return estimate.score(search.frozen.mean_field)
