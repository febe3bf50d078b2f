"""What behaviour cloning learns from. This module needs no torch."""

from typing import NamedTuple

import numpy as np

from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.spaces import Batch


class Demonstrations(NamedTuple):
    """Observations, the action at each or the probabilities of `Discrete` ones, and any weights."""

    observations: Batch
    actions: np.ndarray
    weights: Floats | None = None
