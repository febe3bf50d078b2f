"""Ctrl-C while the command is still importing its libraries. Nothing has been written by then.

`egta/__init__.py` imports this module first, since it runs before any entry point does.
"""

import os
import signal
import sys
from pathlib import Path

_TRAIN_SCRIPT = Path(__file__).resolve().parents[2] / "train.py"


def _exit_at_once(number: int, _: object) -> None:
    """An exception would print a traceback, or be lost inside a library's import."""
    os.write(2, b"mfg-egta: stopped.\n")
    os._exit(128 + number)


def raise_on_interrupt() -> None:
    """Let Ctrl-C raise `KeyboardInterrupt` again."""
    if signal.getsignal(signal.SIGINT) is _exit_at_once:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _is_command() -> bool:
    """Whether this process is `mfg-egta`, `python -m egta` or our `train.py`."""
    program = Path(sys.argv[0])
    if program.name == "-m":
        return sys.orig_argv[-len(sys.argv) :][0] in ("egta", "-megta")
    return program.stem == "mfg-egta" or program.resolve() == _TRAIN_SCRIPT


# A process that ignores Ctrl-C goes on doing so.
if sys.argv and _is_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _exit_at_once)
