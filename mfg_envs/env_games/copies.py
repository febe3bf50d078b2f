"""Many copies of one population's env, spread over the workers.

Copy k lives in worker k mod W. Its episodes depend on its seed and its actions alone, so the
results are the same for any W.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any
from uuid import uuid4

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from mfg_envs.core.crowd import Crowd
from mfg_envs.core.spaces import Batch, joined, take
from mfg_envs.env_games.game import Parts, Population
from mfg_envs.parallel import count_steps, current_pool
from mfg_envs.validation import Floats, InputError, Ints, brief, floats, in_users_env

BeforeStep = Callable[[gymnasium.Env, int, Crowd, int], object]


@dataclass
class Transition:
    """What some copies gave. `features` are those of the next step, and zero if there is none."""

    observations: Parts
    features: Floats
    rewards: Floats
    terminated: np.ndarray
    truncated: np.ndarray
    infos: list[dict[str, Any]]


@dataclass(eq=False)
class Shard:
    """The copies in one process. They are made as they are needed.

    Attributes:
        index: The number of the population.
        keeps_infos: Whether to pass the envs' `info` on, which takes time.
    """

    population: Population
    index: int
    before_step: BeforeStep | None
    keeps_infos: bool
    envs: dict[int, gymnasium.Env] = field(default_factory=dict)
    crowds: dict[int, Crowd] = field(default_factory=dict)

    def env(self, row: int) -> gymnasium.Env:
        """Return one copy."""
        if row not in self.envs:
            self.envs[row] = self.population.make_env()
        return self.envs[row]

    def set_crowds(self, crowds: dict[int, Crowd]) -> None:
        """Take the crowd of each time, for `before_step`."""
        self.crowds = crowds

    @in_users_env()
    def reset(self, rows: Ints, seeds: np.ndarray, options: dict[str, Any] | None) -> Transition:
        """Begin an episode in these copies. A seed of None goes on with the env's generator."""
        envs = list(map(self.env, rows.tolist()))
        pairs = zip(envs, seeds.tolist(), strict=True)
        starts = [env.reset(seed=seed, options=options) for env, seed in pairs]
        return self._transition(envs, [(first, 0.0, False, False, info) for first, info in starts])

    @in_users_env()
    def step(self, rows: Ints, actions: np.ndarray, times: Ints) -> Transition:
        """Step these copies, each of which is at its own time."""
        envs = [self.envs[row] for row in rows.tolist()]
        if self.before_step:
            for env, t in zip(envs, times.tolist(), strict=True):
                self.before_step(env, t, self.crowds[t], self.index)
        space = self.population.spaces.action_space
        is_index = isinstance(space, gymnasium.spaces.Discrete)
        taken = actions.tolist() if is_index else actions.astype(space.dtype)
        return self._transition(envs, [env.step(a) for env, a in zip(envs, taken, strict=True)])

    def _transition(self, envs: list[gymnasium.Env], steps: list[tuple]) -> Transition:
        population = self.population
        observations, rewards, terminated, truncated, infos = zip(*steps, strict=True)
        going = [k for k, has_ended in enumerate(terminated) if not has_ended]
        features = np.zeros((len(envs), population.dim))
        if going:
            given = [population.features(envs[k], observations[k]) for k in going]
            features[going] = self._checked(given)
        paid = floats(rewards, "the env's reward").reshape(-1)
        if len(paid) != len(envs) or not np.isfinite(paid).all():
            raise InputError(
                f"the env of population {self.index} must pay one finite reward a step"
            )
        return Transition(
            population.spaces.stacked(observations),
            features,
            paid,
            np.array(terminated, dtype=bool),
            np.array(truncated, dtype=bool),
            list(infos) if self.keeps_infos else [],
        )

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

    def close(self) -> None:
        """Close every copy."""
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

    def _tell_all(self, method: str, *arguments: object) -> None:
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
        self._tell_all("set_crowds", crowds)

    def reset(
        self, rows: Ints, seeds: np.ndarray, options: dict[str, Any] | None = None
    ) -> Transition:
        """Begin an episode in these copies. A seed of None goes on with the env's generator."""
        return self._gather("reset", [rows, seeds], options)

    def step(self, rows: Ints, actions: np.ndarray, times: Ints) -> Transition:
        """Step these copies, each of which is at its own time."""
        count_steps(len(rows))
        return self._gather("step", [rows, actions, times])

    def close(self) -> None:
        """Close every copy."""
        self._tell_all("close")
