"""Fonts for the characters that the usual one lacks, as in Chinese labels."""

import contextlib
import functools
from collections.abc import Iterable
from pathlib import Path

import matplotlib
from matplotlib import font_manager

from hedepso_jax.core import notices


@functools.cache
def _characters(file: str) -> frozenset[int]:
    with contextlib.suppress(OSError, RuntimeError):
        font = font_manager.get_font(file)
        # The last resort has a box for every character, and a font of pictures has no outlines.
        if font.scalable and not font.family_name.replace(" ", "").startswith("LastResort"):
            return frozenset(font.get_charmap())
    return frozenset()


@functools.cache
def _installed_family(character: str) -> str | None:
    """matplotlib's own list of fonts lacks those that were installed after it was made."""
    for file in sorted(font_manager.findSystemFonts(), key=lambda file: _is_styled(Path(file))):
        if ord(character) in _characters(file):
            if file not in {entry.fname for entry in font_manager.fontManager.ttflist}:
                font_manager.fontManager.addfont(file)
            return font_manager.get_font(file).family_name
    return None


def _is_styled(file: Path) -> tuple[bool, str]:
    return any(word in file.stem.lower() for word in ("bold", "italic", "oblique")), file.name


def _others(text: str) -> dict[str, str | None]:
    """For each character that the chosen fonts lack, the family that has it, if any."""
    if text.isascii():
        return {}
    families = matplotlib.rcParams["font.family"]
    chosen = [font_manager.FontProperties(family=[name]) for name in families]
    known = [_characters(font_manager.findfont(font)) for font in chosen]
    lacking = (each for each in sorted(set(text)) if not any(ord(each) in has for has in known))
    return {character: _installed_family(character) for character in lacking}


def drawable(text: str) -> str:
    """With its code in place of each character that no font has, as in the LaTeX tables."""
    absent = (character for character, family in _others(text).items() if family is None)
    return text.translate({ord(character): f"[U+{ord(character):04X}]" for character in absent})


def chosen_for(names: Iterable[str]) -> contextlib.AbstractContextManager[object]:
    """Figures that are made in this context can show these names. It warns once if they cannot."""
    others = _others("".join(filter(str.isprintable, "".join(names))))
    if absent := "".join(character for character, family in others.items() if family is None):
        notices.warn(
            f"No installed font has the characters {absent[:20]}, so the plots show their codes. "
            "Install one that does, such as Noto Sans CJK for Chinese, Japanese and Korean."
        )
    families = [*matplotlib.rcParams["font.family"], *filter(None, others.values())]
    return matplotlib.rc_context({"font.family": list(dict.fromkeys(families))})
