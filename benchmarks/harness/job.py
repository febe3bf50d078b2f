"""A job, and the key under which its result is cached."""

import ast
import hashlib
import inspect
import json
import platform
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]
PRODUCT = ("egta", "mfg_envs", "oracles", "examples")
LIBRARIES = ("gymnasium", "numpy", "scipy", "stable-baselines3", "torch")


@dataclass(frozen=True)
class Job:
    """One call of a function, in a process of its own.

    Attributes:
        arguments: its keyword arguments, which JSON must be able to hold.
        seconds: an estimate of its CPU seconds at full size. It decides only the order of jobs.
        label: a name by which the benchmark's tables find it. It is no part of the key.
        peers: the optional packages that it needs, as pip names them.
        measures_memory: start with no library loaded, and record the peak of resident memory.
        runs_alone: wait for an idle machine, and keep it so.
    """

    function: Callable[..., dict[str, Any]]
    arguments: dict[str, Any]
    seconds: float
    label: str = ""
    peers: tuple[str, ...] = ()
    measures_memory: bool = False
    runs_alone: bool = False

    @property
    def name(self) -> str:
        """The function's module and name, as in "tabular.solve"."""
        return f"{self.function.__module__.rpartition('.')[2]}.{self.function.__name__}"

    @property
    def key(self) -> str:
        """A hash of the call and of all that it depends on, as this process first found it."""
        code = _code_hash(Path(inspect.getfile(self.function)), self.peers)
        call = [code, self.name, self.arguments, self.measures_memory, self.runs_alone]
        return hashlib.sha256(json.dumps(call, sort_keys=True).encode()).hexdigest()[:24]

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"{self.name}({arguments})"


def versions(peers: Iterable[str]) -> dict[str, str]:
    """The versions of Python, of the libraries that decide results, and of the `peers`."""
    installed = {name: metadata.version(name) for name in (*LIBRARIES, *sorted(set(peers)))}
    return {"python": platform.python_version(), **installed}


def is_installed(package: str) -> bool:
    return any(True for _ in metadata.distributions(name=package))


def source_files(measure: Path) -> list[Path]:
    """The product and the examples, the file `measure`, and our modules that it imports."""
    files = {
        path
        for folder in PRODUCT
        for path in (ROOT / folder).rglob("*")
        if path.suffix in (".py", ".toml", ".txt")
    }
    unread = [measure, Path(__file__).with_name("worker.py")]
    while unread:
        path = unread.pop()
        if path.is_file() and path not in files:
            files.add(path)
            unread += [ROOT / f"{name.replace('.', '/')}.py" for name in _imports(path)]
    return sorted(files)


def _imports(path: Path) -> list[str]:
    """The dotted names that a file imports, any of which may be a module."""
    names = []
    for node in ast.walk(ast.parse(path.read_bytes())):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names


@cache
def _code_hash(measure: Path, peers: tuple[str, ...]) -> str:
    digest = hashlib.sha256(json.dumps(versions(peers)).encode())
    for path in source_files(measure):
        digest.update(path.name.encode())
        digest.update(hashlib.sha256(path.read_bytes()).digest())
    return digest.hexdigest()
