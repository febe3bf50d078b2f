"""One Stable-Baselines3 training run: its warm start, exploration, schedules and curves.

What Augmented Random Search (ARS; Mania et al., 2018) needs of the oracle.

ARS is neither on-policy nor off-policy. It perturbs the policy's weights, plays whole episodes with
each candidate in turn, and moves toward those with the highest undiscounted return.

Keeping a deterministic actor from sticking at the bounds of its actions.

TD3's actor ends in a tanh. If an untrained critic drives it to a bound, the gradient vanishes and
it never returns. As with inverting gradients (Hausknecht and Stone, 2016), a gradient that points
back from the bound is passed on in full.

Exploration for on-policy learners with continuous actions, which run from -1 to 1.

Mirrored sampling (Brockhoff et al., 2010): players come in pairs, who share their start and the
game's random numbers, and whose action noise has opposite signs. Half the difference of their
advantages is then free of most luck, so the noise can be very small.

The noise is annealed. It falls geometrically within a round of training, and each round begins with
less than the one before. So early rounds find distant goals, and late ones give fine control.
"""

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
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import configure_logger

from mfg_envs.envs import BatchedEnv
from mfg_envs.validation import Floats, InputError, warn
from oracles.base import Arrays, Curves, OracleError
from oracles.deep.vec_env import NanActionError


def is_random_search(algorithm: Callable[..., Any]) -> bool:
    """Return whether `algorithm` is ARS or a subclass. sb3-contrib need not be installed."""
    return hasattr(algorithm, "evaluate_candidates")


def require_suitable(envs: BatchedEnv) -> None:
    """Refuse a game whose return ARS does not maximise, and steps that it would miscount."""
    if envs.task.discount < 1:
        raise InputError(
            "ARS maximises the undiscounted return, and this game's discount is "
            f"{envs.task.discount:g}: use ppo"
        )
    if envs.num_envs > 1:
        raise InputError(
            "ARS plays one episode at a time, so n_envs must be 1. To average over more "
            "episodes, raise n_eval_episodes"
        )


def episodes_per_update(model: Any) -> int:
    """Return the number of episodes that all candidates together play for one update."""
    return model.pop_size * model.n_eval_episodes


def search_from_policy(model: Any) -> None:
    """Centre the search on the policy's current weights, of which ARS keeps a separate copy."""
    model.weights = torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach()


class _TanhWithWayBack(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: torch.Tensor) -> torch.Tensor:
        actions = inputs.tanh()
        context.save_for_backward(actions)
        return actions

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> torch.Tensor:
        (actions,) = context.saved_tensors
        points_back = gradient * actions > 0  # the optimiser descends
        return torch.where(points_back, gradient, gradient * (1 - actions**2))


def prevent_saturation(model: Any) -> None:
    """Change how the actor trains, if it ends in a tanh. Its actions stay the same."""
    layers = getattr(getattr(model.policy, "actor", None), "mu", None)
    if isinstance(layers, torch.nn.Sequential) and isinstance(layers[-1], torch.nn.Tanh):
        layers[-1].register_forward_hook(lambda _, inputs, __: _TanhWithWayBack.apply(*inputs))


# The standard deviation at the start of round k is max(_WIDEST * _DECAY**k, _NARROWEST).
_WIDEST = 1.0
_DECAY = 0.7
_NARROWEST = 0.01
_LEFT = 0.3  # the share of that value which is left at the round's end
_FULL_RATE_NOISE = 0.1  # below this, the learning rate falls in proportion to the noise


def _outward(one: Floats, other: Floats) -> Floats:
    """Return 1 where both actions pass a bound and `one` passes it further, and -1 if `other` does.

    Both are then clipped to the same action, so no advantage would ever lead the policy back.
    """
    are_beyond = (np.minimum(one, other) > 1) | (np.maximum(one, other) < -1)
    return (are_beyond * np.sign(np.abs(one) - np.abs(other))).mean(axis=-1)


class _MirroredGaussian(DiagGaussianDistribution):
    def sample(self) -> torch.Tensor:
        mean = self.distribution.mean
        noise = torch.randn_like(mean[: math.ceil(len(mean) / 2)])
        return mean + self.distribution.stddev * torch.cat([noise, -noise])[: len(mean)]


class MirroredExploration(BaseCallback):
    """Takes over the exploration of `model` in a particle game's `task`, for a round of `steps`.

    Args:
        earlier: The number of rounds for which its networks have trained already.
    """

    def __init__(self, model: Any, task: Any, steps: int, earlier: int) -> None:
        super().__init__()
        self._policy = model.policy
        self._policy.action_dist = _MirroredGaussian(len(self._policy.log_std))
        # The noise is no longer learned. TRPO differentiates by every parameter, even a frozen one.
        log_std = self._policy.log_std.detach()
        del self._policy.log_std
        self._policy.register_buffer("log_std", log_std)
        task.pair_players()
        self._steps = steps
        self._first_noise = max(_WIDEST * _DECAY**earlier, _NARROWEST)

    def slowed(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        """Return a learning rate whose steps stay small beside the noise."""
        # A saved model holds this closure, so it must not hold `self`.
        first = self._first_noise / _FULL_RATE_NOISE
        left = _LEFT
        return lambda remaining: schedule(remaining) * min(first * left ** (1 - remaining), 1.0)

    def _on_rollout_start(self) -> None:
        noise = self._first_noise * _LEFT ** (self.model.num_timesteps / self._steps)
        self._policy.log_std.fill_(math.log(noise))

    def _on_step(self) -> bool:
        return True

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer  # type: ignore[attr-defined]
        pairs = buffer.n_envs // 2
        difference = (buffer.advantages[:, :pairs] - buffer.advantages[:, -pairs:]) / 2
        typical = difference.std() or 1.0
        difference -= typical * _outward(buffer.actions[:, :pairs], buffer.actions[:, -pairs:])
        buffer.advantages[:] = 0  # an unpaired player trains the critic alone
        buffer.advantages[:, :pairs] = difference
        buffer.advantages[:, -pairs:] = -difference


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
    if is_random_search(type(model)):
        rollout = episodes_per_update(model) * horizon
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
    if is_random_search(type(model)):
        search_from_policy(model)
    elif logits is not None and not isinstance(model.action_space, Box):
        # Logits that only ever grow would end in a policy that has stopped exploring.
        for parameter in logits.parameters():
            parameter.data *= _KEPT_LOGITS
