"""Every random stream of a run derives from its seed and the iteration, so none needs saving."""

import numpy as np

from mfg_envs.inputs.limits import MAX_POPULATIONS

MAX_SEED = 2**63 - 1
SOLVER, SIMULATOR, CROWD, ESTIMATE, PLANNER = range(MAX_POPULATIONS, MAX_POPULATIONS + 5)


def derive(seed: int, iteration: int, stream: int) -> int:
    """A 32-bit seed. `stream` is a population for its oracle, or one of the constants above."""
    return int(np.random.SeedSequence(seed, spawn_key=(iteration, stream)).generate_state(1)[0])
