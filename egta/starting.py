"""Reading an earlier result, or a policy, as the start of a new run."""

import os

import numpy as np
from numpy.typing import ArrayLike

from egta.kinds import kind_for
from egta.record import Start
from egta.result import Result
from egta.runs.folder import Run, as_result
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import InputError

AnyStart = Run | ArrayLike


def is_table(start: object) -> bool:
    """Whether `start` is meant as a policy table."""
    return isinstance(start, np.ndarray | list | tuple)


def start_from(start: AnyStart, rules: AnyCheckedGame) -> Start:
    """A run's solution or a policy table, for a game that must have the same shapes."""
    try:
        if is_table(start):
            return Start(kind_for(rules.game).profile.start_of_table(rules, start), {})
        if not isinstance(start, Result | str | os.PathLike):
            kind = type(start).__name__
            raise InputError(f"expected a Result, a run folder or a policy table, not {kind}")
        result = as_result(start)
        run_data = result._run_data
        shares = result.history[-1].get("weights", [])
        return Start(
            run_data.profile.as_start(rules, run_data.load_strategies, list(map(np.array, shares))),
            run_data.load_memory(),
        )
    except InputError as error:
        raise InputError(f"start cannot be used: {error}") from None
