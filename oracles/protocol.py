"""What an oracle is: it answers a `Request` with a `Reply`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from mfg_envs import MeanField
from mfg_envs.envs.factories import BatchedEnv, make_batched_env
from mfg_envs.games.kinds import AnyGame
from mfg_envs.inputs.checks import Floats, warn, whole
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.scenarios import ParticleMeanField
from mfg_envs.particles.strategy import Policy

Arrays = dict[str, np.ndarray]
Curves = list[tuple[int, dict[str, float]]]
AnyMeanField = MeanField | ParticleMeanField
NETWORK = "network/"  # how the keys of a memory begin that another run may start from


class OracleError(RuntimeError):
    """An oracle diverged, or returned something that is no policy.

    When `egta.solve` raises it, `result` is the `Result` of the iterations before the failure.
    """

    result: Any = None


@dataclass(frozen=True)
class Request:
    """All that an oracle may use to find one best response.

    Attributes:
        game, mean_field, population: The frozen game: one player of `population` plays `game`
            against `mean_field`. None stands for the mean field of the uniform policy.
        seed: The same request must give the same reply.
        memory: The `memory` of the oracle's last reply for this population. In a run with a
            `start`, the first one holds the earlier run's entries whose keys begin with "network/".
            Those may be of another oracle, so check that they fit.
        last_weight: The weight that the meta-solver gave to the strategies of that reply, if any.
        effort, least_steps: What `budget` is computed from.
        wants_preferences: Whether the loop will use `Reply.preferences`.
        frozen: What the loop has already computed of the frozen game. It saves the built-in oracles
            some work, and may be left out.
        wants_self_play: Whether part of the budget may go to `Reply.strategies`, which will join.
    """

    game: AnyGame
    mean_field: AnyMeanField | None = None
    population: int = 0
    seed: int = 0
    memory: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    last_weight: float | None = None
    effort: int | None = None
    least_steps: int = 0
    wants_preferences: bool = True
    frozen: object = field(default=None, repr=False)
    wants_self_play: bool = False

    @property
    def discount(self) -> float:
        """The game's discount, which is 1 unless it declares another."""
        return declared(self.game, "discount", 1.0)

    def budget(self, least: int, most: int) -> int:
        """Return the env steps to spend, given the `least` and the `most` that suit the oracle.

        The EGTA loop begins with few steps, and raises them when replies stop helping. Return the
        number as `Reply.budget`. Outside that loop it is `most`.
        """
        if self.effort is None:
            return most
        return min(max(least, self.least_steps) * self.effort, max(most, least))

    def make_envs(self, num_envs: int, **options: Any) -> BatchedEnv:
        """Return the batched env of the frozen game. `options` are those of any of our envs."""
        return make_batched_env(
            self.game,
            num_envs=num_envs,
            mean_field=self.mean_field,
            population=self.population,
            **options,
        )


@dataclass(frozen=True)
class Reply:
    """A best response, as an oracle returns it.

    Attributes:
        policy: A `Policy`, such as an SB3 model or a `Network`. In a tabular game it may also be a
            table of probabilities (T, X, A), or of actions (T, X).
        env_steps: The environment steps spent on it.
        curves: Training curves, as (env steps into its training, {tag: value}) pairs.
        preferences: Optional, in a tabular game: how good it finds each action, (T, X, A), such as
            Q-values or logits; or up to eight such tables. Their level in a state, their scale and
            their entries for forbidden actions make no difference. The loop makes soft strategies
            of them.
        deterministic: What `predict` of `policy` is called with, unless the game is tabular. By
            default an SB3 model keeps its exploration noise, so give True for its greedy policy.
        strategies: Further policies, which join the set unless the loop's `soft` is false.
        memory: NumPy arrays for the population's next `Request`. Checkpoints keep them.
        budget: What `Request.budget` returned, if the oracle asked. Only then does it grow.
        hyperparameters: Those that it was trained with, for config.json.
    """

    policy: Policy | np.ndarray
    env_steps: int = 0
    curves: Curves = field(default_factory=list, repr=False)
    preferences: Floats | None = field(default=None, repr=False)
    deterministic: bool = field(default=False, kw_only=True)
    strategies: Sequence[Policy | np.ndarray] = field(default=(), repr=False, kw_only=True)
    memory: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False, kw_only=True)
    budget: int | None = field(default=None, kw_only=True)
    hyperparameters: Mapping[str, object] = field(default_factory=dict, repr=False, kw_only=True)


@runtime_checkable
class Oracle(Protocol):
    """Anything that finds a best response to a frozen mean field. See also `Responder`.

    One that remembers things between calls may also have `reset()`, which is called when a run
    starts, and `state_dict()` and `load_state_dict(state)`, which carry a dict of NumPy arrays
    through checkpoints. With `hyperparameters_for(game)`, a run records the dict that it gives.
    """

    def best_response(
        self, game: Any, mean_field: Any, population: int = 0, seed: int = 0
    ) -> Reply:
        """A policy for one player of `population`. The same seed must give the same one."""
        ...


_SERVED: ContextVar[Request | None] = ContextVar("served", default=None)
_IS_RESPONDING = ContextVar("is_responding", default=False)


@contextmanager
def serving(request: Request) -> Iterator[None]:
    """Pass the budget of `request` on to oracles that are called in the block."""
    token = _SERVED.set(request)
    try:
        yield
    finally:
        _SERVED.reset(token)


def request_for(game: AnyGame, mean_field: Any = None, population: int = 0) -> Request:
    """Return the request for a direct call, with the budget of the one that is being served."""
    served = _SERVED.get() or Request(game)
    return Request(
        game,
        mean_field,
        population,
        effort=served.effort,
        least_steps=served.least_steps,
        wants_self_play=served.wants_self_play,
    )


class Responder(ABC):
    """The base class of the built-in oracles. Subclass it, and write `respond`.

    `respond` changes nothing on the object: what carries over goes through the request and the
    reply. The other methods make it an `Oracle`.

    Attributes:
        can_run_in_worker: Whether a run with `workers` may call a pickled copy in another process.
    """

    can_run_in_worker = True

    @abstractmethod
    def respond(self, request: Request) -> Reply:
        """Return a best response to the request's frozen game."""

    @cached_property
    def memories(self) -> dict[int, Mapping[str, np.ndarray]]:
        """The `memory` of each population's last reply."""
        return {}

    def best_response(
        self, game: AnyGame, mean_field: Any, population: int = 0, seed: int = 0
    ) -> Reply:
        """Respond to `mean_field` for one player of `population`, and keep the reply's memory."""
        population = whole(population, "population", 0)
        request = request_for(game, mean_field, population)
        memory = self.memories.get(population, {})
        if memory and _IS_RESPONDING.get():
            warn(
                "best_response keeps a memory on its oracle, so this run will neither repeat nor "
                "resume exactly. Within respond, call the other oracle's respond(request)"
            )
        reply = self.respond(replace(request, seed=whole(seed, "seed", 0), memory=memory))
        self.memories[population] = reply.memory
        return reply

    def reset(self) -> None:
        """Forget all memories, so that the next best response is trained from scratch."""
        self.memories = {}

    def state_dict(self) -> Arrays:
        """Return all memories, with "POPULATION/" before each key."""
        return {
            f"{population}/{key}": array
            for population, memory in self.memories.items()
            for key, array in memory.items()
        }

    def load_state_dict(self, state: Arrays) -> None:
        """Restore the memories that `state_dict` returned."""
        memories: dict[int, Arrays] = {}
        for name, array in state.items():
            population, key = name.split("/", 1)
            memories.setdefault(int(population), {})[key] = array
        self.memories.clear()
        self.memories.update(memories)


class BestResponseAdapter(Responder):
    """Puts a request to an `Oracle` that has a `best_response` of its own."""

    can_run_in_worker = False  # it may remember things on the object

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def respond(self, request: Request) -> Reply:
        return self._oracle.best_response(
            request.game, request.mean_field, population=request.population, seed=request.seed
        )


def as_responder(oracle: Oracle) -> Responder:
    """Return the oracle itself if its `best_response` only calls `respond`, or else an adapter."""
    method = getattr(oracle.best_response, "__func__", None)
    if isinstance(oracle, Responder) and method is Responder.best_response:
        return oracle
    return BestResponseAdapter(oracle)


def answer_of(responder: Responder, request: Request) -> object:
    """Put `request` to `responder`, whose own code may call a built-in oracle in turn."""
    token = _IS_RESPONDING.set(not isinstance(responder, BestResponseAdapter))
    try:
        with serving(request):
            return responder.respond(request)
    finally:
        _IS_RESPONDING.reset(token)
