import gc
import os
import pickle

import pytest
from hypothesis import settings

# Test processes share the cores, so each keeps to one thread.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[name] = "1"
os.environ["OMP_WAIT_POLICY"] = "PASSIVE"  # where a test asks for two, neither spins as it waits

settings.register_profile("quick", max_examples=25, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_collection_finish():
    """Spare the collector from walking through torch and all other imports again and again."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """Only a power cut shows what a sync did. Commands in processes of their own still sync."""
    monkeypatch.setattr(os, "fsync", os.fstat)  # which also refuses a closed descriptor


@pytest.fixture
def no_figure_files(monkeypatch):
    """A report's page still shows every figure, but they are not drawn twice more as files."""
    monkeypatch.setattr("egta.reports.page.save_figure", lambda *_: None)


@pytest.fixture
def no_reports(monkeypatch):
    """Drawing is most of a tiny run's time."""
    monkeypatch.setattr("egta.training.write_run_report", lambda _, path: path.touch())


@pytest.fixture
def no_unpickling(monkeypatch):
    """Fail a test that unpickles.

    A library that is first imported meanwhile, as parts of torch are, subclasses these stand-ins
    or keeps them for good. So they are of the same kind as the real ones, and work afterwards.
    """
    is_watching = True

    def guarded(real):
        def call(*arguments, **options):
            if is_watching:
                pytest.fail("unpickled")
            return real(*arguments, **options)

        return call

    class Unpickler(pickle.Unpickler):
        __init__ = guarded(pickle.Unpickler.__init__)

    monkeypatch.setattr(pickle, "Unpickler", Unpickler)
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, guarded(getattr(pickle, name)))
    yield
    is_watching = False


@pytest.fixture(scope="module")
def cluster():
    """The address of a real Ray cluster on loopback, and the environment that joins it."""
    from tests.support.cluster import local_cluster

    with local_cluster() as started:
        yield started
