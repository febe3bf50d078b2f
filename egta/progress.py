"""A progress bar that fits a terminal or a notebook."""

import sys
import warnings
from contextlib import AbstractContextManager
from typing import Any, TextIO

from egta.history import Record, Row, is_estimate, is_master

PIPED_WIDTH = 80


def regret_text(row: Row) -> str:
    """A row's regret, which says so if it is an estimate."""
    if is_estimate(row):
        return f"estimated regret {row['regret']:.3g} (a lower bound)"
    held_out = f", held out {row['held_out_regret']:.4g}" if is_master(row) else ""
    return f"regret {row['regret']:.4g}{held_out}"


class Bar:
    """Iterations done, the time left, and the last regret."""

    def __init__(
        self, total: int, done: int = 0, stream: TextIO | None = None, leave: bool = True
    ) -> None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a notebook without widgets gets a bar of text
            from tqdm.auto import tqdm

        stream = stream or sys.stderr
        is_widget = any(base.__module__ == "tqdm.notebook" for base in tqdm.__mro__)
        can_resize = is_widget or stream.isatty()
        width: dict[str, Any] = {"dynamic_ncols": True} if can_resize else {"ncols": PIPED_WIDTH}
        shape = "{n_fmt}/{total_fmt} |{bar}| {elapsed}<{remaining}{postfix}"
        self._bar = tqdm(
            total=total, initial=done, file=stream, leave=leave, bar_format=shape, **width
        )

    def __call__(self, record: Record) -> None:
        self._bar.set_postfix_str(regret_text(record.row), refresh=False)
        self._bar.update(record.row["iteration"] - self._bar.n)

    def hidden(self) -> AbstractContextManager[None]:
        """A context in which lines can be printed above the bar."""
        return self._bar.external_write_mode()

    def close(self) -> None:
        self._bar.close()
