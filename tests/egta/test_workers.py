import os
import threading

import psutil
import pytest

import egta
import mfg_envs
import oracles
from mfg_envs import InputError
from tests.support.env_games import Roads, roads, unjudged
from tests.support.helpers import rows, timeless, tiny
from tests.support.particle_games import walk

pytestmark = [
    pytest.mark.usefixtures("no_reports"),
    pytest.mark.filterwarnings("ignore:.* share the"),
]


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


def _particles():
    return {
        "game": mfg_envs.make_game("chasing-continuous", horizon=2),
        "oracle": oracles.make_oracle("planner", states=256),
        "simulator": egta.make_simulator("sampled", players=20),
    }


JOBS = {
    "env": lambda: {"game": roads(), **unjudged(31)},
    "coupled env": lambda: {"game": roads(is_coupled=True), **unjudged(31)},
    "tabular": lambda: {"game": tiny("chasing"), "oracle": oracles.make_oracle("ppo", steps=300)},
    "particle": _particles,
}


@pytest.mark.parametrize("name", JOBS)
def test_the_history_is_the_same_for_any_number_of_workers(name):
    busy = []

    def note_work(result):
        busy.extend(child.io_counters().write_count for child in psutil.Process().children())

    alone = egta.solve(iterations=1, **JOBS[name]())
    workers = 3 if "env" in name else 2
    shared = egta.solve(iterations=1, workers=workers, callback=note_work, **JOBS[name]())
    assert timeless(shared.history) == timeless(alone.history)
    assert busy[-1] > 0


def test_every_env_that_a_worker_made_is_closed(tmp_path):
    class Marked(Roads):
        def __init__(self):
            self.mark = tmp_path / f"{os.getpid()}-{id(self)}"
            self.mark.touch()

        def close(self):
            self.mark.rename(self.mark.with_suffix(".closed"))

    egta.solve(mfg_envs.EnvGame(Marked, horizon=2), iterations=0, workers=2, **unjudged(50))
    theirs = [path for path in tmp_path.iterdir() if not path.name.startswith(f"{os.getpid()}-")]
    assert {path.suffix for path in theirs} == {".closed"}


def test_leaving_the_loop_ends_the_workers():
    before = len(psutil.Process().children())
    for _ in egta.iterate(roads(), workers=2, **unjudged()):
        assert len(psutil.Process().children()) == before + 1
        break
    assert len(psutil.Process().children()) == before


@pytest.mark.parametrize(
    ("fault", "error", "message"),
    [("raises", ZeroDivisionError, "in fail"), ("dies", ChildProcessError, "status 7")],
)
def test_a_run_resumes_after_a_fault_in_a_worker(fault, error, message, tmp_path, monkeypatch):
    switch = tmp_path / fault
    monkeypatch.setenv("ROADS_FAULT", str(switch))
    monkeypatch.setenv("ROADS_DRIVER", str(os.getpid()))
    job = {"game": roads(), "iterations": 3, **unjudged(30)}
    with pytest.raises(error, match=message):
        egta.train(tmp_path / "run", workers=2, callback=lambda _: switch.touch(), **job)
    assert len(rows(tmp_path / "run")) == 1
    assert timeless(egta.train(tmp_path / "run", **job).history) == timeless(
        egta.solve(**job).history
    )


def test_workers_that_have_nothing_to_do_bring_a_warning():
    with pytest.warns(UserWarning, match="workers have no effect"):
        egta.solve(tiny("chasing"), iterations=1, workers=2)


def test_bad_workers_are_refused():
    for options in ({"workers": 0}, {"workers": "two"}, {"ray": 5}):
        with pytest.raises(InputError, match=next(iter(options))):
            egta.solve(roads(), **options)
    lock = threading.Lock()
    game = mfg_envs.EnvGame("FrozenLake-v1", features=lambda *_: [lock.locked()])
    with pytest.raises(InputError, match="must go to other processes"):
        egta.solve(game, workers=2, **unjudged())


def test_a_particle_runs_simulator_steps_are_all_its_moves():
    game = walk(horizon=3)
    moved = []
    move = game.move
    game.move = lambda t, states, *rest: moved.append(len(states)) or move(t, states, *rest)
    simulator = egta.make_simulator("sampled", players=16, planner=False)
    oracle = oracles.make_oracle("ppo", steps=300)
    history = egta.solve(game, oracle=oracle, simulator=simulator, iterations=1).history
    assert history[-1]["simulator_steps"] == sum(moved) < 30_000
