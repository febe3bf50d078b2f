"""Replies and scores in a particle game, where a newly trained reply is the only judge there is."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from egta import seeds
from egta.empirical.particles import ParticleEmpiricalGame
from egta.empirical.strategy import from_arrays, to_arrays
from egta.estimation import BATCHES, CROWD_FACTOR, Estimate, estimate_regret
from egta.methods.backend import GameBackend
from egta.methods.base import Record, Row, Scored, State
from egta.methods.oracle_runner import OracleRunner
from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.crowd import Rollout
from mfg_envs.particles.network import Mixture, Network
from mfg_envs.particles.simulation import play

# The players of the crowd that an oracle meets, for each of a strategy's. A reply fits that crowd's
# noise too, so it is large; but it shrinks to the lesser factor where its states are many numbers.
_FROZEN_FACTORS, _FROZEN_NUMBERS = (5, 40), 2000
_SHARPNESS = 1.0  # the deviation of a soft strategy's logits
_NETWORK_BYTES = 1e5
_KEPT_PLAYERS, _KEPT_NUMBERS = 10_000, 2**20  # the most of that crowd that a result holds


@dataclass(frozen=True)
class _Estimated:
    mean_field: Rollout
    estimate: Estimate

    def figures(self) -> Row:
        found = self.estimate
        return {
            "regret": float(found.regrets.sum()),
            "regret_low": found.low,
            "regret_high": found.high,
            "regrets": found.regrets.tolist(),
            "values": found.values.tolist(),
        }


class ParticleBackend(GameBackend):
    """An iteration ends by training replies to its mixture. They score it, then join the set."""

    empirical: ParticleEmpiricalGame
    scores_by_reply = True

    def __init__(self, empirical: ParticleEmpiricalGame, runner: OracleRunner, soft: bool) -> None:
        self._soft = soft and empirical.rules.is_discrete
        self.empirical, self.runner, self._rules = empirical, runner, empirical.rules
        factor = np.clip(
            _FROZEN_NUMBERS // (self._rules.dim * self._rules.horizon), *_FROZEN_FACTORS
        )
        self._frozen_players = int(factor) * empirical.players
        self._replies: list[Network] = []
        self._crowd: Rollout | None = None

    def uniform(self) -> list[Network]:
        return [Network([])] * self._rules.n_populations

    def replies(self, target: Floats, record: Record) -> list[list[Network]]:
        return [[reply, *self._softened(reply, i)] for i, reply in enumerate(self._replies)]

    def _softened(self, reply: Network, population: int) -> list[Network]:
        """With discrete actions, a strategy that draws from the softmax of the reply's outputs."""
        if not self._soft or not reply.layers or self._crowd is None:
            return []
        crowd = self._crowd.thinned(1000).states[population, :-1]
        outputs = [
            reply(self._rules.observe(t, states, population)) for t, states in enumerate(crowd)
        ]
        if (deviation := np.sqrt(np.var(outputs, axis=-1).mean())) < 1e-20:
            return []
        last = tuple(array * (_SHARPNESS / deviation) for array in reply.layers[-1])
        options: dict[str, Any] = {
            "activation": reply.activation,
            "shift": reply.shift,
            "scale": reply.scale,
        }
        return [Network([*reply.layers[:-1], last], output="softmax", **options)]

    def strategies_after(self, iterations: int) -> int:
        return 1 + iterations * (1 + self._soft)

    def _seed(self, iteration: int, stream: int) -> int:
        return seeds.derive(self.runner.seed, iteration, stream)

    def _play(self, weights: Floats, iteration: int) -> Rollout:
        """A crowd for the oracle. A sample of it is kept."""
        rules, players = self._rules, self._frozen_players
        crowd = play(rules, self._mixtures(weights), players, (self._seed(iteration, seeds.CROWD),))
        numbers = crowd.states[:, :, 0].size
        self._crowd = crowd.thinned(min(max(_KEPT_NUMBERS // numbers, 100), _KEPT_PLAYERS))
        return crowd

    def settle(self, weights: Floats, record: Record) -> None:
        with record.timing("evaluation"):
            crowd = self._play(weights, record.row["iteration"])
        inputs = self._rules.observe(0, crowd.states[0, 0, :1], 0).shape[1]

        def checked(reply: Any) -> Network:
            if not isinstance(reply.policy, Network):
                kind = type(reply.policy).__name__
                raise InputError(f"a particle game's policy must be an oracles.Network, not {kind}")
            reply.policy.require_fit(self._rules, inputs)
            return Network.from_arrays(reply.policy.arrays())  # a copy of our own

        with record.timing("oracle"):
            everyone = range(self._rules.n_populations)
            self._replies = [self.runner.ask(crowd, i, record, checked) for i in everyone]

    def evaluate(self, weights: Floats, iteration: int) -> Scored:
        empirical = self.empirical
        utilities = empirical.simplices.split(empirical.payoffs(weights)[1])
        deviations = [
            [reply, own[int(values.argmax())]]
            for reply, own, values in zip(
                self._replies, empirical.strategies, utilities, strict=True
            )
        ]
        seed = self._seed(iteration, seeds.ESTIMATE)
        estimate = estimate_regret(
            self._rules, self._mixtures(weights), deviations, empirical.players, seed
        )
        if self._crowd is None:  # after a resume
            self._play(weights, iteration)
        assert self._crowd is not None
        return _Estimated(self._crowd, estimate)

    def _mixtures(self, weights: Floats) -> list[Mixture]:
        return self.policy(self.empirical.simplices.split(weights))

    def policy(self, shares: list[Any], scored: Scored | None = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, shares, strict=True)
        return [Mixture(own[: len(weights)], np.array(weights)) for own, weights in pairs]

    def peak_bytes(self, iterations: int) -> float:
        scoring = BATCHES * 2 * CROWD_FACTOR * self.empirical.players
        players = 2 * self._frozen_players + scoring / self._rules.horizon  # those keep one step
        kept = self.empirical.kept_bytes(self.strategies_after(iterations), _NETWORK_BYTES)
        return players * self._rules.player_bytes(episodes=True) + self._rules.n_populations * kept

    def state_dict(self) -> State:
        state = super().state_dict()
        for i, reply in enumerate(self._replies):
            state |= to_arrays(f"reply{i}", reply)
        return state

    def load_state_dict(self, state: State) -> None:
        super().load_state_dict(state)
        self._replies = [from_arrays(f"reply{i}", state) for i in range(self._rules.n_populations)]
