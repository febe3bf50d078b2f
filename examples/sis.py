"""An SIS epidemic, as a custom game: mfg-egta train --game examples.sis:make"""

import numpy as np
from numpy.typing import NDArray

import mfg_envs

SUSCEPTIBLE, INFECTED = 0, 1
GO_OUT, STAY_HOME = 0, 1


class Epidemic(mfg_envs.Game):
    """Going out risks catching it from the infected. Staying home is safe, but dull."""

    def __init__(self, horizon: int, infection: float, recovery: float) -> None:
        super().__init__(
            horizon=horizon,
            initial=[0.4, 0.6],
            n_actions=2,
            state_names=["susceptible", "infected"],
            action_names=["go out", "stay home"],
            outcomes=lambda t, crowd: {
                "share infected": crowd[0, INFECTED].sum(),
                "share at home": crowd[0, :, STAY_HOME].sum(),
            },
        )
        self.infection, self.recovery = infection, recovery

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        rewards = np.zeros((2, 2))  # (state, action)
        rewards[INFECTED, :] -= 1.0
        rewards[:, STAY_HOME] -= 0.5
        return rewards

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        risk = self.infection * crowd[0, INFECTED].sum()  # crowd is (population, state, action)
        p = np.zeros((2, 2, 2))  # (state, action, next state)
        p[SUSCEPTIBLE, GO_OUT] = 1 - risk, risk
        p[SUSCEPTIBLE, STAY_HOME] = 1, 0
        p[INFECTED, :] = self.recovery, 1 - self.recovery
        return p


def make(horizon: int = 20, infection: float = 0.81, recovery: float = 0.3) -> mfg_envs.Game:
    return Epidemic(horizon, infection, recovery)
