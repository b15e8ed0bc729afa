"""Files, keys and numbers, as people save and type them."""

import codecs
import contextlib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hedepso_jax.core import checks

_MARKS = {  # UTF-32's first, since one of them begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# In Western European text these stand alone: an accented letter beside a plain one, or a sign.
_WESTERN = re.compile(
    rb"(?<![\x80-\xff])"
    rb"(?:(?<=[A-Za-z])[\xc0-\xff]|[\xc0-\xff](?=[A-Za-z])|[\x92\x96\xa0\xb0\xb1\xb5\xd7])"
    rb"(?![\x80-\xff])"
)


def decode(content: bytes, path: Path, remedy: str = "Save it as UTF-8.") -> str:
    """The text of a file in Unicode, or in Windows' Western encoding where that is clear.

    A table has too few letters for charset-normalizer, which reads "Müller’s" as Chinese.
    """
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:2]:
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8").lstrip("\ufeff")
    except UnicodeDecodeError as error:
        if encoding is None and _WESTERN.sub(b"", content).isascii():
            return content.decode("cp1252")
        line = content.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"Line {line} of {path} is not Unicode, and its encoding is unclear. {remedy}"
        ) from None


def key(name: object) -> str:
    """A key in lower case and with underscores, as in max_evals."""
    return re.sub(r"[-\s]+", "_", str(name).strip().lower())


def choose_key(name: object, options: Iterable[str], what: str) -> str:
    """The option that `name` spells."""
    options = list(options)
    return str(name) if name in options else checks.choose(key(name), options, what)


def table(given: Mapping[str, Any], options: Iterable[str], what: str) -> dict[str, Any]:
    """`given` with its keys spelt as in `options`."""
    found: dict[str, Any] = {}
    for name, value in given.items():
        if (name := choose_key(name, options, what)) in found:
            raise ValueError(f"The {what} {name!r} is given twice. Keep one.")
        found[name] = value
    return found


def number(value: object) -> object:
    """A number that was put in quotes. Anything else is left for its own check to refuse."""
    if isinstance(value, str):
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                return kind(value)
    return value


def listed(value: object, name: str) -> list[Any]:
    """A list that is not empty. One item may stand for a list of it."""
    items = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    if not items:
        raise ValueError(f"{name} is empty. List at least one.")
    return items


@contextlib.contextmanager
def about(subject: object) -> Iterator[None]:
    """Begin a complaint with what it is about."""
    try:
        yield
    except (ValueError, TypeError) as error:
        if type(error) not in (ValueError, TypeError):
            raise
        raise type(error)(f"{subject}: {error}").with_traceback(error.__traceback__) from None


def normal(text: str) -> str:
    """One spelling for names that look the same."""
    return unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ").strip()


def label(given: object) -> str:
    """The name under which results are stored and reported."""
    if not isinstance(given, str) or not given.strip():
        raise ValueError(f"label must be some text in quotes, but is {given!r}.")
    return normal(given)


def short_names(problems: Iterable[str]) -> str | None:
    """A hint, if a name such as F5 stands beside cec2017/f5. Many suites have an F5."""

    def bare(name: str) -> str:
        last = re.split(r"/|^cec[-_ ]?\d+[-_ ]+", name.lower())[-1]
        return re.sub(r"^[fg]?[-_ ]?0*(?=\d+$)", "", last)

    names = list(dict.fromkeys(problems))
    full = {bare(name): name for name in names if "/" in name}
    pairs = [(name, full[bare(name)]) for name in names if "/" not in name and bare(name) in full]
    for short, long in pairs[:1]:
        return (
            f"The problem {short!r} is not compared with {long!r}, since their names differ. If "
            f"they are the same, write {long} for {short}"
            + ", and the others likewise" * (len(pairs) > 1)
            + "."
        )
    return None
