"""The commands that show what the package holds: `list` and `examples`."""

import inspect
import json
from argparse import Namespace
from collections.abc import Callable, Mapping
from itertools import groupby
from pathlib import Path

from egta.cli.display import quoted, say, say_wrapped
from egta.runs.storage import make_folder, write_bytes
from egta.settings.config import CATALOGS
from mfg_envs import names
from mfg_envs.games.layouts import DEFAULT_SIDES
from mfg_envs.validation import InputError


def option_defaults(name: str, factory: Callable[..., object]) -> list[tuple[str, object]]:
    """The options of a built-in component, each with its default."""
    defaults = {key: p.default for key, p in names.parameters(factory).items()}
    if name in DEFAULT_SIDES:
        defaults["size"] = DEFAULT_SIDES[name]
    return list(defaults.items())


def _options_text(name: str, factory: Callable[..., object]) -> str:
    options = [
        f"{key}={'auto' if value is None else json.dumps(value, separators=(',', ':'))}"
        for key, value in option_defaults(name, factory)
    ]
    if hasattr(factory, "further_options"):
        options.append("and any hyperparameter of the algorithm")
    return ", ".join(options) or "none"


def _list_catalog(catalog: Mapping[str, Callable[..., object]]) -> None:
    """Neighbours with the same options, such as the deep oracles, share one list of them."""
    for options, entries in groupby(catalog.items(), key=lambda entry: _options_text(*entry)):
        group = dict(entries)
        for name, factory in group.items():
            say(f"  {name}")
            say_wrapped((inspect.getdoc(factory) or "").partition("\n\n")[0], " " * 4)
        if len(group) == 1:
            say_wrapped(f"options: {options}", " " * 4)
        else:
            say_wrapped(f"options of {', '.join(group)}:", " " * 2)
            say_wrapped(options, " " * 4)


def list_components(arguments: Namespace) -> None:
    """`mfg-egta list`."""
    kinds = {f"{kind}s": kind for kind in CATALOGS}
    plural = arguments.kind and arguments.kind.lower().removesuffix("s") + "s"
    for heading in [names.lookup(plural, kinds, "list")] if plural else kinds:
        kind = kinds[heading]
        say(f"{heading} (--{kind} NAME, and --set {kind}.OPTION=VALUE)")
        _list_catalog(CATALOGS[kind])
        say("")
    say_wrapped(
        "A default of auto means that the option is unset, or that its value follows from the "
        "other options. The manual says how."
    )


def _examples() -> list[Path]:
    """The example files. A wheel has them inside the package, and a clone beside it."""
    package = Path(__file__).resolve().parents[1]
    home = package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
    return sorted(path for path in home.iterdir() if path.suffix in (".py", ".toml"))


def write_examples(arguments: Namespace) -> None:
    """`mfg-egta examples`. A file that the user has changed is never overwritten."""
    folder = arguments.folder
    files = {path.name: path.read_bytes() for path in _examples()}
    for name, data in files.items():
        if (path := folder / name).exists() and not (path.is_file() and path.read_bytes() == data):
            raise InputError(f"{path} exists and differs from the example: choose another folder")
    make_folder(folder)
    for name, data in files.items():
        write_bytes(folder / name, data)
    say_wrapped(f"wrote {', '.join(files)}")
    say(f"try: mfg-egta train --config {quoted(folder / 'four-rooms.toml')}")
