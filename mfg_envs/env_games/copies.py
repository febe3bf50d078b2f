"""Many copies of one population's env, spread over the workers.

Copy k lives in worker k mod W. Its episodes depend on its seed and its actions alone, so the
results are the same for any W. For envs that draw from the global generators, those are seeded
before each call. That takes time, so it stops if the first episodes draw nothing from them.
"""

import random
import weakref
from collections.abc import Callable, Iterable
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any, cast
from uuid import uuid4

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.core.crowd import Crowd
from mfg_envs.core.engine import global_draws, seed_globally, seeded_globally
from mfg_envs.core.spaces import Batch, joined, take
from mfg_envs.env_games.game import Population
from mfg_envs.env_games.steps import LOG, RESET, Transition
from mfg_envs.parallel import count_steps, current_pool
from mfg_envs.validation import Floats, InputError, Ints, brief, floats, in_users_env

BeforeStep = Callable[[gymnasium.Env, int, Crowd, int], object]
Options = dict[str, Any] | None  # of a reset
_WATCHED_CALLS = 2000  # the fewest in which to look for draws from the global generators


@dataclass(eq=False)
class Shard:
    """The copies in one process, made as they are needed. `EnvCopies` describes their calls.

    Attributes:
        index: The number of the population.
        keeps_infos: Whether to pass the envs' `info` on, which takes time.
        global_seeds: For each copy, the last seed of the global generators, as a 64-bit hash.
        draws_globally: Whether some call has drawn from them.
        resets_globally: Whether the first resets did. These may seed them, so each gets a seed.
    """

    population: Population
    index: int
    before_step: BeforeStep | None
    keeps_infos: bool
    envs: dict[int, gymnasium.Env] = field(default_factory=dict)
    crowds: dict[int, Crowd] = field(default_factory=dict)
    global_seeds: dict[int, int] = field(default_factory=dict)
    draws_globally = resets_globally = False
    _calls = _batches = 0

    def env(self, row: int) -> gymnasium.Env:
        """Return one copy. Generators that its `reset` does not replace draw from NumPy's."""
        if row not in self.envs:
            with seeded_globally(row):
                env = self.envs[row] = self.population.make_env()
            self.global_seeds[row] = hash(uuid4())
            shared = np.random.Generator(np.random.get_bit_generator())  # type: ignore[attr-defined]
            for owner in (env.unwrapped, env.action_space, env.observation_space):
                owner.np_random  # noqa: B018  (which makes it)
                for name, value in vars(owner).items():
                    if isinstance(value, np.random.Generator):
                        setattr(owner, name, shared)
        return self.envs[row]

    def watch(self) -> None:
        """Look for draws from the global generators again."""
        self._calls = self._batches = 0

    def set_crowds(self, crowds: dict[int, Crowd]) -> None:
        self.crowds = crowds

    def reset(self, rows: Ints, seeds: np.ndarray, options: Options) -> Transition:
        for row, seed in zip(rows.tolist(), seeds.tolist(), strict=True):
            self.env(row)
            if seed is not None:
                self.global_seeds[row] = seed

        def start(row: int, seed: int | None) -> tuple:
            env = self.envs[row]
            if seed is None and self.resets_globally:
                seed = self.global_seeds[row] % 2**31
            for value in vars(env.unwrapped).values() if seed is not None else ():
                if isinstance(value, np.random.RandomState | random.Random):
                    self.global_seeds[row] = hash((self.global_seeds[row],))
                    value.seed(self.global_seeds[row] % 2**32)
            first, info = env.reset(seed=seed, **{"options": options} if options else {})
            return first, 0.0, False, False, info

        transition = self._transition(start, rows, seeds.tolist())
        self.resets_globally |= self.draws_globally and not self._batches
        return transition

    def step(self, rows: Ints, actions: np.ndarray, times: Ints) -> Transition:
        time_of = dict(zip(rows.tolist(), times.tolist(), strict=True))

        def move(row: int, action: Any) -> tuple:
            env = self.envs[row]
            if self.before_step:
                self.before_step(env, time_of[row], self.crowds[time_of[row]], self.index)
            try:
                observation, reward, terminated, truncated, info = env.step(action)
            except ValueError as error:
                if "(expected 5" not in str(error):  # which a wrapper may be the one to raise
                    raise
                raise InputError(
                    "the env's step must return (observation, reward, terminated, truncated, info)"
                ) from error
            return observation, reward, bool(terminated), bool(truncated), info

        self._batches += 1
        taken = actions.astype(self.population.spaces.action_space.dtype)
        return self._transition(move, rows, taken)

    @in_users_env()
    def _transition(self, call: Callable[..., tuple], rows: Ints, inputs: Iterable) -> Transition:
        """Make the `call` for each copy, and read its answer before another can overwrite it."""
        spaces = self.population.spaces
        is_watched = self._calls < _WATCHED_CALLS or self._batches <= spaces.horizon
        is_seeded = self.draws_globally or is_watched
        self._calls += len(rows)
        answers = []
        with seeded_globally(0) if is_seeded else nullcontext():
            for row, given in zip(rows.tolist(), inputs, strict=True):
                if is_seeded:
                    self.global_seeds[row] = hash((self.global_seeds[row],))
                    seed = self.global_seeds[row] % 2**32
                    seed_globally(seed)
                answers.append(self._read(self.envs[row], call(row, given)))
                if is_seeded and not self.draws_globally:
                    drawn = global_draws()
                    seed_globally(seed)
                    self.draws_globally = drawn != global_draws()
        seen, given_features, rewards, terminated, truncated, infos = zip(*answers, strict=True)
        observations = spaces.stacked(seen, terminated)
        features = np.zeros((len(rows), self.population.dim))
        has_ended = np.array(terminated)
        features[~has_ended] = self._checked([x for x in given_features if x is not None])
        paid = floats(rewards, "the env's reward")
        if paid.shape != rows.shape or not np.isfinite(paid).all():
            raise InputError(
                f"the env of population {self.index} must pay one finite reward a step"
            )
        kept_infos = list(infos) if self.keeps_infos else []
        return Transition(observations, features, paid, has_ended, np.array(truncated), kept_infos)

    def _read(self, env: gymnasium.Env, answer: tuple) -> tuple:
        """Copy one answer of `env`. An env that has terminated has no features and no mask."""
        population = self.population
        seen, reward, terminated, truncated, info = answer
        features = None if terminated else floats(population.features(env, seen), "features").copy()
        if population.spaces.is_masked:
            seen = seen, None if terminated else env.get_wrapper_attr("action_masks")()
        observation = population.spaces.read(seen, terminated)
        reward = reward if np.isscalar(reward) else np.array(reward).squeeze()
        info = dict(info or {}) if self.keeps_infos else None
        return observation, features, reward, terminated, truncated, info

    def _checked(self, rows: list[ArrayLike]) -> Floats:
        dim = self.population.dim
        where = f"features of population {self.index}"
        try:
            features = np.array(rows, dtype=float).reshape(len(rows), dim)
        except (TypeError, ValueError):
            odd = next((row for row in rows if np.shape(row) != (dim,)), rows[0])
            raise InputError(
                f"{where} must always give {dim} numbers, as at first, and gave {brief(odd)}"
            ) from None
        if not np.isfinite(features).all():
            odd = rows[np.isfinite(features).all(axis=1).argmin()]
            raise InputError(f"{where} gives NaN or infinity: {brief(odd)}")
        return features

    def check_before_step(self, crowd: Crowd) -> None:
        """Refuse an attribute that is set on a wrapper, where the env within never reads it."""
        with closing(self.population.make_env()) as env:
            env.reset(seed=0)
            before = set(vars(env))
            cast(BeforeStep, self.before_step)(env, 0, crowd, self.index)
            for name in vars(env).keys() - before if env is not env.unwrapped else ():
                if hasattr(env.unwrapped, name):
                    raise InputError(
                        f"before_step sets env.{name} on a wrapper, which changes nothing. "
                        f"Set env.unwrapped.{name}"
                    )

    def close(self) -> None:
        while self.envs:
            self.envs.popitem()[1].close()


_SHARDS: dict[str, Shard] = {}  # in a worker, by the name of the `EnvCopies` that they belong to


def _keep(name: str, shard: Shard) -> None:
    _SHARDS[name] = shard


def _close_shards() -> None:
    while _SHARDS:
        _SHARDS.popitem()[1].close()


def _call(name: str, method: str, *arguments: object) -> Any:
    return getattr(_SHARDS.pop(name) if method == "close" else _SHARDS[name], method)(*arguments)


class EnvCopies:
    """Resets and steps any copies, in the workers of the pool that was current when it was made.

    Attributes:
        local: the shard in this process.
    """

    def __init__(self, local: Shard) -> None:
        self.local = local
        self._pool = current_pool()
        self._name = uuid4().hex
        self._pool.run(dict.fromkeys(range(1, self._pool.size), partial(_keep, self._name, local)))
        self._pool.last_calls.add(_close_shards)
        weakref.finalize(self, local.close)

    def _call(self, worker: int, method: str, *arguments: object) -> Callable[[], Any]:
        if worker == 0:
            return partial(getattr(self.local, method), *arguments)
        return partial(_call, self._name, method, *arguments)

    def tell_all(self, method: str, *arguments: object) -> None:
        self._pool.run({k: self._call(k, method, *arguments) for k in range(self._pool.size)})

    def _gather(self, method: str, by_row: list[np.ndarray], *shared: object) -> Transition:
        """Call `method` on each worker's part of the arrays `by_row`. The first holds the rows."""
        if self._pool.size == 1:
            return getattr(self.local, method)(*by_row, *shared)
        workers = by_row[0] % self._pool.size
        calls = {
            k: self._call(k, method, *(array[workers == k] for array in by_row), *shared)
            for k in np.unique(workers).tolist()
        }
        answers = self._pool.run(calls)
        order = workers.argsort(kind="stable").argsort()  # from the workers' order to the rows'

        def in_order(batches: tuple[Batch, ...]) -> Batch:
            return take(joined(batches), order)

        *fields, infos = zip(*(vars(answers[k]).values() for k in calls), strict=True)
        observations, features, rewards, terminated, truncated = map(in_order, fields)
        all_infos = list(chain(*infos))
        ordered_infos = [all_infos[k] for k in order] if all_infos else []
        return Transition(observations, features, rewards, terminated, truncated, ordered_infos)

    def set_crowds(self, crowds: dict[int, Crowd]) -> None:
        """Take the crowd of each time, for `before_step`."""
        self.tell_all("set_crowds", crowds)

    def reset(self, rows: Ints, seeds: np.ndarray, options: Options = None) -> Transition:
        """Begin an episode in these copies. A seed of None goes on with the env's generator."""
        return self._logged(rows, RESET, 0, self._gather("reset", [rows, seeds], options))

    def step(self, rows: Ints, actions: np.ndarray, times: Ints) -> Transition:
        """Step these copies, each of which is at its own time."""
        count_steps(len(rows))
        return self._logged(rows, times, actions, self._gather("step", [rows, actions, times]))

    def _logged(self, rows: Ints, times: object, actions: object, gave: Transition) -> Transition:
        if (log := LOG.get()) and log.population is self.local.population:
            log.add(self._name, rows, times, actions, gave)
        return gave

    def first_step(self, actions: np.ndarray, t: int, crowd: Crowd) -> Floats:
        """Return the features and rewards (n, d+1) after one step of new episodes in `crowd`."""
        rows = np.arange(len(actions))
        self.reset(rows, rows)
        self.set_crowds({t: crowd})
        step = self.step(rows, actions, np.full(len(rows), t))
        return np.column_stack([step.features, step.rewards])

    def close(self) -> None:
        self.tell_all("close")
