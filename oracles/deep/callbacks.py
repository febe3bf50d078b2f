"""Users' SB3 callbacks, which expect one call of `learn` but get one for each best response."""

import math
import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Self

from stable_baselines3.common import callbacks as sb3

from mfg_envs import names
from mfg_envs.validation import InputError, brief, warn
from oracles.deep.setups import TrainingSetup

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


def _with_children(callback: sb3.BaseCallback) -> Iterator[sb3.BaseCallback]:
    """Yield `callback` and every callback nested in it."""
    yield callback
    children = callback.callbacks if isinstance(callback, sb3.CallbackList) else []
    if isinstance(callback, sb3.EventCallback):
        children = [callback.callback, getattr(callback, "callback_on_new_best", None)]  # type: ignore[list-item]
    for child in filter(None, children):
        yield from _with_children(child)


class _ReusableCallback(sb3.CallbackList):
    """Wraps a user's callback, so that it starts each best response afresh.

    The callback is never copied, so the user can read whatever it collects. SB3's counters in it
    are reset every time.
    """

    def __init__(self, callback: object) -> None:
        if not isinstance(callback, sb3.BaseCallback):
            if not callable(callback):
                raise InputError(
                    f"callback must be an SB3 callback or a list of them, not {brief(callback)}"
                )
            callback = sb3.ConvertCallback(callback)
        super().__init__([callback])

    @contextmanager
    def for_response(self, name: str, setup: TrainingSetup) -> Iterator[Self]:
        """Adapt the callback to the best response called `name`, within the block."""
        distinct = {id(callback): callback for callback in _with_children(self)}.values()
        with ExitStack() as on_exit:
            for callback in distinct:
                for callback_class, counters in _INITIAL_COUNTERS.items():
                    if isinstance(callback, callback_class):
                        vars(callback).update(counters)
                if isinstance(callback, sb3.CheckpointCallback):
                    on_exit.callback(setattr, callback, "name_prefix", callback.name_prefix)
                    callback.name_prefix = f"{callback.name_prefix}_{name}"
                    Path(callback.save_path).mkdir(parents=True, exist_ok=True)
                    setup.save_scaling(Path(callback.save_path, f"{callback.name_prefix}.zip"))
                if isinstance(callback, sb3.EvalCallback):
                    on_exit.callback(setattr, callback, "eval_env", callback.eval_env)
                    callback.eval_env = setup.wrap_eval_env(callback.eval_env)
            yield self
        for callback in distinct:
            _keep_best_model(callback, name, setup)
            for option in ("eval_freq", "save_freq"):
                interval = getattr(callback, option, 0)
                if interval > callback.n_calls > 0:
                    warn(
                        f"{option} is {interval:,}, but a best response took {callback.n_calls:,} "
                        "calls of the callback: each call is a step of all n_envs players"
                    )


def _keep_best_model(callback: sb3.BaseCallback, name: str, setup: TrainingSetup) -> None:
    """Copy an `EvalCallback`'s best model, which the next best response would overwrite."""
    if isinstance(callback, sb3.EvalCallback) and callback.best_model_save_path:
        best = Path(callback.best_model_save_path, "best_model.zip")
        if callback.best_mean_reward > -math.inf and best.exists():
            copy = shutil.copyfile(best, best.with_name(f"best_model_{name}.zip"))
            setup.save_scaling(best)
            setup.save_scaling(copy)


class Callbacks:
    """The oracle's option `callback`.

    Objects and functions are reused. Classes, and their names, are instantiated anew for each best
    response.
    """

    def __init__(self, option: object) -> None:
        if not isinstance(option, Sequence) or isinstance(option, str):
            option = [] if option is None else [option]
        self._entries: list[_ReusableCallback | Callable[[], object]] = []
        for entry in option:
            if isinstance(entry, str | type):
                factory = names.load_plugin(entry) if isinstance(entry, str) else entry
                _ReusableCallback(names.call(factory, {}, "the callback"))  # fail before training
                self._entries.append(factory)
            else:
                self._entries.append(_ReusableCallback(entry))

    @property
    def has_objects(self) -> bool:
        """Whether some callback is reused, so that the user may read what it collects."""
        return any(isinstance(entry, _ReusableCallback) for entry in self._entries)

    @contextmanager
    def for_response(self, name: str, setup: TrainingSetup) -> Iterator[list[sb3.BaseCallback]]:
        """Give the callbacks for one `learn`. `name` goes into the names of the files they save."""
        callbacks = [
            entry if isinstance(entry, _ReusableCallback) else _ReusableCallback(entry())
            for entry in self._entries
        ]
        with ExitStack() as stack:
            yield [stack.enter_context(each.for_response(name, setup)) for each in callbacks]
