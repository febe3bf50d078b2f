"""The solution of a stationary game."""

import numpy as np

from egta.history import Row
from egta.profiles.base import Arrays
from egta.profiles.tabular import TabularProfile, require_recorded
from mfg_envs import Rollout
from mfg_envs.inputs.checks import InputError, warn
from mfg_envs.tabular.rules import CheckedGame
from mfg_envs.tabular.stationary import CHATTER, StationaryMeanField


class StationaryProfile(TabularProfile):
    """The time axis of the policy and of the mean field has length 1."""

    marker = "stationary"
    is_stationary = True

    def arrays(self) -> Arrays:
        chatter = self.mean_field.chatter
        optional = {} if chatter is None else {"chatter": chatter}
        return {**super().arrays(), **optional, self.marker: np.array(True)}

    @staticmethod
    def _read_mean_field(arrays: Arrays) -> StationaryMeanField:
        states = arrays["mean_field"]
        chatter = arrays.get("chatter")
        populations, _, n_states = states.shape
        has_wrong_chatter = chatter is not None and chatter.shape[1:] != (populations, n_states)
        if states.shape != (populations, 1, n_states) or has_wrong_chatter:
            raise ValueError
        return StationaryMeanField(states, arrays["policy"], chatter)

    def _require_same_scores(self, rules: CheckedGame, history: list[Row]) -> None:
        """A run that found another invariant distribution may go on, if its solution stands."""
        try:
            super()._require_same_scores(rules, history)
        except InputError:
            require_recorded(rules, self.mean_field, history[-1])
            warn(
                "the run's solution stands, but its policies now score otherwise than it recorded. "
                "Either the game has changed elsewhere, as in its initial distribution, or the run "
                "began in format 3, which ignored moves rarer than 1e-13"
            )

    def caveat(self) -> str:
        return "" if self.mean_field.chatter is None else f"The population {CHATTER}."

    def rollout(self, rules: CheckedGame, players: int, seed: int) -> Rollout:
        raise InputError(
            "a rollout runs to the horizon, and a stationary game has none. To simulate players, "
            "let result.agent() act in the batched env"
        )
