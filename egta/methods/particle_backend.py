"""Best responses and regret in a particle game, where regret can only be estimated."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.strategy import from_arrays, to_arrays
from egta.estimation import Estimate, estimate_regret
from egta.methods.backend import GameBackend
from egta.methods.base import Record, Row, Scored, State
from egta.methods.soft import soft_networks
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import play

# A best response also fits the noise of the mean field that it is trained against. So that one has
# 40 times the players of a strategy, or as few as 5 times if a trajectory has many numbers.
_TARGET_FACTORS = (5, 40)
_TARGET_NUMBERS = 2000
# A result holds at most this much of it.
_KEPT_PLAYERS = 10_000
_KEPT_NUMBERS = 2**20


@dataclass(frozen=True)
class _Estimated:
    mean_field: Rollout
    estimate: Estimate

    def figures(self) -> Row:
        return {
            "regret": float(self.estimate.regrets.sum()),
            "regret_low": self.estimate.low,
            "regret_high": self.estimate.high,
            "regrets": self.estimate.regrets.tolist(),
            "values": self.estimate.values.tolist(),
        }


def _checked(rules: ParticleRules, reply: Any) -> Network:
    if not isinstance(reply.policy, Network):
        kind = type(reply.policy).__name__
        raise InputError(f"a particle game's policy must be an oracles.Network, not {kind}")
    reply.policy.require_fit(rules)
    return Network.from_arrays(reply.policy.arrays())  # a copy, which the oracle cannot change


class ParticleBackend(GameBackend):
    """An iteration ends by training best responses to its mixture.

    Their gain estimates its regret, and they join the set in the next iteration.
    """

    empirical: ParticleEmpiricalGame
    defaults: ClassVar = {"oracle": "ppo", "simulator": "sampled"}
    has_policy_tables = False
    responds_to_result = True
    _responses: list[Network]
    _mean_field: Rollout | None = None  # a sample of the one that they respond to

    def uniform(self) -> list[Network]:
        return [Network([])] * self.empirical.rules.n_populations

    def best_responses(self, target: Floats, record: Record) -> list[list[Network]]:
        if not self.soft or self._mean_field is None:
            return [[response] for response in self._responses]
        return [
            [response, *soft_networks(response, self.empirical.rules, self._mean_field, i)]
            for i, response in enumerate(self._responses)
        ]

    def _play(self, weights: Floats, iteration: int) -> Rollout:
        """The mixture's mean field, for the oracle. A sample of it is kept."""
        rules = self.empirical.rules
        factor = int(np.clip(_TARGET_NUMBERS // (rules.dim * rules.horizon), *_TARGET_FACTORS))
        seed = seeds.derive(self.runner.seed, iteration, seeds.CROWD)
        played = play(rules, self._mixtures(weights), factor * self.empirical.players, (seed,))
        fitting = _KEPT_NUMBERS // played.states[:, :, 0].size
        self._mean_field = played.thinned(min(max(fitting, 100), _KEPT_PLAYERS))
        return played

    def finish_iteration(self, weights: Floats, record: Record) -> None:
        rules = self.empirical.rules
        with record.timing("evaluation"):
            target = self._play(weights, record.row["iteration"])
        with record.timing("oracle"):
            self._responses = [
                self.runner.ask(target, i, record, partial(_checked, rules))
                for i in range(rules.n_populations)
            ]

    def evaluate(self, weights: Floats, iteration: int) -> Scored:
        empirical = self.empirical
        utilities = empirical.simplices.split(empirical.payoffs(weights)[1])
        deviations = [
            [response, empirical.strategies[i][utilities[i].argmax()]]
            for i, response in enumerate(self._responses)
        ]
        seed = seeds.derive(self.runner.seed, iteration, seeds.ESTIMATE)
        mixtures = self._mixtures(weights)
        estimate = estimate_regret(empirical.rules, mixtures, deviations, empirical.players, seed)
        if self._mean_field is None:  # after a resume
            self._play(weights, iteration)
        assert self._mean_field is not None
        return _Estimated(self._mean_field, estimate)

    def _mixtures(self, weights: Floats) -> list[Mixture]:
        return self.policy(self.empirical.simplices.split(weights))

    def policy(self, shares: list[Any], scored: Scored | None = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, shares, strict=True)
        return [Mixture(own[: len(weights)], np.array(weights)) for own, weights in pairs]

    def state_dict(self) -> State:
        state = super().state_dict()
        for i, response in enumerate(self._responses):
            state |= to_arrays(f"reply{i}", response)
        return state

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        populations = range(self.empirical.rules.n_populations)
        self._responses = [from_arrays(f"reply{i}", state) for i in populations]
