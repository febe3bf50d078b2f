"""Oracles that the command loads by name."""

import os
import signal
from pathlib import Path

import oracles


class Unreliable:
    """Exact, until its `fails_at`-th reply. Then it returns NaNs, raises, or kills its process.

    If `marker` is a path, it fails only while that file does not exist, and creates it.
    """

    def __init__(self, fails_at=0, how="nan", marker=""):
        self.fails_at, self.how, self.marker, self.calls = fails_at, how, marker, 0

    def best_response(self, game, mean_field, population=0, seed=0):
        reply = oracles.make_oracle("exact").best_response(game, mean_field, population)
        self.calls += 1
        if self.calls != self.fails_at or (self.marker and Path(self.marker).exists()):
            return reply
        if self.marker:
            Path(self.marker).touch()
        if self.how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.how == "raise":
            raise ZeroDivisionError("a bug of the user's")
        return oracles.Reply(reply.policy * float("nan"))

    def state_dict(self):
        return {"calls": self.calls}

    def load_state_dict(self, state):
        self.calls = int(state["calls"])
