"""Particle games, whose judge is the planner. It looks for deviations that the oracle missed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self, cast

import numpy as np

from egta.empirical.base import EmpiricalGame
from egta.empirical.particles import ParticleEmpiricalGame, SampleSizes, kept_part
from egta.history import Stream, derive_seed
from egta.kinds.agents import Agent, MixtureAgent
from egta.kinds.base import Arrays, Candidate, Caps, Profile, Scenario, Sizes
from egta.kinds.simulated import MixtureProfile, MixturesIn, SimulatedKind, required_sizes
from egta.regret import Estimate, Score, estimate_regret
from mfg_envs import ParticleGame, Rollout, ScenarioRollouts
from mfg_envs.core.policy import Mixture, Network, Strategy
from mfg_envs.core.scenarios import each_scenario
from mfg_envs.core.spaces import ParticleSpaces
from mfg_envs.declared import declared, distinct
from mfg_envs.kinds import AnyGame, read_game
from mfg_envs.parallel import current_pool
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.particles.frozen import FrozenParticleGame, uniform_play
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.simulation import draw_shocks, play
from mfg_envs.validation import Floats, InputError, warn
from oracles.base import Reply, Request
from oracles.planner.search import Search

Plans = Sequence[RadialPolicy]  # a best response for each population, or none
_VISITED_PLAYERS = 2000


class ParticleProfile(MixtureProfile[CheckedParticleGame]):
    """Its `spaces` are those of `ParticleSpaces`, so that it can act without the game."""

    @property
    def _has_shock(self) -> bool:
        return isinstance(self.mean_field, ScenarioRollouts)

    @property
    def regret_note(self) -> str:  # type: ignore[override]
        note = (
            "A particle game's regret is an estimate and a lower bound: the most that the oracle's "
            "best response, a strategy in the set or, unless it is turned off, the planner gains "
            "on fresh players. A single run shows its 95% interval."
        )
        if not self._has_shock:
            return note
        return (
            f"{note} It is measured on fresh paths of the shock. A deviator sees the same signals "
            "as everyone else, so it cannot show what richer signals would gain. The value and the "
            "outcomes are means over sampled paths, and have their noise."
        )

    @classmethod
    def of(
        cls, game: CheckedParticleGame, policy: list[Mixture], mean_field: Any, **more: Any
    ) -> Self:
        spaces = game.arrays()
        return super().of(game, cls._in_game(policy, spaces), mean_field, spaces=spaces)

    @staticmethod
    def _in_game(mixtures: list[Mixture], spaces: Arrays) -> list[Mixture]:
        return [mixture.in_game(ParticleSpaces.from_arrays(spaces)) for mixture in mixtures]

    def _require_shapes(self, game: CheckedParticleGame) -> None:
        if not isinstance(game, CheckedParticleGame):
            raise InputError("it solved a particle game, and this one is tabular or an EnvGame")
        if game.is_discrete and "choices" in self.spaces:
            solved = self.spaces["choices"].ravel().tolist()
            if solved != game.choices:
                raise InputError(
                    f"its actions had {solved} choices; this game's have {game.choices}"
                )
        FrozenParticleGame.checked(game, self.mean_field)

    @staticmethod
    def _play(game: CheckedParticleGame, policy: list[Mixture], players: int, seed: int) -> Rollout:
        return play(game, policy, players, (seed,), draw_shocks(game, 1, (seed,)))[0]

    def agent(self, population: int, load_game: Callable[[], AnyGame]) -> Agent:
        def load_checked() -> CheckedParticleGame:
            return cast(CheckedParticleGame, read_game(load_game()))

        spaces = ParticleSpaces.from_arrays(self.spaces) if self.spaces else load_checked()
        spaces.load_game = load_checked
        states = each_scenario(self.mean_field)[0].states[population]
        stride = math.ceil(states.shape[1] / _VISITED_PLAYERS)
        spaces.visited = population, states[:, ::stride]
        return MixtureAgent(self.policy[population], spaces, population)

    def scenarios(self) -> list[Scenario]:
        if not self._has_shock:
            return super().scenarios()
        plain = ParticleProfile(self.policy, None, self.layout, spaces=self.spaces)
        return [
            Scenario(f"scenario {s}", 1 / len(self.mean_field), replace(plain, mean_field=played))
            for s, played in enumerate(self.mean_field)
        ]

    def public_series(self) -> dict[str, Floats]:
        if not self._has_shock:
            return {}
        tables = {"shock": self.mean_field.shocks, "signal": self.mean_field.signals}
        series = {
            name if table.shape[-1] == 1 else f"{name} {k}": table[:, :-1, k]
            for name, table in tables.items()
            for k in range(table.shape[-1])
        }
        return dict(zip(distinct(list(series), self.shown_outcomes), series.values(), strict=True))

    def drawn(self) -> Profile:
        if not self._has_shock:
            return self
        count, layout = self._stacked_layout([one.title for one in self.scenarios()], rows=2)
        arrays = self.mean_field.states, self.mean_field.actions, self.mean_field.rewards
        played = Rollout(*(np.concatenate(array[:count]) for array in arrays))
        return ParticleProfile(self.policy * count, played, layout, spaces=self.spaces)


# The planner samples a state for every so many of the oracle's env steps, which keeps its time in
# proportion to the oracle's.
_STEPS_PER_STATE = 8
_LEAST_STATES = 256  # at each time
MOST_STATES = 2048
_THOROUGH_STATES = 8192


def scoring_states(env_steps: int, game: CheckedParticleGame) -> int:
    """Return the states that the planner samples at each time, beside an oracle's `env_steps`."""
    if game.is_discrete:  # a state costs less, and every pass spreads its states widely
        return MOST_STATES
    return int(np.clip(env_steps // (_STEPS_PER_STATE * game.horizon), _LEAST_STATES, MOST_STATES))


def plan(frozen: FrozenParticleGame, seed: int, states: int, earlier: Plans) -> Plans:
    """Return the planner's best response for each population.

    It has few `states`, so it may also refine an `earlier` plan, or the population's own policy.
    """

    def respond(i: int) -> RadialPolicy:
        search = Search(frozen, i, seed + 2 * i, states, thorough=False)
        starts = [search.imitation(_LEAST_STATES), *earlier[i : i + 1]]
        return search.best_response([], starts)

    return current_pool().map([partial(respond, i) for i in range(frozen.game.n_populations)])


def plan_thoroughly(frozen: FrozenParticleGame, seed: int, states: int, earlier: Plans) -> Plans:
    """Plan with two to eight times the `states`, and also try a step from the mixture."""
    more = int(np.clip(_THOROUGH_STATES, 2 * states, 8 * states))

    def respond(i: int) -> RadialPolicy:
        search = Search(frozen, i, seed + 2 * i + 1, more, thorough=True)
        rivals = [search.soft_strategies()[-1], *earlier[i : i + 1]]
        return search.best_response(rivals)

    return current_pool().map([partial(respond, i) for i in range(frozen.game.n_populations)])


_GROWING_ROWS = 32  # over which a learner's samples grow to their full size
_THOROUGH_SHARE = 2.0  # of the full size, in the mean field against which its last row is judged
# The players in each batch of an estimate, as a multiple of those of a strategy.
_EFFORT = 0.25
_THOROUGH_EFFORT = 2
_EVALUATION_EFFORT = 4


class ParticleKind(SimulatedKind):
    """Each mixture is simulated anew, and each estimate has fresh players."""

    empirical: ParticleEmpiricalGame

    profile = ParticleProfile
    least_steps = 150_000  # with fewer, the rest of an iteration would take most of the time

    @staticmethod
    def sampling(game: Any) -> dict[str, int]:
        has_shock = isinstance(game, ParticleGame) and declared(game, "shock")
        return {"players": 2000, "planner": True} | ({"scenarios": 128} if has_shock else {})

    @staticmethod
    def empirical_game(
        game: CheckedParticleGame, sizes: Sizes, seed: int, caps: Caps
    ) -> EmpiricalGame:
        samples = SampleSizes(game, **required_sizes(sizes))
        return ParticleEmpiricalGame(samples, (seed,), retires=caps is not None)

    def _share(self, iteration: int) -> float:
        """Return the part of their full size that this iteration's samples have.

        A learner's early regrets are large beside the sampling error. A planner's are not.
        """
        if self.oracle.is_model_based and len(self.empirical.strategies[0]) > 1:
            return 1.0
        return min((iteration + 1) / _GROWING_ROWS, 1.0)

    def freeze(self, mixture: Floats, iteration: int, share: float = 0) -> FrozenParticleGame:
        seed = self._seed(iteration, Stream.CROWD)
        share = share or self._share(iteration)
        return self.empirical.sizes.freeze(self._mixtures(mixture), seed, share)

    @staticmethod
    def strategies_of(frozen: FrozenParticleGame, request: Request, reply: Reply) -> list[Strategy]:
        strategies = SimulatedKind.strategies_of(frozen, request, reply)
        if request.wants_self_play:
            strategies += _soft_networks(strategies[0], frozen, request.population)
        return strategies

    def _judge(self, candidate: Candidate) -> Plans:
        """The planner explores more than a learner, and may meet a fault of the game."""
        mixture, frozen, _, record = candidate
        iteration = record.row["iteration"]
        game = frozen.game
        states = scoring_states(record.reply_steps // game.n_populations, game)
        if self.oracle.is_model_based:
            if not self._is_thorough:
                return ()
            given = record.hyperparameters[0].get("states")  # so as to outdo the oracle's search
            states = given if isinstance(given, int) else states
        elif self._is_thorough:
            frozen = self.freeze(mixture, iteration, _THOROUGH_SHARE)
        search = plan_thoroughly if self._is_thorough else plan
        try:
            return search(frozen, self._seed(iteration, Stream.PLANNER), states, self._plans)
        except InputError as error:
            warn(f"the planner could not check the regret, which may be far too low: {error}")
            record.row["judged"] = False
            return self._plans if self._is_thorough else ()

    def _estimate(self, candidate: Candidate) -> Estimate:
        mixture, frozen, replies, record = candidate
        iteration = record.row["iteration"]
        effort = _THOROUGH_EFFORT if self._is_thorough else _EFFORT * self._share(iteration)
        policies = self._mixtures(mixture), self._deviations(mixture, replies)
        shape = self.empirical.sizes.per_batch(effort)
        seed = self._seed(iteration, Stream.ESTIMATE)
        estimate = estimate_regret(frozen.game, *policies, shape, seed)
        if self._plans and not self.oracle.is_model_based:
            estimate.row |= estimate.captures()
        return replace(estimate, mean_field=kept_part(frozen.scenarios))

    def working_bytes(self) -> float:
        sizes = self.empirical.sizes
        # The oracle's mean field, and beside it the oracle's copy or the judge's larger one.
        share = 1 if self.oracle.is_model_based else _THOROUGH_SHARE
        players = sizes.per_population() + sizes.per_population(share)
        return super().working_bytes() + sizes.game.rollout_bytes(sizes.scenarios * players)

    @staticmethod
    def evaluate(empirical: ParticleEmpiricalGame, mixtures_in: MixturesIn, seed: int) -> Score:
        sizes = empirical.sizes
        mixtures = mixtures_in(FrozenParticleGame(sizes.game, uniform_play(sizes.game, 128, 4)))
        frozen = sizes.freeze(mixtures, derive_seed(seed, 0, Stream.CROWD))
        planner_seed = derive_seed(seed, 0, Stream.PLANNER)
        plans = plan(frozen, planner_seed, MOST_STATES, [])
        plans = plan_thoroughly(frozen, planner_seed, MOST_STATES, plans)
        shape = sizes.per_batch(_EVALUATION_EFFORT)
        seed = derive_seed(seed, 0, Stream.ESTIMATE)
        estimate = estimate_regret(sizes.game, mixtures, [[plan] for plan in plans], shape, seed)
        return estimate.score(kept_part(frozen.scenarios))


def _soft_networks(best: Strategy, frozen: FrozenParticleGame, population: int) -> list[Network]:
    """With discrete actions: the softmax of a network's outputs, scaled to standard deviation 1."""
    game = frozen.game
    if not game.is_discrete or not isinstance(best, Network) or not best.layers:
        return []
    observations, _ = frozen.sample(population, 1000)
    outputs = best(np.concatenate(observations[:-1]))
    std = np.sqrt(np.mean([part.var(axis=1) for part in game.parts(outputs)]))
    return [best.softmax(std)] if std >= 1e-20 else []
