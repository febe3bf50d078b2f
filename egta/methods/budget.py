"""The env steps of each best response, for an oracle with `steps="auto"`.

Far from an equilibrium, a rough best response helps as much as a good one. So the budget starts
small, and grows whenever the meta-solver gives the new strategies little weight.
"""

from typing import Any

import numpy as np

from egta.methods.base import State
from mfg_envs.games.kinds import AnyGame


def budget_range(oracle: Any, game: AnyGame) -> tuple[int, int] | None:
    """The least and the most steps of a best response, if the oracle leaves them to the run."""
    return oracle.budget_range(game) if hasattr(oracle, "spending") else None


class Budget:
    """For each population, a multiple of `least` steps that is at most `most`."""

    def __init__(self, least: int, most: int, populations: int) -> None:
        self._least = least
        self._most = most
        self._multiples = np.ones(populations, dtype=np.int64)

    def steps(self, population: int) -> int:
        """Those of the population's next best response."""
        return min(self._least * int(self._multiples[population]), self._most)

    def update(self, population: int, has_helped: bool) -> None:
        """Grow, unless the population's newest strategies have helped."""
        self._multiples[population] += not has_helped

    def take_over(self, state: State) -> None:
        """Begin at half of another run's budget, since its solution leaves little to gain."""
        self._multiples = (state["budget"] + 1) // 2

    def state_dict(self) -> State:
        return {"budget": self._multiples.copy()}

    def load_state_dict(self, state: State) -> None:
        self._multiples = state["budget"].copy()
