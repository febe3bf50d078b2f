"""One call of SB3's `learn`: its length, curves, warm start, exploration and callbacks."""

import math
import shutil
import traceback
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3.common import callbacks as sb3
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.distributions import DiagGaussianDistribution
from stable_baselines3.common.logger import KVWriter, Logger
from stable_baselines3.common.on_policy_algorithm import OnPolicyAlgorithm
from stable_baselines3.common.utils import configure_logger
from stable_baselines3.common.vec_env import VecEnv

from mfg_envs import names
from mfg_envs.validation import Floats, InputError, brief, warn
from oracles.base import Arrays, Curves, OracleError
from oracles.deep.defaults import is_random_search
from oracles.deep.vec_env import NanActionError, ScaledVecEnv

_CURVE_POINTS = 25


def _rollout_steps(model: Any) -> int:
    """Return the env steps, of all players together, that SB3 collects between two updates."""
    train_freq = getattr(model, "train_freq", None)
    return model.n_envs * (train_freq.frequency if train_freq else getattr(model, "n_steps", 1))


def whole_rollouts(model: Any, steps: int, horizon: int) -> int:
    """Round `steps` down to whole rollouts, but to at least one, and to no less than an episode."""
    rollout = _rollout_steps(model)
    factors = "n_steps x n_envs" if isinstance(model, OnPolicyAlgorithm) else "train_freq x n_envs"
    if is_random_search(type(model)):
        rollout = model.pop_size * model.n_eval_episodes * horizon
        factors = "2 x n_delta x n_eval_episodes x horizon"
    if rollout > steps:
        warn(f"steps is {steps:,}, but one rollout takes {rollout:,} ({factors})")
    episode = min(model.n_envs * horizon, steps)
    rounded = max(steps // rollout, math.ceil(episode / rollout)) * rollout
    if rollout <= steps < rounded:
        warn(f"steps is {steps:,}, but the rollouts that finish an episode take {rounded:,}")
    return rounded


def learn(model: BaseAlgorithm, steps: int, callbacks: list[sb3.BaseCallback]) -> Curves:
    """Train `model` for `steps` env steps of all its players together, and return its curves.

    It raises `OracleError` if the model diverges, and warns if it learns nothing.
    """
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
        model.learn(steps, callback=callbacks or None, log_interval=interval)
        if model.logger.name_to_value:  # SB3 never writes what its last update recorded
            model.logger.dump(recorder.curves[-1][0] if recorder.curves else model.num_timesteps)
    except (RuntimeError, ValueError) as error:
        # An env's own complaint of a NaN is no divergence.
        place = Path(traceback.extract_tb(error.__traceback__)[-1].filename)
        is_torchs_nan = "torch" in place.parts and "nan" in str(error).lower()
        if isinstance(error, NanActionError) or is_torchs_nan or not _finite(model):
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


def _finite(model: BaseAlgorithm) -> bool:
    """Return whether the weights, and the squares that a forward pass may form, are finite."""
    return all(bool(p.square().isfinite().all()) for p in model.policy.parameters())


def _diverged(model: BaseAlgorithm) -> OracleError:
    return OracleError(
        f"{type(model).__name__} diverged after {model.num_timesteps:,} steps: its network "
        "gives NaN or infinity. Try a lower learning_rate"
    )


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


class BeforeRollout(sb3.ConvertCallback):
    """Calls its function before each rollout, and not at each step."""

    def __init__(self, function: Callable[[], None]) -> None:
        super().__init__(None)
        self._function = function

    def _on_rollout_start(self) -> None:
        self._function()


class _UnsaturatedTanh(torch.autograd.Function):
    """A tanh that passes on in full any gradient that points back from a bound.

    If an untrained critic drives TD3's actor to a bound, the true gradient vanishes and it never
    returns. The remedy follows inverting gradients (Hausknecht and Stone, 2016).
    """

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
        layers[-1].register_forward_hook(lambda _, inputs, __: _UnsaturatedTanh.apply(*inputs))


def weights_of(model: BaseAlgorithm) -> Arrays:
    """Return a copy of the networks' weights."""
    return {name: w.detach().cpu().numpy().copy() for name, w in model.policy.state_dict().items()}


def load_weights(model: BaseAlgorithm, saved: Arrays, but: Container[str] = ()) -> None:
    """Copy the `saved` weights, which must fit, into the model."""
    weights = model.policy.state_dict()
    tensors = {name: torch.tensor(saved[name]) for name in weights if name not in but}
    model.policy.load_state_dict(weights | tensors)


_KEPT_LOGITS = 0.5  # the share of the logits that a warm start keeps


def warm_start(model: Any, saved: Arrays) -> None:
    """Start a best response from the weights among the `saved` arrays, which must fit."""
    # A Gaussian policy keeps its initial standard deviation, so that it explores again.
    load_weights(model, saved, but={"log_std"})
    logits = getattr(model.policy, "action_net", None)
    if is_random_search(type(model)):  # ARS searches around a separate copy of the weights
        model.weights = torch.nn.utils.parameters_to_vector(model.policy.parameters()).detach()
    elif logits is not None and not isinstance(model.action_space, Box):
        # Logits that only ever grow would end in a policy that has stopped exploring.
        for parameter in logits.parameters():
            parameter.data *= _KEPT_LOGITS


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


class MirroredExploration(BeforeRollout):
    """Takes over the exploration of an on-policy `model` with continuous actions in [-1, 1].

    Mirrored sampling (Brockhoff et al., 2010): the players of a particle game's `task` come in
    pairs, who share their start and the game's random numbers, and whose action noise has opposite
    signs. Half the difference of their advantages has little variance, so the noise can be small.

    The noise falls geometrically over the round's `steps`, from a start that falls with the
    `completed_rounds`. So early rounds find distant goals, and late ones give fine control.
    """

    def __init__(self, model: Any, task: Any, steps: int, completed_rounds: int) -> None:
        super().__init__(self._set_noise)
        self._policy = model.policy
        self._policy.action_dist = _MirroredGaussian(len(self._policy.log_std))
        # The noise is no longer learned. TRPO differentiates by every parameter, even a frozen one.
        log_std = self._policy.log_std.detach()
        del self._policy.log_std
        self._policy.register_buffer("log_std", log_std)
        task.is_paired = True
        self._steps = steps
        self._first_noise = max(_WIDEST * _DECAY**completed_rounds, _NARROWEST)

    def slowed(self, schedule: Callable[[float], float]) -> Callable[[float], float]:
        """Return a learning rate whose steps stay small beside the noise."""
        # A saved model holds this closure, so it must not hold `self`.
        first = self._first_noise / _FULL_RATE_NOISE
        left = _LEFT
        return lambda remaining: schedule(remaining) * min(first * left ** (1 - remaining), 1.0)

    def _set_noise(self) -> None:
        noise = self._first_noise * _LEFT ** (self.model.num_timesteps / self._steps)
        self._policy.log_std.fill_(math.log(noise))

    def _on_rollout_end(self) -> None:
        buffer = self.model.rollout_buffer  # type: ignore[attr-defined]
        pairs = buffer.n_envs // 2
        difference = (buffer.advantages[:, :pairs] - buffer.advantages[:, -pairs:]) / 2
        typical = difference.std() or 1.0
        difference -= typical * _outward(buffer.actions[:, :pairs], buffer.actions[:, -pairs:])
        buffer.advantages[:] = 0  # an unpaired player trains the critic alone
        buffer.advantages[:, :pairs] = difference
        buffer.advantages[:, -pairs:] = -difference


# The counters of SB3's own callbacks, with their initial values.
_INITIAL_COUNTERS: dict[type, dict[str, float]] = {
    sb3.BaseCallback: {"n_calls": 0, "num_timesteps": 0},
    sb3.EvalCallback: {"best_mean_reward": -math.inf, "last_mean_reward": -math.inf},
    sb3.EveryNTimesteps: {"last_time_trigger": 0},
    sb3.StopTrainingOnMaxEpisodes: {"n_episodes": 0},
    sb3.StopTrainingOnNoModelImprovement: {
        "last_best_mean_reward": -math.inf,
        "no_improvement_evals": 0,
    },
}
CallbackOrFactory = sb3.BaseCallback | Callable[[], object]


def checked_callbacks(option: object) -> list[CallbackOrFactory]:
    """Check the oracle's option `callback`. A class or its name gives a factory."""
    if not isinstance(option, Sequence) or isinstance(option, str):
        option = [] if option is None else [option]
    entries: list[CallbackOrFactory] = []
    for entry in option:
        if isinstance(entry, str | type):
            factory = names.load_plugin(entry) if isinstance(entry, str) else entry
            _as_callback(names.call(factory, {}, "the callback"))  # fail before training
            entries.append(factory)
        else:
            entries.append(_as_callback(entry))
    return entries


def _as_callback(given: object) -> sb3.BaseCallback:
    if isinstance(given, sb3.BaseCallback):
        return given
    if not callable(given):
        raise InputError(f"callback must be an SB3 callback or a list of them, not {brief(given)}")
    return sb3.ConvertCallback(given)


def _with_children(callbacks: Iterable[sb3.BaseCallback | None]) -> Iterator[sb3.BaseCallback]:
    """Yield the `callbacks`, and every callback nested in them."""
    for callback in filter(None, callbacks):
        yield callback
        if isinstance(callback, sb3.CallbackList):
            yield from _with_children(callback.callbacks)
        if isinstance(callback, sb3.EventCallback):
            on_new_best = getattr(callback, "callback_on_new_best", None)
            yield from _with_children([callback.callback, on_new_best])


@contextmanager
def fresh_callbacks(
    entries: list[CallbackOrFactory], name: str, env: VecEnv
) -> Iterator[list[sb3.BaseCallback]]:
    """Yield the user's callbacks for one `learn` in `env`. `name` goes into their files' names.

    A factory makes a new callback. An object is never copied, so that the user can read whatever it
    collects, but SB3's counters in it are reset.
    """
    callbacks = [e if isinstance(e, sb3.BaseCallback) else _as_callback(e()) for e in entries]
    distinct = {id(callback): callback for callback in _with_children(callbacks)}.values()
    with ExitStack() as on_exit:
        for callback in distinct:
            for callback_class, counters in _INITIAL_COUNTERS.items():
                if isinstance(callback, callback_class):
                    vars(callback).update(counters)
            if isinstance(callback, sb3.CheckpointCallback):
                on_exit.callback(setattr, callback, "name_prefix", callback.name_prefix)
                callback.name_prefix = f"{callback.name_prefix}_{name}"
            if isinstance(callback, sb3.EvalCallback) and isinstance(env, ScaledVecEnv):
                on_exit.callback(setattr, callback, "eval_env", callback.eval_env)
                callback.eval_env = env.wrap_eval_env(callback.eval_env)
        yield callbacks
    for callback in distinct:
        if isinstance(callback, sb3.EvalCallback) and callback.best_model_save_path:
            best = Path(callback.best_model_save_path, "best_model.zip")
            if callback.best_mean_reward > -math.inf and best.exists():
                # The next best response would overwrite it.
                shutil.copyfile(best, best.with_name(f"best_model_{name}.zip"))
        for option in ("eval_freq", "save_freq"):
            interval = getattr(callback, option, 0)
            if interval > callback.n_calls > 0:
                warn(
                    f"{option} is {interval:,}, but a best response took {callback.n_calls:,} "
                    "calls of the callback: each call is a step of all n_envs players"
                )
