"""`python -m benchmarks.pictures` redraws the manual's pictures that are no benchmark's."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import egta
from benchmarks import games
from benchmarks.harness.job import ROOT


def draw() -> None:
    """Write the pictures into the current folder. The manual's own code draws most of them."""
    tutorial = (ROOT / "docs/tutorial.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), {})
    rooms = egta.solve(games.make(games.FLOOR_PLAN), iterations=60)
    for kind in ("crowd", "policy"):
        egta.plot(rooms, kind).savefig(f"rooms-{kind}.png", dpi=110)
    egta.train("solved", oracle="exact", solver="newton", iterations=60)
    players = [sys.executable, "-m", "egta", "players", str(Path("solved").resolve())]
    subprocess.run(players, cwd=ROOT, check=True)
    shutil.copy("solved/finite-players.png", ".")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        draw()
        for pattern in ("tutorial-*.png", "rooms-*.png", "finite-players.png"):
            for picture in Path().glob(pattern):
                shutil.copy(picture, ROOT / "docs" / "figures")
