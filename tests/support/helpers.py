"""Games, plain reimplementations to check against, and ways to run the command."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import mfg_envs
from egta.cli.main import main
from egta.regret import Evaluation
from mfg_envs.tabular.checked import CheckedGame

ROOT = Path(__file__).parents[2]
TINY = {"beach-bar-1d": (6, 4), "beach-bar-2d": (3, 3), "chasing": (3, 3)}
QUICK = ["--size", "8", "--horizon", "5", "--oracle", "exact", "--solver", "regularized-rd"]


def tiny(name):
    size, horizon = TINY[name]
    return mfg_envs.make_game(name, size=size, horizon=horizon)


def random_policy(game, seed=0):
    return np.random.default_rng(seed).dirichlet(np.ones(game.n_actions), game.policy_shape[:3])


class RandomGame(mfg_envs.Game):
    """Two populations. Everything depends on time, population and the crowd's actions."""

    def __init__(self, coupled, seed=0, horizon=3, states=3, actions=2, populations=2, **more):
        rng = np.random.default_rng(seed)
        initial = rng.dirichlet(np.ones(states), populations)
        super().__init__(horizon=horizon, initial=initial, n_actions=actions, **more)
        self.coupled = coupled
        self.base = rng.normal(size=self.policy_shape)
        self.moves = rng.dirichlet(np.ones(states), (2, *self.policy_shape))

    def reward(self, t, crowd, population):
        return self.base[population, t] - 3 * crowd[population] ** 2 - crowd.sum(axis=0)

    def transition(self, t, crowd, population):
        jam = crowd.mean(axis=0)[:, :, None] if self.coupled else 0.5
        return (1 - jam) * self.moves[0, population, t] + jam * self.moves[1, population, t]


def dense(game, t, crowd, population):
    p = game.transition(t, crowd, population)
    p = p.toarray() if sparse.issparse(p) else np.asarray(p)
    return p.reshape(game.n_states, game.n_actions, game.n_states)


def plain_value(game, occupancy, policy, population):
    """u(s, mu), from the game's two public functions alone."""
    here, total = game.initial[population], 0.0
    for t in range(game.horizon):
        acting = here[:, None] * policy[t]
        total += (acting * game.reward(t, occupancy[:, t], population)).sum()
        here = np.einsum("xa,xay->y", acting, dense(game, t, occupancy[:, t], population))
    return total


def evaluation_of(game, mean_field):
    return Evaluation(CheckedGame(game), mean_field)


def on_most_seeds(works):
    """Whether `works(seed)` holds for two of three seeds: each CPU rounds differently."""
    outcomes = [bool(works(0)), bool(works(1))]
    return all(outcomes) or (any(outcomes) and bool(works(2)))


def timeless(history):
    return [{key: value for key, value in row.items() if key != "seconds"} for row in history]


def rows(folder):
    return [json.loads(line) for line in (folder / "history.jsonl").read_text().splitlines()]


def events(folder):
    return EventAccumulator(str(folder / "tensorboard"), {"scalars": 0, "images": 0}).Reload()


def cli(*arguments):
    """Run the command in this process, and return its status."""
    return main([str(argument) for argument in arguments])


def spawn(*arguments, env=None, figure_files=True, **options):
    """Start the command in a process of its own. See the fixture `no_figure_files`."""
    lines = ["import gc, runpy", "gc.set_threshold(100_000)"]  # imports leave little to collect
    if not figure_files:
        lines += ["from egta.reports import page", "page.save_figure = lambda *_: None"]
    lines += ["runpy.run_module('egta', run_name='__main__', alter_sys=True)"]  # as -m does
    return subprocess.Popen(
        [sys.executable, "-P", "-c", "; ".join(lines), *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": str(ROOT), **(env or {})},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.002)


def has_rows(folder, count):
    path = folder / "history.jsonl"
    return lambda: path.exists() and path.read_bytes().count(b"\n") >= count
