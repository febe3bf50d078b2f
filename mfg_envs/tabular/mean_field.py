"""The mean field: where the crowd is, and what it does, at every time."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

from mfg_envs.inputs.checks import Floats


class MeanField:
    """The distributions of N populations over T steps, X states and A actions.

    Attributes:
        states: (N, T+1, X), the share of each population in each state.
        occupancy: (N, T, X, A), the share in each state that takes each action.
    """

    def __init__(self, states: Floats, occupancy: Floats) -> None:
        self.states = states
        self.occupancy = occupancy

    def __repr__(self) -> str:
        populations, times, states = self.states.shape
        return f"MeanField(populations={populations}, horizon={times - 1}, states={states})"


class DeferredMeanField(MeanField):
    """A mean field whose occupancy is worked out only if something reads it."""

    def __init__(self, states: Floats, compute_occupancy: Callable[[], Floats]) -> None:
        self.states = states
        self._compute_occupancy = compute_occupancy

    @cached_property
    def occupancy(self) -> Floats:  # type: ignore[override]
        return self._compute_occupancy()

    def __reduce__(self) -> tuple[type[MeanField], tuple[Floats, Floats]]:
        return MeanField, (self.states, self.occupancy)
