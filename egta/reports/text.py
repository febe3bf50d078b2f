"""Users' text in figures: it is no markup, and it may be in any script."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from mfg_envs.inputs.checks import warn

_DEFAULT, _PLACEHOLDERS = "DejaVu Sans", "Last Resort"


@cache
def _family_with(character: str) -> str | None:
    """An installed font that has `character`."""
    fonts = sorted(
        font_manager.fontManager.ttflist, key=lambda f: (f.name != _DEFAULT, "Sans" not in f.name)
    )
    for font in fonts:
        if (
            font.style != "normal"
            or font.weight not in (400, "normal")
            or _PLACEHOLDERS in font.name
        ):
            continue
        try:
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
        except (OSError, RuntimeError):  # removed since Matplotlib listed it, or unreadable
            continue
    return None


def settle_text(figure: Figure) -> Figure:
    """Make all of its text literal, in fonts that can show it."""
    placeholders = [f.name for f in font_manager.fontManager.ttflist if _PLACEHOLDERS in f.name]
    for text in figure.findobj(Text):
        text.set_parse_math(False)
        families = {_family_with(c) for c in text.get_text() if not c.isascii()} - {_DEFAULT}
        if None in families:
            warn("no installed font has all of a label's characters: try installing Noto Sans CJK")
        if families:
            text.set_fontfamily([_DEFAULT, *sorted(filter(None, families)), *placeholders[:1]])
    return figure


@contextmanager
def quiet_glyphs() -> Iterator[None]:
    """Matplotlib warns of each missing character each time; `settle_text` has said it once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield
