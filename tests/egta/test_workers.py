import importlib
import multiprocessing
import os
import subprocess
import sys
import threading
import time
import warnings
from contextlib import closing

import gymnasium
import psutil
import pytest

import egta
import mfg_envs
import oracles
from egta.resources import Execution
from mfg_envs import InputError
from mfg_envs.parallel import LocalWorker, Pool
from tests.support.cluster import workers_of
from tests.support.env_games import Roads, roads, unjudged
from tests.support.helpers import ROOT, rows, timeless, tiny
from tests.support.particle_games import walk

pytestmark = [
    pytest.mark.usefixtures("no_reports"),
    pytest.mark.filterwarnings("ignore:.* share the"),
]


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(workers_of())
    yield
    assert set(workers_of()) <= before


def _particles():
    return {
        "game": mfg_envs.make_game("chasing-continuous", horizon=2),
        "oracle": oracles.make_oracle("planner", states=256),
        "simulator": egta.make_simulator("sampled", players=20),
    }


JOBS = {
    "env": lambda: {"game": roads(), **unjudged(31)},
    "judged envs": lambda: {
        "game": mfg_envs.EnvGame([Roads, Roads], horizon=2),
        **unjudged() | {"simulator": egta.make_simulator("sampled", players=31)},
    },
    "coupled env": lambda: {"game": roads(is_coupled=True), **unjudged(31)},
    "tabular": lambda: {"game": tiny("chasing"), "oracle": oracles.make_oracle("ppo", steps=300)},
    "particle": _particles,
}


@pytest.mark.parametrize("name", JOBS)
def test_the_history_is_the_same_for_any_number_of_workers(name):
    busy = []

    def note_work(result):
        busy.extend(child.io_counters().write_count for child in workers_of())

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
    before = len(workers_of())
    for _ in egta.iterate(roads(), workers=2, **unjudged()):
        assert len(workers_of()) == before + 1
        break
    assert len(workers_of()) == before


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


@pytest.mark.parametrize("start", ["fork", "exec"])
def test_a_dead_worker_is_noticed_although_its_child_lives_on(start):
    def start_simulator():
        if start == "exec":
            return subprocess.Popen(["sleep", "600"], close_fds=False).pid
        server = multiprocessing.get_context("fork").Process(target=time.sleep, args=(600,))
        server.start()
        return server.pid

    with closing(Pool([LocalWorker()])) as pool:
        simulator = psutil.Process(pool.run({1: start_simulator})[1])
        try:
            simulator.parent().kill()
            large = bytes(10**7)  # more than the connection holds
            with pytest.raises(ChildProcessError, match="a worker died, with signal 9"):
                pool.run({1: lambda: len(large)})
            assert simulator.status() != psutil.STATUS_ZOMBIE
        finally:
            simulator.kill()


def test_a_worker_has_one_thread_and_our_oracles_and_its_warnings_come_back(tmp_path, monkeypatch):
    def look():
        import oracles

        warnings.warn("from afar", stacklevel=1)
        return oracles.__file__, os.environ["OMP_NUM_THREADS"]

    (tmp_path / "oracles.py").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with closing(Pool([LocalWorker()])) as pool, pytest.warns(UserWarning, match="from afar"):
        assert pool.run({1: look}) == {1: (oracles.__file__, "1")}


SCRIPT = """
import egta, mfg_envs
from tests.support.env_games import Roads, unjudged

class Mine(Roads):
    pass

print("begun")
results = egta.iterate(mfg_envs.EnvGame(lambda: Mine(), horizon=2), workers=2, **unjudged())
next(results)
"""


def test_a_script_runs_once_and_ends_although_it_leaves_its_loop_open(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, tmp_path / "script.py"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout) == (0, "begun\n")
    assert "Traceback" not in done.stderr


DAEMONIC = """
import multiprocessing, egta
from tests.support.env_games import roads, unjudged

def regret(workers):
    return egta.solve(roads(), iterations=0, workers=workers, **unjudged()).regret

with multiprocessing.get_context("fork").Pool(1) as pool:
    alone, shared = pool.map(regret, [1, 2])
print(alone == shared)
"""


def test_a_daemonic_process_may_have_workers():
    output = subprocess.check_output([sys.executable, "-c", DAEMONIC], cwd=ROOT, timeout=300)
    assert output == b"True\n"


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


OWN_JOB = """
import threading, gymnasium, own_rates
WAGE, LOCK = 1.0, threading.Lock()
UNSET = object()

class Job(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)
    hours = 1

    def reset(self, *, seed=None, options=None, marker=UNSET):
        assert marker is UNSET
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, WAGE * self.hours * (1 - own_rates.RATES["tax"]), False, False, {}
"""


def test_workers_get_the_values_and_the_envs_that_the_script_has_set(tmp_path, monkeypatch):
    (tmp_path / "own_rates.py").write_text("RATES = {'tax': 0.0}")
    (tmp_path / "own_job.py").write_text(OWN_JOB)
    monkeypatch.syspath_prepend(tmp_path)
    job = importlib.import_module("own_job")
    job.WAGE, job.Job.hours, job.own_rates.RATES["tax"] = 5.0, 3, 0.5
    spec = gymnasium.envs.registration.EnvSpec("OwnJob-v0", "own_job:Job")
    monkeypatch.setitem(gymnasium.registry, spec.id, spec)
    game = mfg_envs.EnvGame(lambda: gymnasium.make("OwnJob-v0"), horizon=2)
    assert egta.solve(game, iterations=0, workers=2, **unjudged(20)).welfare == pytest.approx(15)


def test_a_game_that_differs_in_a_worker_is_refused(monkeypatch):
    monkeypatch.setattr(psutil, "WAGE", 5.0, raising=False)  # in an installed library
    game = walk(reward=lambda t, states, *_: states[:, 0] + getattr(psutil, "WAGE", 1.0))
    with pytest.raises(InputError, match="plays differently in a worker"):
        egta.solve(game, oracle="planner", workers=2)


def test_more_workers_than_the_machine_can_hold_are_refused(monkeypatch):
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr("mfg_envs.validation.usable_bytes", lambda: 2e9)
    assert Execution(None, 6).workers == 6
    for workers, message in (
        (2000, "at most 16 on 2 cores"),
        (12, "12 workers needs about 3.0 GB"),
    ):
        with pytest.raises(InputError, match=message):
            egta.solve(roads(), workers=workers)


def test_a_particle_runs_simulator_steps_are_all_its_moves():
    game = walk(horizon=3)
    moved = []
    move = game.move
    game.move = lambda t, states, *rest: moved.append(len(states)) or move(t, states, *rest)
    simulator = egta.make_simulator("sampled", players=16, planner=False)
    oracle = oracles.make_oracle("ppo", steps=300)
    history = egta.solve(game, oracle=oracle, simulator=simulator, iterations=1).history
    assert history[-1]["simulator_steps"] == sum(moved) < 30_000
