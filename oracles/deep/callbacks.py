"""Users' SB3 callbacks, which were written for one `learn` and here meet one for each reply."""

import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common import callbacks as sb3

from mfg_envs.inputs import names
from mfg_envs.inputs.checks import InputError, brief, warn
from oracles.deep.setups import TrainingSetup

# What SB3's own callbacks count, and where each count starts.
_COUNTS: dict[type, dict[str, float]] = {
    sb3.BaseCallback: {"n_calls": 0, "num_timesteps": 0},
    sb3.EvalCallback: {"best_mean_reward": -math.inf, "last_mean_reward": -math.inf},
    sb3.EveryNTimesteps: {"last_time_trigger": 0},
    sb3.StopTrainingOnMaxEpisodes: {"n_episodes": 0},
    sb3.StopTrainingOnNoModelImprovement: {
        "last_best_mean_reward": -math.inf,
        "no_improvement_evals": 0,
    },
}


def _family(callback: sb3.BaseCallback) -> Iterator[sb3.BaseCallback]:
    """`callback` and all that it calls."""
    yield callback
    children = callback.callbacks if isinstance(callback, sb3.CallbackList) else []
    if isinstance(callback, sb3.EventCallback):
        children = [callback.callback, getattr(callback, "callback_on_new_best", None)]  # type: ignore[list-item]
    for child in filter(None, children):
        yield from _family(child)


def _numbers(callback: sb3.BaseCallback) -> dict[tuple[int, str], tuple[object, Any]]:
    return {
        (id(member), name): (member, value)
        for member in _family(callback)
        for name, value in vars(member).items()
        if isinstance(value, int | float | np.number | np.bool_ | None)
    }


class _Given(sb3.CallbackList):
    """A user's callback object. It is never copied, so what it gathers stays where they look.

    If it has ever ended a reply, it is a stopping rule, and its own counters are wound back too.
    """

    def __init__(self, callback: sb3.BaseCallback) -> None:
        super().__init__([callback])
        self._stops = False
        self._changes: dict[tuple[int, str], tuple[Any, Any, Any]] = {}  # owner, first, last

    def _on_step(self) -> bool:
        goes_on = super()._on_step()
        self._stops |= not goes_on
        return goes_on

    def rewind(self, own_counters: bool = False) -> None:
        if own_counters or self._stops:
            for (_, name), (member, first, last) in self._changes.items():
                if getattr(member, name, None) is last:  # else the user has set it since
                    setattr(member, name, first)
            self._changes = {}
        for member in _family(self):
            for kind, counts in _COUNTS.items():
                if isinstance(member, kind):
                    vars(member).update(counts)

    @contextmanager
    def serving(self, reply: str, setup: TrainingSetup) -> Iterator[None]:
        self.rewind()
        before, family = _numbers(self.callbacks[0]), list(_family(self))
        prefixes = {m: m.name_prefix for m in family if isinstance(m, sb3.CheckpointCallback)}
        eval_envs = {m: m.eval_env for m in family if isinstance(m, sb3.EvalCallback)}
        try:
            for saver, prefix in prefixes.items():
                saver.name_prefix = f"{prefix}_{reply}"
                Path(saver.save_path).mkdir(parents=True, exist_ok=True)
                setup.save_scaling(Path(saver.save_path, f"{saver.name_prefix}.zip"))
            for evaluator, env in eval_envs.items():
                evaluator.eval_env = setup.in_learner_units(env)
            yield
        finally:
            for evaluator, env in eval_envs.items():
                evaluator.eval_env = env
            for saver, prefix in prefixes.items():
                saver.name_prefix = prefix
            for key, (member, last) in _numbers(self.callbacks[0]).items():
                if key in before and before[key][1] is not last:
                    self._changes[key] = member, self._changes.get(key, before[key])[1], last
        for member in family:
            _keep_best_model(member, reply, setup)
            for name in ("eval_freq", "save_freq"):
                if (interval := getattr(member, name, 0)) > member.n_calls > 0:
                    warn(
                        f"{name} is {interval:,}, but a best response took {member.n_calls:,} "
                        "calls of the callback: each call is a step of all n_envs players"
                    )


def _keep_best_model(callback: sb3.BaseCallback, reply: str, setup: TrainingSetup) -> None:
    if isinstance(callback, sb3.EvalCallback) and callback.best_model_save_path:
        best = Path(callback.best_model_save_path, "best_model.zip")
        if callback.best_mean_reward > -math.inf and best.exists():
            kept = shutil.copyfile(best, best.with_name(f"best_model_{reply}.zip"))
            setup.save_scaling(best)
            setup.save_scaling(kept)


def _given(callback: object) -> _Given:
    if not isinstance(callback, sb3.BaseCallback) and not callable(callback):
        raise InputError(
            f"callback must be an SB3 callback or a list of them, not {brief(callback)}"
        )
    return _Given(
        callback if isinstance(callback, sb3.BaseCallback) else sb3.ConvertCallback(callback)
    )


class Callbacks:
    """The option `callback`: objects and functions, or classes and names, made anew each reply."""

    def __init__(self, option: Any) -> None:
        listed = isinstance(option, Sequence) and not isinstance(option, str)
        self._entries: list[_Given | Callable[[], object]] = []
        for entry in [] if option is None else option if listed else [option]:
            if isinstance(entry, str | type):
                entry = names.load_plugin(entry) if isinstance(entry, str) else entry
                _given(names.call(entry, {}, "the callback"))
                self._entries.append(entry)
            else:
                self._entries.append(_given(entry))

    def reset(self) -> None:
        """Begin another run as the first began."""
        for entry in self._entries:
            if isinstance(entry, _Given):
                entry.rewind(own_counters=True)

    @contextmanager
    def serving(self, reply: str, setup: TrainingSetup) -> Iterator[list[sb3.BaseCallback]]:
        """The callbacks for one `learn`. `reply` goes into the names of files that they save."""
        made = [entry if isinstance(entry, _Given) else _given(entry()) for entry in self._entries]
        with ExitStack() as stack:
            for callback in made:
                stack.enter_context(callback.serving(reply, setup))
            yield list(made)
