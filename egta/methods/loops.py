"""Loops by name: how much the EGTA loop makes of each best response."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Any

from annotated_types import Interval

from mfg_envs.inputs import names
from mfg_envs.inputs.checks import validated, warn


class Loop:
    """Also adds stochastic policies, and a mixture for each group of starts, where supported.

    Args:
        soft: beside each best response, add soft strategies: steps of mirror descent from the
            population's current policy, along the oracle's preferences.
        regions: the most start regions of a population, each with a mixture of its own.
        columns: the most old strategies that keep a weight of their own; the rest are pooled.
    """

    label = "auto"

    @validated
    def __init__(
        self,
        *,
        soft: bool = True,
        regions: Annotated[int, Interval(ge=1, le=10_000)] = 25,
        columns: Annotated[int, Interval(ge=2, le=10**9)] = 24,
    ) -> None:
        self.soft = soft
        self.regions = regions
        self.columns = columns

    @property
    def pooling(self) -> tuple[int, int] | None:
        """The limits on regions and columns, for an empirical game that can have them."""
        return self.regions, self.columns

    def warn_of_unused_pooling(self) -> None:
        """Warn of either limit, if the user has set it."""
        for name in ("regions", "columns"):
            if getattr(self, name) not in (getattr(Loop(), name), 1):
                warn(f"loop.{name} has no effect with this solver, simulator and game")


class PaperLoop(Loop):
    """Standard PSRO: each iteration adds one best response to the meta-solver's output."""

    label = "paper"

    def __init__(self) -> None:
        super().__init__(soft=False, regions=1)

    @property
    def pooling(self) -> None:
        return None


LOOPS: dict[str, Callable[..., Loop]] = {"auto": Loop, "paper": PaperLoop}


def make_loop(name: str, **options: Any) -> Loop:
    """Build "paper", or "auto" with its options, for `solve(loop=...)`."""
    return names.call(LOOPS[names.lookup(name, LOOPS, "loop")], options, "loop")
