"""Loops by name: how much the EGTA loop makes of each best response."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mfg_envs.inputs import names
from mfg_envs.inputs.checks import flag, whole


class Loop:
    """Soft strategies and start regions, as far as the solver and the game can take them.

    Args:
        soft: beside each greedy reply, add the crowd's policy tilted by the reply's preferences.
        regions: the most start regions of a population, each with a mixture of its own.
        columns: the most old strategies that keep a weight of their own; the rest are pooled.
        accurate: report the solver's own solution, and regularize only the oracle's target.
    """

    label, is_papers = "auto", False

    def __init__(
        self, *, soft: bool = True, regions: int = 25, columns: int = 24, accurate: bool = True
    ) -> None:
        self.soft, self.accurate = flag(soft, "soft"), flag(accurate, "accurate")
        self.regions = whole(regions, "regions", 1, 10_000)
        self.columns = whole(columns, "columns", 2, 10**9)


class PaperLoop(Loop):
    """One greedy strategy an iteration, one weight for each, and the solution as the target."""

    label, is_papers = "paper", True

    def __init__(self) -> None:
        super().__init__(soft=False, regions=1, accurate=False)


LOOPS: dict[str, Callable[..., Loop]] = {"auto": Loop, "paper": PaperLoop}


def make_loop(name: str, **options: Any) -> Loop:
    """Build "paper", or "auto" with its options, for `solve(loop=...)`."""
    loop: Loop = names.call(LOOPS[names.lookup(name, LOOPS, "loop")], options, "loop")
    return loop
