"""Where a run's work is done: in local processes, or on a running Ray cluster.

That changes none of its results, so it is no setting of the run.
"""

import importlib.util
import os
import signal
import socket
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, chdir, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType
from typing import Annotated
from urllib.parse import urlsplit

import loky  # type: ignore[import-untyped]
from annotated_types import Interval

from egta.method import Callback, Method
from egta.users_code import UsersCode, require_same_game, users_path
from mfg_envs.declared import checked_function
from mfg_envs.names import PACKAGES
from mfg_envs.parallel import ALONE, SOURCE_ROOT, LocalWorker, Pool, answer
from mfg_envs.validation import InputError, require_memory, validated, warn

Workers = Annotated[int, Interval(ge=1, le=4096)]

_WORKER_BYTES = 250e6  # of its own, before it has built anything


@validated
@dataclass
class Execution:
    """The arguments of `solve` that are no settings of the run."""

    callback: Callback | None = None
    workers: Workers | None = None
    ray: str | None = None

    def __post_init__(self) -> None:
        checked_function(self.callback, "callback(result)")
        if self.ray is not None:
            _require_cluster(str(self.ray))
        elif (workers := self.workers or 1) > 1:
            cores = loky.cpu_count()
            if workers > (most := 4 * cores + 8):
                raise InputError(f"workers must be at most {most} on {cores} cores, not {workers}")
            require_memory(workers * _WORKER_BYTES, f"a pool of {workers} workers")

    @contextmanager
    def pool_for(self, method: Method) -> Iterator[Pool]:
        """Start the workers that `method` can use. They end with the context."""
        workers = self.workers or 1
        if self.ray is None and workers == 1:
            yield ALONE
        elif not method.can_use_workers():
            warn(
                "workers have no effect here: in a tabular game, they share out the best responses "
                "of several populations, unless the oracle must stay in this process"
            )
            yield ALONE
        else:
            if not self.ray and workers > (cores := loky.cpu_count()):
                warn(f"{workers} workers share the {cores} cores that this process may use")
            game = method.game.definition
            code = UsersCode((game, method.runner and method.runner.oracle))
            opened: AbstractContextManager[Pool]
            if self.ray:
                opened = _ray_pool(self.ray, self.workers, code.modules)
            else:
                opened = closing(Pool([LocalWorker() for _ in range(workers - 1)]))
            with opened as pool:
                pool.run(dict.fromkeys(range(1, pool.size), code.adopt))
                require_same_game(pool, game)
                yield pool


def _require_cluster(address: str) -> None:
    """Fail at once where Ray itself would keep trying for minutes."""
    if importlib.util.find_spec("ray") is None:
        raise InputError('--ray needs Ray: install the extra with pip install ".[ray]"')
    if address == "auto":
        return
    try:
        place = urlsplit(address if "://" in address else f"//{address}")
        if not place.hostname or not place.port:
            raise ValueError("expected HOST:PORT, ray://HOST:PORT or auto")
        socket.create_connection((place.hostname, place.port), timeout=10).close()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot reach a Ray cluster at {address!r}: {error}") from None


def join_cluster(address: str, needed: Iterable[str]) -> ModuleType:
    """Connect, and send any `needed` modules that are the user's. Return the module `ray`."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    modules = sorted(set(filter(None, map(users_path, needed))))
    runtime_env = {"py_modules": modules} if modules else None
    # Ray puts the working directory first on its workers' import path.
    files = [f"{name}{end}" for name in PACKAGES for end in (".py", "/__init__.py")]
    hides_ours = any(Path(file).exists() for file in files)
    on_sigterm = signal.getsignal(signal.SIGTERM)
    try:
        with chdir(SOURCE_ROOT if hides_ours else "."):
            ray.init(address, runtime_env=runtime_env, logging_level="error")
    except (OSError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(f"cannot join the Ray cluster at {address!r}: {error}") from None
    finally:
        signal.signal(signal.SIGTERM, on_sigterm)  # Ray has put its own in place
    return ray


class _Actor:
    def answer(self, message: bytes) -> bytes:
        return answer(message)


class _RayWorker:
    """A worker in a Ray actor, which holds one CPU."""

    def __init__(self, ray: ModuleType) -> None:
        self._ray = ray
        self._actor = ray.remote(num_cpus=1)(_Actor).remote()

    def send(self, message: bytes) -> None:
        self._pending = self._actor.answer.remote(message)

    def receive(self) -> bytes:
        while not self._ray.wait([self._pending], timeout=1)[0]:
            pass  # with a timeout, so that a signal is never kept waiting
        try:
            return self._ray.get(self._pending)
        except self._ray.exceptions.RayError as error:
            raise ChildProcessError(f"a worker on the Ray cluster was lost: {error}") from None

    def close(self) -> None:
        self._ray.kill(self._actor)


@contextmanager
def _ray_pool(address: str, workers: int | None, needed: list[str]) -> Iterator[Pool]:
    """Give a pool of this process and actors. By default there is one for each free CPU.

    `needed` are the modules that the workers import. A connection of the user's is left open.
    """
    ray = sys.modules.get("ray")
    with ExitStack() as on_exit:
        if ray is None or not ray.is_initialized():
            ray = join_cluster(address, needed)
            on_exit.callback(ray.shutdown)
        free = int(ray.available_resources().get("CPU", 0))
        actors = free if workers is None else workers - 1
        if not 0 < actors <= free:
            raise InputError(
                f"the Ray cluster has {free} free CPUs, so workers must be from 2 to {free + 1}: "
                "this process is one of them"
            )
        yield on_exit.enter_context(closing(Pool([_RayWorker(ray) for _ in range(actors)])))
