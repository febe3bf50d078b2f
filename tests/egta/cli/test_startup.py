"""Ctrl-C while the command's libraries are being imported."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.helpers import ROOT

# Python imports a `sitecustomize` as it starts. This one presses Ctrl-C at a given import.
PRESS = """
import signal, sys
def press(event, arguments):
    if event == "import" and arguments[0] == "{}":
        signal.raise_signal(signal.SIGINT)
sys.addaudithook(press)
"""


def interrupted(command, library, folder):
    (folder / "sitecustomize.py").write_text(PRESS.format(library))
    return subprocess.run(
        command,
        cwd=folder,
        env={**os.environ, "PYTHONPATH": f"{folder}{os.pathsep}{ROOT}"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(
    ("command", "library"),
    [
        ([Path(sys.executable).with_name("mfg-egta"), "train"], "numpy"),
        ([sys.executable, "-m", "egta", "train"], "gymnasium"),
        ([sys.executable, ROOT / "train.py"], "numpy"),
        ([sys.executable, ROOT / "train.py"], "torch"),
    ],
)
def test_the_command_stops_without_a_traceback(command, library, tmp_path):
    done = interrupted(command, library, tmp_path)
    assert (done.returncode, done.stderr) == (130, "mfg-egta: stopped.\n")
    assert not (tmp_path / "runs").exists()


def test_a_program_that_imports_the_package_keeps_its_exception(tmp_path):
    program = "try:\n    import egta\nexcept KeyboardInterrupt:\n    print('caught')"
    assert interrupted([sys.executable, "-c", program], "numpy", tmp_path).stdout == "caught\n"
