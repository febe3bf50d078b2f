"""One Stable-Baselines3 training run: its warm start, its schedules and its curves."""

import math
import traceback
from collections.abc import Callable, Container, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import configure_logger

from mfg_envs.inputs.checks import warn
from oracles.deep import random_search
from oracles.deep.saturation import prevent_saturation
from oracles.deep.scaling import NanActionError
from oracles.protocol import Arrays, Curves, OracleError

_CURVE_POINTS = 25
_KEPT_LOGITS = 0.5  # in a warm start


class CurveRecorder(KVWriter):
    """Keeps what SB3 logs, thinned to about one point every `spacing` steps.

    Args:
        logs_before_update: Whether the algorithm writes its log between a rollout and the update
            on it. Each `train/*` value then arrives a rollout late, and is moved back.
    """

    def __init__(self, spacing: int, logs_before_update: bool) -> None:
        self.curves: Curves = []
        self._spacing = max(spacing, 1)
        self._logs_before_update = logs_before_update

    def write(
        self, key_values: dict[str, Any], key_excluded: dict[str, Any], step: int = 0
    ) -> None:
        values = {
            key: float(value)
            for key, value in key_values.items()
            if isinstance(value, int | float | np.number) and "tensorboard" not in key_excluded[key]
        }
        if self.curves and step == self.curves[-1][0]:
            self.curves[-1][1].update(values)
            return
        if self.curves and self._logs_before_update:
            late = [key for key in values if key.startswith("train/")]
            self.curves[-1][1].update({key: values.pop(key) for key in late})
        # The newest point is always kept, until a newer one shows that it came too soon.
        if len(self.curves) > 1 and self.curves[-1][0] < self.curves[-2][0] + self._spacing:
            self.curves.pop()
        self.curves.append((step, values))

    def close(self) -> None:
        """Do nothing, since no file is open."""


def _rollout_steps(model: Any) -> int:
    """Return the env steps, of all players together, that SB3 collects between two updates."""
    train_freq = getattr(model, "train_freq", None)
    return model.n_envs * (train_freq.frequency if train_freq else getattr(model, "n_steps", 1))


def whole_rollouts(model: BaseAlgorithm, steps: int, horizon: int) -> int:
    """Round `steps` down to whole rollouts, but to at least one, and to no less than an episode."""
    rollout = _rollout_steps(model)
    factors = "n_steps x n_envs" if isinstance(model, OnPolicyAlgorithm) else "train_freq x n_envs"
    if random_search.is_random_search(type(model)):
        rollout = random_search.episodes_per_update(model) * horizon
        factors = "2 x n_delta x n_eval_episodes x horizon"
    if rollout > steps:
        warn(f"steps is {steps:,}, but one rollout takes {rollout:,} ({factors})")
    episode = min(model.n_envs * horizon, steps)
    rounded = max(steps // rollout, math.ceil(episode / rollout)) * rollout
    if rollout <= steps < rounded:
        warn(f"steps is {steps:,}, but the rollouts that finish an episode take {rounded:,}")
    return rounded


def learn(model: BaseAlgorithm, steps: int, callbacks: Sequence[BaseCallback]) -> Curves:
    """Train `model`, and return its training curves."""
    _read_schedules_early(model, steps)
    prevent_saturation(model)
    recorder = CurveRecorder(steps // _CURVE_POINTS, isinstance(model, OnPolicyAlgorithm))
    if model.tensorboard_log is None and not model.verbose:
        model.set_logger(Logger(None, [recorder]))
    else:  # the user asked for SB3's own output too
        logger = configure_logger(model.verbose, model.tensorboard_log, type(model).__name__)
        logger.output_formats.append(recorder)
        model.set_logger(logger)
    # On-policy algorithms count the interval in rollouts, and the others in episodes.
    interval = 1 if isinstance(model, OnPolicyAlgorithm) else model.n_envs
    before = weights_of(model)
    try:
        model.learn(steps, callback=list(callbacks) or None, log_interval=interval)
        if model.logger.name_to_value:  # SB3 never writes what its last update recorded
            model.logger.dump(recorder.curves[-1][0] if recorder.curves else model.num_timesteps)
    except (RuntimeError, ValueError) as error:
        if isinstance(error, NanActionError) or _is_torchs_nan(error) or not _finite(model):
            raise _diverged(model) from error
        raise
    finally:
        model.logger.close()
    if not _finite(model):
        raise _diverged(model)
    is_unchanged = all(np.array_equal(before[name], w) for name, w in weights_of(model).items())
    if is_unchanged or getattr(model, "_n_updates", None) == 0:
        warn(
            f"{type(model).__name__} learned nothing in its {model.num_timesteps:,} steps. "
            "Check learning_rate, learning_starts, train_freq, and any callback that stops it"
        )
    return recorder.curves


def _read_schedules_early(model: BaseAlgorithm, steps: int) -> None:
    """Make each update use the schedules' values at the start of its rollout.

    SB3 reads them at its end, so a learning rate that falls to zero would waste the last rollout.
    """
    lead = _rollout_steps(model) / steps

    def early(schedule: Callable[[float], float]) -> Callable[[float], float]:
        # A closure is saved by value, so that a saved model loads without this package.
        return lambda progress_remaining: schedule(min(progress_remaining + lead, 1.0))

    for name in ("lr_schedule", "clip_range", "clip_range_vf"):
        if callable(getattr(model, name, None)):
            setattr(model, name, early(getattr(model, name)))


def _is_torchs_nan(error: Exception) -> bool:
    """Return whether torch complains of a NaN. An env's own complaint is no divergence."""
    place = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
    return "torch" in place.parts and "nan" in str(error).lower()


def _finite(model: BaseAlgorithm) -> bool:
    """Return whether the weights, and the squares that a forward pass may form, are finite."""
    return all(bool(p.square().isfinite().all()) for p in model.policy.parameters())


def _diverged(model: BaseAlgorithm) -> OracleError:
    return OracleError(
        f"{type(model).__name__} diverged after {model.num_timesteps:,} steps: its network "
        "gives NaN or infinity. Try a lower learning_rate"
    )


def weights_of(model: BaseAlgorithm) -> Arrays:
    """Return a copy of the networks' weights."""
    return {name: w.detach().cpu().numpy().copy() for name, w in model.policy.state_dict().items()}


def fits(model: BaseAlgorithm, saved: Arrays) -> bool:
    """Return whether `saved` has all the model's weights, for the same observations and actions."""
    weights = model.policy.state_dict()
    return all(name in saved and saved[name].shape == w.shape for name, w in weights.items())


def load_weights(model: BaseAlgorithm, saved: Arrays, but: Container[str] = ()) -> None:
    """Copy the `saved` weights, which must fit, into the model."""
    weights = model.policy.state_dict()
    tensors = {name: torch.tensor(saved[name]) for name in weights if name not in but}
    model.policy.load_state_dict(weights | tensors)


def warm_start(model: BaseAlgorithm, saved: Arrays) -> None:
    """Start a best response from the weights among the `saved` arrays, which must fit."""
    # A Gaussian policy keeps its initial standard deviation, so that it explores again.
    load_weights(model, saved, but={"log_std"})
    logits = getattr(model.policy, "action_net", None)
    if random_search.is_random_search(type(model)):
        random_search.search_from_policy(model)
    elif logits is not None and not isinstance(model.action_space, Box):
        # Logits that only ever grow would end in a policy that has stopped exploring.
        for parameter in logits.parameters():
            parameter.data *= _KEPT_LOGITS
