"""What an oracle is: it answers a `Request` with a `Reply`."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Annotated, Any

import numpy as np
from annotated_types import Ge

from mfg_envs import MeanField
from mfg_envs.core.policy import Policy
from mfg_envs.core.scenarios import ParticleMeanField
from mfg_envs.declared import declared
from mfg_envs.env_games.steps import StepBatch
from mfg_envs.envs import BatchedEnv, make_batched_env
from mfg_envs.kinds import AnyGame
from mfg_envs.validation import Floats, InputError, brief, validate, validated

Arrays = dict[str, np.ndarray]
Curves = list[tuple[int, dict[str, float]]]
AnyMeanField = MeanField | ParticleMeanField
Count = Annotated[int, Ge(0)]
NETWORK = "network/"  # how the keys of a memory begin that another run may start from


def entries_under(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """Return the entries whose keys begin with `prefix`, without that."""
    return {key.removeprefix(prefix): a for key, a in arrays.items() if key.startswith(prefix)}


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
        stored_steps: In a run of an `EnvGame`, the population's steps so far, if the oracle
            `learns_from_stored_steps`. Outside a run it is None, and a deep oracle explores itself.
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
    stored_steps: Sequence[StepBatch] | None = field(default=None, repr=False)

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


class Responder(ABC):
    """The base class of every oracle. Subclass it, and write `respond`.

    `respond` changes nothing on the object: what carries over goes through the request and the
    reply.

    Attributes:
        can_run_in_worker: Whether a run with `workers` may call a pickled copy in another process.
        is_model_based: Whether it plans with the game's own dynamics. In a particle game its
            replies are then taken to be accurate, so only the last row has a judge beside it.
        learns_from_stored_steps: Whether it wants the steps that a run of an `EnvGame` keeps. The
            run's exploration then counts among its env steps.
        replays_stored_steps: Whether it learns off-policy from them, so few new ones suffice.
    """

    can_run_in_worker = True
    is_model_based = False
    learns_from_stored_steps = False
    replays_stored_steps = False

    @abstractmethod
    def respond(self, request: Request) -> Reply:
        """Return a best response to the request's frozen game."""

    def hyperparameters_for(self, game: AnyGame) -> dict[str, Any] | None:
        """Return what a run of `game` records of the oracle. It may refuse the game at once."""
        return None

    def hyperparameters_of(self, request: Request) -> dict[str, Any] | None:
        """The same, for an oracle whose hyperparameters follow the request's budget."""
        return self.hyperparameters_for(request.game)

    def working_bytes(self, game: AnyGame) -> float:
        """Estimate the memory that a best response takes, beyond the game and its mean field."""
        return 0

    @cached_property
    def memories(self) -> dict[int, Mapping[str, np.ndarray]]:
        """The `memory` of each population's last `best_response`. A run keeps its own."""
        return {}

    @validated
    def best_response(
        self, game: AnyGame, mean_field: Any, population: Count = 0, seed: Count = 0
    ) -> Reply:
        """Call the oracle yourself, for one player of `population` against `mean_field`.

        The reply's memory is kept for the next call, so a deep oracle warm starts.
        """
        memory = self.memories.get(population, {})
        reply = self.respond(Request(game, mean_field, population, seed, memory))
        self.memories[population] = reply.memory
        return reply

    def reset(self) -> None:
        """Forget all `memories`, so that the next `best_response` is trained from scratch."""
        self.memories.clear()


def checked_oracle(oracle: object) -> Responder:
    """Return `oracle`, if it is a `Responder` whose `respond` is all that a run needs to call."""
    if isinstance(oracle, type):
        raise InputError(f"oracle must be an object, not a class: write {oracle.__name__}()")
    best_response = getattr(oracle, "best_response", None)
    if best_response and getattr(best_response, "__func__", None) is not Responder.best_response:
        raise InputError(
            f"a run never calls {type(oracle).__name__}.best_response. Subclass oracles.Responder, "
            "and rename the method to respond(self, request): the request has the game, "
            "mean_field, population and seed. Return what it remembers as Reply(memory=...)"
        )
    if not isinstance(oracle, Responder):
        raise InputError(f"oracle must be a name or an oracles.Responder, not {brief(oracle)}")
    return oracle


def checked_reply(answer: object) -> Reply:
    """Return a `Reply` whose parts have the types that a resumed run would read back."""
    if not isinstance(answer, Reply):
        raise InputError(f"expected an oracles.Reply, not {type(answer).__name__}")
    with _must_be("curves", "a list of pairs (env steps, {tag: number})", answer.curves):
        curves = [(int(steps), dict(values)) for steps, values in answer.curves]
    with _must_be("memory", "a dict of NumPy arrays", answer.memory):
        entries = answer.memory.items()
    memory = {}
    for key, value in entries:
        with _must_be(f"memory[{key!r}]", "a NumPy array under a name", value):
            memory[key] = np.asarray(value).copy()
            if not isinstance(key, str) or memory[key].dtype.hasobject:
                raise TypeError
    with _must_be("hyperparameters", "a dict of numbers, text and lists", answer.hyperparameters):
        text = json.dumps(dict(answer.hyperparameters or {}), default=lambda array: array.tolist())
    return replace(
        answer,
        env_steps=validate(answer.env_steps, Count, "env_steps"),
        curves=curves,
        memory=memory,
        budget=validate(answer.budget, Count | None, "budget"),
        hyperparameters=json.loads(text),
    )


@contextmanager
def _must_be(name: str, wanted: str, given: object) -> Iterator[None]:
    """Turn a failure to convert `given` into an error that says what is `wanted`."""
    try:
        yield
    except (AttributeError, RuntimeError, TypeError, ValueError):
        raise InputError(f"{name} must be {wanted}, not {brief(given)}") from None
