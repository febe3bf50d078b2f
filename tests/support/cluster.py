"""The Ray cluster behind the fixture `cluster`, and the local workers of a process."""

import os
import secrets
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import matplotlib
import psutil

from tests.support.helpers import ROOT, wait_until


def workers_of(pid=None):
    """The children of a process, but for loky's two resource trackers, which last as it does."""
    return [
        child
        for child in psutil.Process(pid).children()
        if child.status() == psutil.STATUS_ZOMBIE or "LokyProcess" in " ".join(child.cmdline())
    ]


@contextmanager
def local_cluster():
    """A real Ray cluster that talks to nothing but loopback."""
    with tempfile.TemporaryDirectory(prefix="ray") as home, socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
        probe.close()
        # Without this file, Ray asks cloud metadata servers where it is, even with statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        env = {
            "HOME": home,
            "MPLCONFIGDIR": matplotlib.get_cachedir(),  # else each cluster lists all fonts again
            "PYTHONPATH": str(ROOT),
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(32),
            "RAY_USAGE_STATS_ENABLED": "0",
            # Ray still reports that statistics are off. With no URL, that fails before any lookup.
            "RAY_USAGE_STATS_REPORT_URL": "nowhere",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, keeps Ray to loopback
        }
        flags = [
            f"--port={port}",
            "--node-ip-address=127.0.0.1",
            f"--temp-dir={home}",
            "--num-cpus=2",
        ]
        flags += [
            "--include-dashboard=false",
            "--disable-usage-stats",
            "--no-monitor",
            "--object-store-memory=100000000",
        ]
        head = subprocess.Popen(
            [sys.executable, "-m", "ray.scripts.scripts", "start", "--head", "--block", *flags],
            env={**os.environ, **env},
            cwd=home,
            stdout=subprocess.DEVNULL,
        )
        try:
            wait_until(
                lambda: Path(home, "ray_current_cluster").exists() or head.poll() is not None
            )
            assert head.poll() is None
            yield f"127.0.0.1:{port}", env
        finally:
            family = (
                psutil.Process(head.pid).children(recursive=True) if head.poll() is None else []
            )
            head.terminate()
            head.wait()
            for survivor in psutil.wait_procs(family, timeout=5)[1]:
                survivor.kill()
