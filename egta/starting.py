"""Reading an earlier result as the start of a new run."""

import numpy as np

from egta.methods.egta_loop import Start
from egta.runs.folder import Run, as_result
from mfg_envs.games.kinds import AnyCheckedGame
from mfg_envs.inputs.checks import InputError


def start_from(run: Run, rules: AnyCheckedGame) -> Start:
    """The solution of `run`, for a game that must have the same shapes."""
    try:
        result = as_result(run)
        run_data = result._run_data
        shares = result.history[-1].get("weights", [])
        return Start(
            run_data.profile.as_start(rules, run_data.load_strategies, list(map(np.array, shares))),
            run_data.load_memory(),
        )
    except InputError as error:
        raise InputError(f"start cannot be used: {error}") from None
