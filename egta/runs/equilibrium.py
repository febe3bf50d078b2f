"""equilibrium.npz: the last whole iteration's policy and crowd, and how to draw them."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from egta.runs.storage import damaged, read_arrays, write_arrays
from mfg_envs import MeanField
from mfg_envs.envs.layout import Layout
from mfg_envs.inputs.checks import Floats
from mfg_envs.particles.crowd import Rollout

_PLAYED = ("states", "actions", "rewards")


@dataclass(frozen=True)
class Equilibrium:
    """What the file holds. A particle game has no `policy`, and any other no `fingerprint`."""

    iteration: int
    policy: Any
    mean_field: Any
    layout: Layout
    fingerprint: Floats | None


def write_equilibrium(path: Path, equilibrium: Equilibrium) -> None:
    """A particle game's policy is in the strategies' files and the history's weights instead."""
    mean_field = equilibrium.mean_field
    if isinstance(mean_field, Rollout):
        arrays = {name: getattr(mean_field, name) for name in _PLAYED}
        arrays["fingerprint"] = equilibrium.fingerprint
    else:
        arrays = {"policy": equilibrium.policy, "mean_field": mean_field.states}
    write_arrays(
        path, {**arrays, "iteration": equilibrium.iteration, **equilibrium.layout.arrays()}
    )


def read_equilibrium(path: Path) -> Equilibrium:
    """The inverse of `write_equilibrium`."""
    arrays = read_arrays(path, ("iteration", "walls"))
    try:
        layout, last = Layout.from_arrays(arrays), arrays["iteration"]
        policy: Any = None
        mean_field: Any
        if "rewards" in arrays:
            mean_field = Rollout(*(numbers := [arrays[name] for name in _PLAYED]))
            populations, horizon, players = mean_field.rewards.shape
            fits = mean_field.states.shape[:-1] == (populations, horizon + 1, players)
        else:
            policy, states = numbers = [arrays["policy"], arrays["mean_field"]]
            populations, horizon, cells, _ = policy.shape
            fits = states.shape == (populations, horizon + 1, cells) and layout.walls.size == cells
            mean_field = MeanField(states, states[:, :-1, :, None] * policy)
        fits &= (layout.walls.ndim, last.shape, last.dtype.kind) == (2, (), "i")
        fits &= all(np.isfinite(array).all() for array in numbers)
    except (KeyError, TypeError, ValueError, IndexError):
        fits = False
    if not fits:
        raise damaged(path, "its arrays do not fit together")
    return Equilibrium(int(last), policy, mean_field, layout, arrays.get("fingerprint"))
