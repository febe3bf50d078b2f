"""Turning any `Policy` into a strategy, and reading strategies from their arrays."""

import copy
import inspect
import random
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from contextvars import copy_context
from functools import cached_property
from typing import Any, Self
from uuid import uuid4

import numpy as np
from gymnasium import spaces
from numpy.random import Generator

from mfg_envs.core.engine import seeded_globally
from mfg_envs.core.policy import Memory, Network, Policy, Step, Strategy
from mfg_envs.core.spaces import Batch, Spaces, batch_size
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.names import TRUST, class_name, named_class
from mfg_envs.particles.frozen import FrozenParticleGame
from mfg_envs.particles.radial import RadialPolicy
from mfg_envs.validation import InputError, brief, warn
from oracles.base import Arrays
from oracles.learned.states import TablePolicy

_POLICY = "policy/"  # how the keys of its own arrays begin
_ROUNDING = 1e-5  # by which a rebuilt policy's actions may differ
SimulatedGame = FrozenParticleGame | FrozenEnvGame


def _is_instance(thing: object, module: str, name: str) -> bool:
    """Like `isinstance`, without importing a library that the user has not."""
    return module in sys.modules and isinstance(thing, getattr(sys.modules[module], name))


class _Copy:
    """A deep copy of a policy, in evaluation mode, and the generators found within it."""

    def __init__(self, policy: Policy) -> None:
        parts: dict[int, Any] = {}
        try:
            with ExitStack() as stack:
                if "torch" in sys.modules:
                    from oracles.deep.policy import CopyingWithoutGraph

                    stack.enter_context(CopyingWithoutGraph())
                self.policy = copy.deepcopy(policy, parts)
        except (TypeError, RuntimeError) as error:
            raise InputError(f"copy.deepcopy fails on the policy: {error}") from None
        self._takes_masks = "action_masks" in inspect.signature(policy.predict).parameters
        kinds = np.random.Generator, np.random.RandomState, random.Random, spaces.Space
        self._generators: list[Any] = []
        for part in parts.values():
            if isinstance(part, kinds) or _is_instance(part, "torch", "Generator"):
                self._generators.append(part)
            elif _is_instance(part, "torch.nn", "Module"):
                part.training = False

    def predict(self, seed: int, observations: Batch, is_masked: bool, **arguments: Any) -> Any:
        """Call the policy, with all that it may draw from seeded."""
        if is_masked and self._takes_masks:
            arguments["action_masks"] = observations["action_mask"] > 0
        for own_seed, generator in enumerate(self._generators, start=seed + 1):
            if isinstance(generator, np.random.Generator):
                generator.bit_generator.state = type(generator.bit_generator)(own_seed).state
            elif _is_instance(generator, "torch", "Generator"):
                generator.manual_seed(own_seed)
            else:
                generator.seed(own_seed)
        with seeded_globally(seed), ExitStack() as stack:
            if "torch" in sys.modules:
                from oracles.deep.policy import torch_threads

                stack.enter_context(torch_threads(1))
                stack.enter_context(sys.modules["torch"].no_grad())
            return self.policy.predict(observations, **arguments)


class PolicyStrategy(Strategy):
    """A `Policy` of any class, as a strategy.

    One that was read from a run folder is built when it first acts, so that opening a run imports
    none of the user's code.

    Args:
        stored: What `arrays` returns.
    """

    may_remember = True
    trust = True  # whether building it may import any module that its arrays name
    _fault = ""  # why a run folder cannot keep it, if it cannot

    def __init__(self, stored: Mapping[str, np.ndarray], policy: Policy | None = None) -> None:
        self._stored = dict(stored)
        if policy is not None:
            self._copy = _Copy(policy)

    @cached_property
    def _copy(self) -> _Copy:
        context = copy_context()
        context.run(TRUST.set, self.trust)
        policy_class = context.run(named_class, str(self._stored["class"]))
        return _Copy(context.run(_rebuilt, policy_class, self._stored))

    @property
    def policy(self) -> Policy:
        """The loop's copy of the policy."""
        return self._copy.policy

    @classmethod
    def of(
        cls, policy: Policy, frozen: SimulatedGame, population: int, deterministic: bool
    ) -> Self:
        """Copy `policy`, and try the copy on some of the mean field's observations."""
        game = frozen.game.spaces_of(population)
        _require_same_spaces(policy, game)
        observations = frozen.trial(population)
        stored = {
            "class": np.array(class_name(type(policy))),
            "sizes": _sizes(game),
            "deterministic": np.array(deterministic),
            "observation_type": np.array(str(observations[0].dtype) if game.is_flat else ""),
        }
        strategy = cls(stored, policy)
        actions = strategy._actions(game, observations)
        if not np.array_equal(actions, strategy._actions(game, observations)):
            warn(
                f"{type(policy).__name__} acts differently each time, so the run will not repeat. "
                "Keep its memory in `state`, and any generator of its own in an attribute"
            )
        elif not np.array_equal(actions, strategy._actions(game, observations, interrupted=True)):
            raise InputError(
                f"{type(policy).__name__} keeps its memory on the object, but several batches of "
                "players take turns in calling it. Return the memory as predict's next state"
            )
        try:
            stored |= _arrays_of(strategy.policy)
            rebuilt = cls(stored, _rebuilt(type(policy), stored))
            errors = rebuilt._actions(game, observations) - actions
            if np.abs(errors).max() > _ROUNDING * np.abs(actions).max():
                raise InputError("from_arrays(policy.arrays()) acts differently from the policy")
        except InputError as error:
            strategy._fault = f"a run folder cannot keep a {type(policy).__name__}: {error}"
            return strategy
        return rebuilt  # which a resumed run builds too, to the last bit

    def _actions(self, game: Spaces, batches: list[Batch], interrupted: bool = False) -> np.ndarray:
        """Return its actions along episodes of `batches`, for a fixed seed.

        If it is `interrupted`, other episodes begin between every two steps.
        """
        rng = np.random.default_rng(0)
        memory = None
        episodes = []
        for t, seen in enumerate(batches):
            starts = np.full(batch_size(seen), t == 0)
            actions, memory = self.act_on(game, seen, rng, memory, starts)
            episodes.append(actions)
            if interrupted:
                self.act_on(game, batches[-1], np.random.default_rng(1))
        return np.array(episodes)

    def arrays(self) -> dict[str, np.ndarray]:
        if self._fault:
            raise InputError(self._fault)
        return dict(self._stored)

    def identity(self) -> list[np.ndarray]:
        """One that cannot be stored counts as new."""
        return [np.array(uuid4().bytes)] if self._fault else super().identity()

    def require_fit(self, game: Spaces) -> None:
        if not np.array_equal(self._stored["sizes"], _sizes(game)):
            raise InputError("its policy was made for other observations or actions")

    def choose(self, game: Spaces, observations: Batch, rng: Generator) -> np.ndarray:
        return self.act_on(game, observations, rng)[0]

    def act_on(
        self, game: Spaces, seen: Batch, rng: Generator, memory: Memory = None, starts: Any = None
    ) -> Step:
        players = batch_size(seen)
        dtype = str(self._stored["observation_type"])
        answer = self._copy.predict(
            int(rng.integers(2**31)),
            seen.astype(dtype) if dtype else seen,
            game.is_masked,
            state=memory,
            episode_start=np.full(players, memory is None) if starts is None else starts,
            deterministic=bool(self._stored["deterministic"]),
        )
        try:
            if not isinstance(answer, tuple) or len(answer) != 2:
                raise InputError("it must return a pair: the actions, and the next state or None")
            actions = np.asarray(answer[0])
            if actions.size == players * np.prod(game.action_shape) and len(actions) == players:
                actions = actions.reshape(players, *game.action_shape)
            actions = game.checked_actions(actions, (players,))
            return game.allowed(actions, seen, rng), answer[1]
        except InputError as error:
            raise InputError(f"{type(self.policy).__name__}.predict: {error}") from None


def _arrays_of(policy: Any) -> Arrays:
    if not hasattr(policy, "arrays"):
        raise InputError(
            "give the class a method arrays() and a class method from_arrays(arrays), or call "
            "egta.solve"
        )
    arrays = {_POLICY + key: np.array(array) for key, array in policy.arrays().items()}
    if any(array.dtype.hasobject for array in arrays.values()):
        raise InputError("its arrays() must give arrays of numbers or text, not objects")
    return arrays


def _rebuilt(policy_class: type, stored: Arrays) -> Policy:
    if not hasattr(policy_class, "from_arrays"):
        raise InputError(f"{policy_class.__name__} has no class method from_arrays(arrays)")
    arrays = {k.removeprefix(_POLICY): a.copy() for k, a in stored.items() if k.startswith(_POLICY)}
    with seeded_globally(0):  # building a network draws its first weights
        policy = policy_class.from_arrays(arrays)
    if not isinstance(policy, Policy):
        raise InputError(f"from_arrays must return the policy, not {brief(policy)}")
    return policy


def _sizes(game: Spaces) -> np.ndarray:
    return np.array([game.observation_size, game.outputs, game.is_discrete])


def _require_same_spaces(policy: object, game: Spaces) -> None:
    """Refuse a policy from another env, such as one with `RescaleAction` or without the time."""
    expected = game.action_space
    space = getattr(policy, "action_space", None)
    if isinstance(space, spaces.Box) and isinstance(expected, spaces.Box):
        space = spaces.Box(space.low, space.high, dtype=expected.dtype.type)
    if isinstance(space, spaces.Space) and space != expected:
        raise InputError(
            f"the policy acts in {space}, and the game's actions are {expected}. Wrap it in a "
            "class whose predict returns actions in the game's units"
        )
    space = getattr(policy, "trained_on", None)
    shape = (game.observation_size,) if game.is_flat else None  # a Dict has none
    if isinstance(space, spaces.Space) and space.shape != shape:
        raise InputError(
            f"the policy observes {brief(space)}, and not what this game's env shows. Train it in "
            'gymnasium.make("mfg_envs/Game-v0", game=game)'
        )


def as_strategy(
    policy: object, frozen: SimulatedGame, population: int, deterministic: bool = False
) -> Strategy:
    """Return a checked copy of `policy`, which its owner can no longer change.

    Args:
        policy: A `Policy`, whose `predict` maps a batch of n observations to actions (n, ...). Of
            an SB3 model, only what acts is kept.
        frozen: The frozen game, on some of whose observations the copy is tried.
        population: The index of the population that will play it.
        deterministic: What its `predict` is called with.
    """
    if isinstance(policy, type) or not isinstance(policy, Policy):
        raise InputError(
            "this game's policy must have a predict method, as an SB3 model and an "
            f"oracles.Network do; a {type(policy).__name__} has none. A learned game's env_policy "
            "gives one for its table"
        )
    is_model = _is_instance(policy, "stable_baselines3.common.base_class", "BaseAlgorithm")
    if is_model or _is_instance(policy, "stable_baselines3.common.policies", "BasePolicy"):
        from oracles.deep.policy import SB3Policy

        policy = SB3Policy.of(policy)
    if deterministic and isinstance(policy, Strategy):
        warn("deterministic has no effect on a Network, or on a strategy of a result")
    if isinstance(policy, PolicyStrategy):
        strategy: Strategy = policy
    elif isinstance(policy, Strategy) and type(policy).predict is Strategy.predict:
        strategy = _plain_copy(policy)
    else:
        strategy = PolicyStrategy.of(policy, frozen, population, deterministic)
    game = frozen.game.spaces_of(population)
    strategy.require_fit(game)
    return strategy.in_game(game)


def _plain_copy(strategy: Strategy) -> Strategy:
    """Copy a strategy of one of our classes. A subclass that would act otherwise is refused."""
    plain = strategy_from_arrays(strategy.arrays())
    for name in ("__call__", "choose", "act", "act_on"):
        methods = (getattr(getattr(s, name, None), "__func__", None) for s in (strategy, plain))
        if len(set(methods)) > 1:
            raise InputError(
                f"{type(strategy).__name__} has its own {name}, which would be lost: a "
                f"{type(plain).__name__} is played from its arrays alone. Override predict"
            )
    return plain


def strategy_from_arrays(arrays: Mapping[str, np.ndarray]) -> Strategy:
    """The inverse of a strategy's `arrays`."""
    if "class" in arrays:
        return PolicyStrategy(arrays)
    if "table" in arrays:
        return TablePolicy.from_arrays(arrays)
    return (Network if "kind" in arrays else RadialPolicy).from_arrays(arrays)
