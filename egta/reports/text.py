"""Users' text in figures, which is not read as markup and may be in any script."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from mfg_envs.inputs.checks import warn

_DEFAULT = "DejaVu Sans"
_PLACEHOLDERS = "Last Resort"  # a font that has a box for every character


@cache
def _family_with(character: str) -> str | None:
    """An installed font that has `character`."""
    fonts = [
        font
        for font in font_manager.fontManager.ttflist
        if font.style == "normal"
        and font.weight in (400, "normal")
        and _PLACEHOLDERS not in font.name
    ]
    for font in sorted(fonts, key=lambda f: (f.name != _DEFAULT, "Sans" not in f.name)):
        with suppress(OSError, RuntimeError):  # removed since Matplotlib listed it, or unreadable
            if font_manager.get_font(font.fname).get_char_index(ord(character)):
                return font.name
    return None


def make_text_literal(figure: Figure) -> Figure:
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
    """Silence Matplotlib about missing characters, which `make_text_literal` reports once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield
