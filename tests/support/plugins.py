"""Oracles that the command loads by name."""

import os
import signal
from dataclasses import replace
from pathlib import Path

import oracles


class Unreliable(oracles.Responder):
    """Exact, until its `fails_at`-th reply. Then it returns NaNs, raises, or kills its process.

    If `marker` is a path, it fails only while that file does not exist, and creates it.
    """

    def __init__(self, fails_at=0, how="nan", marker=""):
        self.fails_at, self.how, self.marker = fails_at, how, marker

    def respond(self, request):
        calls = request.memory.get("calls", 0) + 1
        reply = replace(oracles.make_oracle("exact").respond(request), memory={"calls": calls})
        if calls != self.fails_at or (self.marker and Path(self.marker).exists()):
            return reply
        if self.marker:
            Path(self.marker).touch()
        if self.how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.how == "raise":
            raise ZeroDivisionError("a bug of the user's")
        return oracles.Reply(reply.policy * float("nan"))
