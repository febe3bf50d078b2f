"""Files, file systems and resource limits as they really are."""

import errno
import fcntl
import os
import stat
from types import SimpleNamespace

import numpy as np
import pytest

import egta
from egta import sweeps
from egta.runs.storage import read_arrays, write_arrays
from mfg_envs import validation
from tests.support.helpers import QUICK, cli


def test_no_flipped_bit_changes_what_an_archive_loads_as(tmp_path, monkeypatch):
    memory = validation.usable_bytes()  # else each of thousands of reads looks it up again
    monkeypatch.setattr("mfg_envs.validation.usable_bytes", lambda: memory)
    path = tmp_path / "a.npz"
    arrays = {"big": np.arange(1500.0).reshape(30, 50), "n": np.array(3), "m": np.ones(2)}
    write_arrays(path, arrays)
    data = path.read_bytes()
    for place in [*range(130), *range(len(data) - 190, len(data))]:
        for bit in range(8):
            path.write_bytes(data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :])
            try:
                loaded = read_arrays(path)
            except egta.InputError:
                continue
            np.testing.assert_equal(loaded, arrays)


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("code", [errno.EINVAL, errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_or_folder_syncs_will_do(code, tmp_path, monkeypatch, capsys):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "fsync", lambda fd: stat.S_ISDIR(os.fstat(fd).st_mode) and refuse())
    monkeypatch.setattr(fcntl, "flock", refuse)
    assert cli("train", *QUICK, "--iterations", 1, "--out", tmp_path) == 0
    assert cli("resume", tmp_path, "--iterations", 2) == 0
    assert "cannot be locked" in capsys.readouterr().err
    assert len(egta.load_run(tmp_path).history) == 3


@pytest.mark.parametrize(
    "files",
    [
        {  # cgroup v2, as systemd and Slurm nest it
            "proc/self/cgroup": "0::/system.slice/job_7/step_0\n",
            "sys/fs/cgroup/system.slice/job_7/step_0/memory.max": "max\n",
            "sys/fs/cgroup/system.slice/job_7/memory.max": "1500000000\n",
        },
        {  # cgroup v1
            "proc/self/cgroup": "4:memory:/slurm/job_7\n3:cpu,cpuacct:/slurm\n",
            "sys/fs/cgroup/memory/slurm/job_7/memory.limit_in_bytes": "1500000000\n",
        },
    ],
)
def test_nested_limits_bound_memory_and_workers(files, tmp_path, monkeypatch):
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(validation, "_ROOT", tmp_path)
    assert validation.usable_bytes() == 1_500_000_000
    cells = [SimpleNamespace(peak_bytes=2e8)] * 9
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")
    assert sweeps.count_workers(cells, None) == 1
    monkeypatch.setattr("loky.cpu_count", lambda: 8)
    assert sweeps.count_workers(cells, None) == 2
    with pytest.raises(validation.InputError, match="2 fit"):
        sweeps.count_workers(cells, 4)
