"""The mean field: each population's distribution over states and actions, at every time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from mfg_envs.inputs.checks import Floats


class MeanField:
    """The distributions of N populations over T steps, X states and A actions.

    Attributes:
        states: The share of each population that is in each state, (N, T+1, X).
        occupancy: The share of each population that is in each state and takes each action,
            (N, T, X, A).
    """

    def __init__(self, states: Floats, occupancy: Floats) -> None:
        self.states = states
        self.occupancy = occupancy

    def __repr__(self) -> str:
        populations, times, states = self.states.shape
        return f"MeanField(populations={populations}, horizon={times - 1}, states={states})"


class DeferredMeanField(MeanField):
    """A mean field whose occupancy is computed lazily, when it is first read."""

    def __init__(self, states: Floats, compute_occupancy: Callable[[], Floats]) -> None:
        self.states = states
        self._compute_occupancy = compute_occupancy

    @cached_property
    def occupancy(self) -> Floats:  # type: ignore[override]
        occupancy = self._compute_occupancy()
        del self._compute_occupancy  # and all that it holds
        return occupancy

    def __reduce__(self) -> tuple[type[MeanField], tuple[Floats, Floats]]:
        return MeanField, (self.states, self.occupancy)
