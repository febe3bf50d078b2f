"""Redraws the manual's pictures that are no benchmark's. Under a minute."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

from harness import DEFAULT_JOB, FIGURES, FOUR_ROOMS, ROOT, make, save

import egta
from egta.players.output import estimates_figure
from egta.players.regret import finite_player_regrets


def run_tutorial() -> None:
    """The tutorial's own code draws its pictures."""
    text = (ROOT / "docs/tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
        for picture in Path().glob("tutorial-*.png"):
            shutil.copy(picture, FIGURES)


if __name__ == "__main__":
    run_tutorial()
    rooms = egta.solve(make(FOUR_ROOMS), iterations=60)
    save(egta.plot(rooms, "crowd"), "rooms-crowd")
    save(egta.plot(rooms, "policy"), "rooms-policy")
    ring = egta.solve(make(DEFAULT_JOB), solver="newton", iterations=60)
    estimates = finite_player_regrets(ring, [10, 30, 100, 300, 1000, 3000, 10_000], 1000, 0)
    save(estimates_figure(list(estimates), ring.regret), "finite-players")
    print(f"wrote to {FIGURES}")
