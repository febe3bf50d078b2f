"""The entry point: it turns errors and signals into a short message and an exit status."""

import signal
import sys
from collections.abc import Sequence

from egta.cli.commands import COMMANDS
from egta.cli.display import say, warnings_as_notes
from egta.cli.parser import make_parser
from egta.cli.startup import raise_on_interrupt
from mfg_envs.inputs.checks import InputError, is_from_users_env
from oracles import OracleError


class Terminated(KeyboardInterrupt):
    """SIGTERM, which stops a run as Ctrl-C does."""


def _terminate(*_: object) -> None:
    raise Terminated


def _stop(message: str, error: BaseException, status: int) -> int:
    say("\n".join([f"mfg-egta: {message}", *getattr(error, "__notes__", [])]), sys.stderr)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for a failure, 128 + N after signal N."""
    previous = signal.signal(signal.SIGTERM, _terminate)
    try:
        raise_on_interrupt()
        with warnings_as_notes():
            arguments = make_parser().parse_args(argv)
            return COMMANDS[arguments.command](arguments) or 0
    except InputError as error:
        return _stop(f"error: {error}", error, 2)
    except OracleError as error:
        return _stop(f"error: {error}. The iterations before it are saved.", error, 1)
    except (OSError, MemoryError) as error:
        if is_from_users_env(error):
            raise
        return _stop(f"error: {str(error) or 'out of memory'}", error, 1)
    except KeyboardInterrupt as error:
        number = signal.SIGTERM if isinstance(error, Terminated) else signal.SIGINT
        return _stop("stopped.", error, 128 + number)
    finally:
        signal.signal(signal.SIGTERM, previous)
