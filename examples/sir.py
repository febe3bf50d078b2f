"""Contact in an SIR epidemic (Elie, Hubert and Turinici, 2020): python -m examples.sir

People who mind only their own risk have too much contact. This compares their equilibrium with the
social optimum. With continuous contact, the two cost 167.3 and 109.0.
"""

import numpy as np
from numpy.typing import NDArray

import egta
import mfg_envs

SUSCEPTIBLE, INFECTED, RECOVERED = range(3)
USUAL_CONTACT = 0.2


class Epidemic(mfg_envs.Game):
    """Each day, a susceptible player picks one of `rates` contact rates from 0.05 to 0.2."""

    def __init__(
        self, horizon: int = 100, illness: float = 300.0, recovery: float = 0.1, rates: int = 16
    ) -> None:
        self.contact = np.linspace(0.05, USUAL_CONTACT, rates)
        allowed = np.ones((horizon, 3, rates), dtype=bool)
        allowed[:, INFECTED:, :-1] = False  # the others have nothing to choose
        super().__init__(
            horizon=horizon,
            initial=[0.99, 0.01, 0],
            n_actions=rates,
            allowed=allowed,
            state_names=["susceptible", "infected", "recovered"],
            outcomes=self.summary,
        )
        self.illness = illness
        self.recovery = recovery

    def summary(self, t: int, crowd: NDArray) -> dict[str, float]:
        susceptible = crowd[0, SUSCEPTIBLE]
        return {
            "share infected": crowd[0, INFECTED].sum(),
            "contact": susceptible @ self.contact / susceptible.sum(),
        }

    def reward(self, t: int, crowd: NDArray, population: int) -> NDArray:
        risk = self.contact * crowd[0, INFECTED].sum()
        costs = np.zeros((3, self.n_actions))
        costs[SUSCEPTIBLE] = USUAL_CONTACT / self.contact - 1 + self.illness * risk
        return -costs

    def transition(self, t: int, crowd: NDArray, population: int) -> NDArray:
        risk = self.contact * crowd[0, INFECTED].sum()
        p = np.zeros((3, self.n_actions, 3))  # (state, action, next state)
        p[SUSCEPTIBLE, :, SUSCEPTIBLE], p[SUSCEPTIBLE, :, INFECTED] = 1 - risk, risk
        p[INFECTED, :, INFECTED], p[INFECTED, :, RECOVERED] = 1 - self.recovery, self.recovery
        p[RECOVERED, :, RECOVERED] = 1
        return p


if __name__ == "__main__":
    game = Epidemic()
    equilibrium = egta.reference_equilibrium(game, tolerance=1e-3)
    optimum = egta.social_optimum(game, starts=2)
    print(
        f"The equilibrium costs {-equilibrium.welfare:.1f}, and the optimum {-optimum.welfare:.1f}"
    )
