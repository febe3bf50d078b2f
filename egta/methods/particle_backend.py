"""Best responses and regret in a particle game, where regret can only be estimated."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.strategy import from_arrays, to_arrays
from egta.estimation import Estimate, estimate_regret
from egta.history import Row
from egta.methods import scoring
from egta.methods.backend import GameBackend
from egta.methods.base import USUAL_ITERATIONS, Record, Scored, State
from egta.methods.soft import soft_networks
from mfg_envs.inputs.checks import Floats, InputError, warn
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.frozen_scenarios import FROZEN
from mfg_envs.particles.network import Mixture, Network, Strategy, plain_copy
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.particles.rules import CheckedParticleGame
from mfg_envs.particles.simulation import play
from oracles.planner.oracle import PlannerOracle, PlannerReply

# A best response also fits the noise of the mean field that it is trained against. So that one has
# 40 times the players of a strategy, or as few as 5 times if a trajectory has many numbers.
_TARGET_FACTORS = (5, 40)
_TARGET_NUMBERS = 2000
# A result holds at most this much of it.
_KEPT_PLAYERS = 10_000
_KEPT_NUMBERS = 2**20
_THOROUGH_PLAYERS = 4  # times as many, in the estimate after a thorough search
_SHORT_HORIZON = 10  # beyond which the estimate has fewer players


@dataclass(frozen=True)
class _Estimated:
    mean_field: Any
    estimate: Estimate
    has_capture: bool  # whether the first deviation, the oracle's, is set against the planner's

    def _captures(self) -> Row:
        """Gains are summed before they are divided, so a nearly solved population adds little."""
        gains = self.estimate.gains[:, 0]
        regrets = self.estimate.regrets
        known = self.estimate.is_significant
        captures = [float(gains[i] / regrets[i]) if own else None for i, own in enumerate(known)]
        capture = float(gains.sum() / regrets.sum()) if known.any() else None
        return {"capture": capture, "captures": captures}

    def figures(self) -> Row:
        return {
            "regret": float(self.estimate.regrets.sum()),
            "regret_low": self.estimate.low,
            "regret_high": self.estimate.high,
            "regrets": self.estimate.regrets.tolist(),
            "values": self.estimate.values.tolist(),
            **(self._captures() if self.has_capture else {}),
        }


def _checked(rules: CheckedParticleGame, reply: Any) -> list[Strategy]:
    """The best response, and then any soft strategies that came with it."""
    if not isinstance(reply.policy, Strategy):
        kind = type(reply.policy).__name__
        raise InputError(f"a particle game's policy must be an oracles.Network, not {kind}")
    reply.policy.require_fit(rules)
    response = plain_copy(reply.policy)  # which the oracle cannot change
    return [response, *(reply.soft if isinstance(reply, PlannerReply) else [])]


class ParticleBackend(GameBackend):
    """An iteration ends by training best responses to its mixture.

    They join the set in the next iteration. Regret is estimated from what they gain, and from what
    the planner's own best responses gain. Those serve for nothing else.
    """

    empirical: ParticleEmpiricalGame
    defaults: ClassVar = {"oracle": "ppo", "simulator": "sampled"}
    inertia = 0.0  # since the result is the target, any would keep poor strategies in the result
    useful_weight = 0.3
    adaptive_iterations = USUAL_ITERATIONS
    has_policy_tables = False
    responds_to_result = True
    _responses: list[list[Strategy]]
    _plans: Sequence[RadialPolicy] = ()  # the planner's, one for each population or none
    _is_thorough = False
    _target: Any  # the mean field that they respond to
    _states: int  # that the planner samples at each time
    _mean_field: Any = None  # a sample of `_target`

    @staticmethod
    def first_steps(rules: CheckedParticleGame, least: int) -> int:
        return 100_000  # with fewer, the rest of an iteration would take most of the time

    def uniform(self) -> list[Network]:
        return [Network([])] * self.empirical.rules.n_populations

    def best_responses(self, target: Floats, record: Record) -> list[list[Strategy]]:
        if not self.soft or self._mean_field is None:
            return [own[:1] for own in self._responses]
        players = self._some_players()
        return [
            [*own, *soft_networks(own[0], self.empirical.rules, players, i)]
            for i, own in enumerate(self._responses)
        ]

    def _some_players(self) -> Rollout:
        """Players of the mean field, whose states are the rows that a strategy acts on."""
        return self._mean_field

    def _target_factor(self) -> int:
        rules = self.empirical.rules
        return int(np.clip(_TARGET_NUMBERS // (rules.dim * rules.horizon), *_TARGET_FACTORS))

    def working_bytes(self) -> float:
        rules = self.empirical.rules
        oracle = self.runner.oracle
        planning = oracle.require_room(rules) if isinstance(oracle, PlannerOracle) else 0
        # The oracle's mean field, and the oracle's own copy of it.
        return planning + 2 * rules.rollout_bytes(self._target_players())

    def _target_players(self) -> int:
        """Those of each population in the oracle's mean field, over all its scenarios."""
        return self._target_factor() * self.empirical.players

    def _play(self, weights: Floats, iteration: int) -> Any:
        """The mixture's mean field, for the oracle. A sample of it is kept."""
        rules = self.empirical.rules
        seed = seeds.derive(self.runner.seed, iteration, seeds.CROWD)
        played = play(rules, self._mixtures(weights), self._target_players(), (seed,))
        fitting = _KEPT_NUMBERS // played.states[:, :, 0].size
        self._mean_field = played.thinned(min(max(fitting, 100), _KEPT_PLAYERS))
        return played

    def finish_iteration(self, weights: Floats, record: Record) -> None:
        rules = self.empirical.rules
        with record.timing("evaluation"):
            self._target = self._play(weights, record.row["iteration"])
        steps_before = self.runner.env_steps
        with record.timing("oracle"):
            self._responses = [
                self.runner.ask(self._target, i, record, partial(_checked, rules))
                for i in range(rules.n_populations)
            ]
        earlier = self._plans  # the search may go on from these
        self._plans = []
        self._is_thorough = False
        if isinstance(self.runner.oracle, PlannerOracle):  # whose response is a plan already
            self._states = self.runner.oracle.states
        elif self.planner is not False:
            steps = (self.runner.env_steps - steps_before) // rules.n_populations
            self._states = scoring.scoring_states(steps, rules)
            with record.timing("evaluation"):
                self._score(scoring.plan, record, earlier)

    def search_thoroughly(self, record: Record) -> bool:
        if self.planner is False:
            return False
        self._is_thorough = True
        self._score(scoring.plan_thoroughly, record, self._plans)
        return True

    def _score(
        self, search: Callable[..., RadialPolicy], record: Record, rivals: Sequence[RadialPolicy]
    ) -> None:
        """Set the plans. The planner explores more than a learner, and may meet a game's fault."""
        frozen = FROZEN[self.empirical.rules.kind](self.empirical.rules, self._target)
        seed = seeds.derive(self.runner.seed, record.row["iteration"], seeds.PLANNER)
        seed += self._is_thorough
        try:
            self._plans = [
                search(frozen, i, seed + 2 * i, self._states, rivals[i : i + 1])
                for i in range(len(self._responses))
            ]
        except InputError as error:
            warn(f"the planner could not check the regret, which may be far too low: {error}")

    def evaluate(self, weights: Floats, iteration: int) -> Scored:
        empirical = self.empirical
        utilities = empirical.simplices.split(empirical.payoffs(weights)[1])
        deviations = [
            [own[0], empirical.active(i)[utilities[i].argmax()], *self._plans[i : i + 1]]
            for i, own in enumerate(self._responses)
        ]
        seed = seeds.derive(self.runner.seed, iteration, seeds.ESTIMATE)
        effort = _THOROUGH_PLAYERS if self._is_thorough else 1
        estimate = self._estimate(self._mixtures(weights), deviations, effort, seed)
        if self._mean_field is None:  # after a resume
            self._play(weights, iteration)
        has_capture = bool(self._plans) and not isinstance(self.runner.oracle, PlannerOracle)
        return _Estimated(self._mean_field, estimate, has_capture)

    def _estimate(
        self, mixtures: list[Mixture], deviations: list[list[Strategy]], effort: int, seed: int
    ) -> Estimate:
        rules = self.empirical.rules
        # Gains add up over time faster than their noise, so a long horizon needs fewer players.
        share = np.clip(_SHORT_HORIZON / rules.horizon, 0.25, 1)
        players = math.ceil(self.empirical.players * share * effort)
        return estimate_regret(rules, mixtures, deviations, players, seed)

    def _mixtures(self, weights: Floats) -> list[Mixture]:
        return self.policy(self.empirical.shares(weights))

    def policy(self, shares: list[Any], scored: Scored | None = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, shares, strict=True)
        return [Mixture(own[: len(weights)], np.array(weights)) for own, weights in pairs]

    def unused_settings(self) -> list[str]:
        return ["oracle.observation", "oracle.follow_crowd", "loop.accurate"]

    def state_dict(self) -> State:
        state = super().state_dict()
        for i, own in enumerate(self._responses):
            for k, strategy in enumerate(own):
                state |= to_arrays(f"soft{i}.{k}" if k else f"reply{i}", strategy)
        for i, plan in enumerate(self._plans):
            state |= to_arrays(f"plan{i}", plan)
        return state | {"thorough": np.array(self._is_thorough)}

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        names = list(dict.fromkeys(key.partition("/")[0] for key in state))

        def read(prefix: str) -> list[Any]:
            return [from_arrays(name, state) for name in names if name.startswith(prefix)]

        self._responses = [[own, *read(f"soft{i}.")] for i, own in enumerate(read("reply"))]
        self._plans = read("plan")
        self._is_thorough = bool(state.get("thorough", False))
