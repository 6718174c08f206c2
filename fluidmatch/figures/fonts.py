"""Fonts for users' names in scripts that matplotlib's own font lacks."""

from __future__ import annotations

import unicodedata
import warnings
from contextlib import suppress
from functools import cache, lru_cache

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

BOXES = "Last Resort", "LastResort"
"""How the names begin of the fonts that have every letter, as a box."""


def supply_fonts(figure: Figure) -> None:
    """Put a font for each missing letter on its text's fallback list, which matplotlib follows."""
    for text in figure.findobj(Text):
        letters = {
            c for c in text.get_text() if not c.isascii() and unicodedata.category(c) != "Cf"
        }
        if letters:
            letters -= _letters_in(font_manager.findfont(text.get_fontproperties()))
            found = [_family_with(letter) for letter in sorted(letters)]
            families = [*text.get_fontfamily(), *found]
            text.set_fontfamily(list(dict.fromkeys(filter(None, families))))
            if any(not name or name.startswith(BOXES) for name in found):
                warnings.warn(
                    "No installed font has all the letters of the names, so some are drawn as "
                    "boxes. Install the Noto fonts (Noto Sans CJK for Chinese or Japanese), "
                    "and start Python again.",
                    stacklevel=1,  # From one place, Python shows it once.
                )


@cache
def _family_with(letter: str) -> str:
    """An installed font that has a letter, or "". Upright sans-serif ones come first."""
    _add_new_fonts()
    fonts = sorted(
        font_manager.fontManager.ttflist,
        key=lambda f: (f.name.startswith(BOXES), f.style != "normal", "Sans" not in f.name, f.name),
    )
    return next((font.name for font in fonts if letter in _letters_in(font.fname)), "")


@cache
def _add_new_fonts() -> None:
    """matplotlib lists the fonts once and for all, and so misses any that were installed since."""
    manager = font_manager.fontManager
    for file in set(font_manager.findSystemFonts()) - {font.fname for font in manager.ttflist}:
        with suppress(OSError, RuntimeError, ValueError):
            manager.addfont(file)


@lru_cache(maxsize=16)
def _letters_in(file: str) -> frozenset[str]:
    with suppress(OSError, RuntimeError):
        return frozenset(map(chr, font_manager.get_font(file).get_charmap()))
    return frozenset()
