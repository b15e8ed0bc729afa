"""How an algorithm and its name look in every plot."""

import re
from typing import Any

from hedepso_jax.studies.reports import fonts
from hedepso_jax.studies.reports.document import one_line

# Okabe and Ito's colours for the colour-blind, with two of Tol's in place of yellow and black.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#882255", "#999933")
# The three counts share no factor, so that two of one colour differ in both dash and marker.
_DASHES = ((4, 1.5), (1, 1.2), (5, 1.2, 1, 1.2), (9, 1.5), (2.5, 1.2, 1, 1.2, 1, 1.2))
# Each with the size at which it looks as large as the others.
_MARKERS = tuple(zip("s^DvPX<>*pd", (6, 7.5, 5.5, 7.5, 8, 7.5, 7.5, 7.5, 10, 7.5, 7), strict=True))
_LONGEST = 80


def line(place: int) -> dict[str, Any]:
    """The style of the algorithm at this place in the study. The first is black and on top."""
    if place == 0:
        return {"color": "black", "marker": "o", "linewidth": 2.2, "markersize": 5, "zorder": 4}
    rival = place - 1
    marker, size = _MARKERS[rival % len(_MARKERS)]
    return {
        "color": _COLOURS[rival % len(_COLOURS)],
        "marker": marker,
        "linestyle": (0, _DASHES[rival % len(_DASHES)]),
        "linewidth": 1.2,
        "markersize": size,
        "markeredgecolor": "white",
        "markeredgewidth": 0.4,
        "zorder": 3,
    }


def text(name: object, longest: int = _LONGEST) -> str:
    """A name that fits, and that matplotlib will not read as mathematics."""
    plain = fonts.drawable(one_line(name))
    for letters in (
        4,
        1,
    ):  # a grid's points differ in their values, so the settings' names go first
        if len(plain) > longest:
            plain = re.sub(rf"([a-z]{{{letters}}})[a-z]+(?=[a-z_.]*=)", r"\1", plain)
    if len(plain) > longest:
        plain = f"{plain[: longest // 3]}…{plain[longest // 3 + 1 - longest :]}"
    return plain.replace("$", r"\$")
