"""Where a run's work is done. That changes none of its results, so it is no setting of the run."""

from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass
from typing import cast

from egta.cluster import cluster_pool, require_cluster
from egta.methods.base import Method
from mfg_envs.inputs.checks import InputError, brief, warn, whole
from mfg_envs.inputs.machine import usable_cores
from mfg_envs.workers.pool import ALONE, Pool
from mfg_envs.workers.process import ProcessWorker


@dataclass(frozen=True)
class Resources:
    """The arguments `workers` and `ray` of `solve`."""

    workers: int | None = None
    ray: str | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            vars(self)["workers"] = whole(self.workers, "workers", 1, 4096)
        if self.ray is not None:
            if not isinstance(self.ray, str):
                raise InputError(f'ray must be "HOST:PORT" or "auto", not {brief(self.ray)}')
            require_cluster(self.ray)

    def pool_for(self, method: Method) -> AbstractContextManager[Pool]:
        """Start the workers that `method` can use. They end with the context."""
        if self.ray is None and self.workers in (None, 1):
            return nullcontext(ALONE)
        if not method.can_use_workers():
            warn(
                "workers have no effect here: in a tabular game, they share out the best responses "
                "of several populations, unless the oracle must stay in this process"
            )
            return nullcontext(ALONE)
        if self.ray is not None:
            return cluster_pool(self.ray, self.workers, (method.rules.game, method.runner))
        workers = cast(int, self.workers)
        if workers > (cores := usable_cores()):
            warn(f"{workers} workers share the {cores} cores that this process may use")
        return closing(Pool([ProcessWorker() for _ in range(workers - 1)]))


ONE_PROCESS = Resources()
