import os
import pickle

import pytest
from hypothesis import settings

# Test processes share the cores, so each keeps to one thread.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture
def no_reports(monkeypatch):
    """Drawing is most of a tiny run's time."""
    monkeypatch.setattr("egta.jobs.training.write_run_report", lambda _, path: path.touch())


@pytest.fixture
def no_unpickling(monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("unpickled"))
